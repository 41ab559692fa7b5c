"""The compiled steps of a batch of realizations: draw each part, place, and measure."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import varying, without_gradient
from gec_jax.core.hit_rate import found_items, hit_rates
from gec_jax.core.marks import threefry
from gec_jax.core.network import Network, Users, Window, listed_for
from gec_jax.core.sample import STAGE_KEYS, CatalogueArrays, Layout, Needed, Nodes, Parts, Realization, Shares, Stage
from gec_jax.core.traits import Traits
from gec_jax.core.xla import compiler_options, device, map_realizations, map_tiles, rows_at
from gec_jax.engine import devices
from gec_jax.model.grouping import Cap
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import keep_most_popular

# Users are taken in tiles of this many distances, to bound memory.
_DISTANCES_AT_ONCE = 1 << 17
_NO_GRADIENT = (
    "The multi-hop gain has no gradient in positions or density, since a user's nearest nodes change in steps. Use a "
    "hit rate under gec_jax.SmoothDisc."
)
_SAMPLED = "A sample of the users has no gradient in their weights. Raise MultiHop's `users` to follow them all."
Placed = Bool[Array, "nodes items"]
Figures = dict[str, Array]
# A pytree that makes named figures of a key, a realization, a placement, and the copies that a cut spares.
Measure = Callable[[PRNGKeyArray, Realization, Placed, Placed | None], Figures]
# Paths fold this into the policy's key. It is far from the small numbers that a policy may fold in.
_PATHS_STREAM = 2**31 - 1


class Paths(NamedTuple):
    """The nearest nodes of some users in order, and the `cost` w_k of the link onward from the k-th, in km^α.

    `exists` is false where the network has run out of nodes. `weight` and `popularity` are as in `Users`.
    """

    node: Int[Array, "hops users"]
    exists: Array
    cost: Float[Array, " hops"]
    weight: Float[Array, " users"]
    popularity: Float[Array, "#users items"]

    def gain(self, stored: Array) -> Float[Array, ""]:
        """F(Z) = Σ_u w_u Σ_i p_ui Σ_k w_k (1 − ∏_{l ≤ k} (1 − z_{q_l i})), in km^α; at most `cost.sum()`.

        `stored` (nodes, items) is a boolean placement, or the probabilities with which nodes store independently.
        The result is then the expected gain, and differentiable.
        """
        return self._saved(stored, relaxed=False)

    def relaxed_gain(self, stored: Array) -> Float[Array, ""]:
        """L(Z), with min(1, Σ_{l ≤ k} z_{q_l i}) as the bracket: concave, and (1 − 1/e) L ≤ F ≤ L."""
        return self._saved(stored, relaxed=True)

    def _saved(self, stored: Array, *, relaxed: bool) -> Float[Array, ""]:
        def hop(found: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            node, exists = step
            here = jnp.where(exists[:, None], rows_at(stored, node).astype(found.dtype), 0)
            found = jnp.minimum(found + here, 1) if relaxed else found + here * (1 - found)
            return found, jnp.sum(self.weight[:, None] * self.popularity * found)

        nothing = jnp.zeros((self.weight.shape[0], stored.shape[1]), self.weight.dtype)
        return jnp.sum(self.cost * lax.scan(hop, varying(nothing), (self.node, self.exists))[1])


class MultiHop(eqx.Module):
    """A request tries its `hops` nearest nodes in order, and the next node is a source that has every item.

    The link from the k-th node to the next costs w_k = E‖q_k − q_{k+1}‖^α, where α is `path_loss`. `costs` gives
    the w_k; without it they are the means over each realization's own users. Distances are those of `window`,
    or of the network. At most `users` users are followed, which adds noise but leaves each path exact.
    """

    hops: int = eqx.field(static=True)
    path_loss: ArrayLike = 2.0
    window: Window | None = None
    costs: Float[Array, " hops"] | None = None
    users: int = eqx.field(default=1024, static=True)

    def paths(self, key: PRNGKeyArray, network: Network, users: Users) -> Paths:
        """The paths of one realization, in time linear in its nodes. `key` chooses the users to follow."""
        side = network.side if self.window is None else self.window.period
        position, weight, popularity = self._followed(key, users)
        weight = without_gradient(weight, (network.position, users.position), _NO_GRADIENT)
        node, exists = self._nearest(network, position, side)
        cost = self.costs
        if cost is None:
            place = network.position[node]
            length = jnp.sqrt(_squared_distance(place[:-1], place[1:], side))
            cost = jnp.sum(weight[None, :] * jnp.where(exists[1:], length**self.path_loss, 0), axis=1)
        return Paths(node[:-1], exists[:-1], cost, weight, popularity)

    def _followed(self, key: PRNGKeyArray, users: Users) -> tuple[Array, Array, Array]:
        """All the users, or a systematic sample in proportion to their weights."""
        if users.weight.shape[0] <= self.users:
            return users.position, users.weight, users.popularity
        total = jnp.cumsum(users.weight)
        level = (jnp.arange(self.users, dtype=total.dtype) + jax.random.uniform(key, dtype=total.dtype)) / self.users
        chosen = jnp.searchsorted(total, level * total[-1])
        popularity = users.popularity if users.popularity.shape[0] == 1 else rows_at(users.popularity, chosen)
        weight = without_gradient(jnp.full(self.users, 1 / self.users, total.dtype), users.weight, _SAMPLED)
        return rows_at(users.position, chosen), weight, popularity

    def _nearest(self, network: Network, position: Array, side: ArrayLike | None) -> tuple[Array, Array]:
        """Rows of the `hops` + 1 nearest nodes, and whether each exists: both (hops + 1, users)."""
        nodes = network.shape[0]
        row = jnp.arange(nodes, dtype=jnp.int32)[None, :]

        def take_nearest(squared: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            # Two plain minima vectorise on a CPU, where argmin and top_k do not.
            least = squared.min(axis=1)
            node = jnp.where(squared == least[:, None], row, nodes - 1).min(axis=1)
            return jnp.where(row == node[:, None], jnp.inf, squared), (node, jnp.isfinite(least))

        def of_tile(points: Array) -> tuple[Array, Array]:
            squared = _squared_distance(points[:, None, :], network.position[None, :, :], side)
            among_present = jnp.where(network.present[None, :], squared, jnp.inf)
            node, exists = lax.scan(take_nearest, among_present, length=self.hops + 1)[1]
            return node.T, exists.T

        node, exists = map_tiles(of_tile, position, max(1, _DISTANCES_AT_ONCE // nodes))
        return node.T, exists.T


def _squared_distance(first: Array, second: Array, side: ArrayLike | None) -> Array:
    gaps = (jnp.abs(first[..., axis] - second[..., axis]) for axis in range(2))
    across, up = (gap if side is None else jnp.minimum(gap, side - gap) for gap in gaps)
    return across**2 + up**2


class Job(NamedTuple):
    """A policy to place with neighbours up to `reach` km, and what to measure of it."""

    policy: Policy
    catalogue: CatalogueArrays
    measure: Measure
    reach: float = math.inf


class SinglePlacement(NamedTuple):
    """What each row of the network stores after a cut and before it, and the policy's own named `figures`."""

    stored: NDArray[np.bool_]
    uncut: NDArray[np.bool_]
    figures: dict[str, NDArray]


