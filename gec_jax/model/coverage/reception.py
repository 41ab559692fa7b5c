"""A coverage model as a scenario uses it: how far its links reach, and what each is worth."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from gec_jax.model.coverage.base import Coverage, Disc
from gec_jax.model.demand.users import Users
from gec_jax.settings.errors import InputError
from gec_jax.space.links import rows_at

# Fitting and tuning see the links that make up all but this share of what is heard. Scoring sees the others too.
_FAINT_SHARE = 0.05


class Reception(eqx.Module):
    """A `coverage`, with each node `up` with that chance, or always."""

    coverage: Coverage
    up: float | None = None

    @property
    def is_deterministic(self) -> bool:
        """Whether every node in range is heard."""
        return type(self.coverage) is Disc and self.up is None

    def hear(self, users: Users, ranges: ArrayLike) -> Users:
        """Give each link its chance. `ranges` is one for all nodes or one for each."""
        if self.is_deterministic:
            return users
        _, _, node, distance = users.coverage
        chance = jnp.ones_like(distance)
        if type(self.coverage) is not Disc:
            own = rows_at(jnp.asarray(ranges), node) if jnp.ndim(ranges) else ranges
            chance = jnp.clip(self.coverage.chance(distance / jnp.maximum(own, 1e-30)), 0, 1)
        return users._replace(chance=jnp.where(jnp.isfinite(distance), chance * (1 if self.up is None else self.up), 0))


class Profile(NamedTuple):
    """At each `ratio` of distance to range: the area `beyond` it over which a node is heard, in discs of its range,
    and the `highest` chance out there.
    """

    ratio: NDArray[np.float64]
    beyond: NDArray[np.float64]
    highest: NDArray[np.float64]

    def area(self, cutoff: float) -> float:
        return float(self.beyond[0] - np.interp(cutoff, self.ratio, self.beyond))

    def leaving(self, area: float) -> float:
        """The least ratio beyond which no more than that area is left."""
        return float(self.ratio[np.argmax(self.beyond <= area)])

    def under(self, chance: float) -> float:
        """The least ratio beyond which no link is likelier than that."""
        return float(self.ratio[np.argmax(self.highest <= chance)])

    @property
    def rough_cutoff(self) -> float:
        return self.leaving(_FAINT_SHARE * self.beyond[0])


def profile_of(reception: Reception) -> Profile:
    up, name = 1.0 if reception.up is None else reception.up, type(reception.coverage).__name__
    if type(reception.coverage) is Disc:
        return Profile(np.array([1e-9, 1.0]), np.array([up or 1e-300, 0.0]), np.array([np.inf, 0.0]))
    edges = _edges()
    chance = np.asarray(_chance(reception.coverage, np.sqrt(edges[1:] * edges[:-1])), float)
    if chance.shape != (len(edges) - 1,) or not np.all((chance >= 0) & (chance <= 1 + 1e-6)):
        raise InputError(f"{name}.chance must return a probability from 0 to 1 for each ratio that it is given.")
    if chance[-1] * edges[-1] ** 2 > 1e-6:
        raise InputError(
            f"Under {name}, nodes are still heard at {edges[-1]:,.0f} times their range. "
            "Raise --path-loss, or lower --shadowing."
        )
    area = up * chance * np.diff(edges**2)
    beyond, highest = np.cumsum(area[::-1])[::-1], np.maximum.accumulate(up * chance[::-1])[::-1]
    return Profile(edges, np.append(beyond, 0), np.append(highest, 0))


@functools.cache
def _edges() -> NDArray[np.float64]:
    """Rings so thin that even a step in the chance moves its integral by under 10⁻⁴. One edge is at 1."""
    return np.exp(np.arange(-9 << 14, (12 << 14) + 1) / (1 << 14))


@jax.jit
def _chance(coverage: Coverage, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
    return coverage.chance(ratio)
