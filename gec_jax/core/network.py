"""One realization as a policy sees it: the window, the links between near points, the users and the nodes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, NoReturn, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32
from scipy import special

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import fail_if, forward_mode_only, length, varying, without_gradient
from gec_jax.core.marks import MarkFamily
from gec_jax.core.traits import Rounding, Traits
from gec_jax.core.xla import device, in_step, map_tiles, rows_at

Value = TypeVar("Value")
Points = TypeVar("Points", Array, np.ndarray)
# A loop over links takes rows in tiles: more of them if each has at most `_NARROW` values.
_NARROW, _NARROW_TILE_ROWS, _WIDE_TILE_ROWS = 32, 256, 64
_NO_REVERSE_MODE = (
    "fold_links has no reverse-mode derivative, because the length of its loop depends on the data. Write the sum "
    "with gec_jax.tuning.sum_over_links (a product is a sum of logarithms), or use jax.jacfwd."
)
_NO_EXACT_GRADIENT = (
    "`place` gives booleans, which have no gradient in the policy's parameters. Use gec_jax.tuning.smoothed_placement. "
    "To hold the placement fixed, call `place` on a policy whose arrays went through jax.lax.stop_gradient."
)
_NO_DENSITY_GRADIENT = (
    "This placement has no gradient in density, since it jumps when a node comes within reach. Take the difference "
    "between two densities on the same keys, or use a smoothed rule that sets `fades_with_distance`, as GEC's does."
)
_NOT_LISTED = (
    "network.neighbours was read, but no policy asked for neighbours, so none were looked for. Give the policy a "
    "method neighbourhood(survey) that returns gec_jax.Neighbourhood(reach), and build a sampler for that policy."
)
# Lists are too short once they leave this share of the copies undeleted, or this many times the truncation asked for.
_ALLOWED_SHARE, _ALLOWED_TRUNCATIONS = 0.02, 20
_ITEMS_AT_ONCE = 256
_MARK_POINTS, _LATTICE_STEP = 32, 13
TOO_SHORT = (
    "The network's neighbour lists do not reach as far as this policy looks, so it would miss neighbours. Build the "
    "sampler for the policy that looks farthest, as in gec_jax.sampler(policy), or give realize() a longer `reach`."
)


class Window(eqx.Module):
    """The square [0, side)², in km. Nodes and users within `margin` of its edge are not scored.

    Distances are shortened by the `slack`, so that rounding cannot part a pair at exactly some radius.
    """

    side: float
    margin: float
    periodic: bool = eqx.field(static=True)
    slack: float | None = None

    def separation(self, first: Array, second: Array) -> Array:
        """Distance along one axis, the shorter way round on a torus."""
        gap = jnp.abs(first - second)
        return jnp.minimum(gap, self.side - gap) if self.periodic else gap

    def scores(self, position: Points) -> Points:
        """Whether each position is in the scored square."""
        is_inside = (position >= self.margin) & (position <= self.side - self.margin)
        return is_inside[:, 0] & is_inside[:, 1]

    @property
    def period(self) -> float | None:
        """The side, if positions wrap round after it."""
        return self.side if self.periodic else None

    @property
    def scored_side(self) -> float:
        return self.side - 2 * self.margin

    @property
    def diameter(self) -> float:
        """The greatest distance between two points."""
        return self.side / math.sqrt(2) if self.periodic else self.side * math.sqrt(2)

    def disc_area(self, radius: float) -> float:
        """Area within `radius` of a point. On a torus a disc wider than the window overlaps itself."""
        half = self.side / 2
        if not self.periodic or radius <= half:
            return math.pi * radius**2
        if radius >= self.diameter:
            return self.side**2
        segment = radius**2 * math.acos(half / radius) - half * math.sqrt(radius**2 - half**2)
        return math.pi * radius**2 - 4 * segment


class Links(NamedTuple):
    """For each row (a node or a user), the nodes near it, in compressed sparse rows.

    Row r is linked to `node[start[r] : start[r] + length[r]]`, at the same entries of `distance` (km).
    An infinite distance marks an entry that is not a link. Loops over links pass on only that one number for each, so
    a table that is made for a loop may carry another in `distance`, as `Users.chances` does.
    """

    start: Int[Array, " rows"]
    length: Int[Array, " rows"]
    node: Int[Array, " links"]
    distance: Float[Array, " links"]

    def within(self, reach: ArrayLike) -> "Links":
        """The same table with the links longer than `reach` km struck out."""
        return self._replace(distance=jnp.where(self.distance <= reach, self.distance, jnp.inf))

    def stretched(self, factor: ArrayLike) -> "Links":
        """The same links, that many times as long. Multiplying the infinite entries would make a gradient NaN."""
        is_link = jnp.isfinite(self.distance)
        return self._replace(distance=jnp.where(is_link, jnp.where(is_link, self.distance, 0) * factor, jnp.inf))

    def of_rows(self, is_kept: Bool[Array, " rows"]) -> "Links":
        """The same table, in which the other rows have no links."""
        return self._replace(length=jnp.where(is_kept, self.length, 0))

    def slots(self, slot: Int[Array, " slots"]) -> tuple[Int[Array, "slots rows"], Float[Array, "slots rows"]]:
        """Node and distance of each row's `slot`-th links; the distance is infinite where it has none."""
        entry = self.start[None, :] + slot[:, None]
        exists = slot[:, None] < self.length[None, :]
        return rows_at(self.node, entry), jnp.where(exists, rows_at(self.distance, entry), jnp.inf)


