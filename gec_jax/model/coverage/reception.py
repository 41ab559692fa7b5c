"""A radio model as a scenario uses it: with outage, and with the distance at which its links are cut off."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import without_gradient
from gec_jax.core.hit_rate import NO_GRADIENT
from gec_jax.core.marks import uniform_pair_at
from gec_jax.core.network import Users, row_sums
from gec_jax.core.xla import rows_at
from gec_jax.model.coverage.base import Coverage

# Fitting and tuning see the links that make up all but this share of what is heard. Scoring sees the others too.
_FAINT_SHARE = 0.05


class Reception(eqx.Module):
    """A radio model, under which each node is `up` with that chance, or always."""

    coverage: Coverage
    up: ArrayLike | None = None

    @property
    def is_deterministic(self) -> bool:
        """Whether every node in range is heard."""
        return self.coverage.is_disc and self.up is None

    @property
    def couples_links(self) -> bool:
        return self.coverage.couples_links

    @property
    def share_up(self) -> ArrayLike:
        return 1.0 if self.up is None else self.up

    def hear(self, users: Users, ranges: ArrayLike) -> Users:
        """Give each link its chance, if it has one by itself. `ranges` is one for all nodes or one for each."""
        if self.is_deterministic or self.couples_links:
            return users
        _, _, node, distance = users.coverage
        is_link = jnp.isfinite(distance)
        if self.coverage.is_disc:
            chance = without_gradient(jnp.ones_like(distance), distance, NO_GRADIENT)
        else:
            own = _of_links(ranges, node)
            # Padding and nodes of range 0 get finite ratios, so that no gradient is 0 times infinity.
            is_link &= own > 0
            chance = self.coverage.chance(jnp.where(is_link, distance, 1) / jnp.where(is_link, own, 1))
            chance = jnp.where(chance > 1, 1, jnp.where(chance < 0, 0, chance))
        return users._replace(chance=jnp.where(is_link, chance * self.share_up, 0))

    def relink(self, users: Users, ranges: ArrayLike) -> Users:
        """`hear`, for users who may also be linked to nodes that are out of range."""
        if self.coverage.is_disc:
            links = users.coverage.within(_of_links(ranges, users.coverage.node))
            heard = row_sums(links._replace(distance=jnp.isfinite(links.distance).astype(links.distance.dtype)))
            links = links._replace(distance=without_gradient(links.distance, ranges, NO_GRADIENT))
            users = users._replace(coverage=links, heard=heard.astype(jnp.int32))
        return self.hear(users, ranges)

    def draw(
        self,
        key: PRNGKeyArray,
        user: Int[Array, "users 1"],
        node: Int[Array, "users nodes"],
        ratio: Float[Array, "users nodes"],
        far_field: ArrayLike,
    ) -> Bool[Array, "users nodes"]:
        """One draw of coupled links. Its random numbers depend on the key, the user and the node alone."""
        first_key, second_key = jax.random.split(key)
        coin, third = uniform_pair_at(second_key, user, node)
        sends = jnp.isfinite(ratio) if self.up is None else jnp.isfinite(ratio) & (coin < self.up)
        uniforms = (*uniform_pair_at(first_key, user, node), third)
        return sends & self.coverage.heard(jnp.where(sends, ratio, jnp.inf), uniforms, far_field)


def _of_links(ranges: ArrayLike, node: Array) -> Array:
    return rows_at(jnp.asarray(ranges), node) if jnp.ndim(ranges) else jnp.asarray(ranges)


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
    up, name = reception.share_up, type(reception.coverage).__name__
    if reception.coverage.is_disc:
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
