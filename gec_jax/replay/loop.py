"""The loop that serves requests one by one, at several capacities side by side, and its compilation.

Every request depends on the last and is little work, so an accelerator would spend its time starting kernels. The loop
runs on the host's cores, of which each takes one realization.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from gec_jax.core.errors import InputError
from gec_jax.core.network import Links
from gec_jax.core.xla import as_one_kernel, one_kernel_options
from gec_jax.replay.caches import FINE, Caches, Changes, Linked, Request, at, put
from gec_jax.replay.orders import ABSENT
from gec_jax.replay.rules import EvictionRule, Lookup

SPLIT = PartitionSpec("realizations")


class Topology(NamedTuple):
    """What stays the same from request to request. Times count in ticks.

    A request has `heard` nodes, which `node` lists from its `start` on, the nearest first. With shards, the caches of
    its item's shard begin at the node `offset`. The last three fields are None unless the rule reads what needs them.
    """

    node: Int[Array, " links"]
    whole_capacity: Float[Array, "nodes capacities"]
    neighbours: Links | None
    holder_reach: Float[Array, "1"] | None
    hours_per_tick: Float[Array, "1"] | None


class Outcomes(NamedTuple):
    """What became of the requests before `stop`, and why the loop stopped. `holder` is the nearest one, or -1."""

    holder: Int[Array, "requests capacities"]
    writes: Int[Array, " capacities"]
    stop: Int[Array, ""]
    status: Int[ArrayLike, ""]


def uniform(random_bits: Array, number: Array | int) -> Array:
    """A request's uniform numbers, by a hash that mixes well and costs a hundredth of a block cipher."""
    word = random_bits + jnp.asarray(number).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        word = (word ^ (word >> shift)) * jnp.uint32(factor)
    return (((word ^ (word >> 16)) >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def serve(
    caches: Caches, rule: EvictionRule, topology: Topology, requests: Request, span: Int[Array, "2"], *, most_heard: int
) -> tuple[Caches, Outcomes]:
    """Serve the requests from one end of the `span` to the other. Each capacity is a copy of the whole network."""
    capacities = caches.capacity.shape[1]
    if rule.exclusion is not None:
        # The bits of a mark are kept as a whole number, like all else in a cache.
        uniforms = [uniform(requests["random_bits"], -number) for number in (1, 2, 3)]
        marks, thresholds = rule.exclusion.draw(uniforms, requests["rank"])
        bits = lax.bitcast_convert_type(jnp.abs(marks).astype(jnp.float32), jnp.int32)
        requests = requests | {"mark": bits.astype(caches.capacity.dtype), "threshold": thresholds}

    def one_request(state: tuple[Caches, Array, Changes, Outcomes]) -> tuple[Caches, Array, Changes, Outcomes]:
        caches, found, changes, (holder, writes, number, _) = state
        step = _Decision(caches, rule, topology, at(requests, number))
        found, holders, nearest = step.look(found)
        changes, count, writes, _ = step.decide(found, holders, changes, writes)
        caches, status = caches.keep(step.request, changes, count, rule.order)
        return caches, found, changes, Outcomes(put(holder, nearest, number), writes, number + 1, status)

    found, none = jnp.zeros((most_heard, capacities), jnp.int32), jnp.zeros(most_heard * capacities + 1, jnp.int32)
    holder = jnp.full((len(requests["item"]), capacities), -1, jnp.int32)
    outcomes = Outcomes(holder, found[0], span[0], caches.status(len(none)) if isinstance(caches, Linked) else FINE)
    first = caches, found, Changes(none, none), outcomes
    last = lax.while_loop(lambda state: (state[3].stop < span[1]) & (state[3].status == FINE), one_request, first)
    return last[0], last[3]


class _Decision(NamedTuple):
    """One request, before any cache has changed. The lengths of its loops follow the nodes that it hears."""

    caches: Caches
    rule: EvictionRule
    topology: Topology
    request: Request

    def look(self, found: Array) -> tuple[Array, Array, Array]:
        """The item's slot at each node, the number of holders, and the nearest holder."""

        def at_node(link: Array, node: Array, found: Array, holders: Array, nearest: Array) -> tuple:
            slot = self._find(node).astype(jnp.int32)
            holds = slot != ABSENT
            return put(found, slot, link), holders + holds, jnp.where(holds & (holders == 0), node, nearest)

        none = jnp.zeros(found.shape[1], jnp.int32)
        return self._over_asked(at_node, found, none, none - 1)

    def decide(self, found: Array, holders: Array, changes: Changes, writes: Array) -> tuple:
        """The changes that the rule wants, how many they are, the copies written so far, and the holders."""
        request, size, parts = self.request, self.request.get("size", 1), getattr(self.rule.order, "parts", 1)
        heard, rank = request["heard"], request.get("rank", jnp.int32(0))

        def at_node(link: Array, node: Array, changes: Changes, count: Array, writes: Array, nearer: Array) -> tuple:
            slot, in_shard = at(found, link), node + request.get("offset", 0)
            holds, capacity = slot != ABSENT, at(self.caches.capacity, in_shard)
            coin = uniform(request["random_bits"], link) if "random_bits" in request else jnp.float32(0.5)

            def ask(holders: Array, nearer: Array, holds: Array, share: Array, distance: Array, age: Array) -> Array:
                return self.rule.keeps(Lookup(heard, link, holders, nearer, holds, coin, share, rank, distance, age))

            share = size / at(self.topology.whole_capacity, node)
            keeps = jax.vmap(ask)(holders, nearer, holds, share, self._holder_distance(node), self._age(node))
            keeps &= size < capacity // parts if parts > 1 and "size" in request else size <= capacity
            if self.rule.exclusion is not None:
                keeps &= holds | (request["threshold"] < self._spared(node, jnp.any(keeps & ~holds)))
            for index in range(len(slot)):
                changes = put(changes, Changes(in_shard * len(slot) + index, slot[index]), count)
                count += keeps[index]
            return changes, count, writes + (keeps & ~holds), nearer + holds

        return self._over_asked(at_node, changes, jnp.int32(0), writes, jnp.zeros_like(holders))

    def _age(self, node: Array) -> Float[Array, " capacities"]:
        if self.topology.hours_per_tick is None:
            return jnp.zeros(self.caches.capacity.shape[1])
        written = self._find(node, "time")
        return jnp.where(written == ABSENT, 0, self.request["time"] - written) * self.topology.hours_per_tick

    def _holder_distance(self, node: Array) -> Float[Array, " capacities"]:
        none, reach = jnp.full(self.caches.capacity.shape[1], jnp.inf, float), self.topology.holder_reach
        if reach is None:
            return none

        def nearer(least: Array, other: Array, distance: Array) -> Array:
            return jnp.where((self._find(other) != ABSENT) & (distance <= reach), jnp.minimum(least, distance), least)

        return self._over_neighbours(node, nearer, none)

    def _spared(self, node: Array, is_wanted: Array) -> Float[Array, " capacities"]:
        """The chance that no live copy at a neighbour forbids this one."""

        def lessened(chance: Array, other: Array, distance: Array) -> Array:
            assert self.rule.exclusion is not None
            bits = self._find(other, "mark"), self.request["mark"]
            theirs, own = (lax.bitcast_convert_type(each.astype(jnp.int32), jnp.float32) for each in bits)
            return chance * jnp.where(bits[0] == ABSENT, 1, self.rule.exclusion.spared(theirs + own, distance))

        return self._over_neighbours(node, lessened, jnp.ones(self.caches.capacity.shape[1], float), is_wanted)

    def _over_neighbours(self, node: Array, update: Callable, first: Array, is_wanted: Array | bool = True) -> Array:
        """Update a value with each neighbour of a node, and its distance."""
        links = self.topology.neighbours
        assert links is not None
        (start, length), rows = at((links.start, links.length), node), (links.node, links.distance)
        return lax.fori_loop(start, start + is_wanted * length, lambda link, own: update(own, *at(rows, link)), first)

    def _over_asked(self, update: Callable[..., tuple], *first: Array | Changes) -> tuple:
        """Update some values with the number of each link that is asked, and its node."""
        start, heard, nodes = self.request["start"], self.request["heard"], self.topology.node
        asked = heard if self.rule.asks is None else jnp.minimum(heard, self.rule.asks)
        return lax.fori_loop(jnp.int32(0), asked, lambda link, own: update(link, at(nodes, start + link), *own), first)

    def _find(self, node: Array, field: str | None = None) -> Array:
        return self.caches.find(self.request, node + self.request.get("offset", 0), field)


def host_cores() -> list[jax.Device]:
    try:
        return jax.devices("cpu")
    except RuntimeError:
        raise InputError(
            "Caches that evict are replayed on the processor, but JAX has no CPU back end. Add it to JAX_PLATFORMS, "
            "as in JAX_PLATFORMS=cuda,cpu, or unset that variable."
        ) from None


@functools.cache
def kernel(mesh: Mesh, rule: EvictionRule, most_heard: int, fits_one_kernel: bool, is_linked: bool) -> Callable:
    """`serve` on each core, for a `rule` without its parameters. It writes over the caches that it is given.

    The rows of the realizations follow one another in each argument: with an axis for them, XLA would copy all the
    caches in every call. The last result is what `as_one_kernel` needs the program to return.
    """

    def loop(caches: Caches, parameters: EvictionRule, *others: PyTree) -> tuple[Caches, Outcomes]:
        return serve(caches, eqx.combine(parameters, rule), *others, most_heard=most_heard)

    def replay(*arguments: PyTree) -> tuple:
        (caches, outcomes), checksum = as_one_kernel(loop, *arguments) if fits_one_kernel else (loop(*arguments), None)
        return caches, *jax.tree.map(lambda values: values[None], (outcomes, checksum))

    specs = SPLIT, PartitionSpec(), SPLIT, SPLIT, SPLIT
    mapped = jax.shard_map(replay, mesh=mesh, in_specs=specs, out_specs=SPLIT, check_vma=False)
    return jax.jit(mapped, donate_argnums=0, compiler_options=one_kernel_options(in_place=is_linked))


@functools.partial(jax.jit, static_argnums=2)
def space_held(caches: Caches, now: Array | None, realizations: int) -> Array:
    """What each cache of each realization holds, at that realization's time."""
    each = jax.tree.map(lambda rows: rows.reshape(realizations, -1, *rows.shape[1:]), caches)
    return jax.vmap(lambda own, now: own.held(now))(each, now)
