"""Where users hear nodes, how many they hear, and how much cache that is."""

import math
from fractions import Fraction
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import NDArray
from scipy import special
from scipy.sparse import csr_array
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from gec_jax.core.network import Links, Users, row_sums
from gec_jax.core.xla import rows_at
from gec_jax.model.places import LocalBoxes, Mix, Places, local_boxes
from gec_jax.model.radio import close_pairs, links_of_pairs

_MOST_STEPS = 1000
# Tables of places × columns are dense, so more places than this are joined.
_MOST_PLACES = 10_000
# Sites in one cube of this side, in ranges, share a patch.
_PATCH_SIDE = 0.25
# The steps of a low-discrepancy sequence in two dimensions (the plastic number's inverse powers), as shares of 2³².
_LATTICE = np.array([3242174889, 2447445414], np.uint32)


class HeardSizes(NamedTuple):
    """A `share` of the requests hear nodes whose sizes add up to each `size`, or to less."""

    size: NDArray[np.float64]
    share: NDArray[np.float64]


def link_matrix(users: Users, nodes: int) -> csr_array:
    """The chance that each user hears each node."""
    start, length, node, distance = map(np.asarray, users.coverage)
    user = np.repeat(np.arange(len(length)), length)
    entry = np.arange(len(user)) + (start - (np.cumsum(length) - length))[user]
    chance = np.isfinite(distance[entry]) * (1.0 if users.chance is None else np.asarray(users.chance, float)[entry])
    real = chance > 0
    return csr_array((chance[real], (user[real], node[entry[real]])), shape=(len(length), nodes))


def covered_shares(hears: csr_array) -> NDArray[np.float64]:
    """The chance that each user hears some node."""
    with np.errstate(divide="ignore"):
        log_missed = csr_array((np.log1p(-hears.data), hears.indices, hears.indptr), shape=hears.shape)
    return -np.expm1(log_missed.sum(axis=1))


def count_shares(users: Users) -> NDArray[np.float64]:
    """The share of the requests that hear 0, 1, 2, ... nodes."""
    weight = np.asarray(users.weight, float)
    if users.chance is None:
        return np.bincount(users.heard, weight, 2) / weight.sum()
    hears = link_matrix(users, 1 + int(np.max(users.coverage.node)))
    counts, is_linked = _counts_for(hears.sum(axis=1).max()), np.diff(hears.indptr) > 0
    starts, weight = hears.indptr[:-1][is_linked], weight / weight.sum()
    # A link multiplies a user's generating function by 1 − p + p·z. At the roots of 1, that is a Fourier transform.
    roots = np.exp(-2j * np.pi * np.fft.rfftfreq(counts))
    transform = [weight[is_linked] @ np.multiply.reduceat(1 + hears.data * (z - 1), starts) for z in roots]
    shares = np.fft.irfft(weight[~is_linked].sum() + np.array(transform), counts)
    return np.where(shares > 1e-14, shares, 0)


def heard_sizes(users: Users, sizes: NDArray[np.float64] | None) -> HeardSizes:
    """Where links are uncertain and sizes differ, a covered user counts with its mean, which only raises bounds."""
    if sizes is None:
        return sizes_of_counts(count_shares(users))
    hears, weight = link_matrix(users, len(sizes)), np.asarray(users.weight, float)
    covered = covered_shares(hears)
    total, which = np.unique(np.round(hears @ sizes / np.maximum(covered, 1e-300), 9), return_inverse=True)
    share = np.bincount(which, weight * covered) / weight.sum()
    return HeardSizes(np.append(0, total), np.append(max(0.0, 1 - share.sum()), share))


def sizes_of_counts(shares: NDArray[np.float64]) -> HeardSizes:
    return HeardSizes(np.arange(len(shares), dtype=float), shares)


def poisson_coverage(mean: float) -> NDArray[np.float64]:
    """The probabilities of hearing 0, 1, 2, ... Poisson nodes; the omitted tail is under 1e-15."""
    count = np.arange(_counts_for(mean))
    return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))


