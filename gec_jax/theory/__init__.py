"""Closed forms, approximations and bounds."""

from gec_jax.theory.independent import independent_hit_rate, independent_marginals
from gec_jax.theory.intensity import gec_intensity, matern1_intensity, matern2_intensity
from gec_jax.theory.limit import counting_bound

__all__ = [
    "counting_bound",
    "gec_intensity",
    "independent_hit_rate",
    "independent_marginals",
    "matern1_intensity",
    "matern2_intensity",
]
