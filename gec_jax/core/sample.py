"""Drawing one realization: nodes, the users who hear them, and their neighbours, in buffers of fixed sizes."""

import abc
import math
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree
from numpy.typing import NDArray

from gec_jax.core.gradients import fail_if
from gec_jax.core.neighbours import Search, find_links
from gec_jax.core.network import Links, Network, Users, Window, fold_links
from gec_jax.core.traits import Rounding, Traits
from gec_jax.core.xla import rows_at, stable_order

# The size that each buffer needed.
Needed = dict[str, Int[Array, ""]]
# How many keys the stages of a realization share.
STAGE_KEYS = 4
# From a radius, and optionally what chooses among the nodes within it, to each user's links.
Finder = Callable[..., Links]
_NODE_KEY, _TRAFFIC_KEY = 0, 1
_USER_KEYS = {"scoring": 2, "fitting": 3}
# Nodes are ordered along strips this many spacings high, so that a tile of 64 is compact.
_STRIP_SPACINGS = 8


class Pattern(NamedTuple):
    """Nodes in a buffer of fixed size.

    The first `count` rows of `position` (km) are nodes and the rest is finite padding. A `count` above the
    number of rows means that the buffer was too small, and the pattern must be drawn again in a larger one.
    Patterns that were laid over each other give each row its `tier`.
    """

    position: Float[Array, "nodes 2"]
    count: Int[Array, ""]  # type: ignore[assignment]
    tier: Int[Array, " nodes"] | None = None


class NodeProcess(eqx.Module):
    """Random nodes, `density` per km² on average. Its annotated fields are its parameters, and it is a pytree.

    Subclass it and write `sample`.
    """

    density: float

    # False for a process that cannot live on a torus; it is then simulated inside a guard region.
    wraps: ClassVar[bool] = True
    # True if the mean density is exactly `density` at every place, in a square of any side. Control variates then
    # lower the standard errors, and tuning may use a smaller square.
    is_stationary: ClassVar[bool] = False
    # True if nodes are otherwise random, but their number is not. Pattern statistics allow for that.
    has_fixed_count: ClassVar[bool] = False
    # True if the closed forms for Poisson nodes hold.
    is_poisson: ClassVar[bool] = False
    # True if pairs lie at exactly some distances.
    has_ties: ClassVar[bool] = False

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        """Draw the nodes in [0, side)² into `size` rows. It is jitted. A larger `size` should give the same nodes."""

    def ripley_k(self, r: ArrayLike) -> Array | None:
        """Exact K(r) in km²: a typical node has density · K(r) others within r km. Without it, K is estimated."""
        return None

    def with_density(self, density: ArrayLike) -> Self:
        """The same process at another density, which may be traced. Its other parameters stay as they are."""
        return eqx.tree_at(lambda process: process.density, self, density)

    def buffer_size(self, side: float) -> int:
        """Rows that nearly every pattern fits into. Called outside `jit`."""
        mean = self.density * side**2
        return math.ceil(mean + 4.5 * math.sqrt(mean) + 4)


class StationaryProcess(NodeProcess):
    """A stationary process whose K has a closed form, as all the named ones are."""

    is_stationary: ClassVar[bool] = True

    @abc.abstractmethod
    def ripley_k(self, r: ArrayLike) -> Array: ...


class Poisson(StationaryProcess):
    """The homogeneous Poisson process: K(r) = πr²."""

    is_poisson: ClassVar[bool] = True

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        # The count is that of unit-rate arrivals before the mean. `jax.random.poisson` takes seconds to compile.
        noise = jax.random.uniform(key, (size + 1, 3))
        lateness = jnp.cumsum(-jnp.log1p(-noise[:, 2]) - 1)
        spare = self.density * jnp.square(side) - jnp.arange(1, size + 2, dtype=noise.dtype)
        return Pattern(noise[:size, :2] * side, jnp.sum(lateness < spare, dtype=jnp.int32))

    def ripley_k(self, r: ArrayLike) -> Array:
        return jnp.pi * jnp.square(r)


