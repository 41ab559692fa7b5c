"""Closed forms, approximations and bounds. A function is exact unless its name says otherwise."""

from gec_jax.theory.contact import (
    approximate_gec_contact,
    approximate_gec_eta,
    approximate_matern2_contact,
    approximate_matern2_eta,
    hit_rate_from_contact,
    poisson_contact,
)
from gec_jax.theory.hit_bounds import gec_hit_rate_bounds, matern2_hit_rate_bounds
from gec_jax.theory.hop_costs import poisson_hop_costs
from gec_jax.theory.independent import independent_hit_rate, independent_marginals
from gec_jax.theory.intensity import gec_intensity, matern1_intensity, matern2_intensity
from gec_jax.theory.kernel import deletion_probability
from gec_jax.theory.limit import counting_bound
from gec_jax.theory.overflow import bernstein_overflow_bound, cantelli_overflow_bound, chernoff_overflow_bound
from gec_jax.theory.second_order import (
    boolean_covariance,
    matern1_second_order,
    matern2_second_order,
    poisson_second_order,
)
from gec_jax.theory.variance import (
    bernoulli_gain_variance,
    gain_variance_bound,
    gec_cache_variance,
    matern2_cache_variance,
    sampled_gain_variance,
)

__all__ = [
    "approximate_gec_contact",
    "approximate_gec_eta",
    "approximate_matern2_contact",
    "approximate_matern2_eta",
    "bernoulli_gain_variance",
    "bernstein_overflow_bound",
    "boolean_covariance",
    "cantelli_overflow_bound",
    "chernoff_overflow_bound",
    "counting_bound",
    "deletion_probability",
    "gain_variance_bound",
    "gec_cache_variance",
    "gec_hit_rate_bounds",
    "gec_intensity",
    "hit_rate_from_contact",
    "independent_hit_rate",
    "independent_marginals",
    "matern1_intensity",
    "matern1_second_order",
    "matern2_cache_variance",
    "matern2_hit_rate_bounds",
    "matern2_intensity",
    "matern2_second_order",
    "poisson_contact",
    "poisson_hop_costs",
    "poisson_second_order",
    "sampled_gain_variance",
]
