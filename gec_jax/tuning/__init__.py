"""Smoothed rules and expected figures, from which a loss can be written and passed to `jax.grad`."""

from gec_jax.core.gec import smoothed_retention
from gec_jax.core.hit_rate import expected_hit_rate, user_hit_rates
from gec_jax.core.sums import max_over_links, softmax_over_links, sum_over_links
from gec_jax.policies.base import StepUnit
from gec_jax.policies.choice import soft_highest
from gec_jax.tuning.objective import (
    cache_size_distribution,
    cache_size_quantile,
    expected_cache_size,
    smoothed_placement,
)
from gec_jax.tuning.steps import descent

__all__ = [
    "StepUnit",
    "cache_size_distribution",
    "cache_size_quantile",
    "descent",
    "expected_cache_size",
    "expected_hit_rate",
    "max_over_links",
    "smoothed_placement",
    "smoothed_retention",
    "soft_highest",
    "softmax_over_links",
    "sum_over_links",
    "user_hit_rates",
]
