"""`gec paper`: every figure of the paper that rests on the model, redrawn, with the numbers behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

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
from gec_jax.files.output import check_writable, printable, write_csv
from gec_jax.model.traffic import TrafficField
from gec_jax.policies import GEC, HEC, Independent
from gec_jax.settings.base import Values
from gec_jax.settings.commands import CompareSettings, PaperSettings, SamplerSettings, StatsSettings
from gec_jax.studies import compare, sampler, stats
from gec_jax.studies.compare_figure import plot_comparison
from gec_jax.studies.request import prepare
from gec_jax.studies.results import Result
from gec_jax.studies.style import new_axes, policy_style, save_figure

# Any axes of a figure, and the rows of each table behind it.
Drawing = tuple[Axes, list[list[Values]]]

# The paper's nodes per km², and the scenario of its Figures 4 and 6.
_DENSITY = 0.1
_SETUP: Values = {"hit": 0.7, "density": _DENSITY, "side": 100.0, "items": 100, "zipf": 0.1}
_RANGES = {f"Range {reach:g} km": {"range": reach} for reach in (3.0, 10.0)}
_TILTS = {
    f"Urban traffic, {tilt} tilt, range 3 km": {"range": 3.0, "traffic": "urban", "tilt": tilt}
    for tilt in ("two-level", "exponential")
}
_POLICIES = ("independent", "bernoulli", "hec", "gec")
_SIZE_COLUMNS = ("policy", "slots", "also", "hit", "hit_se", "cache_mean", "cache_mean_se", "hit_bias", "realizations")
# The window of Figure 2 in km, its policy, and the scales of the marks.
_SIDE = 40.0
_POLICY = GEC(mark_mean=1.5, decay=100.0)
_SCALES = (0.0, 0.1, 1.0)


class PaperFigure(NamedTuple):
    """The paper's figure of that `number`: its `image`, and the CSV `tables` behind it."""

    number: int
    shows: str
    image: Path
    tables: tuple[Path, ...]


@dataclass(frozen=True, repr=False)
class PaperFigures(Result):
    """The `figures` that were written to the folder `out`."""

    out: Path
    figures: list[PaperFigure]

    def table(self) -> tuple[list[str], list[list[str]]]:
        return ["figure", "shows", "image", "numbers"], [
            [str(number), shows, image.name, ", ".join(table.name for table in tables)]
            for number, shows, image, tables in self.figures
        ]

    def remarks(self) -> list[str]:
        return [f"Written to {printable(self.out)}."]


def run(settings: PaperSettings) -> PaperFigures:
    # In the paper's order, by the names of their tables. The first also names the image.
    drawers: dict[tuple[str, ...], tuple[str, Callable[[Values], Drawing]]] = {
        ("retention",): ("retention against pair distance", _retention),
        ("realizations",): ("GEC step by step", _realizations),
        ("contact", "contact-nodes"): ("the contact distribution", _contact),
        ("cache-size", "cache-size-slots"): ("cache size against hit rate", partial(_comparisons, _RANGES)),
        ("traffic",): ("urban and rural traffic", _traffic),
        ("tilted-demand", "tilted-demand-slots"): ("cache size under tilted demand", partial(_comparisons, _TILTS)),
    }
    out = settings.out
    figures = [
        PaperFigure(number, shows, out / f"{names[0]}.png", tuple(out / f"{name}.csv" for name in names))
        for number, (names, (shows, _)) in enumerate(drawers.items(), 1)
    ]
    for path in (path for figure in figures for path in (figure.image, *figure.tables)):
        check_writable(path, "--out")
    effort = settings.among(["realizations", "precision", "truncation"]) | {"seed": settings.seed}
    for figure, (_, draw) in zip(figures, drawers.values(), strict=True):

        def progress(label: str, done: int, total: int, number: int = figure.number) -> None:
            settings.tell(f"figure {number} of {len(figures)}: {label}", done, total)

        axes, tables = draw(effort | {"progress": progress})
        for path, rows in zip(figure.tables, tables, strict=True):
            write_csv(path, list(rows[0]), ([_cell(row.get(name)) for name in rows[0]] for row in rows))
        save_figure(axes, figure.image)
    return PaperFigures(out, figures)


