"""Users spread uniformly over the area that real sites cover, within a bounding box if there is one."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import NDArray
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from gec_jax.core.network import Links, Users, row_sums
from gec_jax.core.xla import rows_at
from gec_jax.model.boxes import LocalBoxes, local_boxes
from gec_jax.model.places import Places
from gec_jax.model.site_links import close_pairs, links_of_pairs

# Sites in one cube of this side, in ranges, share a patch.
_PATCH_SIDE = 0.25
# The steps of a low-discrepancy sequence in two dimensions (the plastic number's inverse powers), as shares of 2³².
_LATTICE = np.array([3242174889, 2447445414], np.uint32)
# The share of the area outside the sites' extent is estimated from at most this many points, and pairs with a site.
_MOST_PROBES, _MOST_PROBE_PAIRS = 4096, 1 << 23


class CoveredArea(eqx.Module):
    """The union of the sites' discs, sampled by importance.

    Sites that lie close together share a patch: a disc about one of them, its `anchor`, that holds all their discs.
    A user is a uniform point in a patch, weighted by 1 over the density with which all patches give that point, or
    by 0 if it hears no site. So weights stay even, and a dense cluster costs no more than its area deserves. Each
    patch lists the sites that matter to it, with their offsets east and north: that is exact wherever on Earth they
    lie. A site's `radius` and `density` are those of the patch that it anchors, or 0.

    With a bounding box, each patch draws from its rectangle in `boxes`, and a point outside the patch or the box has
    weight 0. A range far longer than the box then wastes no users.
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
    boxes: LocalBoxes | None

    def sample(self, key: PRNGKeyArray, users: int, links: int) -> tuple[Users, Int[Array, ""]]:
        """Draw `users` users into a table of `links` entries, and say how many entries they need."""
        # A shifted lattice leaves each point uniform, and spreads those of one patch evenly.
        shift = jax.random.bits(key, (users + 2,), jnp.uint32)
        lattice = jnp.arange(users, dtype=jnp.uint32)[None, :] * _LATTICE[:, None] + shift[:2, None]
        level, uniforms = (((bits >> 9).astype(float) + 0.5) * 2.0**-23 for bits in (shift[2:], lattice))
        strata = (jnp.arange(users, dtype=level.dtype) + level) / users
        patch = jnp.minimum(jnp.searchsorted(self.cumulative_chance, strata), self.anchor.shape[0] - 1)
        anchor = self.anchor[patch].astype(jnp.int32)
        point, is_inside = self._points(patch, self.radius[anchor], uniforms)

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
        weight = jnp.where(is_inside & (covering > 0), 1 / (self.density[anchor] + others), 0)
        coverage = Links(start, count, site, jnp.where(linked, distance, jnp.inf))
        return Users(self.position[anchor] + point, weight / weight.sum(), coverage, heard), count.sum()

    def _points(self, patch: Array, radius: Array, uniforms: Float[Array, "2 users"]) -> tuple[Array, Array]:
        """Each user's offset from its anchor, and whether that lies in the patch and the box."""
        if self.boxes is None:
            length, angle = radius * jnp.sqrt(uniforms[0]), 2 * jnp.pi * uniforms[1]
            return length[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], 1), jnp.ones(len(patch), bool)
        low, high, edges = (rows_at(jnp.asarray(each), patch) for each in self.boxes)
        point = low + uniforms.T * (high - low)
        squared = jnp.sum(point * point, axis=1)
        terms = jnp.column_stack([point, squared, jnp.ones_like(squared)])
        return point, jnp.all(jnp.sum(edges * terms[:, None, :], axis=2) <= 0, axis=1) & (squared <= radius * radius)

    @property
    def discs(self) -> float:
        """Roughly how many separate discs would have the same area."""
        return float(np.sum(np.asarray(self.density) ** 0.6 * np.asarray(self.radius / self.range) ** 2))

    def links_for(self, users: int) -> int:
        """Entries that nearly every sample of that many users fits into."""
        count = np.asarray(self.near.length)
        return math.ceil(1.1 * users * (np.diff(self.cumulative_chance, prepend=0) @ count) + 4 * count.max())


def covered_area(places: Places, sites: cKDTree, position: NDArray, ranges: NDArray, cutoff: float) -> CoveredArea:
    """Prepare the sampler. The `places`, their tree and their map `position` are in the same order."""
    axes = places.tangent_axes()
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
    boxes = None if places.box is None else local_boxes(places, anchor, radius[anchor])
    areas = radius[anchor] ** 2 if boxes is None else np.prod(boxes.high - boxes.low, axis=1)
    chance = np.cumsum(density[anchor] * areas)
    fields = (position, ranges, cutoff, radius, density, anchor.astype(np.int32), chance / chance[-1], near, offset)
    return CoveredArea(*fields, boxes)  # type: ignore[arg-type]


def share_outside_extent(position: NDArray, ranges: NDArray) -> float:
    """About what share of the covered area lies outside the smallest upright rectangle around the sites."""
    random = np.random.default_rng(0)
    count = int(np.clip(_MOST_PROBE_PAIRS // len(position), 64, _MOST_PROBES))
    site = random.choice(len(position), count, p=ranges**2 / np.sum(ranges**2))
    step = ranges[site] * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    points = position[site] + np.column_stack([step.real, step.imag])
    is_outside = np.any((points < position.min(axis=0)) | (points > position.max(axis=0)), axis=1)
    if not is_outside.any():
        return 0.0
    # A point in k discs is k times as likely to be drawn.
    discs = [np.sum(cdist(some, position) <= ranges[None, :], axis=1) for some in np.array_split(points, 16)]
    return float(np.average(is_outside, weights=1 / np.maximum(np.concatenate(discs), 1)))