class Keys(NamedTuple):
    """The data of one realization's keys."""

    stages: UInt32[Array, "4 2"]
    policy: UInt32[Array, " 2"]


def derive_keys(purpose: int, seed: int, numbers: NDArray[np.uint32]) -> Keys:
    """The keys of these realizations. Neither the batch nor the device enters into them.

    They are what `jax.random.fold_in` and `split` would give. NumPy has them sooner than a program could be started.
    """

    def folded(key: NDArray[np.uint32], data: NDArray[np.uint32]) -> NDArray[np.uint32]:
        return np.stack(threefry(key, np.zeros_like(data), data))

    stream = np.array([[purpose], [seed]], np.uint32)
    network, policy = (folded(stream, 2 * numbers + part) for part in range(2))
    stages = folded(network, np.arange(STAGE_KEYS, dtype=np.uint32)[:, None])
    return Keys(stages.T, policy.T)  # type: ignore[arg-type]


def as_key(data: Array) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")


def draw_part(stage: Stage, batch: tuple[Keys, Nodes | None]) -> tuple[PyTree, Needed]:
    return map_realizations(lambda one: stage.draw(as_key(one[0].stages), one[1]), batch)


def place_items(shared: tuple[Job, Parts], batch: tuple[Keys, Parts]) -> Placed:
    """`shared` has the parts that are the same in every realization, and `batch` the others."""
    return map_realizations(lambda one: _place(shared[0], one[0], one[1].joined(shared[1])), batch)


