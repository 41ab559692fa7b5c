"""`gec stats`: describing real sites, random nodes, or the nodes that a policy gives an item.

Only patterns that must be simulated load JAX.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gec_jax.core.errors import InputError, flag
from gec_jax.model.places import Places
from gec_jax.settings.base import Values
from gec_jax.settings.commands import StatsSettings
from gec_jax.settings.scenario import Items, Radio, Requesters
from gec_jax.studies.request import Request
from gec_jax.studies.stats_patterns import (
    Curve,
    PatternPool,
    Points,
    Rectangle,
    against_poisson,
    shared_items,
    statistics_of,
)
from gec_jax.studies.stats_result import Bounds, PatternStats, plot_stats

if TYPE_CHECKING:
    from gec_jax.engine.planning import PreparedPolicy
    from gec_jax.engine.simulator import Simulator

_REALIZATIONS = 32
_PLOTTED_ENVELOPES = 99
# Fewer random patterns can never reach the test's level of 5%.
_LEAST_ENVELOPES = 19
_STEPS = 25
# A site of a random pattern has about 80 neighbours within this many spacings.
_SPACINGS = 5
# A map that distorts distances by more than this share gets a warning.
_NOTED_DISTORTION = 0.02
_log = logging.getLogger("gec_jax")


def run(request: Request[StatsSettings]) -> PatternStats:
    settings, sites = request.settings, request.sites
    _check(settings, len(request.catalogue))
    if sites is None or settings.has_policy:
        fields = _simulated(request)
    else:
        for name in settings.among(["realizations", "precision"]):
            _log.info(f"{flag(name)} has no effect: without a policy, the sites are one fixed pattern.")
        points, rectangle, window = _observed(sites, settings.window)
        r = _distances(settings.r, rectangle, len(points))
        fields = statistics_of(points, rectangle, r)
        fields |= {"points": points, "rectangle": rectangle, "window": window, "r": r}
    envelopes = _PLOTTED_ENVELOPES * bool(settings.plot) if settings.envelopes is None else settings.envelopes
    if envelopes and len(fields["points"]) < 2:
        _log.warning("The first realization has fewer than two nodes to describe, so there are no envelopes.")
        envelopes = 0
    test = against_poisson(fields["points"], fields["rectangle"], fields["r"], envelopes, settings.seed)
    stats = PatternStats(**fields, **test, window_unit="degrees" if sites and sites.degrees else "km")
    if settings.plot is not None:
        from gec_jax.studies.style import save_figure

        save_figure(plot_stats(stats)[0], settings.plot)
    return stats


def _check(settings: StatsSettings, items: int) -> None:
    if 0 < (settings.envelopes or 0) < _LEAST_ENVELOPES:
        raise InputError(f"--envelopes is {settings.envelopes}. A 5% test needs {_LEAST_ENVELOPES}; 99 is usual.")
    if settings.is_given(StatsSettings.item) and not settings.has_policy:
        raise InputError("--item has no effect without --policy or --params. Add that.")
    if settings.item > items:
        raise InputError(f"--item is {settings.item}, but the catalogue has {items:,} items. Give a rank up to that.")
    for name in () if settings.has_policy else settings.among([*Radio.table, *Items.table, *Requesters.table]):
        _log.info(f"{flag(name)} has no effect on the pattern without --policy or --params.")


def _distances(r: Sequence[float] | None, window: Rectangle, nodes: float) -> Curve:
    """`r`, or else even steps to a quarter of the window's reach or a few node spacings, whichever is less."""
    if r is None:
        step = min(window.reach / 4, _SPACINGS * math.sqrt(window.area / nodes)) / _STEPS
        # Two significant figures make a table that is easy to read.
        r = [float(f"{float(f'{step:.2g}') * count:.6g}") for count in range(1, _STEPS + 1)]
    if max(r) >= window.reach:
        raise InputError(f"--r {max(r):g} does not fit this window. Give distances below {window.reach:.6g} km.")
    return np.array(r, float)


