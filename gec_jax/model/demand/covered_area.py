"""Users spread uniformly over the area that real sites cover."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.model.demand.users import Users
from gec_jax.space.links import Links, row_sums, rows_at
from gec_jax.space.site_links import close_pairs, links_of_pairs

# Sites in one cube of this side, in ranges, share a patch.
_PATCH_SIDE = 0.25
# Steps of the plastic number's inverse powers, as shares of 2³².
_LATTICE = np.array([3242174889, 2447445414], np.uint32)


class CoveredArea(eqx.Module):
    """The union of the sites' discs, sampled by importance.

    Sites that lie close together share a patch: a disc about one of them, its `anchor`, that holds all their discs.
    A user is a uniform point in a patch, weighted by 1 over the density with which all patches give that point, or
    by 0 if it hears no site. So weights stay even, and a dense cluster costs no more than its area deserves. Each
    patch lists the sites that matter to it, with their offsets east and north: that is exact wherever on Earth they
    lie. A site's `radius` and `density` are those of the patch that it anchors, or 0.
    """

    position: Float[Array, "sites 2"]
    range: Float[Array, " sites"]
    # Users are linked to the sites within this many of their ranges.
    cutoff: float
    radius: Float[Array, " sites"]
    density: Float[Array, " sites"]
    anchor: Int[Array, " patches"]
    cumulative_chance: Float[Array, " patches"]
    near: Links
    offset: Float[Array, "links 2"]

    def sample(self, key: PRNGKeyArray, users: int, links: int) -> tuple[Users, Int[Array, ""]]:
        """Draw `users` users into a table of `links` entries, and say how many entries they need."""
        # A shifted lattice leaves each point uniform, and spreads those of one patch evenly.
        shift = jax.random.bits(key, (users + 2,), jnp.uint32)
        lattice = jnp.arange(users, dtype=jnp.uint32)[None, :] * _LATTICE[:, None] + shift[:2, None]
        level, (outwards, turn) = (((bits >> 9).astype(float) + 0.5) * 2.0**-23 for bits in (shift[2:], lattice))
        strata = (jnp.arange(users, dtype=level.dtype) + level) / users
        patch = jnp.minimum(jnp.searchsorted(self.cumulative_chance, strata), self.anchor.shape[0] - 1)
        anchor, angle = self.anchor[patch].astype(jnp.int32), 2 * jnp.pi * turn
        point = (self.radius[anchor] * jnp.sqrt(outwards))[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], 1)

        count = self.near.length[patch]
        start = jnp.cumsum(count) - count
        user = jnp.repeat(jnp.arange(users), count, total_repeat_length=links)
        entry = jnp.arange(links)
        source, real = entry + (self.near.start[patch] - start)[user], entry < count.sum()
        site = rows_at(self.near.node, source)
        distance = jnp.linalg.norm(rows_at(self.offset, source) - point[user], axis=1)
        in_range, linked = ((distance <= ratio * rows_at(self.range, site)) & real for ratio in (1, self.cutoff))
        covering, heard = (jax.ops.segment_sum(each.astype(jnp.int32), user, users) for each in (in_range, linked))
        in_other_patch = real & (distance <= rows_at(self.radius, site)) & (site != anchor[user])
        others = row_sums(Links(start, count, site, jnp.where(in_other_patch, rows_at(self.density, site), 0)))
        weight = jnp.where(covering > 0, 1 / (self.density[anchor] + others), 0)
        coverage = Links(start, count, site, jnp.where(linked, distance, jnp.inf))
        return Users(self.position[anchor] + point, weight / weight.sum(), coverage, heard), count.sum()

    @property
    def discs(self) -> float:
        """Roughly how many separate discs would have the same area."""
        return float(np.sum(np.asarray(self.density) ** 0.6 * np.asarray(self.radius / self.range) ** 2))

    def links_for(self, users: int) -> int:
        """Entries that nearly every sample of that many users fits into."""
        count = np.asarray(self.near.length)
        return math.ceil(1.1 * users * (np.diff(self.cumulative_chance, prepend=0) @ count) + 4 * count.max())


def covered_area(sites: cKDTree, axes: NDArray, position: NDArray, ranges: NDArray, cutoff: float) -> CoveredArea:
    """Prepare the sampler. `axes` (sites, 2, 3) holds the unit vectors east and north at each site."""
    ranges = np.maximum(ranges, 1e-9 * ranges.max())
    octave = np.ceil(np.log2(ranges.max() / ranges))
    cubes = np.floor((sites.data - sites.mins) / (_PATCH_SIDE * ranges.max() / 2**octave)[:, None])
    _, anchor, patch = np.unique(np.column_stack([cubes, octave]), axis=0, return_index=True, return_inverse=True)
    own_anchor, anchor, radius = anchor[patch.ravel()], np.sort(anchor), np.zeros(sites.n)
    np.maximum.at(radius, own_anchor, ranges + np.linalg.norm(sites.data - sites.data[own_anchor], axis=1))
    felt, remedy = np.maximum(max(1, cutoff) * ranges, radius), "Lower --range, raise --truncation, or pass --bbox."
    pairs = close_pairs(cKDTree(sites.data[anchor]), sites, radius[anchor], felt, remedy)
    order = np.argsort(pairs[0].astype(np.int64) * sites.n + pairs[1])
    row, site, distance = (values[order] for values in pairs)
    density = np.zeros(sites.n)
    density[anchor] = 1 / np.bincount(row, (distance <= ranges[site]) & (radius[site] > 0))
    near = links_of_pairs(np.bincount(row), site, distance)
    chord = sites.data[site] - sites.data[anchor[row]]
    offset = np.stack([np.einsum("lk,lk->l", axes[anchor[row], axis], chord) for axis in range(2)], axis=1)
    chance = np.cumsum((density * radius**2)[anchor])
    fields = (position, ranges, cutoff, radius, density, anchor.astype(np.int32), chance / chance[-1], near, offset)
    return CoveredArea(*fields)  # type: ignore[arg-type]
