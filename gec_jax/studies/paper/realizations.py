"""Figure 2: GEC step by step on one pattern of nodes, and what the variance of the marks changes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from numpy.typing import NDArray

from gec_jax.model.network import Network
from gec_jax.policies.gec import GEC
from gec_jax.policies.retention import retention_probability
from gec_jax.studies.paper.drawing import DENSITY, Drawing, Job, Rows, rows_of
from gec_jax.studies.request import prepare
from gec_jax.studies.simulate.sampler import run as sampler
from gec_jax.studies.simulate.settings import SamplerSettings
from gec_jax.studies.style import new_axes, policy_style
from gec_jax.theory.intensity import gec_intensity

_SIDE = 40.0
_POLICY = GEC(mark_mean=1.5, decay=100.0)
_SCALES = (0.0, 0.1, 1.0)
_COLOUR = policy_style("gec")["color"]


def draw(job: Job) -> Drawing:
    node_key, policy_key = jax.random.split(jax.random.key(np.uint32(job.seed)))
    asked = SamplerSettings(policy=_POLICY, density=DENSITY, side=_SIDE, items=1)
    network = sampler(prepare(asked)).sample(node_key).network
    present = np.asarray(network.present)
    *thinned, shares = jax.device_get(_thin(policy_key, network))
    nodes, marks, weights, kept = (np.asarray(values)[present] for values in (network.position, *thinned))

    grid = new_axes(2, 3, size=(12.6, 8.6))
    first, second, third = grid[0]
    first.scatter(*nodes.T, s=14, color="black")
    first.set_title(f"1. {len(nodes)} Poisson nodes on a torus")
    _circles(second, nodes, marks[:, -1], edgecolors="0.6", facecolors="none")
    dots = second.scatter(*nodes.T, s=22, c=weights[:, -1], cmap="cividis", vmin=0, vmax=1, zorder=3)
    second.figure.colorbar(dots, second.inset_axes((1.02, 0, 0.04, 1)), label="weight")
    second.set_title(f"2. Weights, and marks of\nmean {_POLICY.mark_mean:g} km and scale {_SCALES[-1]:g} km")
    _circles(third, nodes[~kept[:, -1]], marks[~kept[:, -1], -1], edgecolors="0.8", facecolors="none")
    _survivors(third, nodes, marks[:, -1], kept[:, -1])
    third.set_title("3. Where marks meet,\nthe higher weight is deleted")
    third.legend(loc="upper right", framealpha=0.95)

    rows: Rows = []
    for column, (panel, scale) in enumerate(zip(grid[1], _SCALES, strict=True)):
        mark, stays = marks[:, column], kept[:, column]
        _survivors(panel, nodes, mark, stays)
        panel.set_title(f"Mark scale {scale:g} km: {stays.sum()} kept\n({shares[column]:.1%} of nodes on average)")
        x, y = nodes.T
        rows += rows_of(
            mark_scale_km=scale, x_km=x, y_km=y, mark_km=mark, weight=weights[:, column], retained=stays.astype(int)
        )
    for panel in grid.flat:
        panel.set(xlim=(0, _SIDE), ylim=(0, _SIDE), aspect="equal", xlabel="x (km)", ylabel="y (km)")
    return Drawing(first, [rows])


@jax.jit
def _thin(key: PRNGKeyArray, network: Network) -> tuple[Array, Array, Array, Array]:
    """Marks, weights and survivors with a column for each scale, and the exact shares that survive.

    One key serves every scale, so that the panels differ in nothing else.
    """
    mean, scales = jnp.full(1, _POLICY.mark_mean), jnp.array(_SCALES)
    draws = jax.vmap(lambda scale: _POLICY.draw(key, network.shape[0], mean, scale[None]), out_axes=1)(scales)
    marks, weights, coins = (values[:, :, 0] for values in draws)
    kept = coins < retention_probability(network, marks, weights, _POLICY.decay)
    return marks, weights, kept, gec_intensity(DENSITY, mean, scales, _POLICY.decay) / DENSITY


def _survivors(panel: Axes, nodes: NDArray, marks: NDArray, kept: NDArray) -> None:
    _circles(panel, nodes[kept], marks[kept], edgecolors=_COLOUR, facecolors=[(_COLOUR, 0.15)])
    panel.scatter(nodes[kept, 0], nodes[kept, 1], s=18, color=_COLOUR, zorder=3, label="retained")
    panel.scatter(nodes[~kept, 0], nodes[~kept, 1], s=12, color="0.45", marker="x", linewidths=0.7, label="deleted")


def _circles(panel: Axes, centres: NDArray, radii: NDArray, **look: object) -> None:
    """Circles on the torus: one that crosses an edge comes in again at the other."""
    shifts = _SIDE * (np.indices((3, 3)).reshape(2, -1).T - 1)
    width, offsets = np.tile(2 * radii, len(shifts)), (centres[None] + shifts[:, None]).reshape(-1, 2)
    placing = {"units": "xy", "offsets": offsets, "offset_transform": panel.transData, "linewidths": 0.7}
    panel.add_collection(EllipseCollection(width, width, 0, **placing | look))  # type: ignore[arg-type]
