"""Independent patterns laid over each other, one for each tier."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from gec_jax.core.sample import Pattern, StationaryProcess


class Superposition(StationaryProcess):
    """K(r) = πr² + Σ (λ_k / λ)² (K_k(r) − πr²)."""

    parts: tuple[StationaryProcess, ...]

    def __init__(self, parts: tuple[StationaryProcess, ...]) -> None:
        self.density = sum(part.density for part in parts)
        self.parts = parts

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        keys, row = jax.random.split(key, len(self.parts)), jnp.arange(size, dtype=jnp.int32)
        position, tier, count = jnp.zeros((size, 2)), jnp.zeros_like(row), jnp.zeros((), jnp.int32)
        for number, part in enumerate(self.parts):
            drawn = part.sample(keys[number], side, size)
            position = jnp.where((row >= count)[:, None], jnp.roll(drawn.position, count, axis=0), position)
            tier, count = jnp.where(row >= count, number, tier), count + drawn.count
        return Pattern(position, count, tier)

    def ripley_k(self, r: ArrayLike) -> Array:
        disc = jnp.pi * jnp.square(r)
        return disc + sum((part.density / self.density) ** 2 * (part.ripley_k(r) - disc) for part in self.parts)

    def with_density(self, density: ArrayLike) -> "Superposition":
        return Superposition(tuple(part.with_density(part.density / self.density * density) for part in self.parts))

    @property
    def has_fixed_count(self) -> bool:  # type: ignore[override]
        return all(part.has_fixed_count for part in self.parts)

    @property
    def is_poisson(self) -> bool:
        return all(part.is_poisson for part in self.parts)

    @property
    def has_ties(self) -> bool:
        return any(part.has_ties for part in self.parts)

    def buffer_size(self, side: float) -> int:
        return sum(part.buffer_size(side) for part in self.parts)
