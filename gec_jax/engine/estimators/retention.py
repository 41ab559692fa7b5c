"""A control variate from theory: how much the nodes of a realization stored, against how much they do on average."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gec_jax.core.sample import Realization
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenarios.base import Scenario

# With fewer copies of a typical item, the control is too skewed for a regression's standard error.
_LEAST_COPIES = 10


class KnownRetention(eqx.Module):
    """On average a node stores this `share` of the popularity, and all nodes together store `copies` of it."""

    share: float
    copies: float

    def control(self, realization: Realization, placement: Bool[Array, "nodes items"]) -> Float[Array, ""]:
        scored = realization.scored
        popularity = realization.network.popularity
        copies, nodes = (
            jnp.sum(flags, axis=0, dtype=jnp.int32).astype(popularity.dtype)
            for flags in (placement & scored[:, None], scored)
        )
        return (jnp.sum(copies * popularity) - nodes * self.share) / self.copies


def known_retention(plan: Plan, scenario: Scenario, reach: float) -> KnownRetention | None:
    """None unless the closed form holds to within the bias that is allowed."""
    policy = plan.policy
    survey = plan.survey
    if policy.mean_cache_error() > survey.tolerance or scenario.mix is not None or reach > scenario.true_reach:
        return None
    share = policy.mean_cache(dataclasses.replace(survey, sizes=survey.popularity))
    if share is None or share * scenario.nodes < _LEAST_COPIES:
        return None
    return KnownRetention(share, share * scenario.nodes)
