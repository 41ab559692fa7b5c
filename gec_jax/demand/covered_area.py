"""Users spread uniformly over the area that real sites cover."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.demand.users import Users
from gec_jax.geometry.links import Links, rows_at
from gec_jax.geometry.site_links import link_rows, site_links


class CoveredArea(eqx.Module):
    """The union of the sites' discs, sampled by importance.

    A user is a uniform point in the disc of an anchor site, weighted by 1 / (chance of that anchor × sites
    heard). Crowded sites are seldom anchors, so a dense cluster costs no more than its area deserves. Each
    site keeps the others within twice the range, with their offsets east and north of it: that is exact
    wherever on Earth the sites lie.
    """

    position: Float[Array, "sites 2"]
    range: float
    chance: Float[Array, " sites"]
    cumulative_chance: Float[Array, " sites"]
    overlaps: Links
    offset: Float[Array, "links 2"]

    def sample(self, key: PRNGKeyArray, users: int, links: int) -> tuple[Users, Int[Array, ""]]:
        """Draw `users` users into a table of `links` entries, and say how many entries they need."""
        level, radius, turn = jax.random.uniform(key, (3, users))
        strata = (jnp.arange(users, dtype=level.dtype) + level) / users
        anchor = jnp.minimum(jnp.searchsorted(self.cumulative_chance, strata), self.chance.shape[0] - 1)
        angle = 2 * jnp.pi * turn
        point = (self.range * jnp.sqrt(radius))[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)

        count = self.overlaps.length[anchor]
        start = jnp.cumsum(count) - count
        user = jnp.repeat(jnp.arange(users), count, total_repeat_length=links)
        entry = jnp.arange(links)
        source = entry + (self.overlaps.start[anchor] - start)[user]
        distance = jnp.linalg.norm(rows_at(self.offset, source) - point[user], axis=1)
        in_range = (distance <= self.range) & (entry < count.sum())
        heard = jax.ops.segment_sum(in_range.astype(jnp.int32), user, users)
        coverage = Links(start, count, rows_at(self.overlaps.node, source), jnp.where(in_range, distance, jnp.inf))
        weight = jnp.where(heard > 0, 1 / (self.chance[anchor] * heard.astype(level.dtype)), 0)
        position = self.position[anchor] + point
        return Users(position, weight / weight.sum(), coverage, heard), count.sum()

    @property
    def discs(self) -> float:
        """Roughly how many separate discs would have the same area."""
        return float(np.sum(1 / np.sqrt(self.overlaps.length)))

    def links_for(self, users: int) -> int:
        """Entries that nearly every sample of that many users fits into."""
        count = np.asarray(self.overlaps.length)
        return math.ceil(1.1 * users * (np.asarray(self.chance) @ count) + 4 * count.max())


def covered_area(sites: cKDTree, axes: NDArray, position: NDArray, range_km: float) -> CoveredArea:
    """Prepare the sampler. `axes` (sites, 2, 3) holds the unit vectors east and north at each site."""
    overlaps = site_links(sites, 2 * range_km, sites, remedy="Lower --range, or pass --merge-coincident or --bbox.")
    row = link_rows(overlaps)
    chord = sites.data[np.asarray(overlaps.node)[: len(row)]] - sites.data[row]
    offset = np.stack([np.einsum("lk,lk->l", axes[row, axis], chord) for axis in range(2)], axis=1)
    crowd = np.bincount(row, np.asarray(overlaps.distance)[: len(row)] <= range_km)
    chance = 1 / crowd / np.sum(1 / crowd)
    fields = (position, range_km, chance, np.cumsum(chance), overlaps, offset)
    return CoveredArea(*fields)  # type: ignore[arg-type]
