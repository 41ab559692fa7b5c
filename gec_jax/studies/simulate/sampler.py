"""`gec_jax.sampler`: realizations for the user's own JAX code."""

from dataclasses import dataclass

import jax
from jaxtyping import PRNGKeyArray

from gec_jax.engine.layout import CatalogueArrays, Layout, Realization
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.stream import Streams
from gec_jax.model.network import Neighbourhood, Survey
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import Bernoulli
from gec_jax.space.window import Window
from gec_jax.studies.build import build_plan, build_simulator
from gec_jax.studies.request import Request
from gec_jax.studies.simulate.settings import SamplerSettings


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws realizations of one scenario.

    `policy` is the one that it was built for, and `neighbourhood` bounds what that policy loses to truncation.
    `survey` is what `Policy.from_budget` takes.
    """

    survey: Survey
    policy: Policy | None
    neighbourhood: Neighbourhood
    _layout: Layout
    _offer: CatalogueArrays

    @property
    def window(self) -> Window | None:
        """The square of a random network, for `MultiHop`; None for real sites."""
        return getattr(self._layout.stages.get("nodes"), "window", None)

    def sample(self, key: PRNGKeyArray) -> Realization:
        """One realization. It raises at run time in the rare case that a buffer is too small."""
        return _sample(self._layout, self._offer, key)


def run(request: Request[SamplerSettings]) -> Sampler:
    settings, simulator = request.settings, build_simulator(request)
    plan, policy, neighbourhood, needs = simulator.planner.given(Bernoulli(0.0)), None, Neighbourhood(0.0), Needs()
    if settings.has_policy:
        plan = build_plan(settings, request.saved, simulator)[1]
        policy, neighbourhood = plan.policy, plan.policy.neighbourhood(plan.survey)
        needs = Needs(min(neighbourhood.reach, plan.survey.diameter), policy.users_per_disc, merged=policy.merges_users)
    layout = Streams(simulator.scenario, 0, headroom=settings.headroom).layout(needs)
    return Sampler(plan.survey, policy, neighbourhood, layout, simulator.offer(plan))


@jax.jit
def _sample(layout: Layout, offer: CatalogueArrays, key: PRNGKeyArray) -> Realization:
    return layout.sample(key, offer)
