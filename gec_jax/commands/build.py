"""From a request to a simulator and a policy."""

import logging
from typing import Any

import numpy as np

from gec_jax import registry
from gec_jax.commands.request import Request
from gec_jax.demand.requests import Demand
from gec_jax.demand.traffic import TrafficField, fit_grid
from gec_jax.errors import InputError
from gec_jax.policies.base import Policy
from gec_jax.provisioning.capacity import policy_with_capacity
from gec_jax.settings.checks import Settings
from gec_jax.simulation.random_scenario import RandomScenario, window_for
from gec_jax.simulation.scenario import Scenario
from gec_jax.simulation.simulator import Effort, Evaluation, Simulator
from gec_jax.simulation.site_scenario import SiteScenario

# Truncation is worth a warning once its bound is this many times the tolerance.
_NOTABLE = 5
_log = logging.getLogger("gec_jax")


def build_scenario(request: Request) -> Scenario:
    settings, sites = request.settings, request.sites
    if sites is not None:
        extent = float(np.ptp(sites.planar(), axis=0).max()) + 2 * settings.range
        return SiteScenario(sites, settings.range, request.catalogue, _demand(request, extent, False), request.users)
    entry = registry.PROCESSES[settings.nodes]
    process = entry.load()(settings.density, **settings.among(entry.options))
    window = window_for(process, settings.side, settings.edge, settings.range)
    demand = _demand(request, window.side, window.periodic)
    return RandomScenario(process, window, settings.range, request.catalogue, demand, request.users)


def _demand(request: Request, extent: float, torus: bool) -> Demand:
    settings = request.settings
    popularity: Any = request.catalogue.popularity
    if settings.traffic == "uniform":
        return Demand(popularity)
    field, pixels = fit_grid(getattr(TrafficField, settings.traffic)(settings.pixel), extent, torus=torus)
    return Demand(popularity, field, pixels, settings.tilt)


def build_simulator(request: Request, *, share: bool = False) -> Simulator:
    """With `share`, networks are kept for the many runs of a search."""
    settings = request.settings
    tolerance = settings.given.get("truncation", min(settings.truncation, settings.given.get("precision", 1) / 10))
    scenario = build_scenario(request)
    return Simulator(
        scenario, settings.given.get("seed", 0), tolerance=tolerance, share=share, progress=request.progress
    )


def effort_of(settings: Settings) -> Effort:
    return Effort(settings.realizations, settings.precision)


def build_policy(request: Request, simulator: Simulator) -> tuple[str, Policy]:
    """The policy that --policy or --params describes, and its name."""
    settings = request.settings
    if request.saved is not None:
        return registry.load("tuning.saved:restore_policy")(request.saved)
    chosen = settings.policy
    if isinstance(chosen, Policy):
        return policy_name(type(chosen)), chosen
    if not isinstance(chosen, str):
        return policy_name(policy_class(chosen)), policy_with_capacity(simulator, chosen, settings.capacity, {})
    entry = registry.POLICIES[chosen]
    options = settings.among(entry.options)
    if settings.capacity is None:
        return chosen, entry.load()(settings.given[str(entry.uniform_size)], **options)
    return chosen, policy_with_capacity(simulator, entry.load(), settings.capacity, options)


def policy_class(candidate: Any) -> type[Policy]:
    if not (isinstance(candidate, type) and issubclass(candidate, Policy)):
        raise InputError(f"{candidate!r:.60} is not a policy's name or a subclass of gec_jax.Policy.")
    return candidate


def policy_name(kind: type[Policy]) -> str:
    """The command line's name for one of the package's classes, and the class's own name for any other."""
    path = f"{kind.__module__.removeprefix('gec_jax.')}:{kind.__name__}"
    return next((name for name, entry in registry.POLICIES.items() if entry.path == path), kind.__name__)


def warn_of_truncation(name: str, evaluation: Evaluation, simulator: Simulator) -> None:
    bounds, allowed = evaluation.neighbourhood, _NOTABLE * simulator.survey.tolerance
    if bounds.reach > simulator.survey.true_reach and (
        bounds.hit_bias > allowed or bounds.missed_deletions > allowed * evaluation.cache.mean
    ):
        _log.warning(
            f"{name}: exclusion reaches farther than this window can show. On the plane, a node could hold up to "
            f"{bounds.missed_deletions:.2g} items fewer and the hit rate be up to {bounds.hit_bias:.2g} lower. "
            "Raise --side."
        )