def _observed(sites: Places, window: Sequence[float] | None) -> tuple[Points, Rectangle, Bounds]:
    """The sites and their window on a plane, and that window in the file's own coordinates."""
    if len(sites) < 2:
        raise InputError(f"Pattern statistics need at least two sites, and --sites has {len(sites)}.")
    bounds = x0, x1, y0, y1 = _estimated(sites) if window is None else _checked(window, sites.degrees)
    x, y = sites.coordinates.T
    if sites.degrees:  # Longitudes count eastwards from the west edge, across the date line if need be.
        x, x0, x1 = (x - x0) % 360, 0.0, (x1 - x0) % 360 or 360.0
    points, rectangle = np.column_stack([x, y]), Rectangle(x0, x1, y0, y1)
    if len(outside := np.flatnonzero(rectangle.margin(points) < 0)):
        raise InputError(
            f"--window {_spelled(bounds)} leaves out {len(outside):,} of the {len(sites):,} sites, first site "
            f"{sites.ids[outside[0]]} at {_spelled(sites.coordinates[outside[0]])}. Widen it to cover "
            f"{_spelled(_extent(sites))} ({'degrees' if sites.degrees else 'km'}), or drop those sites with --bbox."
        )
    return *(_equal_area(points, x1, y0, y1) if sites.degrees else (points, rectangle)), bounds


def _extent(sites: Places) -> Bounds:
    """The smallest box around the sites; east is above 180 if it crosses the date line."""
    x, y = np.sort(sites.coordinates, axis=0).T
    widest = np.argmax(np.diff(x))
    is_across = sites.degrees and x[widest + 1] - x[widest] > 360 - (x[-1] - x[0])
    x0, x1 = (x[widest + 1], x[widest] + 360) if is_across else (x[0], x[-1])
    return float(x0), float(x1), float(y[0]), float(y[-1])


def _estimated(sites: Places) -> Bounds:
    """The extent, widened on each side by 1/(n − 1) of itself, which is unbiased for uniform sites."""
    x0, x1, y0, y1 = _extent(sites)
    if x0 == x1 or y0 == y1:
        raise InputError("The sites lie on one line, so they span no area. Give --window X0,X1,Y0,Y1.")
    dx, dy = (x1 - x0) / (len(sites) - 1), (y1 - y0) / (len(sites) - 1)
    if not sites.degrees:
        return x0 - dx, x1 + dx, y0 - dy, y1 + dy
    dx = min(dx, (360 - (x1 - x0)) / 4)  # The edges must not meet behind the globe.
    return x0 - dx, x1 + dx, max(y0 - dy, -90.0), min(y1 + dy, 90.0)


def _checked(window: Sequence[float], degrees: bool) -> Bounds:
    x0, x1, y0, y1 = window
    form = "WEST,EAST,SOUTH,NORTH in degrees, like the sites" if degrees else "X0,X1,Y0,Y1 in km"
    if y0 >= y1 or x0 == x1 or (x0 > x1 and not degrees):
        raise InputError(f"--window {_spelled(window)} is empty. Give {form}, each pair in rising order.")
    if degrees and (y0 < -90 or y1 > 90 or abs(x1 - x0) > 360):
        raise InputError(f"--window {_spelled(window)} is not on the globe. Give {form}.")
    return x0, x1, y0, y1


def _equal_area(degrees: Points, width: float, south: float, north: float) -> tuple[Points, Rectangle]:
    """The cylindrical equal-area map, on which a box in degrees is a rectangle of the right area."""
    from pyproj import Proj

    middle = (south + north) / 2
    longitude, latitude = np.vstack([[0, south], [width, north], degrees]).T
    mapped = np.column_stack(
        Proj(proj="cea", lat_ts=middle, ellps="WGS84", units="km")(longitude - width / 2, latitude)
    )
    distortion = np.abs(np.cos(np.radians([south, north])) / np.cos(np.radians(middle)) - 1).max()
    if distortion > _NOTED_DISTORTION:
        _log.warning(
            f"The window spans latitudes {south:.4g} to {north:.4g}, so distances near its edges are off by "
            f"{distortion:.0%} or more. Cut out a smaller part with --bbox."
        )
    sides = mapped[1] - mapped[0]
    return np.clip(mapped[2:] - mapped[0], 0, sides), Rectangle(0.0, float(sides[0]), 0.0, float(sides[1]))