class Realization(NamedTuple):
    """The `network` that a policy sees, and the `users` and `scored` nodes by which it is judged.

    `controls` have mean zero and serve as control variates. `needed` is the size that each buffer needed.
    """

    network: Network
    users: Users
    scored: Bool[Array, " nodes"]
    controls: Float[Array, " controls"]
    needed: Needed


class Nodes(NamedTuple):
    position: Float[Array, "nodes 2"]
    present: Bool[Array, " nodes"]
    scored: Bool[Array, " nodes"]
    traits: Traits | None = None


class Audience(NamedTuple):
    users: Users
    controls: Float[Array, " controls"]

    def asking(self, shares: "Shares", nodes: int) -> Users:
        """The users with their requests, in a network of so many rows."""
        return self.users._replace(popularity=shares.of(self.users), nodes=nodes)


class Neighbours(NamedTuple):
    """`space`, `window` and `side` are as in `Network`."""

    links: Links | None
    space: Float[Array, "nodes 3"] | None = None
    window: Window | None = None
    side: float | None = None


class Shares(eqx.Module):
    """Each column's share of all requests, or of all bytes requested. Here it is `even`: the same for all users."""

    even: Array | NDArray

    def of(self, users: Users, xp: ModuleType = jnp) -> Float[Array, "#users columns"]:
        """One row for all users, or one each where their tastes differ. `xp` is NumPy or `jax.numpy`."""
        return xp.asarray(self.even)[None, :]

    def asked(self, users: Users) -> NDArray[np.float64] | float:
        """How much each user asks for, against the mean. Only bytes differ from 1. NumPy."""
        return 1.0


class CatalogueArrays(NamedTuple):
    """The columns and their `shares` as a policy sees them. It is judged by those, or by `later_shares` if given."""

    popularity: Array | NDArray
    sizes: Array | NDArray | None
    shares: Shares
    rounding: Rounding | None = None
    later_shares: Shares | None = None


class Parts(NamedTuple):
    """What a realization is made of, none of which depends on the catalogue. Any part may be missing."""

    nodes: Nodes | None = None
    scoring: Audience | None = None
    fitting: Audience | None = None
    neighbours: Neighbours | None = None

    def joined(self, others: "Parts") -> "Parts":
        return Parts._make(other if own is None else own for own, other in zip(self, others, strict=True))

    def only(self, *names: str) -> "Parts":
        return Parts(**{name: getattr(self, name) for name in names})

    def network(self, catalogue: CatalogueArrays, reach: Array | None) -> Network:
        """Without a `reach`, the lists are left as long as they were built."""
        assert self.nodes is not None
        position, present, _, traits = self.nodes
        links, space, window, side = self.neighbours or Neighbours(None)
        links = links or no_links(len(present))
        links, reach = (links, jnp.asarray(jnp.inf)) if reach is None else (links.within(reach), reach)
        users = None if self.fitting is None else self.fitting.asking(catalogue.shares, len(present))
        popularity, sizes, traits = jax.tree.map(jnp.asarray, (catalogue.popularity, catalogue.sizes, traits))
        details = sizes, space, traits, catalogue.rounding
        return Network(position, present, links, reach, popularity, users, *details, window=window, side=side)

    def realization(self, catalogue: CatalogueArrays, reach: Array | None, needed: Needed | None = None) -> Realization:
        assert self.nodes is not None and self.scoring is not None
        users = self.scoring.asking(catalogue.later_shares or catalogue.shares, len(self.nodes.present))
        network = self.network(catalogue, reach)
        return Realization(network, users, self.nodes.scored, self.scoring.controls, needed or {})


class Stage(eqx.Module):
    """Draws one of the `Parts` into buffers of fixed sizes. Each compiles by itself, so that policies share it."""

    # The size of each buffer, by name.
    buffer_sizes: tuple[tuple[str, int], ...] = eqx.field(static=True, kw_only=True)
    # How many users it draws, if it draws them one by one.
    user_count: int = eqx.field(default=0, static=True, kw_only=True)

    @abc.abstractmethod
    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[PyTree, Needed]:
        """The part, which is valid only if what it needed fits the `buffer_sizes`. All stages get the same `keys`."""


