"""A control variate from theory: how much the nodes of a realization stored, against how much they do on average."""

import dataclasses

from gec_jax.engine.planning import Plan
from gec_jax.engine.scenarios.base import Scenario
from gec_jax.engine.steps import KnownRetention

# With fewer copies of a typical item, the control is too skewed for a regression's standard error.
_LEAST_COPIES = 10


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