def measure_placement(shared: tuple[Job, Parts], batch: tuple[Keys, Parts, Placed, Placed | None]) -> Figures:
    return map_realizations(lambda one: _measure(shared[0], one[0], one[1].joined(shared[1]), *one[2:]), batch)


def all_in_one(
    shared: tuple[Job, Parts, dict[str, Stage]], batch: tuple[Keys, Parts, Placed | None]
) -> tuple[Needed, list[Figures]]:
    """Every step in one, for a stack of jobs. What the stages draw does not outlive its measurement."""
    jobs, fixed, stages = shared
    # A user's policy may have whole numbers, text or functions among its fields. Those are the same in every job.
    stacked, common = eqx.partition(jobs, eqx.is_array)

    def one(keyed: tuple[Keys, Parts, Placed | None]) -> tuple[Needed, list[Figures]]:
        keys, drawn, spared = keyed
        parts, needed = Layout(drawn.joined(fixed), stages, math.inf).draw(as_key(keys.stages))

        def run(arrays: Job) -> Figures:
            job = eqx.combine(arrays, common)
            return _measure(job, keys, parts, _place(job, keys, parts), spared)

        # Side by side, jobs share the loops that fill a cap. In turn, each runs only the kernel that it chooses.
        figures = jax.vmap(run)(stacked) if jobs.policy.capped and not device().sequential else lax.map(run, stacked)
        return needed, [{name: each[job] for name, each in figures.items()} for job in range(np.size(jobs.reach))]

    return map_realizations(one, batch)


def _place(job: Job, keys: Keys, parts: Parts) -> Placed:
    network = parts.network(job.catalogue, jnp.asarray(job.reach))
    return _checked(job.policy, job.policy.place(as_key(keys.policy), listed_for(job.policy, network)), network)


def _measure(job: Job, keys: Keys, parts: Parts, placement: Placed, spared: Placed | None) -> Figures:
    drawn = parts.realization(job.catalogue, jnp.asarray(job.reach))
    return job.measure(as_key(keys.policy), drawn, placement, spared) | {"controls": drawn.controls}


def place_once(
    policy: Policy, keys: Keys, parts: Parts, catalogue: CatalogueArrays, reach: float, cut: Cap | None = None
) -> SinglePlacement:
    """Place on one network that is on the host, and then `cut` the caches down to a size if that is given."""
    return jax.device_get(devices.jit(_place_once, compiler_options())(policy, keys, parts, catalogue, reach, cut))


def _place_once(
    policy: Policy, keys: Keys, parts: Parts, catalogue: CatalogueArrays, reach: Array, cut: Cap | None
) -> SinglePlacement:
    network = parts.network(catalogue, reach)
    uncut, figures = policy.place_with_figures(as_key(keys.policy), listed_for(policy, network))
    return SinglePlacement._make((_cut_down(_checked(policy, uncut, network), network, cut), uncut, figures))


def _cut_down(placement: Placed, network: Network, cut: Cap | None) -> Placed:
    """Each node drops what does not fit the `cut`, starting with what is least popular for its size."""
    if cut is None:
        return placement
    sizes = None if cut.sizes is None else jnp.asarray(cut.sizes)
    return keep_most_popular(placement, network._replace(sizes=sizes, _rounding=cut.rounding), cut.budget)