class Layout(eqx.Module):
    """A sampler of realizations: the parts that are `fixed`, and a stage for each of the others."""

    fixed: Parts
    stages: dict[str, Stage]
    reach: float

    @property
    def buffer_sizes(self) -> dict[str, int]:
        return {name: size for stage in self.stages.values() for name, size in stage.buffer_sizes}

    def scored_as(self, other: "Layout") -> "Layout":
        """The same, with the scoring users of another layout of the same nodes."""
        stages = {name: other.stages[name] if name == "scoring" else stage for name, stage in self.stages.items()}
        return Layout(self.fixed._replace(scoring=other.fixed.scoring), stages, self.reach)

    def draw(self, keys: PRNGKeyArray) -> tuple[Parts, Needed]:
        parts, needed = self.fixed, Needed()
        for name in filter(self.stages.__contains__, Parts._fields):
            part, more = self.stages[name].draw(keys, parts.nodes)
            parts, needed = parts._replace(**{name: part}), needed | more
        return parts, needed

    def sample(self, key: PRNGKeyArray, catalogue: CatalogueArrays) -> Realization:
        """One realization: pure, for `jit` and `vmap`. It raises at run time if a buffer was too small."""
        parts, needed = self.draw(jax.random.split(key, STAGE_KEYS))
        full = jnp.asarray([needed[name] > size for name, size in self.buffer_sizes.items()], bool).any()
        message = "A realization did not fit its buffers. Raise `headroom` in gec_jax.sampler()."
        return fail_if(parts.realization(catalogue, jnp.asarray(self.reach), needed), full, message)

    def shortfall(self, needed: dict[str, np.ndarray]) -> dict[str, int]:
        """What each buffer that was too small would have had to hold."""
        return {name: int(most) for name, each in needed.items() if (most := each.max()) > self.buffer_sizes[name]}


def no_links(rows: int) -> Links:
    nothing = jnp.zeros(rows, jnp.int32)
    return Links(nothing, nothing, nothing[:1], jnp.full(1, jnp.inf, float))


def bucket(size: float, multiple: int) -> int:
    """Round up to a multiple, and to one of 16 sizes in each doubling, so that like cases share a compilation."""
    step = max(multiple, 2 ** (math.ceil(size).bit_length() - 5))
    return max(1, math.ceil(size / step)) * step


class Linker(eqx.Module):
    """Links users to the nodes within `cutoff` times their range, which is `range` km unless nodes differ.

    That is all that a hard disc needs. Other radios extend it.
    """

    range: float
    cutoff: float

    def ranges(self, nodes: Nodes) -> ArrayLike:
        return self.range if nodes.traits is None else nodes.traits.range

    def link(self, key: PRNGKeyArray, nodes: Nodes, position: Array, weight: Array, find: Finder) -> Users:
        links = find(self.cutoff * self.ranges(nodes))
        return Users(position, weight, links, links.length)


class KnownMeans(eqx.Module):
    """The true means behind the control variates: scored nodes, nodes heard, E z^heard at each z in `bases`, and
    the scored nodes of the first few `tiers`.
    """

    nodes: float
    heard: float | None
    bases: tuple[float, ...]
    powers: tuple[float, ...]
    tiers: tuple[float, ...]

    def controls(self, nodes: Nodes, users: Users) -> Float[Array, " controls"]:
        heard, *powers = self._given_the_nodes(users)
        controls = [nodes.scored.sum().astype(heard.dtype) / self.nodes - 1]
        if self.heard is not None:
            controls.append(jnp.sum(users.weight * heard) / self.heard - 1)
        controls += [jnp.sum(users.weight * each) - mean for each, mean in zip(powers, self.powers, strict=True)]
        for number, mean in enumerate(self.tiers):
            assert nodes.traits is not None
            controls.append(jnp.sum(nodes.scored & (nodes.traits.tier == number)).astype(heard.dtype) / mean - 1)
        return jnp.stack(controls)

    def _given_the_nodes(self, users: Users) -> list[Array]:
        """For each user, the mean of the number heard and of each base to that power."""
        heard = users.heard.astype(users.weight.dtype)
        if users.chance is None:
            return [heard, *(jnp.where(heard > 0, base**heard, 1) for base in self.bases)]

        def add(means: list[Array], own: tuple[()], node: Array, chance: Array) -> list[Array]:
            chance, powers = jnp.where(jnp.isfinite(chance), chance, 0), zip(means[1:], self.bases, strict=True)
            return [means[0] + chance, *(power * (1 - chance * (1 - base)) for power, base in powers)]

        return fold_links(users.chances, add, [jnp.zeros_like(heard), *(jnp.ones_like(heard) for _ in self.bases)])


