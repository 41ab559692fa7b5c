"""Nodes that repel each other like the eigenvalues of a random matrix."""

import math
from numbers import Real

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from gec_jax.core.errors import InputError
from gec_jax.core.sample import Pattern, StationaryProcess
from gec_jax.model.nodes.base import round_at_random, wrap
from gec_jax.model.nodes.landau import sample_levels

MAX_GINIBRE_NODES = 2_000  # Time grows with the cube of the count, and memory with its square.
_MAX_MODES = 10_000_000  # Past this, float32 no longer resolves the waves' phases.


class Ginibre(StationaryProcess):
    """The β-Ginibre process, β = `repulsion` in (0, 1]: 1 (the default) is Ginibre's, and 0 would be Poisson.

    K(r) = πr² − (β / density)(1 − exp(−π density r²/β)).

    On a torus it is the determinantal process of the lowest Landau level: of N = density · side²/β
    orthogonal waves each is kept with probability β, and gives one node. The pair correlation is the
    plane's, up to the Gaussian tail that reaches around the torus.

    Rounding depends on `size`, so now and then a larger buffer gives another, equally valid, pattern.
    """

    repulsion: float

    def __init__(self, density: float, repulsion: float | None = None) -> None:
        self.density = density
        self.repulsion = 1.0 if repulsion is None else repulsion

    def __check_init__(self) -> None:
        if isinstance(self.repulsion, Real) and not 0 < float(self.repulsion) <= 1:
            raise InputError(f"--repulsion is {self.repulsion}. Give a number above 0 and at most 1.")

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        total_key, keep_key, position_key, shift_key = jax.random.split(key, 4)
        total = round_at_random(total_key, self.density * jnp.square(side) / self.repulsion)
        # One more than fits, so that an overflow shows in the count.
        modes = _kept_modes(keep_key, total, self.repulsion, size + 1)
        position = sample_levels(position_key, modes[:size], total) + jax.random.uniform(shift_key, (1, 2))
        return Pattern(wrap(position * side, side), jnp.sum(modes < total, dtype=jnp.int32))

    def ripley_k(self, r: ArrayLike) -> Array:
        disc, hole = jnp.pi * jnp.square(r), self.repulsion / self.density
        return disc + hole * jnp.expm1(-disc / hole)

    def buffer_size(self, side: float) -> int:
        mean = self.density * side**2
        if round(mean) > MAX_GINIBRE_NODES:
            raise InputError(
                f"--side {side:g} holds {mean:,.0f} nodes, and a Ginibre pattern of more than "
                f"{MAX_GINIBRE_NODES:,} takes too long to draw. Lower --side to "
                f"{0.999 * math.sqrt(MAX_GINIBRE_NODES / self.density):.4g} or less."
            )
        if mean / self.repulsion > _MAX_MODES:
            raise InputError(
                f"--repulsion {self.repulsion:g} is too weak to draw with {mean:,.0f} nodes. "
                f"Raise it above {mean / _MAX_MODES:.2g}, or use --nodes poisson, which it amounts to."
            )
        return math.ceil(mean + 4.5 * math.sqrt(mean * (1 - self.repulsion)) + 4)


def _kept_modes(key: PRNGKeyArray, total: Int[Array, ""], keep: ArrayLike, size: int) -> Int[Array, " size"]:
    """The first of 0 … total − 1 to be kept, each with probability `keep`; then `total` as padding."""
    skipped = jnp.floor(jnp.log1p(-jax.random.uniform(key, (size,))) / jnp.log1p(-jnp.asarray(keep, float)))
    steps = jnp.minimum(skipped, total.astype(skipped.dtype)).astype(jnp.int32) + 1
    return jax.lax.associative_scan(lambda a, b: jnp.minimum(a + b, total + 1), steps) - 1
