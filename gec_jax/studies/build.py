"""From a request to a simulator and a policy."""

import functools
import logging
from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import special

from gec_jax.core.errors import InputError
from gec_jax.core.sample import NodeProcess
from gec_jax.engine.planning import PreparedPolicy
from gec_jax.engine.random_nodes import MOST_BIAS, RandomScenario, window_for
from gec_jax.engine.scenario import Scenario
from gec_jax.engine.simulator import Effort, Simulator
from gec_jax.engine.sites import SiteScenario, share_outside_extent
from gec_jax.engine.steps import MultiHop
from gec_jax.engine.stream import NetworkCache, Purpose, Streams
from gec_jax.files.parameters import Saved
from gec_jax.model.nodes import PROCESSES, GivenPatterns, Superposition
from gec_jax.model.places import Places
from gec_jax.model.radio import Reception, coverage_of
from gec_jax.model.survey import Neighbourhood
from gec_jax.model.traffic import Requests, TrafficField, TrafficMap, fit_grid
from gec_jax.policies import POLICIES, policy_class, policy_name
from gec_jax.policies.base import Policy
from gec_jax.settings import names
from gec_jax.settings.base import Values
from gec_jax.settings.nodes import RandomNodes, Tier
from gec_jax.settings.policy import Cut, PolicyChoice
from gec_jax.settings.running import Reporting, Sampling, Seed, Truncation
from gec_jax.settings.scenario import Requesters, Setup, Tracing
from gec_jax.sizing.capacity import capped_plan, plan_with_capacity, within_catalogue
from gec_jax.studies.notes import without_notes
from gec_jax.studies.request import Request, bundles_of
from gec_jax.studies.saved import restore_policy
from gec_jax.theory import poisson_hop_costs

# One placement can afford to go item by item on a problem this many times as large as a simulation can.
_PLACING_ALLOWANCE = 25
# A window whose side was not given is widened by these factors in turn, until it holds the nodes that users hear.
_WIDENINGS = (1, 1.5, 2, 3, 4)
# Truncation is worth a warning once its bound is this many times the tolerance.
_NOTABLE = 5
# The window stands for the plane if no more than this share of the paths would leave it.
_LEAVING = 1e-3
_LARGEST_COST = 1e35
_log = logging.getLogger("gec_jax")


def build_scenario(request: Request[Setup], map_seed: int | None = None) -> Scenario:
    """With a `map_seed`, traffic follows one map throughout."""
    settings, sites, mix = request.settings, request.sites, request.mix
    periods = [Requests(period.catalogue, weigh=settings.weigh, tastes=period.tastes) for period in request.periods]
    requests = Requests(request.catalogue, settings.tilt, settings.weigh, request.tastes, periods)
    given: Values = {
        "node_mix": mix,
        "reception": _reception(settings),
        "range": request.range,
        "nearest_only": settings.serve == "nearest",
        "tolerance": settings.part(Truncation).tolerance,
        "requests": requests,
        "users": request.users,
    }
    if sites is not None:
        traffic = _traffic(settings, float(np.ptp(sites.planar(), axis=0).max()) + 2 * request.range, False, map_seed)
        if settings.is_served and request.users is None and sites.box is None:
            _warn_of_demand_outside(sites, mix.rows.range)
        are_sites = isinstance(settings, Tracing) and "site" in settings.location_columns
        return SiteScenario(sites=sites, traffic=traffic, links=request.links, users_are_sites=are_sites, **given)
    pattern = settings.part(RandomNodes)
    process = _process(pattern, settings.tier)
    is_torus_asked = pattern.edge == "torus" and process.wraps and pattern.is_given(RandomNodes.side)
    may_widen = not pattern.is_given(RandomNodes.side) and (request.users is None or pattern.edge == "torus")
    for widening in _WIDENINGS if may_widen else _WIDENINGS[:1]:
        window = window_for(process, widening * pattern.side, pattern.edge, request.range)
        scenario = RandomScenario(process=process, window=window, may_be_plane=not is_torus_asked, **given)
        if not (settings.is_served and _is_too_biased(scenario, scenario.coverage_bias)):
            break
    else:
        edge = "" if window.periodic or pattern.edge == "middle" else " and --edge middle"
        raise InputError(
            f"Users hear nodes farther away than a window of {window.side:.4g} km can show, which may move the hit "
            f"rate by up to {scenario.coverage_bias:.2g}. Give a larger --side{edge}."
        )
    if widening > 1:
        _log.info(f"The window is {window.side:.4g} km wide, so that it holds the far nodes that matter.")
    if not scenario.is_plane and scenario.coverage_bias > max(MOST_BIAS, scenario.tolerance):
        _log.warning(
            f"Leaving out far nodes may move the hit rate by up to {scenario.coverage_bias:.2g}. Raise --side."
        )
    scenario.traffic = _traffic(settings, window.side, window.periodic, map_seed)
    return scenario