class PaddedLinks(Links):
    """Links whose rows all have the same number of slots, so that a loop over them can have a fixed count."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unlisted:
    """Stands for lists that nobody asked for. Reading them raises, where empty ones would give a wrong result."""

    def __getattr__(self, name: str) -> NoReturn:
        if name in (*Links._fields, "slots"):
            raise InputError(_NOT_LISTED)
        raise AttributeError(name)

    def within(self, *unused: object, **changes: object) -> Self:
        return self

    stretched = of_rows = _replace = within


def fold_links(
    links: Links, step: Callable[[Value, PyTree, Array, Array], Value], initial: Value, own: PyTree = ()
) -> Value:
    """Fold `step` over the links of every row, at a cost that follows the number of links.

    `initial` and `own` are pytrees whose arrays have one leading entry per row. Rows are taken in tiles, and
    `step(value, own, other, distance)` returns a tile's next value given one more link of each of its rows:
    `other` (tile,) is the linked node and `distance` (tile,) is in km. Where a row has run out of links the
    distance is infinite, and `step` must leave its value unchanged.

    The trip count depends on the data, so it has derivatives in forward mode only. For `jax.grad`, use
    `tuning.sum_over_links`.
    """
    # Slots are fused into one pass, so that the running value is read and written less often.
    slots = device().pass_slots
    row_slots = len(links.node) // len(links.length) if isinstance(links, PaddedLinks) else math.inf

    def fold_tile(tile: tuple[Array, Array, Value, PyTree]) -> Value:
        start, count, first_value, tile_own = tile
        tile_links = links._replace(start=start, length=count)

        def one_pass(number: Array, value: Value) -> Value:
            other, distance = tile_links.slots(number * slots + jnp.arange(slots, dtype=number.dtype))
            for slot in range(slots):
                value = step(value, tile_own, other[slot], distance[slot])
            return value

        if row_slots <= device().fixed_slots:
            return lax.fori_loop(np.int32(0), np.int32(-(-row_slots // slots)), one_pass, first_value)
        passes = in_step((count.max() + slots - 1) // slots)
        return lax.fori_loop(jnp.zeros_like(passes), passes, one_pass, first_value)

    width = sum(leaf.size for leaf in jax.tree.leaves(initial)) // links.length.shape[0]
    tile_rows = _WIDE_TILE_ROWS if width > _NARROW else _NARROW_TILE_ROWS
    folded = map_tiles(fold_tile, (links.start, links.length, varying(initial), own), tile_rows)
    return forward_mode_only(folded, _NO_REVERSE_MODE)


def row_sums(links: Links) -> Float[Array, " rows"]:
    """The sum of what each row's links hold as their distance, in an order that is the same on every device."""

    def add(total: Array, own: tuple[()], node: Array, value: Array) -> Array:
        return total + jnp.where(jnp.isfinite(value), value, 0)

    return fold_links(links, add, jnp.zeros(links.length.shape, links.distance.dtype))


class _Replaceable(eqx.Module):
    def _replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)


class Users(_Replaceable):
    """Points that stand for the demand.

    `weight` is each one's share of the requests and sums to 1. `coverage` links it to the nodes in range, and
    `heard` counts those. Where links are uncertain, `chance` has the probability of each entry of `coverage`.
    `popularity` has one row for all users, or one each where their `taste` tilts it.
    """

    position: Float[Array, "users 2"]
    weight: Float[Array, " users"]
    coverage: Links
    heard: Int[Array, " users"]
    popularity: Float[Array, "#users items"] = eqx.field(default_factory=lambda: np.zeros((1, 0), np.float32))
    taste: Float[Array, " #users"] | None = None
    chance: Float[Array, " links"] | None = None
    # The rows of the network that `coverage` points into, so that a placement's shape can be checked.
    nodes: int | None = eqx.field(default=None, static=True)

    @property
    def chances(self) -> Links:
        """`coverage` with each link's chance in place of its distance, for loops over the links."""
        if self.chance is None:
            return self.coverage
        return self.coverage._replace(distance=jnp.where(self.chance > 0, self.chance, jnp.inf))


