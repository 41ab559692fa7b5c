"""The paper's figures, redrawn from the model. Each comes with its own constants, and with the numbers behind it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Circle
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from gec_jax import theory
from gec_jax.core.gec import retention_probability
from gec_jax.core.network import Network
from gec_jax.model.traffic import TrafficField
from gec_jax.policies import GEC, HEC, Independent
from gec_jax.settings.commands import CompareSettings, SamplerSettings, StatsSettings
from gec_jax.studies.compare.run import run as compare
from gec_jax.studies.compare_figure import plot_comparison
from gec_jax.studies.request import prepare
from gec_jax.studies.sampler import run as sampler
from gec_jax.studies.stats.result import PooledStats
from gec_jax.studies.stats.run import run as stats
from gec_jax.studies.style import new_axes, policy_style

# The paper's nodes per km².
DENSITY = 0.1

Rows = list[dict[str, Any]]


class Job(NamedTuple):
    """What a figure is given. `effort` holds those of realizations, precision and truncation that the user set."""

    seed: int
    effort: dict[str, Any]
    progress: Callable[[str, int, int], None] | None = None


class Drawing(NamedTuple):
    """Any `axes` of the figure, and the `tables` of numbers behind it."""

    axes: Axes
    tables: Sequence[Rows]


def rows_of(**columns: ArrayLike | None) -> Rows:
    """Rows from named columns. A single value fills its column."""
    arrays = [array.ravel().tolist() for array in np.broadcast_arrays(*map(np.asarray, columns.values()))]
    return [dict(zip(columns, row, strict=True)) for row in zip(*arrays, strict=True)]


_MARK = 2.0
# Decay per km, and the width of its line.
_DECAYS = {10.0: 2.6, 2.0: 1.6, 0.5: 0.8}


def draw_retention(job: Job) -> Drawing:
    """Figure 1: the chance that a node survives one rival, against the distance between them."""
    distance = np.linspace(0, 10, 501)
    decays = np.array([math.inf, *_DECAYS])
    hard, *soft = 1 - np.asarray(jax.jit(theory.deletion_probability)(distance[None, :], _MARK, _MARK, decays[:, None]))
    curves: list[tuple[str, float | None, np.ndarray]]
    curves = [("independent", None, np.ones_like(distance)), ("hec", None, hard)]
    curves += [("gec", decay, kept) for decay, kept in zip(_DECAYS, soft, strict=True)]
    axes = new_axes()
    rows: Rows = []
    for policy, decay, kept in curves:
        label = policy if decay is None else f"{policy}, decay {decay:g} per km"
        width = 2.0 if decay is None else _DECAYS[decay]
        # Broken lines go on top, where the solid ones show through their gaps.
        style = {**policy_style(policy), "marker": "", "zorder": 3 if decay is None else 2}
        axes.plot(distance, kept, **style, linewidth=width, label=label)
        rows += rows_of(policy=policy, decay_per_km=decay, distance_km=distance, retention=kept)
    axes.set(
        title=f"Surviving one node of lower weight, when both marks are {_MARK:g} km",
        xlabel="distance between the two nodes (km)",
        ylabel="probability of being retained, 1 − f",
    )
    axes.legend(loc="center left", frameon=False)
    return Drawing(axes, [rows])


_SIDE = 40.0
_POLICY = GEC(mark_mean=1.5, decay=100.0)
_SCALES = (0.0, 0.1, 1.0)
_COLOUR = policy_style("gec")["color"]


def draw_realizations(job: Job) -> Drawing:
    """Figure 2: GEC step by step on one pattern of nodes, and what the variance of the marks changes."""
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
    return marks, weights, kept, theory.gec_intensity(DENSITY, mean, scales, _POLICY.decay) / DENSITY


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


_RADIUS = 3.0
_REALIZATIONS = 256
_DISTANCES = np.linspace(0, 7, 29)
# The left panel shows this many km on each side of a user at the window's centre.
_VIEW = 12.0


def draw_contact(job: Job) -> Drawing:
    """Figure 3: the contact distance of one user, and its distribution under three thinnings of equal intensity."""
    r = _DISTANCES
    intensity = float(jax.jit(theory.matern2_intensity)(DENSITY, _RADIUS))
    gec_intensity = jax.jit(theory.gec_intensity)
    mark = brentq(lambda mean: float(gec_intensity(DENSITY, mean)) - intensity, 0.0, _RADIUS, xtol=1e-5)
    kept = intensity / DENSITY
    cases = {
        "independent": (Independent(kept), "exact", jax.jit(theory.poisson_contact)(DENSITY, r, kept)),
        "hec": (HEC(_RADIUS), "approximate", jax.jit(theory.approximate_matern2_contact)(DENSITY, _RADIUS, r)),
        "gec": (GEC(mark), "approximate", jax.jit(theory.approximate_gec_contact)(DENSITY, mark, r)),
    }
    effort = job.effort if "precision" in job.effort else {"realizations": _REALIZATIONS, **job.effort}
    picture, curves, errors = new_axes(1, 3, size=(14.0, 4.7))
    rows: Rows = []
    for name, (policy, kind, values) in cases.items():
        asked = StatsSettings(
            policy=policy, density=DENSITY, items=1, r=r, seed=job.seed, progress=job.progress, **effort
        )
        pooled = stats(prepare(asked))
        assert isinstance(pooled, PooledStats)
        style = policy_style(name)
        formula = np.asarray(values)
        curves.plot(r, formula, **{**style, "marker": ""}, label=f"{name}, {kind} formula")
        curves.plot(r, pooled.f, **{**style, "linestyle": ""}, markersize=4, label=f"{name}, simulated")
        errors.errorbar(r, formula - pooled.f, 2 * pooled.f_se, **style, markersize=4, elinewidth=0.7, label=name)
        rows += rows_of(
            policy=name, distance_km=r, contact=pooled.f, contact_se=pooled.f_se, formula=formula, formula_is=kind
        )
    curves.set(title=f"Contact distribution, with {kept:.1%} of nodes kept", ylabel="H(r): share of users served")
    errors.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    errors.set(title="Error of the formula, ± 2 standard errors", ylabel="formula − simulated")
    for panel in (curves, errors):
        panel.set_xlabel("distance r (km)")
        panel.legend(frameon=False, fontsize="small", loc="lower right")
    return Drawing(picture, [rows, _one_user(picture, pooled.points - pooled.rectangle.sides / 2, mark)])


def _one_user(panel: Axes, nodes: NDArray, mark: float) -> Rows:
    distance = np.hypot(*nodes.T)
    shown = np.abs(nodes).max(axis=1) <= _VIEW
    style = policy_style("gec")
    panel.scatter(*nodes[shown].T, color=style["color"], marker=style["marker"], label="node with the item")
    panel.scatter(0, 0, color="black", marker="+", s=80, label="user")
    label = f"contact distance, {distance.min():.2f} km"
    panel.add_patch(Circle((0, 0), distance.min(), fill=False, linestyle="--", label=label))
    panel.set(title=f"One user under GEC (mean mark {mark:.2f} km)", xlabel="x (km)", ylabel="y (km)")
    panel.set(xlim=(-_VIEW, _VIEW), ylim=(-_VIEW, _VIEW), aspect="equal")
    panel.legend(fontsize="small", loc="upper right", framealpha=0.95)
    return rows_of(x_km=nodes[shown, 0], y_km=nodes[shown, 1], distance_km=distance[shown])


_SETUP = {"hit": 0.7, "density": DENSITY, "side": 100.0, "items": 100, "zipf": 0.1}
_POLICIES = ("independent", "bernoulli", "hec", "gec")
_SIZE_COLUMNS = ("policy", "slots", "also", "hit", "hit_se", "cache_mean", "cache_mean_se", "hit_bias", "realizations")


def draw_cache_size(job: Job) -> Drawing:
    """Figure 4: cache size against hit rate."""
    return _side_by_side(job, {f"Range {reach:g} km": {"range": reach} for reach in (3.0, 10.0)})


def draw_tilted_demand(job: Job) -> Drawing:
    """Figure 6: the same under tilted demand."""
    urban = {"range": 3.0, "traffic": "urban"}
    tilts = ("two-level", "exponential")
    return _side_by_side(job, {f"Urban traffic, {tilt} tilt, range 3 km": {**urban, "tilt": tilt} for tilt in tilts})


def _side_by_side(job: Job, scenarios: dict[str, dict[str, Any]]) -> Drawing:
    panels = new_axes(1, len(scenarios), size=(14.0, 4.9))
    curves: Rows = []
    sizes: Rows = []
    for panel, (title, scenario) in zip(panels, scenarios.items(), strict=True):
        settings = {**_SETUP, **scenario, **job.effort}
        asked = CompareSettings(policies=_POLICIES, curves=True, seed=job.seed, progress=job.progress, **settings)
        comparison = compare(prepare(asked))
        plot_comparison(comparison, panel, bands=True).set_title(title)
        for row in comparison.policies:
            curves += [{**scenario, "policy": row.policy, **point} for point in row.curve or ()]
            sizes.append({**scenario, **{name: getattr(row, name) for name in _SIZE_COLUMNS}})
        sizes.append({**scenario, "policy": "limit", "slots": comparison.limit})
    return Drawing(panels[0], [curves, sizes])


_PIXELS = 120
# Urban traffic is correlated over metres, which only the close-up can show.
_MAPS = {"urban": TrafficField.urban(), "rural": TrafficField.rural(), "urban close-up": TrafficField.urban(0.002)}


def draw_traffic(job: Job) -> Drawing:
    """Figure 5: maps of urban and rural traffic."""
    panels = new_axes(1, len(_MAPS), size=(14.0, 4.0))
    rows: Rows = []
    sample = jax.jit(TrafficField.sample, static_argnums=2)
    keys = jax.random.split(jax.random.key(np.uint32(job.seed)), len(_MAPS))
    for panel, key, (name, field) in zip(panels, keys, _MAPS.items(), strict=True):
        log_traffic = np.asarray(sample(field, key, _PIXELS))
        side = _PIXELS * field.pixel
        image = panel.imshow(log_traffic.T, origin="lower", extent=(0, side, 0, side), interpolation="nearest")
        panel.figure.colorbar(image, label="ln of traffic in kB/km²")
        title = f"{name.capitalize()}\nrange {field.correlation_range:g} km, pixel {field.pixel:g} km"
        panel.set_title(title, fontsize="medium")
        panel.set(xlabel="x (km)", ylabel="y (km)")
        x, y = (np.indices(log_traffic.shape) + 0.5) * field.pixel
        rows += rows_of(map=name, x_km=x, y_km=y, ln_kb_per_km2=log_traffic)
    return Drawing(panels[0], [rows])
