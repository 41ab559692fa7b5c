"""Who hears whom: the radio models, and the links among real places."""

import itertools
import math
from numbers import Real
from types import ModuleType
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.spatial import cKDTree

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import without_gradient
from gec_jax.core.hit_rate import NO_GRADIENT
from gec_jax.core.marks import uniform_pair_at
from gec_jax.core.network import Links, Users, row_sums
from gec_jax.core.xla import rows_at
from gec_jax.limits import MAX_LINKS
from gec_jax.model.places import Floats, Places
from gec_jax.settings.names import RADIOS

# With this many, a straight line between knots is within 10⁻⁶ of the curve.
_KNOTS = 1 << 14
# No fading reaches exp(this). Stopping there keeps the gradient of a very long link finite.
_UNHEARD = 10.0
# Powers are held within exp(± this), so that their sum fits float32.
_LARGEST_LOG = 60.0
# Lists among at most so many sites are padded to that length, so that a search seldom compiles again.
_USUAL_NEIGHBOURS, _MOST_PADDED_SITES = 192, 32_768
_HAS_JUMP = (
    "This radio's chance has a cut-off or another step, so a gradient in positions, ranges, density or its own numbers "
    "would miss the links that cross it. Round the step off, as gec_jax.SmoothDisc does with jax.nn.sigmoid."
)
# Tables of places × columns are dense, so more places than this are joined.
_MOST_PLACES = 10_000


class Coverage(eqx.Module):
    """A radio model: it says which nodes a user hears. Its annotated fields are its parameters, and it is a pytree.

    If links are heard independently of each other, subclass it and write `chance`. If one node can drown another,
    set `couples_links` and write `heard`; the other methods then deal with the nodes that are too far to be listed.
    """

    # True if a node is heard exactly when it is in range. Links then need no probabilities, which is faster.
    is_disc: ClassVar[bool] = False
    # True if whether a node is heard depends on the other nodes, as it does under interference.
    couples_links: ClassVar[bool] = False

    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        """The probability that a node is heard from `ratio` times its range away. It is jitted."""
        raise InputError(
            f"{type(self).__name__} has no method chance(ratio). Write that, or set couples_links and write heard()."
        )

    def heard(
        self, ratio: Float[Array, "users nodes"], uniforms: tuple[Array, Array, Array], far_field: ArrayLike
    ) -> Bool[Array, "users nodes"]:
        """One draw of which nodes each user hears, for a model that couples links. It is jitted.

        `ratio` is distance over range, and infinite for a node that sends nothing. Each of the three `uniforms` has
        an independent random number for every pair. `far_field` is what the method of that name returned, or 0.
        """
        raise InputError(
            f"{type(self).__name__} sets couples_links, so it needs a method heard(ratio, uniforms, far_field)."
        )

    def far_field(self, density: NDArray, ranges: NDArray, radius: float) -> float:
        """The mean interference from beyond `radius` km, given each tier's senders per km² and range in km."""
        return 0.0

    def far_field_bias(self, density: NDArray, ranges: NDArray, radius: float) -> float:
        """A bound on how far a hit rate moves when `far_field` replaces the senders beyond `radius` km."""
        return 1.0

    @property
    def most_heard(self) -> float:
        """The greatest number of nodes that one user can hear at once."""
        return math.inf


class Disc(Coverage):
    """A node is heard within its range and not beyond."""

    is_disc: ClassVar[bool] = True

    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        return jnp.where(ratio <= 1, 1.0, 0.0)


class SmoothDisc(Coverage):
    """A disc with a soft edge, so that a hit rate has a gradient in positions and ranges.

    At distance d a node of range R is heard with probability σ((1 − (d / R)²) / (2 · `width`)), where σ is the
    logistic function. The edge is about `width` × R wide. The area covered is the disc's, to 0.2% up to a width of 0.1.
    """

    width: ArrayLike = 0.1

    def __check_init__(self) -> None:
        if isinstance(self.width, Real) and not 0 < float(self.width) < math.inf:
            raise InputError(f"The width of a SmoothDisc is {self.width}. Give a share of the range above 0.")

    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        return jax.nn.sigmoid((1 - jnp.square(ratio)) / (2 * self.width))