def _cell(value: str | float | None) -> str | float | None:
    """Seven figures are all that float32 holds, and what is undefined stays empty."""
    if not isinstance(value, float):
        return value
    return round(float(f"{value:.7g}"), 8) if math.isfinite(value) else None


def _rows(**columns: ArrayLike | None) -> list[Values]:
    """Rows from named columns. A single value fills its column."""
    arrays = [array.ravel().tolist() for array in np.broadcast_arrays(*map(np.asarray, columns.values()))]
    return [dict(zip(columns, row, strict=True)) for row in zip(*arrays, strict=True)]


def _retention(effort: Values) -> Drawing:
    """Figure 1: the chance that a node survives one rival, against the distance between them."""
    axes, rows, mark, distance = new_axes(), [], 2.0, np.linspace(0, 10, 501)
    lines = ("independent", None, 2), ("hec", None, 2), ("gec", 10.0, 2.6), ("gec", 2.0, 1.6), ("gec", 0.5, 0.8)
    for policy, decay, width in lines:
        deleted = jax.jit(theory.deletion_probability)(distance, mark, mark, decay or math.inf)
        kept = 1 - np.asarray(deleted) * (policy != "independent")
        # Broken lines go on top, where the solid ones show through their gaps.
        style = policy_style(policy) | {"marker": "", "zorder": 2 if decay else 3, "linewidth": width}
        axes.plot(distance, kept, **style, label=f"{policy}, decay {decay:g} per km" if decay else policy)
        rows += _rows(policy=policy, decay_per_km=decay, distance_km=distance, retention=kept)
    axes.set(
        title=f"Surviving one node of lower weight, when both marks are {mark:g} km",
        xlabel="distance between the two nodes (km)",
        ylabel="probability of being retained, 1 − f",
    )
    axes.legend(loc="center left", frameon=False)
    return axes, [rows]


def _realizations(effort: Values) -> Drawing:
    """Figure 2: GEC step by step on one pattern of nodes, and what the variance of the marks changes."""
    node_key, policy_key = jax.random.split(jax.random.key(np.uint32(effort["seed"])))
    asked = SamplerSettings(policy=_POLICY, density=_DENSITY, side=_SIDE, items=1)
    network = sampler.run(prepare(asked)).sample(node_key).network
    *thinned, shares = jax.device_get(_thin(policy_key, network))
    nodes, marks, weights, kept = (np.asarray(values)[network.present] for values in (network.position, *thinned))

    grid, rows = new_axes(2, 3, size=(12.6, 8.6)), []
    first, second, third = grid[0]
    first.scatter(*nodes.T, s=14, color="black")
    first.set_title(f"1. {len(nodes)} Poisson nodes on a torus")
    _circles(second, nodes, marks[:, -1], edgecolors="0.6", facecolors="none")
    dots = second.scatter(*nodes.T, s=22, c=weights[:, -1], cmap="cividis", vmin=0, vmax=1, zorder=3)
    second.figure.colorbar(dots, second.inset_axes((1.02, 0, 0.04, 1)), label="weight")
    second.set_title(f"2. Weights, and marks of\nmean {_POLICY.mark_mean:g} km and scale {_SCALES[-1]:g} km")
    _circles(third, nodes[~kept[:, -1]], marks[~kept[:, -1], -1], edgecolors="0.8", facecolors="none")
    _survivors(third, nodes, marks[:, -1], kept[:, -1], "3. Where marks meet,\nthe higher weight is deleted")
    third.legend(loc="upper right", framealpha=0.95)
    for panel, scale, share, mark, weight, stays in zip(
        grid[1], _SCALES, shares, marks.T, weights.T, kept.T, strict=True
    ):
        title = f"Mark scale {scale:g} km: {stays.sum()} kept\n({share:.1%} of nodes on average)"
        _survivors(panel, nodes, mark, stays, title)
        rows += _rows(
            mark_scale_km=scale, x_km=nodes[:, 0], y_km=nodes[:, 1], mark_km=mark, weight=weight, retained=1 * stays
        )
    for panel in grid.flat:
        panel.set(xlim=(0, _SIDE), ylim=(0, _SIDE), aspect="equal", xlabel="x (km)", ylabel="y (km)")
    return first, [rows]


