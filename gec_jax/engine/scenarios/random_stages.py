"""The stages that draw a random network."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gec_jax.engine.layout import Audience, Needed, Neighbours, Nodes, Stage
from gec_jax.engine.scenarios.hearing import Finder, Hearing
from gec_jax.model.demand.traffic import Traffic
from gec_jax.model.demand.users import Users, uniform_positions
from gec_jax.model.nodes.base import NodeProcess, Pattern
from gec_jax.model.traits import Traits
from gec_jax.space.cells import Search, find_links
from gec_jax.space.links import Links, fold_links, rows_at
from gec_jax.space.lockstep import stable_order
from gec_jax.space.window import Window

_NODE_KEY, _TRAFFIC_KEY = 0, 1
_USER_KEYS = {"scoring": 2, "fitting": 3}
# Nodes are ordered along strips this many spacings high, so that a tile of 64 is compact.
_STRIP_SPACINGS = 8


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


class RandomNodes(Stage):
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
            found = find_links(self.window, nodes.position, nodes.present, radius, search, points, choose)
            needed.update(zip(names, (found.candidates, found.slots), strict=True))
            return found.links

        return find


class RandomNeighbours(Searching):
    radius: float

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Neighbours, Needed]:
        assert nodes is not None
        needed = Needed()
        return Neighbours(self.finder(nodes, None, needed)(self.radius)), needed


class RandomUsers(Searching):
    """Users for a `role`, so many `per_side` of a jittered grid, or else `listed` with their weights."""

    hearing: Hearing
    role: str = eqx.field(static=True)
    per_side: int = eqx.field(static=True)
    listed: tuple[Float[Array, "users 2"], Float[Array, " users"]] | None
    traffic: Traffic | None
    known_means: KnownMeans | None

    @property
    def user_count(self) -> int:
        return self.per_side**2 if self.listed is None else len(self.listed[1])

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        assert nodes is not None
        key, needed = keys[_USER_KEYS[self.role]], Needed()
        points, weight = self.listed or (
            uniform_positions(key, self.window, self.per_side),
            jnp.full(self.per_side**2, self.per_side**-2.0),
        )
        users = self.hearing.link(jax.random.fold_in(key, 1), nodes, points, weight, self.finder(nodes, points, needed))
        if self.traffic is not None:
            users = self.traffic.shape(keys[_TRAFFIC_KEY], users)
        controls = jnp.zeros(0) if self.known_means is None else self.known_means.controls(nodes, users)
        return Audience(users, controls), needed
