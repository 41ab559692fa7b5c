"""`gec_jax.sampler`: realizations for the user's own JAX code."""

from dataclasses import dataclass

import jax
from jaxtyping import PRNGKeyArray

from gec_jax.commands.build import build_policy, build_simulator
from gec_jax.commands.request import Request
from gec_jax.geometry.window import Window
from gec_jax.network import Neighbourhood, Survey
from gec_jax.policies.base import Policy
from gec_jax.simulation.layout import Layout, Realization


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

    @property
    def window(self) -> Window | None:
        """The square of a random network, for `MultiHop`; None for real sites."""
        return getattr(self._layout, "window", None)

    def sample(self, key: PRNGKeyArray) -> Realization:
        """One realization. It raises at run time in the rare case that a buffer is too small."""
        return _sample(self._layout, key)


def run(request: Request) -> Sampler:
    settings, simulator = request.settings, build_simulator(request)
    survey, policy, neighbourhood, users_per_disc = simulator.survey, None, Neighbourhood(0.0), 0
    if settings.among(["policy", "params"]):
        policy = build_policy(request, simulator)[1]
        neighbourhood, users_per_disc = policy.neighbourhood(survey), policy.users_per_disc
    reach = min(neighbourhood.reach, survey.diameter)
    layout = simulator.scenario.layout(reach, users_per_disc, survey.popularity, headroom=settings.headroom)
    return Sampler(survey, policy, neighbourhood, layout)


@jax.jit
def _sample(layout: Layout, key: PRNGKeyArray) -> Realization:
    return layout.sample(key)
