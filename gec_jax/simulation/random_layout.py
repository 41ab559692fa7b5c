"""One realization of a random network."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gec_jax.demand.requests import Demand
from gec_jax.demand.users import Users, uniform_positions
from gec_jax.geometry.cells import Search, find_links
from gec_jax.geometry.links import Links
from gec_jax.geometry.processes.base import NodeProcess
from gec_jax.geometry.window import Window
from gec_jax.network import Network
from gec_jax.simulation.layout import Layout, Realization, no_links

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


class RandomLayout(Layout):
    """Nodes from a `process` in a `window`, with users on a jittered grid or at `listed_users`."""

    process: NodeProcess
    window: Window
    range: float
    reach: float
    demand: Demand
    popularity: Float[Array, " items"]
    # Positions and weights from a file.
    listed_users: tuple[Float[Array, "users 2"], Float[Array, " users"]] | None
    known_means: KnownMeans | None
    # Cells a side for the two searches; no neighbour cells means that no neighbours are wanted.
    neighbour_cells: int = eqx.field(static=True)
    coverage_cells: int = eqx.field(static=True)
    # Users a side for scoring, and for the policy's own sample (0 for none).
    scoring_users: int = eqx.field(static=True)
    fitting_users: int = eqx.field(static=True)

    def draw(self, key: PRNGKeyArray) -> Realization:
        node_key, traffic_key, scoring_key, fitting_key = jax.random.split(key, 4)
        room = dict(self.room)
        position, present, count = self._nodes(node_key, room["nodes"])
        needed = {"nodes": count}

        def search(name: str, cells: int, radius: float, points: Array | None = None) -> Links:
            sizes = Search(cells, room[f"{name} candidates"], room[f"{name} slots"])
            found = find_links(self.window, position, present, radius, sizes, points)
            for buffer, size in ((f"{name} candidates", found.candidates), (f"{name} slots", found.slots)):
                needed[buffer] = jnp.maximum(needed.get(buffer, 0), size)
            return found.links

        def users(key: PRNGKeyArray, per_side: int) -> Users:
            if self.listed_users is None:
                points, weight = uniform_positions(key, self.window, per_side), jnp.full(per_side**2, per_side**-2.0)
            else:
                points, weight = self.listed_users
            links = search("coverage", self.coverage_cells, self.range, points)
            uniform = Users(points, weight, links, links.length, self.demand.popularity[None, :])
            return self.demand.shape(traffic_key, uniform)

        scoring = users(scoring_key, self.scoring_users)
        fitting = users(fitting_key, self.fitting_users) if self.fitting_users else None
        cells = self.neighbour_cells
        neighbours = search("neighbour", cells, self.reach) if cells else no_links(room["nodes"])
        network = Network(position, present, neighbours, jnp.asarray(self.reach), self.popularity, fitting)
        scored = present & self.window.scores(position)
        controls = jnp.zeros(0) if self.known_means is None else self.known_means.controls(scored, scoring)
        return Realization(network, scoring, scored, controls, needed)

    def _nodes(self, key: PRNGKeyArray, rows: int) -> tuple[Array, Array, Array]:
        """Positions in an order that keeps neighbours close in memory, with the padding last."""
        position, count = self.process.sample(key, self.window.side, rows)
        present = jnp.arange(rows) < count
        strip = jnp.floor(position[:, 1] * jnp.sqrt(self.process.density) / _STRIP_SPACINGS)
        along = jnp.where(present, strip + position[:, 0] / self.window.side, jnp.inf)
        return position[jnp.argsort(along)], present, count