class Network(_Replaceable):
    """One pattern of nodes, as a policy sees it.

    Rows where `present` is false are padding, and what a policy stores there is ignored. `neighbours` links
    each node to the others within `reach` km. `popularity` is each item's share of all requests.
    `users` is a sample of the demand for policies that ask for one, drawn apart from the users that score
    them; a file of users is the demand itself, and serves as both. `sizes` holds the size of each item, in
    the unit of the policy's budget, or None if each takes one slot. For a policy that takes bundles, the items
    may be bundles. `traits` gives each node's tier, range and size, or is None if all nodes are alike.
    """

    position: Float[Array, "nodes 2"]
    present: Bool[Array, " nodes"]
    neighbours: Links
    reach: Float[Array, ""]
    popularity: Float[Array, " items"]
    users: Users | None
    sizes: Float[Array, " items"] | None = None
    # Set where `neighbours` is empty because the policy finds its own among sites: points from which to measure.
    space: Float[Array, "nodes 3"] | None = None
    traits: Traits[Array] | None = None
    _rounding: Rounding | None = None
    # Set where `neighbours` may have been built for another policy than the one that is given the network.
    reach_check: "ReachCheck | None" = None
    # Set where `neighbours` is empty because the policy finds its own: the square in which distances are measured.
    window: Window | None = None
    # Set on a torus: its side in km, after which positions wrap round.
    side: ArrayLike | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(nodes, items): the shape of a placement."""
        return self.present.shape[0], self.popularity.shape[0]

    def displacement(self, start: ArrayLike, end: ArrayLike) -> Float[Array, "*points 2"]:
        """The vector in km from each position in `start` to that in `end`, the shorter way round on a torus.

        For the vector along a link, give `position` as both `own` and `other` of a sum over links.
        """
        return displacement(start, end, self.side)

    def distance(self, start: ArrayLike, end: ArrayLike) -> Float[Array, "*points"]:
        """The length of the `displacement`. Its gradient is finite even where two points coincide."""
        return length(self.displacement(start, end))

    def require_reach(self, reach: ArrayLike) -> "Network":
        """Return the network, with a check that raises if its neighbour lists were built for less than `reach` km."""
        if self.reach_check is None:
            return self
        distance = fail_if(self.neighbours.distance, reach > self.reach * (1 + 1e-6), TOO_SHORT)
        return self._replace(neighbours=self.neighbours._replace(distance=distance))

    def slots(self, capacity: ArrayLike) -> Float[Array, "*nodes"]:
        """The whole slots that this `capacity` gives: one number, or one for each node where nodes differ."""
        capacity = jnp.asarray(capacity, float)
        if self.traits is None:
            return jnp.floor(capacity)
        size = self.traits.size
        error = 2 * jnp.finfo(capacity.dtype).eps
        # 0.1 × 30 must be 3 whichever way it was rounded, but a large cache must not gain a byte by that.
        nudge = jnp.where(size * capacity < 4096, error, jnp.where(size == jnp.round(size), 0, -error))
        estimate = jnp.floor(size * capacity * (1 + nudge))
        if self._rounding is None:
            return estimate
        return jnp.where(capacity == self._rounding.budget, self._of_nodes(self._rounding.slots), estimate)

    def _of_nodes(self, values: ArrayLike) -> Array:
        """Look up each node's value in a table that has one for each distinct node size."""
        assert self._rounding is not None
        values = jnp.asarray(values)
        sizes = jnp.asarray(self._rounding.node_sizes)
        if self.traits is None:
            return values[0]
        row = jnp.searchsorted(sizes, self.traits.size, method="compare_all" if len(sizes) <= 64 else "scan")
        return jnp.take(values, row, mode="clip")


def displacement(start: ArrayLike, end: ArrayLike, side: ArrayLike | None) -> Float[Array, "*points 2"]:
    first, second = jnp.broadcast_arrays(jnp.asarray(start, float), jnp.asarray(end, float))
    gap = second - first
    return gap if side is None else gap - side * jnp.round(gap / side)


class Rule(Protocol):
    """What the core asks of a policy."""

    users_per_disc: ClassVar[int]
    fades_with_distance: ClassVar[bool]

    @property
    def _asks_for_neighbours(self) -> bool: ...


def listed_for(policy: Rule | None, network: Network) -> Network:
    """The network, whose lists were built for that policy. If it asked for none, reading them raises."""
    return network if policy is not None and policy._asks_for_neighbours else network._replace(neighbours=Unlisted())


