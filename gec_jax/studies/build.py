"""From a request to a simulator and a policy."""

import logging

import numpy as np

from gec_jax.engine.planning import Plan, takes_bundles
from gec_jax.engine.scenarios.base import Scenario
from gec_jax.engine.scenarios.random import RandomScenario, window_for
from gec_jax.engine.scenarios.sites import SiteScenario
from gec_jax.engine.simulator import Effort, Simulator
from gec_jax.engine.stream import Bank, Purpose
from gec_jax.files.parameters import Saved
from gec_jax.model.coverage import Disc
from gec_jax.model.demand.requests import Requests
from gec_jax.model.demand.traffic import Traffic, TrafficField, fit_grid
from gec_jax.model.network import Neighbourhood
from gec_jax.model.nodes.named import PROCESSES
from gec_jax.policies.base import Policy
from gec_jax.policies.named import POLICIES, policy_class, policy_name
from gec_jax.settings import names
from gec_jax.settings.errors import InputError
from gec_jax.settings.policy import Cut, PolicyChoice
from gec_jax.settings.running import Reporting, Sampling, Seed, Truncation
from gec_jax.settings.scenario import Audience, RandomNodes, Setup
from gec_jax.sizing.capacity import plan_with_capacity
from gec_jax.studies.request import Request, bundles_of

# One placement can afford to go item by item on a problem this many times as large as a simulation can.
_PLACING_ALLOWANCE = 25
# Truncation is worth a warning once its bound is this many times the tolerance.
_NOTABLE = 5
_log = logging.getLogger("gec_jax")


def build_scenario(request: Request[Setup], map_seed: int | None = None) -> Scenario:
    """With a `map_seed`, traffic follows one map throughout."""
    settings, sites = request.settings, request.sites
    requests, coverage = Requests(request.catalogue, settings.tilt, settings.weigh), Disc(settings.range)
    if sites is not None:
        extent = float(np.ptp(sites.planar(), axis=0).max()) + 2 * coverage.reach
        return SiteScenario(sites, coverage, requests, _traffic(settings, extent, False, map_seed), request.users)
    pattern = settings.part(RandomNodes)
    process = PROCESSES[pattern.nodes](pattern.density, **pattern.among(names.PROCESSES[pattern.nodes]))
    window = window_for(process, pattern.side, pattern.edge, coverage.reach)
    traffic = _traffic(settings, window.side, window.periodic, map_seed)
    return RandomScenario(process, window, coverage, requests, traffic, request.users)


def _traffic(settings: Audience, extent: float, torus: bool, map_seed: int | None) -> Traffic | None:
    if settings.traffic == "uniform":
        return None
    kind = TrafficField.urban if settings.traffic == "urban" else TrafficField.rural
    field, pixels = fit_grid(kind(settings.pixel), extent, torus=torus)
    map_key = None if map_seed is None else np.array([len(Purpose), map_seed], np.uint32)
    return Traffic(field, pixels, settings.tilt, map_key)


def build_simulator(request: Request[Setup], *, share: bool = False, once: bool = False) -> Simulator:
    """With `share`, networks are kept for the many runs of a search. With `once`, there is a single placement."""
    settings = request.settings
    seed = settings.part(Seed).seed
    return Simulator(
        build_scenario(request, seed if once else None),
        seed,
        settings.part(Truncation).tolerance,
        Bank() if share else None,
        settings.part(Reporting).report,
        bundles_of(settings),
        settings.part(Cut).cut_to,
        _PLACING_ALLOWANCE if once else 1,
    )


def effort_of(settings: Sampling) -> Effort:
    return Effort(settings.realizations, settings.precision)


def build_plan(settings: PolicyChoice, saved: Saved | None, simulator: Simulator) -> tuple[str, Plan]:
    """The plan of the policy that --policy or --params describes, and its name."""
    chosen, capacity = settings.policy, settings.capacity
    if saved is not None:
        return saved.policy, simulator.planner.given(POLICIES[saved.policy](**saved.parameters))
    if not isinstance(chosen, str):
        kind = policy_class(type(chosen) if isinstance(chosen, Policy) else chosen)
        if isinstance(simulator.bundles, int) and not takes_bundles(kind):
            raise InputError(f"--bundles does not apply to {kind.__name__}, which does not set `takes_bundles`.")
        if isinstance(chosen, Policy):
            return policy_name(kind), simulator.planner.given(chosen)
        return policy_name(kind), plan_with_capacity(simulator, kind, capacity or 0, {})
    entry, kind = names.POLICIES[chosen], POLICIES[chosen]
    if capacity is None:
        return chosen, simulator.planner.given(kind(**settings.among([str(entry.uniform_size), *entry.options])))
    return chosen, plan_with_capacity(simulator, kind, capacity, settings.among(entry.options))


def warn_of_truncation(name: str, bounds: Neighbourhood, cache_mean: float, simulator: Simulator) -> None:
    allowed, scenario = _NOTABLE * simulator.tolerance, simulator.scenario
    if bounds.reach > scenario.true_reach and (
        bounds.hit_bias > allowed or bounds.missed_deletions > allowed * cache_mean
    ):
        _log.warning(
            f"{name}: exclusion reaches farther than this window can show. On the plane, a node could hold up to "
            f"{bounds.missed_deletions:.2g} {scenario.requests.catalogue.unit} fewer and the hit rate be up to "
            f"{bounds.hit_bias:.2g} lower. Raise --side."
        )