def _is_too_biased(scenario: Scenario, bias: float) -> bool:
    """A torus of a given side is what was asked for. Any other window must do for the plane."""
    return scenario.is_plane and bias > max(MOST_BIAS, scenario.tolerance)


def _warn_of_demand_outside(sites: Places, ranges: NDArray[np.float64]) -> None:
    position = sites.planar()
    width, height = np.ptp(position, axis=0)
    # Around a single place all users hear the same, wherever they stand.
    if width + height > 0 and (share := share_outside_extent(position, ranges)) > 0.5:
        _log.warning(
            f"About {share:.0%} of the demand lies outside the {width:.3g} by {height:.3g} km that the sites span, "
            "because users fill all the area in range. Give --users, or keep them inside a --bbox."
        )


def _reception(settings: Setup) -> Reception:
    options = settings.fading, settings.shadowing, settings.threshold, settings.no_noise, settings.reuse
    coverage = coverage_of(settings.radio, settings.exponent, *options)
    if coverage.most_heard == 1:
        _log.info(
            "Under this radio a user hears at most one node, so no policy beats most-popular. With --radio sinr, "
            "lower --threshold below 0 dB or raise --reuse to see the policies differ."
        )
    return Reception(coverage, 1 - settings.outage if settings.outage else None)


def _process(pattern: RandomNodes, tiers: Sequence[Tier]) -> NodeProcess:
    if isinstance(pattern.nodes, np.ndarray):
        return GivenPatterns(pattern.mean_density, pattern.nodes)
    if isinstance(pattern.nodes, str):
        kind = functools.partial(PROCESSES[pattern.nodes], **pattern.process_options)
        parts = tuple(kind(density=tier.density or 0) for tier in tiers)
        return Superposition(parts) if parts else kind(density=pattern.density)
    if not isinstance(pattern.nodes, NodeProcess):
        raise InputError(f"--nodes is {pattern.nodes!r:.60}. Give a name, a gec_jax.NodeProcess or an array.")
    return pattern.nodes


def _traffic(settings: Requesters, extent: float, torus: bool, map_seed: int | None) -> TrafficMap | None:
    if settings.traffic == "uniform":
        return None
    kind = TrafficField.urban if settings.traffic == "urban" else TrafficField.rural
    field, pixels = fit_grid(kind(settings.pixel), extent, torus=torus)
    map_key = None if map_seed is None else np.array([len(Purpose), map_seed], np.uint32)
    return TrafficMap(field, pixels, settings.tilt, map_key)


def build_simulator(request: Request[Setup], *, share: bool = False, once: bool = False) -> Simulator:
    """With `share`, networks are kept for the many runs of a search. With `once`, there is a single placement."""
    settings = request.settings
    seed, later = settings.part(Seed).seed, None
    if request.held_out is not None:
        with without_notes():  # They are the same as for the first part.
            later = build_simulator(request.with_demand(request.held_out.later), share=share, once=once)
    streams = Streams(build_scenario(request, seed if once else None), seed, NetworkCache() if share else None)
    progress, allowance = settings.part(Reporting).tell, _PLACING_ALLOWANCE if once else 1
    return Simulator(streams, progress, bundles_of(settings), settings.part(Cut).cut_to, allowance, later)