@jax.jit
def _thin(key: PRNGKeyArray, network: Network) -> tuple[Array, Array, Array, Array]:
    """Marks, weights and survivors with a column for each scale, and the exact shares that survive.

    One key serves every scale, so that the panels differ in nothing else.
    """
    mean, scales = jnp.full(1, _POLICY.mark_mean), jnp.array(_SCALES)
    draws = jax.vmap(lambda scale: _POLICY.draw(key, network.shape[0], mean, scale[None]), out_axes=1)(scales)
    marks, weights, coins = (values[:, :, 0] for values in draws)
    kept = coins < retention_probability(network, marks, weights, _POLICY.decay)
    return marks, weights, kept, theory.gec_intensity(_DENSITY, mean, scales, _POLICY.decay) / _DENSITY


def _survivors(panel: Axes, nodes: NDArray, marks: NDArray, kept: NDArray, title: str) -> None:
    colour = policy_style("gec")["color"]
    _circles(panel, nodes[kept], marks[kept], edgecolors=colour, facecolors=[(colour, 0.15)])
    panel.scatter(nodes[kept, 0], nodes[kept, 1], s=18, color=colour, zorder=3, label="retained")
    panel.scatter(nodes[~kept, 0], nodes[~kept, 1], s=12, color="0.45", marker="x", linewidths=0.7, label="deleted")
    panel.set_title(title)


def _circles(panel: Axes, centres: NDArray, radii: NDArray, **look: object) -> None:
    """Circles on the torus: one that crosses an edge comes in again at the other."""
    shifts = _SIDE * (np.indices((3, 3)).reshape(2, -1).T - 1)
    width, offsets = np.tile(2 * radii, len(shifts)), (centres[None] + shifts[:, None]).reshape(-1, 2)
    placing = {"units": "xy", "offsets": offsets, "offset_transform": panel.transData, "linewidths": 0.7}
    panel.add_collection(EllipseCollection(width, width, 0, **placing | look))  # type: ignore[arg-type]


def _contact(effort: Values) -> Drawing:
    """Figure 3: the contact distance of one user, and its distribution under three thinnings of equal intensity."""
    radius, r = 3.0, np.linspace(0, 7, 29)
    kept = float(jax.jit(theory.matern2_intensity)(_DENSITY, radius)) / _DENSITY
    mark = brentq(
        lambda mean: float(jax.jit(theory.gec_intensity)(_DENSITY, mean)) / _DENSITY - kept, 0, radius, xtol=1e-5
    )
    cases = {
        "independent": (Independent(kept), "exact", jax.jit(theory.poisson_contact)(_DENSITY, r, kept)),
        "hec": (HEC(radius), "approximate", jax.jit(theory.approximate_matern2_contact)(_DENSITY, radius, r)),
        "gec": (GEC(mark), "approximate", jax.jit(theory.approximate_gec_contact)(_DENSITY, mark, r)),
    }
    effort = effort if "precision" in effort else {"realizations": 256} | effort
    (picture, curves, errors), rows = new_axes(1, 3, size=(14.0, 4.7)), []
    for name, (policy, kind, formula) in cases.items():
        pooled = stats.run(prepare(StatsSettings(policy=policy, density=_DENSITY, items=1, r=r, **effort)))
        style, se = policy_style(name), np.asarray(pooled.f_se)
        curves.plot(r, formula, **style | {"marker": ""}, label=f"{name}, {kind} formula")
        curves.plot(r, pooled.f, **style | {"linestyle": ""}, markersize=4, label=f"{name}, simulated")
        errors.errorbar(r, np.asarray(formula) - pooled.f, 2 * se, **style, markersize=4, elinewidth=0.7, label=name)
        rows += _rows(policy=name, distance_km=r, contact=pooled.f, contact_se=se, formula=formula, formula_is=kind)
    curves.set(title=f"Contact distribution, with {kept:.1%} of nodes kept", ylabel="H(r): share of users served")
    errors.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    errors.set(title="Error of the formula, ± 2 standard errors", ylabel="formula − simulated")
    for panel in (curves, errors):
        panel.set_xlabel("distance r (km)")
        panel.legend(frameon=False, fontsize="small", loc="lower right")
    return picture, [rows, _one_user(picture, pooled.points - pooled.rectangle.sides / 2, mark)]


