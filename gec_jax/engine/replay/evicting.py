"""A rule for caches that evict, made ready to be replayed: what it reads, and how its capacities are grouped."""

import dataclasses
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from gec_jax.core.errors import InputError
from gec_jax.engine.compiling import fits_one_kernel
from gec_jax.engine.replay.cache_states import CacheLayout, CacheStates, RuleNeeds, whole_capacities
from gec_jax.engine.replay.network import RequestBatch
from gec_jax.engine.replay.policy import ReplayPolicy, Run, Served, Server
from gec_jax.engine.replay.shards import Sharding, split_items
from gec_jax.model.demand.arrivals import Source
from gec_jax.model.demand.columns import Values
from gec_jax.model.survey import Survey
from gec_jax.policies.evicting.base import EvictionRule, Lookup
from gec_jax.policies.evicting.order import CacheView, EvictionOrder


class EvictingPolicy(ReplayPolicy):
    """Capacities with the same number of `shards` and the same nodes without a cache are served side by side."""

    def __init__(self, rule: EvictionRule, capacities: Values, survey: Survey, shards: list[int] | None = None) -> None:
        self.rule, self.capacities = rule, capacities
        self._shards = shards or [1] * len(capacities)
        self._needs = _needs_of(rule, survey)
        self.reach = self._needs.holder_reach or 0.0
        if rule.exclusion is not None:
            self.reach = max(1e-6, self.reach, float(rule.exclusion.reach(survey)))
        self.needs_times = rule.lifetime is not None or self._needs.age
        self.is_random = self._needs.coin or rule.exclusion is not None
        self._shardings: dict[int, Sharding] = {}

    def shards_at(self, index: int) -> int:
        return self._shards[index]

    def start(self, run: Run) -> Server:
        groups = [
            CacheStates(self.rule, self._needs, self.capacities[group], run, self._layout(run.source, group[-1]))
            for group in self._groups(run)
        ]

        def serve(batches: list[RequestBatch], *, with_held: bool) -> Callable[[], list[Served]]:
            waiting = [group.serve(batches, with_held=with_held) for group in groups]
            return lambda: [_joined(parts) for parts in zip(*(finish() for finish in waiting), strict=True)]

        return serve

    def _groups(self, run: Run) -> list[list[int]]:
        sizes = np.concatenate([network.size[network.size > 0] for network in run.networks])
        with_cache = np.count_nonzero(whole_capacities(sizes, self.capacities), axis=0)
        # A capacity at which no node has a cache hits nothing, in whichever group it is.
        with_cache[with_cache == 0] = with_cache[np.argmax(with_cache > 0)]
        keys = list(zip(self._shards, with_cache.tolist(), strict=True))
        return [list(group) for _, group in itertools.groupby(range(len(keys)), keys.__getitem__)]

    def _layout(self, source: Source, index: int) -> CacheLayout:
        """For the group that ends with the capacity at that index."""
        shards, sharding = self._shards[index], None
        if shards > source.sampled_shards:
            if shards not in self._shardings:
                self._shardings[shards] = split_items(source.catalogue, shards)
            sharding = self._shardings[shards]
        return CacheLayout(shards, sharding)


def _joined(parts: tuple[Served, ...]) -> Served:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *values: np.concatenate(values, axis=-1), *parts)


def _needs_of(rule: EvictionRule, survey: Survey) -> RuleNeeds:
    """Trace the rule to see which fields of `Lookup` it reads. One that returns the wrong thing is named."""
    count, real = np.int32(0), np.float32(0)
    lookup = Lookup(count, count, count, count, np.False_, real, real, count, real, real)  # type: ignore[arg-type]
    traced = jax.jit(lambda lookup: rule.keeps(lookup)).trace(lookup)
    if (getattr(traced.out_info, "shape", None), getattr(traced.out_info, "dtype", None)) != ((), bool):
        raise InputError(f"{type(rule).__name__}.keeps returned {traced.out_info}. It must return one boolean.")
    program = traced.jaxpr.jaxpr
    operands = {id(operand) for step in program.eqns for operand in step.invars}
    fields = zip(dataclasses.fields(Lookup), program.invars, strict=True)
    read = {field.name for field, variable in fields if id(variable) in operands}
    is_plain = all(map(np.size, jax.tree.leaves(rule))) and fits_one_kernel(traced.lower())
    if isinstance(rule.order, EvictionOrder):
        is_plain &= fits_one_kernel(_lowered_order(rule.order))
    reach = 2 * survey.range if rule.reach is None else float(rule.reach)
    if not reach > 0:
        raise InputError(f"{type(rule).__name__}.reach is {reach:g}. It must be a distance in km above 0.")
    return RuleNeeds(
        coin="coin" in read,
        rank="rank" in read or rule.exclusion is not None,
        age="age" in read,
        holder_reach=reach if "holder_distance" in read else None,
        fits_one_kernel=is_plain,
    )


def _lowered_order(order: EvictionOrder) -> jax.stages.Lowered:
    """Every method of an order on a small cache. One that returns the wrong thing is named."""
    name, slots = type(order).__name__, 16

    def shapes(state: PyTree) -> PyTree:
        return jax.tree.map(jnp.shape, state)

    def methods(state: PyTree, slot: Array, cache: CacheView) -> PyTree:
        evicted = order.evict(state, cache)
        is_pair = isinstance(evicted, tuple) and len(evicted) == 2
        if not is_pair or (getattr(evicted[1], "shape", None), getattr(evicted[1], "dtype", None)) != ((slots,), bool):
            raise InputError(f"{name}.evict must return the state and a boolean for each slot, as `cache.least` gives.")
        states = {"on_insert": order.on_insert(state, slot, cache), "on_hit": order.on_hit(state, slot, cache)}
        for method, new in (states | {"evict": evicted[0]}).items():
            if shapes(new) != shapes(state):
                raise InputError(
                    f"{name}.{method} returned a state of shape {shapes(new)}. It must be that of `start`, "
                    f"which is {shapes(state)} for {slots} slots."
                )
        return states, evicted

    mask, numbers, zero = jnp.zeros(slots, bool), jnp.zeros(slots, jnp.int32), jnp.int32(0)
    cache = CacheView(mask, numbers, numbers, zero, zero, zero, zero if order.knows_future else None)
    return jax.jit(methods).lower(order.start(slots), mask, cache)
