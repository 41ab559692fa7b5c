"""`gec stats` for patterns that must be simulated: random nodes, and the nodes that a policy gives an item."""

import logging
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.gec import per_item_on_host
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenario import Needs, Scenario
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.steps import Snapshot
from gec_jax.engine.stream import Purpose
from gec_jax.limits import MAX_REALIZATIONS
from gec_jax.policies.base import Policy
from gec_jax.policies.thinning import HEC, MaternI
from gec_jax.settings.commands import StatsSettings
from gec_jax.studies.build import build_plan, build_simulator
from gec_jax.studies.request import Request
from gec_jax.studies.stats.envelopes import against_poisson
from gec_jax.studies.stats.pairs import Points, Rectangle
from gec_jax.studies.stats.patterns import Curve, distances_for
from gec_jax.studies.stats.pool import PatternPool
from gec_jax.studies.stats.result import PooledStats
from gec_jax.studies.stats.site_window import observe
from gec_jax.theory.formulas import SecondOrder, matern1_second_order, matern2_second_order

_REALIZATIONS = 32
# The closed forms of K hold for these very classes, and not for a subclass that may place differently.
_SECOND_ORDER: dict[type, Callable[..., SecondOrder]] = {HEC: matern2_second_order, MaternI: matern1_second_order}
_log = logging.getLogger("gec_jax")


class _Frame(NamedTuple):
    """Where patterns are observed. `sites` are the real nodes, in the order of the network's rows."""

    rectangle: Rectangle
    bounds: tuple[float, float, float, float]
    nodes: float
    sites: Points | None = None


def pool_patterns(request: Request[StatsSettings], envelopes: int) -> PooledStats:
    settings = request.settings
    simulator = build_simulator(request)
    frame = _frame(request, simulator.scenario)
    r = distances_for(settings.r, frame.rectangle, frame.nodes)
    item = settings.item
    plan = None
    needs = Needs()
    thinning: dict[str, Any] = {}
    if settings.has_policy:
        name, plan = build_plan(settings, request.saved, simulator)
        needs, bounds = simulator.needs(plan)
        thinning = {"policy": name, "item": item, "missed_deletions": float(bounds.missed_deletions)}

    fixed = simulator.scenario.process is None or simulator.scenario.process.has_fixed_count
    pool = PatternPool(frame.rectangle, r, frame.nodes, fixed_count=simulator.scenario.nodes if fixed else math.inf)
    target = settings.realizations or _REALIZATIONS
    while pool.count < target:
        for nodes, placement in _snapshots(simulator, plan, needs, frame, pool.count, target):
            points = nodes if placement is None else nodes[placement[:, item - 1]]
            if pool.count == 0:
                first = points
            pool.add(points, nodes, placement)
            simulator.progress("patterns", pool.count, target)
        if settings.precision is not None:
            target = _enough_for(pool, settings.precision)

    if envelopes and len(first) < 2:
        _log.warning("The first realization has fewer than two nodes to describe, so there are no envelopes.")
        envelopes = 0
    estimates = pool.estimates()
    figures: dict[str, Any] = {name: estimate.value for name, estimate in estimates.items()}
    figures |= {f"{name}_se": estimate.se for name, estimate in estimates.items()}
    return PooledStats(
        points=first,
        rectangle=frame.rectangle,
        window=frame.bounds,
        degrees=request.sites is not None and request.sites.degrees,
        r=r,
        envelopes=against_poisson(first, frame.rectangle, r, envelopes, settings.seed),
        realizations=pool.count,
        k_exact=_exact_k(simulator, None if plan is None else plan.policy, item, r),
        **figures | thinning,
    )


def _frame(request: Request[StatsSettings], scenario: Scenario) -> _Frame:
    if scenario.sites is not None:
        points, rectangle, bounds = observe(scenario.sites, request.settings.window)
        return _Frame(rectangle, bounds, len(points), points[scenario.site_order])
    assert scenario.window is not None and scenario.process is not None
    window = scenario.window
    bounds = (window.margin, window.side - window.margin) * 2
    rectangle = Rectangle(*bounds, window.periodic, window.slack or 0.0)
    return _Frame(rectangle, bounds, scenario.process.density * window.scored_side**2)


def _snapshots(
    simulator: Simulator, plan: Plan | None, needs: Needs, frame: _Frame, first: int, stop: int
) -> Iterator[tuple[Points, NDArray | None]]:
    """The nodes in the frame and what they store, in each of the realizations that `simulate` scores."""
    streams = simulator.streams
    if plan is None:
        drawn = ((*parts.nodes[:2], None) for parts in streams.each(needs, Purpose.SCORE, first, stop) if parts.nodes)
    else:
        batches = streams.measure([simulator.job(plan, Snapshot())], needs, Purpose.SCORE, range(first, stop))
        drawn = (
            one for (batch,) in batches for one in zip(batch["position"], batch["present"], batch["held"], strict=True)
        )
    for position, present, held in drawn:
        nodes = np.asarray(position, float) if frame.sites is None else frame.sites
        inside = np.asarray(present) & (frame.rectangle.margin(nodes) >= 0)
        yield nodes[inside], None if held is None else held[inside]


def _enough_for(pool: PatternPool, precision: float) -> int:
    """The realizations that should bring F's standard error to `precision` at every distance."""
    se = np.nan_to_num(pool.estimates()["f"].se).max()
    if se <= precision:
        return pool.count
    predicted = math.ceil(1.1 * pool.count * (se / precision) ** 2)
    if predicted > MAX_REALIZATIONS:
        raise InputError(
            f"--precision {precision:g} needs about {predicted:.2g} realizations, and the limit is "
            f"{MAX_REALIZATIONS:,}. Raise --precision or --side."
        )
    return predicted


def _exact_k(simulator: Simulator, policy: Policy | None, item: int, r: Curve) -> Curve | None:
    scenario = simulator.scenario
    if policy is None:
        return scenario.exact_k(r)
    if type(policy) not in _SECOND_ORDER or scenario.mix is not None or scenario.poisson_density is None:
        return None
    assert isinstance(policy, HEC | MaternI)
    radius = per_item_on_host(policy.radius, simulator.survey.items)[item - 1]
    return np.asarray(jax.jit(_SECOND_ORDER[type(policy)])(scenario.poisson_density, radius, r).k, float)