def effort_of(settings: Sampling) -> Effort:
    return Effort(settings.realizations, settings.precision)


def build_plan(settings: PolicyChoice, saved: Saved | None, simulator: Simulator) -> tuple[str, PreparedPolicy]:
    """The plan of the policy that --policy or --params describes, and its name."""
    chosen, capacity = settings.policy, settings.capacity
    if saved is not None:
        name, policy = restore_policy(saved)
        return name, simulator.planner.given(policy)
    if not isinstance(chosen, str):
        kind = policy_class(type(chosen) if isinstance(chosen, Policy) else chosen)
        if isinstance(simulator.bundles, int) and not kind.takes_bundles:
            raise InputError(f"--bundles does not apply to {kind.__name__}, which does not set `takes_bundles`.")
        if not isinstance(chosen, Policy):
            return policy_name(kind), plan_with_capacity(simulator, kind, capacity or 0, {})
        if capacity is None:
            return policy_name(kind), simulator.planner.given(chosen)
        return policy_name(kind), capped_plan(simulator.planner, chosen, within_catalogue(simulator.survey, capacity))
    entry, kind = names.POLICIES[chosen], POLICIES[chosen]
    if capacity is None:
        return chosen, simulator.planner.given(kind(**settings.among([str(entry.uniform_size), *entry.options])))
    return chosen, plan_with_capacity(simulator, kind, capacity, settings.among(entry.options))


def warn_of_truncation(name: str, bounds: Neighbourhood, cache_mean: float, simulator: Simulator) -> None:
    """Say what exclusion beyond the window could change, and refuse a hit rate that is meant for the plane."""
    allowed, scenario = _NOTABLE * simulator.tolerance, simulator.scenario
    is_notable = bounds.hit_bias > allowed or bounds.missed_deletions > allowed * cache_mean
    if bounds.reach <= scenario.true_reach or not is_notable:
        return
    message = (
        f"{name}: exclusion reaches farther than this window can show. On the plane, a node could hold up to "
        f"{bounds.missed_deletions:.2g} {scenario.requests.catalogue.unit} fewer and the hit rate be up to "
        f"{bounds.hit_bias:.2g} lower. Raise --side."
    )
    if _is_too_biased(scenario, bounds.hit_bias):
        raise InputError(message)
    _log.warning(message)


def multi_hop_for(scenario: Scenario, hops: int, path_loss: float) -> MultiHop:
    """Link costs in closed form for Poisson nodes far from any edge, and measured for all others."""
    if hops >= scenario.nodes:
        raise InputError(f"--hops {hops} needs {hops + 1} nodes, and the network has {scenario.nodes:g}. Lower --hops.")
    if scenario.spacing**path_loss < 1 / _LARGEST_COST or scenario.diameter**path_loss > _LARGEST_COST:
        raise InputError(f"At these distances, --path-loss {path_loss:g} gives costs beyond float32. Lower it.")
    if scenario.process is None:
        return MultiHop(hops, path_loss)
    density, costs = scenario.process.density, None
    if special.pdtr(hops, density * np.pi * scenario.true_reach**2) > _LEAVING:
        message = f"Paths of --hops {hops} reach farther than this window can show. Raise --side."
        if scenario.is_plane:
            raise InputError(message)
        _log.warning(message)  # A torus of a given side is what was asked for.
    elif scenario.poisson_heard is not None:
        costs = jax.jit(poisson_hop_costs, static_argnums=2)(density, path_loss, hops)
    return MultiHop(hops, path_loss, scenario.window, costs)
