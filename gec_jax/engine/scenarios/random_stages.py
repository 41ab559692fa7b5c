"""The stages that draw a random network."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gec_jax.engine.layout import Audience, Needed, Neighbours, Nodes, Stage
from gec_jax.model.coverage import Coverage
from gec_jax.model.demand.traffic import Traffic
from gec_jax.model.demand.users import Users, uniform_positions
from gec_jax.model.nodes.base import NodeProcess
from gec_jax.space.cells import Search, find_links
from gec_jax.space.links import Links
from gec_jax.space.window import Window

_NODE_KEY, _TRAFFIC_KEY = 0, 1
_USER_KEYS = {"scoring": 2, "fitting": 3}
# Nodes are ordered along strips this many spacings high, so that a tile of 64 is compact.
_STRIP_SPACINGS = 8


class KnownMeans(eqx.Module):
    """The true means behind the control variates: scored nodes, nodes heard, and E z^heard at each z in `bases`."""

    nodes: float
    heard: float | None
    bases: tuple[float, ...]
    powers: tuple[float, ...]

    def controls(self, scored: Bool[Array, " nodes"], users: Users) -> Float[Array, " controls"]:
        heard = users.heard.astype(users.weight.dtype)
        controls = [scored.sum().astype(heard.dtype) / self.nodes - 1]
        if self.heard is not None:
            controls.append(jnp.sum(users.weight * heard) / self.heard - 1)
        for base, power in zip(self.bases, self.powers, strict=True):
            controls.append(jnp.sum(users.weight * jnp.where(heard > 0, base**heard, 1)) - power)
        return jnp.stack(controls)


class RandomNodes(Stage):
    """Nodes from a `process` in a `window`, in an order that keeps neighbours close in memory, the padding last."""

    process: NodeProcess
    window: Window

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Nodes, Needed]:
        rows = dict(self.room)["nodes"]
        position, count = self.process.sample(keys[_NODE_KEY], self.window.side, rows)
        present = jnp.arange(rows) < count
        strip = jnp.floor(position[:, 1] * jnp.sqrt(self.process.density) / _STRIP_SPACINGS)
        position = position[jnp.argsort(jnp.where(present, strip + position[:, 0] / self.window.side, jnp.inf))]
        return Nodes(position, present, present & self.window.scores(position)), {"nodes": count}


class _Searching(Stage):
    """Finds the nodes within `radius` km, in so many `cells` a side. Its room is for candidates, then slots."""

    window: Window
    radius: float
    cells: int = eqx.field(static=True)

    def _search(self, nodes: Nodes | None, points: Array | None = None) -> tuple[Links, Needed]:
        assert nodes is not None
        names, sizes = zip(*self.room, strict=True)
        found = find_links(self.window, nodes.position, nodes.present, self.radius, Search(self.cells, *sizes), points)
        return found.links, dict(zip(names, (found.candidates, found.slots), strict=True))


class RandomNeighbours(_Searching):
    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Neighbours, Needed]:
        links, needed = self._search(nodes)
        return Neighbours(links), needed


class RandomUsers(_Searching):
    """Users for a `role`, so many `per_side` of a jittered grid, or else `listed` with their weights."""

    coverage: Coverage
    role: str = eqx.field(static=True)
    per_side: int = eqx.field(static=True)
    listed: tuple[Float[Array, "users 2"], Float[Array, " users"]] | None
    traffic: Traffic | None
    known_means: KnownMeans | None

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        assert nodes is not None
        points, weight = self.listed or (
            uniform_positions(keys[_USER_KEYS[self.role]], self.window, self.per_side),
            jnp.full(self.per_side**2, self.per_side**-2.0),
        )
        links, needed = self._search(nodes, points)
        users = self.coverage.hear(Users(points, weight, links, links.length))
        if self.traffic is not None:
            users = self.traffic.shape(keys[_TRAFFIC_KEY], users)
        controls = jnp.zeros(0) if self.known_means is None else self.known_means.controls(nodes.scored, users)
        return Audience(users, controls), needed