def _one_user(panel: Axes, nodes: NDArray, mark: float, view: float = 12.0) -> list[Values]:
    """The nodes within `view` km on each side of a user at the origin."""
    nearest, (x, y) = np.hypot(*nodes.T).min(), nodes[np.abs(nodes).max(axis=1) <= view].T
    panel.scatter(x, y, color=policy_style("gec")["color"], label="node with the item")
    panel.scatter(0, 0, color="black", marker="+", s=80, label="user")
    panel.add_patch(Circle((0, 0), nearest, fill=False, linestyle="--", label=f"contact distance, {nearest:.2f} km"))
    panel.set(title=f"One user under GEC (mean mark {mark:.2f} km)", xlabel="x (km)", ylabel="y (km)")
    panel.set(xlim=(-view, view), ylim=(-view, view), aspect="equal")
    panel.legend(fontsize="small", loc="upper right", framealpha=0.95)
    return _rows(x_km=x, y_km=y, distance_km=np.hypot(x, y))


def _comparisons(scenarios: dict[str, Values], effort: Values) -> Drawing:
    """Figures 4 and 6: cache size against hit rate, with a panel for each scenario."""
    panels, curves, sizes = new_axes(1, len(scenarios), size=(14.0, 4.9)), [], []
    for panel, (title, scenario) in zip(panels, scenarios.items(), strict=True):
        comparison = compare.run(
            prepare(CompareSettings(policies=_POLICIES, curves=True, **_SETUP | scenario | effort))
        )
        plot_comparison(comparison, panel, bands=True).set_title(title)
        for row in comparison.policies:
            curves += [{**scenario, "policy": row.policy, **point} for point in row.curve or ()]
            sizes.append(scenario | {name: getattr(row, name) for name in _SIZE_COLUMNS})
        sizes.append(scenario | {"policy": "limit", "slots": comparison.limit})
    return panels[0], [curves, sizes]


def _traffic(effort: Values, pixels: int = 120) -> Drawing:
    """Figure 5: maps of traffic. Urban traffic is correlated over metres, which only the close-up can show."""
    maps = {"urban": TrafficField.urban(), "rural": TrafficField.rural(), "urban close-up": TrafficField.urban(0.002)}
    panels, rows = new_axes(1, len(maps), size=(14.0, 4.4)), []
    keys = jax.random.split(jax.random.key(np.uint32(effort["seed"])), len(maps))
    for panel, key, (name, field) in zip(panels, keys, maps.items(), strict=True):
        log_traffic = np.asarray(jax.jit(TrafficField.sample, static_argnums=2)(field, key, pixels))
        image = panel.imshow(
            log_traffic.T, origin="lower", extent=(0, pixels * field.pixel) * 2, interpolation="nearest"
        )
        panel.figure.colorbar(image, label="ln of traffic in kB/km²")
        title = f"{name.capitalize()}\nrange {field.correlation_range:g} km, pixel {field.pixel:g} km"
        panel.set(title=title, xlabel="x (km)", ylabel="y (km)")
        x, y = (np.indices(log_traffic.shape) + 0.5) * field.pixel
        rows += _rows(map=name, x_km=x, y_km=y, ln_kb_per_km2=log_traffic)
    return panels[0], [rows]