def _checked(policy: Policy, placement: Placed, network: Network) -> Placed:
    shape, dtype = getattr(placement, "shape", None), getattr(placement, "dtype", type(placement).__name__)
    if shape != network.shape or dtype != bool:  # noqa: E721
        raise InputError(
            f"{type(policy).__name__}.place returned {dtype} of shape {shape}. "
            f"It must return booleans of shape network.shape = {network.shape}."
        )
    return placement


class Score(eqx.Module):
    """The hit rates of a placement and what each scored node holds; with `multi_hop`, also the gain.

    `cut` is the size of each item and the size to which every cache is first cut. `also` names further ways to weigh
    the hits. If items differ in size, `digits` has those sizes as `size_digits` writes them, and each node's load comes
    in the same form. Equal items on equal nodes are returned as the number of nodes that hold 0, 1, 2, ... With
    `by_user`, each user's hit rate and weight are returned too. `retention` is the share of the popularity that a
    node stores on average, and the sum of that over all nodes, from which a control variate is made.
    """

    cut: Cap | None
    multi_hop: MultiHop | None
    also: dict[str, Shares]
    digits: Int[NDArray, "digits items"] | None
    retention: tuple[float, float] | None
    by_user: bool = eqx.field(static=True)

    def __call__(
        self, key: PRNGKeyArray, realization: Realization, placement: Placed, spared: Placed | None
    ) -> Figures:
        network, users, scored = realization[:3]
        # By the checksum, two runs can tell whether they met the same nodes.
        results = {"checksum": jnp.sum(jnp.where(network.present[:, None], network.position, 0) ** 2)}
        if self.retention is not None:
            (share, total), flags = self.retention, (placement & scored[:, None], scored)
            copies, nodes = (jnp.sum(each, axis=0, dtype=jnp.int32).astype(float) for each in flags)
            results["retention"] = (jnp.sum(copies * network.popularity) - nodes * share) / total
        if self.cut is not None or spared is not None:
            results["hit_uncut"] = hit_rates(found_items(placement, users), users)[0]
            placement = _cut_down(placement, network, self.cut) if spared is None else placement & spared
        found = found_items(placement, users)
        results["hit"], results["item_hit"] = hit_rates(found, users)
        for name, shares in self.also.items():
            results[name] = hit_rates(found, users._replace(popularity=shares.of(users)))[0]
        if self.by_user:
            hits = jnp.sum(found.astype(users.weight.dtype) * users.popularity, axis=1)
            results |= {"user_hit": hits, "user_weight": users.weight}
        if self.multi_hop is not None:
            paths = self.multi_hop.paths(jax.random.fold_in(key, _PATHS_STREAM), network, users)
            gain, cost = paths.gain(placement), paths.cost.sum()
            results |= {"gain": gain, "gain_share": gain / jnp.where(cost > 0, cost, 1)}
        return results | self._loads(placement, scored, network.traits)

    def _loads(self, placement: Placed, scored: Array, traits: Traits | None) -> Figures:
        items = placement.shape[1]
        digits = jnp.ones((1, items), jnp.int32) if self.digits is None else jnp.asarray(self.digits)
        held = jnp.stack([jnp.sum(jnp.where(placement, row[None, :], 0), axis=1, dtype=jnp.int32) for row in digits])
        if traits is None and self.digits is None and items < len(scored):
            return {"nodes": jnp.zeros(items + 1, jnp.int32).at[held[0]].add(scored.astype(jnp.int32))}
        return {"held": held, "nodes": scored} | ({} if traits is None else {"tier": traits.tier, "size": traits.size})


class Snapshot(eqx.Module):
    """The nodes themselves, and what each one stores."""

    def __call__(
        self, key: PRNGKeyArray, realization: Realization, placement: Placed, spared: Placed | None
    ) -> Figures:
        return {"position": realization.network.position, "present": realization.network.present, "held": placement}
