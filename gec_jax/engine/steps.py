"""The compiled steps of a batch of realizations: draw each part, place, and measure."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.hit_rate import found_items, hit_rates
from gec_jax.core.marks import threefry
from gec_jax.core.network import Network, listed_for
from gec_jax.core.sample import (
    STAGE_KEYS,
    Audience,
    CatalogueArrays,
    Layout,
    Needed,
    Neighbours,
    Nodes,
    Parts,
    Realization,
    Shares,
    Stage,
)
from gec_jax.core.xla import compiler_options, map_realizations
from gec_jax.engine import devices
from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.model.grouping import Cap
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import keep_most_popular

Placed = Bool[Array, "nodes items"]
# A pytree that makes named figures of a key, a realization, a placement, and the copies that a cut spares.
Measure = Callable[[PRNGKeyArray, Realization, Placed, Placed | None], dict[str, Array]]
# What it made, by name, with a row for each realization.
Figures = dict[str, Array]
# Paths fold this into the policy's key. It is far from the small numbers that a policy may fold in.
_PATHS_STREAM = 2**31 - 1


class Shared(NamedTuple):
    """What the realizations of a chunk have in common."""

    fixed: Parts
    offer: CatalogueArrays
    reach: Array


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
    """The keys of these realizations. Neither the chunk nor the device enters into them.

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


def draw_part(stage: Stage, batch: tuple[Keys, Nodes | None]) -> tuple[Nodes | Audience | Neighbours, Needed]:
    return map_realizations(lambda one: stage.draw(as_key(one[0].stages), one[1]), batch)


def place_items(shared: tuple[Policy, Shared], batch: tuple[Keys, Parts]) -> Placed:
    return map_realizations(lambda one: _place(*shared, *one), batch)


def measure_placement(
    shared: tuple[Measure, Shared], batch: tuple[Keys, Parts, Placed, Placed | None]
) -> list[dict[str, Array]]:
    measure, common = shared
    return [map_realizations(lambda one: _measure(measure, common, *one), batch)]


def place_several(shared: tuple[Policy, Shared], batch: tuple[Keys, Parts]) -> Placed:
    """`place_items` for policies whose parameters are stacked: (realizations, policies, nodes, items)."""
    return jax.vmap(lambda policy: place_items((policy, shared[1]), batch), out_axes=1)(shared[0])


def measure_several(
    shared: tuple[Measure, Shared], batch: tuple[Keys, Parts, Placed, Placed | None]
) -> list[dict[str, Array]]:
    keys, parts, placements, spared = batch
    figures = jax.vmap(lambda placed: measure_placement(shared, (keys, parts, placed, spared))[0], 1)(placements)
    return [{name: values[policy] for name, values in figures.items()} for policy in range(placements.shape[1])]


ALONE, SIDE_BY_SIDE = (place_items, measure_placement), (place_several, measure_several)


def all_in_one(
    shared: tuple[Layout, Policy, Measure, Shared], batch: tuple[Keys, Placed | None]
) -> tuple[Needed, Figures]:
    """Every step in one, so that no network outlives its measurement."""
    layout, policy, measure, common = shared

    def one(keyed: tuple[Keys, Placed | None]) -> tuple[Needed, Figures]:
        keys, spared = keyed
        parts, needed = layout.draw(as_key(keys.stages))
        return needed, _measure(measure, common, keys, parts, _place(policy, common, keys, parts), spared)

    return map_realizations(one, batch)


def _place(policy: Policy, common: Shared, keys: Keys, parts: Parts) -> Placed:
    network = parts.joined(common.fixed).network(common.offer, common.reach)
    return checked_placement(policy, as_key(keys.policy), network)


def checked_placement(policy: Policy, key: PRNGKeyArray, network: Network) -> Placed:
    """`policy.place`, with a clear error when a policy of the user's returns something else."""
    return _checked(policy, policy.place(key, listed_for(policy, network)), network)


def place_once(
    policy: Policy, keys: Keys, parts: Parts, catalogue: CatalogueArrays, reach: float, cut: Cap | None = None
) -> SinglePlacement:
    """Place on one network that is on the host, and then `cut` the caches down to a size if that is given."""
    compiled = devices.jit(_place_once, compiler_options=compiler_options())
    return SinglePlacement(*jax.device_get(compiled(policy, keys.policy, parts, catalogue, reach, cut)))