class Gain(eqx.Module):
    """A link's factor S: exponential with mean 1 if `rayleigh`, times exp(`sigma` × a standard normal)."""

    rayleigh: bool = eqx.field(static=True)
    sigma: float | None

    def moment(self, order: float) -> float:
        return math.gamma(1 + order * self.rayleigh) * math.exp((order * (self.sigma or 0)) ** 2 / 2)

    def log_from(self, first: Array, second: Array) -> Array:
        """ln S, from two uniforms."""
        faded = jnp.log(-jnp.log(first)) if self.rayleigh else jnp.zeros_like(first)
        return faded if self.sigma is None else faded + self.sigma * ndtri(second)


class SNR(Coverage):
    """A node is heard if S · (range / distance)^`path_loss` ≥ 1."""

    path_loss: float
    gain: Gain
    # Fading and shadowing together have no closed form: P(ln S ≥ t) at even steps of t over the `span`.
    table: Floats | None
    span: tuple[float, float] | None

    def __init__(self, path_loss: float, gain: Gain) -> None:
        self.path_loss, self.gain, self.table, self.span = path_loss, gain, None, None
        if gain.rayleigh and gain.sigma is not None:
            xp: ModuleType = jnp if isinstance(gain.sigma, jax.Array) else np
            self.span, normal = (-18 - 5 * gain.sigma, 4 + 8 * gain.sigma), np.linspace(-9, 9, 257)
            needed = xp.linspace(*self.span, _KNOTS)[:-1, None] - gain.sigma * normal[None, :]
            heard = xp.exp(-xp.exp(xp.minimum(needed, _UNHEARD)))
            self.table = xp.append(xp.average(heard, axis=1, weights=xp.exp(-(normal**2) / 2)), 0)

    def chance(self, ratio: Float[Array, " links"]) -> Float[Array, " links"]:
        needed = self.path_loss * jnp.log(jnp.maximum(ratio, 1e-30))
        if self.gain.sigma is None:
            return jnp.exp(-jnp.exp(jnp.minimum(needed, _UNHEARD)))
        if self.span is None:
            return ndtr(-needed / self.gain.sigma)
        place = jnp.clip((needed - self.span[0]) / (self.span[1] - self.span[0]), 0, 1) * (_KNOTS - 1)
        return _interpolated(jnp.asarray(self.table, ratio.dtype), place)


def _between_knots(table: Array, place: Array) -> Array:
    knot = jnp.floor(place)
    before, after = (rows_at(table, knot.astype(jnp.int32) + step) for step in range(2))
    return before + (place - knot) * (after - before)


_interpolated = jax.custom_jvp(_between_knots)