class NodeStage(Stage):
    """Nodes from a `process` in a `window`, in an order that keeps neighbours close in memory, the padding last."""

    process: NodeProcess
    window: Window
    tiers: Traits | None

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Nodes, Needed]:
        rows = dict(self.buffer_sizes)["nodes"]
        position, count, tier = Pattern(*self.process.sample(keys[_NODE_KEY], self.window.side, rows))
        count = jnp.asarray(count).astype(jnp.int32)
        present = jnp.arange(rows) < count
        strip = jnp.floor(position[:, 1] * jnp.sqrt(self.process.density) / _STRIP_SPACINGS)
        # A tier's nodes stay together too, so that a tile can be skipped for the rule of another.
        strip += 0 if tier is None else tier.astype(strip.dtype) * (strip.max() + 1)
        along = jnp.where(present, strip + position[:, 0] / self.window.side, jnp.inf)
        # Floats of one sign are in the order of their bits.
        order = stable_order(lax.bitcast_convert_type(along.astype(jnp.float32), jnp.int32))
        traits = None if tier is None else jax.tree.map(lambda values: rows_at(values, tier[order]), self.tiers)
        return Nodes(position[order], present, present & self.window.scores(position[order]), traits), {"nodes": count}


class Searching(Stage):
    """Finds near nodes in so many `cells` a side. Its last buffers are for candidates and for slots."""

    window: Window
    cells: int = eqx.field(static=True)

    def finder(self, nodes: Nodes, points: Array | None, needed: Needed) -> Finder:
        """A search that records in `needed` how large its buffers had to be."""
        names, sizes = zip(*self.buffer_sizes[-2:], strict=True)

        def find(radius: ArrayLike, choose: Callable[[Array, Array, Array], Array] | None = None) -> Links:
            search = Search(self.cells, *sizes)
            links, *filled = find_links(self.window, nodes.position, nodes.present, radius, search, points, choose)
            needed.update(zip(names, filled, strict=True))
            return links

        return find


class NeighbourStage(Searching):
    radius: float

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Neighbours, Needed]:
        assert nodes is not None
        needed = Needed()
        return Neighbours(self.finder(nodes, None, needed)(self.radius), side=self.window.period), needed


class UserStage(Searching):
    """Users for a `role`, on a square, jittered grid or else `listed` with their weights. `traffic` reweights them."""

    linker: Linker
    role: str = eqx.field(static=True)
    listed: tuple[Float[Array, "users 2"], Float[Array, " users"]] | None
    traffic: Callable[[PRNGKeyArray, Users], Users] | None
    known_means: KnownMeans | None

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        assert nodes is not None
        key, needed = keys[_USER_KEYS[self.role]], Needed()
        points, weight = self.listed or _uniform_users(key, self.window, math.isqrt(self.user_count))
        users = self.linker.link(jax.random.fold_in(key, 1), nodes, points, weight, self.finder(nodes, points, needed))
        if self.traffic is not None:
            users = self.traffic(keys[_TRAFFIC_KEY], users)
        controls = jnp.zeros(0) if self.known_means is None else self.known_means.controls(nodes, users)
        return Audience(users, controls), needed


def _uniform_users(key: PRNGKeyArray, window: Window, per_side: int) -> tuple[Array, Array]:
    """Positions and weights of one uniform point in each cell of a grid: unbiased, and quieter than i.i.d."""
    cell = jnp.arange(per_side**2)
    corner = jnp.stack([cell % per_side, cell // per_side], axis=1)
    inside = jax.random.uniform(key, corner.shape)
    position = window.margin + (corner.astype(inside.dtype) + inside) * (window.scored_side / per_side)
    return position, jnp.full(per_side**2, per_side**-2.0)