def _place_once(
    policy: Policy, key: Array, parts: Parts, catalogue: CatalogueArrays, reach: Array, cut: Cap | None
) -> tuple[Placed, Placed, dict[str, Array]]:
    network = parts.network(catalogue, reach)
    uncut, figures = policy.place_with_figures(as_key(key), listed_for(policy, network))
    return cut_down(_checked(policy, uncut, network), network, cut), uncut, figures


def cut_down(placement: Placed, network: Network, cut: Cap | None) -> Placed:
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


def _measure(
    measure: Measure, common: Shared, keys: Keys, parts: Parts, placement: Placed, spared: Placed | None
) -> dict[str, Array]:
    drawn = parts.joined(common.fixed).realization(common.offer, common.reach)
    return {**measure(as_key(keys.policy), drawn, placement, spared), "controls": drawn.controls}


class KnownRetention(eqx.Module):
    """On average a node stores this `share` of the popularity, and all nodes together store `copies` of it."""

    share: float
    copies: float

    def control(self, realization: Realization, placement: Bool[Array, "nodes items"]) -> Float[Array, ""]:
        scored = realization.scored
        popularity = realization.network.popularity
        copies, nodes = (
            jnp.sum(flags, axis=0, dtype=jnp.int32).astype(popularity.dtype)
            for flags in (placement & scored[:, None], scored)
        )
        return (jnp.sum(copies * popularity) - nodes * self.share) / self.copies


class Score(eqx.Module):
    """The hit rates of a placement and what each scored node holds; with `multi_hop`, also the gain.

    `cut` is the size of each item and the size to which every cache is first cut. `also` names further ways to weigh
    the hits. If items differ in size, `digits` has those sizes as `size_digits` writes them, and each node's load comes
    in the same form. Equal items on equal nodes are returned as the number of nodes that hold 0, 1, 2, ... With
    `by_user`, each user's hit rate and weight are returned too.
    """

    cut: Cap | None
    multi_hop: MultiHop | None
    also: dict[str, Shares]
    digits: Int[NDArray, "digits items"] | None
    retention: KnownRetention | None = None
    by_user: bool = eqx.field(static=True, default=False)

    def __call__(
        self, key: PRNGKeyArray, realization: Realization, placement: Placed, spared: Placed | None
    ) -> dict[str, Array]:
        network = realization.network
        users = realization.users
        results = {"checksum": _checksum(network)}
        if self.retention is not None:
            results["retention"] = self.retention.control(realization, placement)
        if self.cut is not None or spared is not None:
            results["hit_uncut"] = hit_rates(found_items(placement, users), users)[0]
            placement = cut_down(placement, network, self.cut) if spared is None else placement & spared
        found = found_items(placement, users)
        results["hit"], results["item_hit"] = hit_rates(found, users)
        for name, shares in self.also.items():
            results[name] = hit_rates(found, users._replace(popularity=shares.of(users)))[0]
        if self.by_user:
            results["user_hit"] = jnp.sum(found.astype(users.weight.dtype) * users.popularity, axis=1)
            results["user_weight"] = users.weight
        if self.multi_hop is not None:
            paths = self.multi_hop.paths(jax.random.fold_in(key, _PATHS_STREAM), network, users)
            cost = paths.cost.sum()
            results["gain"] = paths.gain(placement)
            results["gain_share"] = results["gain"] / jnp.where(cost > 0, cost, 1)
        return results | self._loads(placement, realization)

    def _loads(self, placement: Placed, realization: Realization) -> Figures:
        scored, traits, items = realization.scored, realization.network.traits, placement.shape[1]
        digits = jnp.ones((1, items), jnp.int32) if self.digits is None else jnp.asarray(self.digits)
        held = jnp.stack([jnp.sum(jnp.where(placement, row[None, :], 0), axis=1, dtype=jnp.int32) for row in digits])
        if traits is not None:
            return {"held": held, "nodes": scored, "tier": traits.tier, "size": traits.size}
        if self.digits is not None or items >= len(scored):
            return {"held": held, "nodes": scored}
        return {"nodes": jnp.zeros(items + 1, jnp.int32).at[held[0]].add(scored.astype(jnp.int32))}


def _checksum(network: Network) -> Array:
    """A number by which two runs can tell whether they met the same nodes."""
    return jnp.sum(jnp.where(network.present[:, None], network.position, 0) ** 2)


class Snapshot(eqx.Module):
    """The nodes themselves, and what each one stores."""

    def __call__(
        self, key: PRNGKeyArray, realization: Realization, placement: Placed, spared: Placed | None
    ) -> dict[str, Array]:
        return {"position": realization.network.position, "present": realization.network.present, "held": placement}
