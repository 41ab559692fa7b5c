"""From a request to a simulator and a policy."""

import logging
from typing import Any

import numpy as np

from gec_jax import registry
from gec_jax.commands.request import Request
from gec_jax.demand.requests import Requests
from gec_jax.demand.traffic import Traffic, TrafficField, fit_grid
from gec_jax.errors import InputError
from gec_jax.network import Neighbourhood
from gec_jax.policies.base import Policy
from gec_jax.provisioning.capacity import plan_with_capacity
from gec_jax.settings.checks import Settings
from gec_jax.simulation.planning import Plan, takes_bundles
from gec_jax.simulation.random_scenario import RandomScenario, window_for
from gec_jax.simulation.scenario import Scenario
from gec_jax.simulation.simulator import Effort, Simulator
from gec_jax.simulation.site_scenario import SiteScenario
from gec_jax.simulation.stream import Bank, Purpose

# One placement can afford to go item by item on a problem this many times as large as a simulation can.
_PLACING_ALLOWANCE = 25
# Truncation is worth a warning once its bound is this many times the tolerance.
_NOTABLE = 5
_log = logging.getLogger("gec_jax")


def build_scenario(request: Request) -> Scenario:
    settings, sites = request.settings, request.sites
    requests = Requests(request.catalogue, settings.tilt, settings.weigh)
    if sites is not None:
        extent = (
            0 if settings.traffic == "uniform" else float(np.ptp(sites.planar(), axis=0).max()) + 2 * settings.range
        )
        return SiteScenario(sites, settings.range, requests, _traffic(settings, extent, False), request.users)
    entry = registry.PROCESSES[settings.nodes]
    process = entry.load()(settings.density, **settings.among(entry.options))
    window = window_for(process, settings.side, settings.edge, settings.range)
    traffic = _traffic(settings, window.side, window.periodic)
    return RandomScenario(process, window, settings.range, requests, traffic, request.users)


def _traffic(settings: Settings, extent: float, torus: bool) -> Traffic | None:
    if settings.traffic == "uniform":
        return None
    field, pixels = fit_grid(getattr(TrafficField, settings.traffic)(settings.pixel), extent, torus=torus)
    # One placement is fitted and scored under one map.
    map_key = np.array([len(Purpose), settings.seed], np.uint32) if settings.command == "place" else None
    return Traffic(field, pixels, settings.tilt, map_key)


def build_simulator(request: Request, *, share: bool = False) -> Simulator:
    """With `share`, networks are kept for the many runs of a search."""
    settings = request.settings
    return Simulator(
        build_scenario(request),
        settings.given.get("seed", 0),
        settings.given.get("truncation", min(settings.truncation, settings.given.get("precision", 1) / 10)),
        Bank() if share else None,
        request.progress or (lambda label, done, total: None),
        getattr(settings, "bundles", "none"),
        settings.given.get("cut_to"),
        _PLACING_ALLOWANCE if settings.command == "place" else 1,
    )


def effort_of(settings: Settings) -> Effort:
    return Effort(settings.realizations, settings.precision)


def build_plan(request: Request, simulator: Simulator) -> tuple[str, Plan]:
    """The plan of the policy that --policy or --params describes, and its name."""
    settings, chosen = request.settings, request.settings.policy
    if request.saved is not None:
        name, policy = registry.load("tuning.saved:restore_policy")(request.saved)
        return name, simulator.planner.given(policy)
    if not isinstance(chosen, str):
        kind = policy_class(type(chosen) if isinstance(chosen, Policy) else chosen)
        if isinstance(simulator.bundles, int) and not takes_bundles(kind):
            raise InputError(f"--bundles does not apply to {kind.__name__}, which does not set `takes_bundles`.")
        if isinstance(chosen, Policy):
            return policy_name(kind), simulator.planner.given(chosen)
        return policy_name(kind), plan_with_capacity(simulator, kind, settings.capacity, {})
    entry = registry.POLICIES[chosen]
    options = settings.among(entry.options)
    if settings.capacity is None:
        return chosen, simulator.planner.given(entry.load()(settings.given[str(entry.uniform_size)], **options))
    return chosen, plan_with_capacity(simulator, entry.load(), settings.capacity, options)


def policy_class(candidate: Any) -> type[Policy]:
    if not (isinstance(candidate, type) and issubclass(candidate, Policy)):
        raise InputError(f"{candidate!r:.60} is not a policy's name or a subclass of gec_jax.Policy.")
    return candidate


def policy_name(kind: type[Policy]) -> str:
    """The command line's name for one of the package's classes, and the class's own name for any other."""
    path = f"{kind.__module__.removeprefix('gec_jax.')}:{kind.__name__}"
    return next((name for name, entry in registry.POLICIES.items() if entry.path == path), kind.__name__)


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