@_interpolated.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The slope is interpolated too, since a straight line between knots has no curvature."""
    table, place = primals
    slope = _interpolated(jnp.asarray(jnp.gradient(table)), place)
    return _interpolated(table, place), _between_knots(tangents[0], place) + slope * tangents[1]


class SINR(Coverage):
    """A node is heard if P / (`noise` + the others' P on its band) ≥ T, where P = T · S · (range / distance)^α.

    Each node sends on one of the `bands`. Every user has random draws of its own, which leaves the mean over users as
    it is.
    """

    path_loss: float
    gain: Gain
    threshold: float
    noise: float
    bands: int = eqx.field(static=True)

    couples_links: ClassVar[bool] = True

    def heard(
        self, ratio: Float[Array, "users nodes"], uniforms: tuple[Array, Array, Array], far_field: ArrayLike
    ) -> Bool[Array, "users nodes"]:
        log_power = self.gain.log_from(*uniforms[:2]) - self.path_loss * jnp.log(ratio)
        sends, band = jnp.isfinite(ratio), jnp.minimum((uniforms[2] * self.bands).astype(jnp.int32), self.bands - 1)
        band = band if self.bands > 1 else jnp.zeros_like(band)  # Spares the compiled code a random number.
        power = jnp.where(sends, jnp.exp(jnp.clip(log_power, -_LARGEST_LOG, _LARGEST_LOG)), 0)

        def on_band(number: Array, heard: Array) -> Array:
            total = jnp.sum(jnp.where(band == number, power, 0), axis=1, keepdims=True)
            # A node's own power is on both sides, so that nothing is subtracted.
            enough = power * (1 + self.threshold) >= self.noise + far_field + self.threshold * total
            return heard | (enough & sends & (band == number))

        return lax.fori_loop(jnp.int32(0), jnp.int32(self.bands), on_band, jnp.zeros_like(sends))

    def far_field(self, density: NDArray, ranges: NDArray, radius: float) -> float:
        """The mean power on one band from beyond `radius` km, of tiers with these densities and ranges."""
        return self._far_cumulant(1, density, ranges, radius)

    def far_field_bias(self, density: NDArray, ranges: NDArray, radius: float) -> float:
        """What taking that mean for the true power can change in a hit rate, to first order, among Poisson nodes.

        A user whose noise and interference are D hears a · D^−δ nodes of a band on average, with δ = 2 / α. So the
        links that change are at most a · δ · E D^(−δ − 1) times the far field's deviation. By Markov's inequality,
        its variance times E (T · D)^−2 bounds the far nodes that are heard themselves.
        """
        delta = 2 / self.path_loss
        heard = math.pi * float(density @ ranges**2) * self.gain.moment(delta) / self.bands
        time = np.exp(np.linspace(-60, 60, 4001))
        laplace = np.exp(-self.noise * time - heard * math.gamma(1 - delta) * (self.threshold * time) ** delta)

        def inverse_moment(order: float) -> float:
            return float(np.trapezoid(time**order * laplace, np.log(time))) / math.gamma(order)

        variance = self._far_cumulant(2, density, ranges, radius)
        changed = heard * delta * inverse_moment(1 + delta) * math.sqrt(variance)
        return min(1.0, self.bands * (changed + variance / self.threshold**2 * inverse_moment(2)))

    @property
    def most_heard(self) -> int:
        """Each node that is heard has at least T / (1 + T) of its band's power."""
        return self.bands * math.ceil(1 / self.threshold)

    def _far_cumulant(self, order: int, density: NDArray, ranges: NDArray, radius: float) -> float:
        decay = order * self.path_loss
        ring = 2 * math.pi * radius**2 * float(density @ (ranges / radius) ** decay) / (decay - 2)
        return self.threshold**order * self.gain.moment(order) * ring / self.bands


def coverage_of(
    radio: object, path_loss: float, fading: str, shadowing: float, threshold: float, no_noise: bool, reuse: int
) -> Coverage:
    """The model of that name, or the one that was given. `shadowing` and `threshold` are in dB."""
    if isinstance(radio, Coverage):
        return radio
    if not isinstance(radio, str) or radio not in RADIOS:
        raise InputError(
            f"radio is {radio!r:.60}. Give one of {', '.join(RADIOS)}, or an instance of a gec_jax.Coverage."
        )
    is_shadowed = isinstance(shadowing, jax.core.Tracer) or shadowing != 0
    gain = Gain(fading == "rayleigh", shadowing * math.log(10) / 10 if is_shadowed else None)
    if radio == "sinr":
        return SINR(path_loss, gain, 10 ** (threshold / 10), float(not no_noise), reuse)
    return SNR(path_loss, gain) if radio == "snr" and (gain.rayleigh or is_shadowed) else Disc()


class Reception(eqx.Module):
    """A radio model, under which each node is `up` with that chance, or always."""

    coverage: Coverage
    up: ArrayLike | None = None

    @property
    def is_deterministic(self) -> bool:
        """Whether every node in range is heard."""
        return self.coverage.is_disc and self.up is None

    @property
    def share_up(self) -> ArrayLike:
        return 1.0 if self.up is None else self.up

    def hear(self, users: Users, ranges: ArrayLike) -> Users:
        """Give each link its chance, if it has one by itself. `ranges` is one for all nodes or one for each."""
        if self.is_deterministic or self.coverage.couples_links:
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

    def relink(self, users: Users, ranges: ArrayLike, jumps: ArrayLike) -> Users:
        """`hear`, for users who may also be linked to nodes that are out of range.

        If the radio's chance `jumps`, a gradient would miss the links that cross the step.
        """
        causes = users.coverage.distance, ranges, self.coverage
        if self.coverage.is_disc:
            links = users.coverage.within(_of_links(ranges, users.coverage.node))
            # Each link carries a 1 in place of its distance, so that a row's sum counts them.
            heard = row_sums(links._replace(distance=jnp.isfinite(links.distance).astype(links.distance.dtype)))
            links = links._replace(distance=without_gradient(links.distance, ranges, NO_GRADIENT))
            return self.hear(users._replace(coverage=links, heard=heard.astype(jnp.int32)), ranges)
        chance = jnp.asarray(self.hear(users, ranges).chance)
        return users._replace(chance=without_gradient(chance, causes, _HAS_JUMP, jumps))

    def has_jump(self) -> ArrayLike:
        """Whether a radio of the user's has a step in its chance, which stays however narrowly it is bracketed."""
        if self.coverage.couples_links or type(self.coverage).chance.__module__.startswith("gec_jax."):
            return False
        # A radio whose numbers are known is judged at once, even under `jit`.
        with jax.ensure_compile_time_eval():
            ratios = jnp.geomspace(1e-2, 1e2, 4097)
            low, high = ratios[:-1], ratios[1:]
            for _ in range(12):
                middle = (low + high) / 2
                chances = jnp.stack([self.coverage.chance(ratio) for ratio in (low, middle, high)])
                first, second = jnp.abs(jnp.diff(chances, axis=0))
                low, high = jnp.where(first > second, low, middle), jnp.where(first > second, middle, high)
            return jnp.maximum(first, second).max() > 1e-3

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

    ratio: Floats
    beyond: Floats
    highest: Floats

    def area(self, cutoff: float) -> float:
        return float(self.beyond[0] - np.interp(cutoff, self.ratio, self.beyond))

    def leaving(self, area: float) -> float:
        """The least ratio beyond which no more than that area is left."""
        return float(self.ratio[np.argmax(self.beyond <= area)])

    def under(self, chance: float) -> float:
        """The least ratio beyond which no link is likelier than that."""
        return float(self.ratio[np.argmax(self.highest <= chance)])


def profile_of(reception: Reception) -> Profile:
    up, kind = reception.share_up, type(reception.coverage)
    if reception.coverage.is_disc:
        return Profile(np.array([1e-9, 1.0]), np.array([up or 1e-300, 0.0]), np.array([np.inf, 0.0]))
    # Rings so thin that even a step in the chance moves its integral by under 10⁻⁴. One edge is at 1.
    edges = np.exp(np.arange(-9 << 14, (12 << 14) + 1) / (1 << 14))
    chance = np.asarray(jax.jit(kind.chance)(reception.coverage, np.sqrt(edges[1:] * edges[:-1])), float)
    if chance.shape != (len(edges) - 1,) or not np.all((chance >= 0) & (chance <= 1 + 1e-6)):
        raise InputError(
            f"{kind.__name__}.chance must return a probability from 0 to 1 for each ratio that it is given."
        )
    if chance[-1] * edges[-1] ** 2 > 1e-6:
        raise InputError(
            f"Under {kind.__name__}, nodes are still heard at {edges[-1]:,.0f} times their range. "
            "Raise --path-loss, or lower --shadowing."
        )
    area = up * chance * np.diff(edges**2)
    beyond, highest = np.cumsum(area[::-1])[::-1], np.maximum.accumulate(up * chance[::-1])[::-1]
    return Profile(edges, np.append(beyond, 0), np.append(highest, 0))


def site_links(sites: cKDTree, radius: float | NDArray, points: cKDTree | None = None, *, remedy: str) -> Links:
    """Link each point to the sites within `radius` km; without `points`, each site to the other sites.

    `radius` is one for all sites or one for each. `remedy` ends the error that is raised when the pairs would not
    fit in memory.
    """
    rows, radii = sites if points is None else points, np.broadcast_to(radius, sites.n)
    row, site, distance = close_pairs(rows, sites, np.zeros(rows.n), radii, remedy)
    if points is None:
        row, site, distance = (values[row != site] for values in (row, site, distance))
    table = coo_array((distance, (row, site)), shape=(rows.n, sites.n)).tocsr()
    is_padded = points is None and radii.any() and sites.n <= _MOST_PADDED_SITES
    least = is_padded * sites.n * min(sites.n, _USUAL_NEIGHBOURS)
    return links_of_pairs(np.diff(table.indptr), table.indices, table.data, int(least))


def close_pairs(
    first: cKDTree, second: cKDTree, first_radius: NDArray, second_radius: NDArray, remedy: str
) -> tuple[NDArray, NDArray, NDArray]:
    """The rows and the distance of each pair that is no farther apart than its two radii together.

    Distances are shortened by their rounding, so that a pair at exactly some radius is within it.
    """
    rounding, found, total = 8 * np.finfo(float).eps * np.abs(second.data).max(), [], 0
    groups = _by_radius(first, first_radius), _by_radius(second, second_radius)
    for (rows, one), (columns, other) in itertools.product(*groups):
        radius = first_radius[rows].max() + second_radius[columns].max()
        padded = radius * (1 + 1e-9) + rounding
        if total + one.n * other.n > MAX_LINKS and (total := total + one.count_neighbors(other, padded)) > MAX_LINKS:
            raise InputError(
                f"{total:,} pairs lie within {radius:.4g} km of each other, and the limit is {MAX_LINKS:,}. {remedy}"
            )
        pairs = one.sparse_distance_matrix(other, padded, output_type="ndarray")
        row, column = rows[pairs["i"]], columns[pairs["j"]]
        distance = np.maximum(pairs["v"] * (1 - 1e-9) - rounding, 0)
        near = distance <= first_radius[row] + second_radius[column]
        found.append((row[near], column[near], distance[near]))
        total = sum(len(each[0]) for each in found)
    row, column, distance = map(np.concatenate, zip(*found, strict=True))
    return row, column, distance


def _by_radius(tree: cKDTree, radius: NDArray) -> list[tuple[NDArray[np.int32], cKDTree]]:
    """Groups of points whose radii are within a factor of 2, so that one long radius costs the others nothing."""
    group = np.minimum(np.log2(max(radius.max(), 1e-300) / np.maximum(radius, 1e-300)), 24).astype(int)
    members = [np.flatnonzero(group == number).astype(np.int32) for number in np.unique(group)]
    return [(rows, tree if len(members) == 1 else cKDTree(tree.data[rows])) for rows in members]


def links_of_pairs(length: NDArray, node: NDArray, distance: NDArray, least_size: int = 0) -> Links:
    """Sizes are powers of two, so that a slightly different radius needs no new compilation."""
    padding = (0, max(1 << 14, 1 << (max(least_size, len(node)) - 1).bit_length()) - len(node))
    start, node = (np.cumsum(length) - length).astype(np.int32), np.pad(node.astype(np.int32), padding)
    return Links._make((start, length.astype(np.int32), node, np.pad(distance, padding, constant_values=np.inf)))


def in_spatial_order(places: Places) -> tuple[NDArray[np.intp], cKDTree]:
    """A k-d tree's order puts dense clusters in the same tiles, so that they slow down no others."""
    points = places.cartesian()
    order = cKDTree(points).indices.copy()  # SciPy's own may be read-only.
    return order, cKDTree(points[order])


class Discs(NamedTuple):
    """Sites that are heard within their `ranges` and nowhere else."""

    sites: Places
    ranges: Floats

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