def guarded_rule(rule: Callable[..., Array], *, is_exact: bool) -> Callable[..., Array]:
    """A policy's `place` or `smoothed`, which raises where it would silently give a wrong derivative."""

    @functools.wraps(rule)
    def guarded(self: Rule, key: PRNGKeyArray, network: Network, *more: object, **named: object) -> Array:
        stored = rule(self, key, network, *more, **named)
        if not eqx.is_array(stored):
            return stored
        # Under a derivative in density, the sampler lets the reach move to show that nodes cross it.
        if (self._asks_for_neighbours or self.users_per_disc) and (is_exact or not self.fades_with_distance):
            stored = without_gradient(stored, network.reach, _NO_DENSITY_GRADIENT)
        return without_gradient(stored, self, _NO_EXACT_GRADIENT) if is_exact else stored

    return guarded


class Remainders(NamedTuple):
    """The `spare` of each node and the `slack` of each item, as `Rounding` describes them."""

    spare: UInt32[Array, "*nodes"]
    slack: UInt32[Array, " items"]

    def at(self, node: Array) -> "Remainders":
        return self._replace(spare=rows_at(self.spare, node)) if self.spare.ndim else self


def remainders_of(network: Network, capacity: ArrayLike) -> Remainders | None:
    """Return what `network.slots(capacity)` and `network.sizes` lost in rounding, or None if they lost nothing."""
    rounding = network._rounding
    if rounding is None or rounding.spare is None:
        return None
    spare = jnp.where(jnp.asarray(capacity, float) == rounding.budget, network._of_nodes(rounding.spare), 0)
    return Remainders(spare, jnp.asarray(rounding.slack))


class Exclusion(NamedTuple):
    """How far a policy excludes: two nodes compete for an item within the sum of their marks and the `margin`, in km.

    An item's mark is equally likely to be each of its `marks`. A survivor stores the item with probability `p0`.
    """

    marks: Float[Array, "items points"]
    margin: ArrayLike
    p0: Float[Array, " items"]

    @classmethod
    def with_random_marks(cls, family: MarkFamily, mean: Array, scale: Array, margin: ArrayLike, p0: Array) -> Self:
        """A fixed, even sample stands for the marks, so that the check cannot fail by chance."""
        level = (np.arange(_MARK_POINTS) + 0.5) / _MARK_POINTS
        noise = special.ndtri(level), level[np.arange(_MARK_POINTS) * _LATTICE_STEP % _MARK_POINTS]
        normal, uniform = (jnp.broadcast_to(jnp.asarray(each)[:, None], (_MARK_POINTS, len(mean))) for each in noise)
        return cls(family.from_noise(normal, uniform, mean[None, :], scale[None, :]).T, margin, p0)


class ReachCheck(NamedTuple):
    """The mean number of other nodes within each of the rising `radii` of a node, and the truncation asked for."""

    radii: Float[Array, " radii"]
    counts: Float[Array, " radii"]
    truncation: ArrayLike = 0.0

    @jax.jit
    def is_too_short(self, reach: Array, exclusion: Exclusion, sizes: Array | None) -> Array:
        """Whether lists of that `reach` leave too many copies undeleted. A node with k rivals wins 1 time in 1 + k."""
        marks, margin, p0 = lax.stop_gradient(exclusion)
        listed = self._within(reach)

        def shares_kept(marks: Array) -> Array:
            rivals = self._within(marks[:, None] + marks[None, :] + margin)
            means = [each.mean() for each in (jnp.minimum(rivals, listed), rivals)]
            return 1 / (1 + jnp.stack(means))

        kept = lax.map(shares_kept, marks, batch_size=min(len(marks), _ITEMS_AT_ONCE))
        with_lists, truly = jnp.sum((p0 if sizes is None else p0 * sizes)[:, None] * kept, axis=0)
        return with_lists > truly * (1 + jnp.maximum(_ALLOWED_SHARE, _ALLOWED_TRUNCATIONS * self.truncation))

    def _within(self, radius: Array) -> Array:
        """The count at the next smaller radius, so that lists which are long enough never look too short."""
        return jnp.append(0, self.counts)[jnp.searchsorted(*varying((self.radii, radius)), side="right")]


def radii_to_check(reach: Array | float, spacing: Array | float, diameter: Array | float) -> Float[Array, " radii"]:
    """Radii up to the `reach`, and beyond it ones that lie closest together where lists begin to fall short."""
    beyond = jnp.clip(diameter - reach, 0, 8 * reach + 16 * spacing)
    return jnp.concatenate([reach * np.linspace(0, 1, 17), reach + beyond * np.geomspace(1e-4, 1, 64)])