def _spelled(numbers: Sequence[float]) -> str:
    return ",".join(f"{number:.10g}" for number in numbers)


def _simulated(request: Request[StatsSettings]) -> Values:
    """The fields of the result, pooled over the realizations that `simulate` scores."""
    from gec_jax.engine.simulator import next_look
    from gec_jax.studies.build import build_plan, build_simulator, effort_of

    settings, simulator = request.settings, build_simulator(request)
    scenario, plan, sites, fields = simulator.scenario, None, None, Values()
    if scenario.sites is not None:
        sites, rectangle, window = _observed(scenario.sites, settings.window)
        sites, nodes = sites[scenario.site_order], float(len(sites))
    else:
        assert scenario.window is not None and scenario.process is not None
        window = (scenario.window.margin, scenario.window.side - scenario.window.margin) * 2
        rectangle = Rectangle(*window, scenario.window.periodic, scenario.window.slack or 0.0)
        nodes = scenario.process.density * rectangle.area
    r = _distances(settings.r, rectangle, nodes)
    if settings.has_policy:
        name, plan = build_plan(settings, request.saved, simulator)
        missed = float(simulator.needs(plan)[1].missed_deletions)
        fields = {"policy": name, "item": settings.item, "missed_deletions": missed}
    fixed = scenario.nodes if scenario.process is None or scenario.process.has_fixed_count else math.inf
    pool, target = PatternPool(rectangle, r, nodes, fixed), settings.realizations or _REALIZATIONS
    while pool.count < target:
        for position, present, held in _snapshots(simulator, plan, range(pool.count, target)):
            points = np.asarray(position, float) if sites is None else sites
            inside = present & (rectangle.margin(points) >= 0)
            shared = None if held is None else shared_items(points[inside], rectangle, r, held[inside])
            points = points[inside if held is None else inside & held[:, settings.item - 1]]
            fields.setdefault("points", points)
            pool.add(points, shared=shared)
            simulator.progress("patterns", pool.count, target)
        if settings.precision is not None:
            target = next_look(pool.count, np.nan_to_num(pool.errors()["f_se"]).max(), effort_of(settings))
    fields |= {"rectangle": rectangle, "window": window, "r": r, "realizations": pool.count}
    return fields | pool.statistics() | pool.errors() | {"k_exact": _exact_k(simulator, plan, settings.item, r)}


def _snapshots(simulator: "Simulator", plan: "PreparedPolicy | None", numbers: range) -> Iterator[tuple]:
    """For each realization: the rows' positions, which of them are nodes, and what they store under the plan."""
    from gec_jax.engine.scenario import Needs
    from gec_jax.engine.steps import Snapshot
    from gec_jax.engine.stream import Purpose

    if plan is None:
        for parts in simulator.streams.each(Needs(), Purpose.SCORE, numbers.start, numbers.stop):
            assert parts.nodes is not None
            yield *parts.nodes[:2], None
        return
    jobs = [simulator.job(plan, Snapshot())]
    for (batch,) in simulator.streams.measure(jobs, simulator.needs(plan)[0], Purpose.SCORE, numbers):
        yield from zip(batch["position"], batch["present"], batch["held"], strict=True)


def _exact_k(simulator: "Simulator", plan: "PreparedPolicy | None", item: int, r: Curve) -> Curve | None:
    import jax

    from gec_jax.core.gec import per_item_on_host
    from gec_jax.policies import HEC, MaternI
    from gec_jax.theory import matern1_second_order, matern2_second_order

    scenario = simulator.scenario
    if plan is None:
        return scenario.exact_k(r)
    # The closed forms hold for these very classes, and not for a subclass that may place differently.
    formula = {HEC: matern2_second_order, MaternI: matern1_second_order}.get(type(plan.policy))  # type: ignore[arg-type]
    if formula is None or not scenario.node_mix.are_alike or scenario.poisson_density is None:
        return None
    radius = per_item_on_host(vars(plan.policy)["radius"], simulator.survey.items)[item - 1]
    return np.asarray(jax.jit(formula)(scenario.poisson_density, radius, r).k, float)