def poisson_sizes(means: NDArray[np.float64], sizes: NDArray[np.float64]) -> HeardSizes:
    """For tiers of which users hear so many on average. Sizes with no common measure are rounded up to a fine one."""
    fractions = [Fraction(size).limit_denominator(_MOST_STEPS) for size in sizes.tolist()]
    common = math.gcd(*(each.numerator for each in fractions)) / math.lcm(*(each.denominator for each in fractions))
    step, shares = max(common, sizes.max() / _MOST_STEPS), np.ones(1)
    for mean, steps in zip(means, np.ceil(sizes / step - 1e-9).astype(int), strict=True):
        counts, before = poisson_coverage(mean), shares
        shares = np.zeros(len(before) + steps * (len(counts) - 1))
        for count, chance in enumerate(counts):
            shares[count * steps : count * steps + len(before)] += chance * before
    return HeardSizes(np.flatnonzero(shares) * step, shares[shares > 0])


def _counts_for(mean: float) -> int:
    return math.ceil(mean + 9 * math.sqrt(mean) + 20)


class Discs(NamedTuple):
    """Sites that are heard within their `ranges` and nowhere else."""

    sites: Places
    ranges: NDArray[np.float64]

    @classmethod
    def of(cls, radio: object, sites: Places | None, mix: Mix | None, usual_range: float) -> Self | None:
        """None under any other radio and among random nodes, where no two positions hear the same."""
        if sites is None or radio != "disc":
            return None
        return cls(sites, np.broadcast_to(usual_range if mix is None else mix.rows.range, len(sites)))

    def join(self, places: Places) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The first place of each group, and each place's group.

        A group's places hear the same sites and have the same nearest one. They also share a cell of a grid, which
        is as fine as their number allows, so that maps and local tastes keep their detail.
        """
        if len(places) <= _MOST_PLACES:
            return np.arange(len(places)), np.arange(len(places))
        sites, position = cKDTree(self.sites.cartesian()), places.planar()
        blocks = np.array_split(places.cartesian(), 1 + len(places) // 2**15)
        heard = np.unique(np.concatenate([self._signature(sites, block) for block in blocks]), return_inverse=True)[1]
        most = max(_MOST_PLACES, 1.25 * (heard.max() + 1))
        cell = float(np.ptp(np.quantile(position, [0.05, 0.95], axis=0), axis=0).max()) / 1024 or 1e-6
        while True:
            square = np.unique((position - position.min(axis=0)) // cell @ [1, 1j], return_inverse=True)[1]
            _, first, group = np.unique(square * len(places) + heard, return_index=True, return_inverse=True)
            if len(first) <= most:
                return first, group
            cell *= max(1.5, (len(first) / most) ** 0.5)

    def _signature(self, sites: cKDTree, points: NDArray) -> NDArray[np.uint64]:
        """Sums of random words, which agree only for points with the same sites in range and the same nearest."""
        words = np.random.default_rng(0).integers(2**64, size=(2, sites.n), dtype=np.uint64)
        row, site, distance = close_pairs(cKDTree(points), sites, np.zeros(len(points)), self.ranges, "Lower --range.")
        least, sums = np.full(len(points), np.inf), np.zeros(len(points), np.uint64)
        np.minimum.at(least, row, distance)
        np.add.at(sums, row, words[(distance == least[row]).astype(int), site])
        return sums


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
    count = int(np.clip(2**23 // len(position), 64, 4096))  # Each point is compared with every site.
    site = random.choice(len(position), count, p=ranges**2 / np.sum(ranges**2))
    step = ranges[site] * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    points = position[site] + np.column_stack([step.real, step.imag])
    is_outside = np.any((points < position.min(axis=0)) | (points > position.max(axis=0)), axis=1)
    if not is_outside.any():
        return 0.0
    # A point in k discs is k times as likely to be drawn.
    discs = [np.sum(cdist(some, position) <= ranges[None, :], axis=1) for some in np.array_split(points, 16)]
    return float(np.average(is_outside, weights=1 / np.maximum(np.concatenate(discs), 1)))
