"""The serving loop, compiled for every device."""

import functools
from typing import NamedTuple

import jax
from jax import lax
from jax.sharding import PartitionSpec

from gec_jax.engine import devices
from gec_jax.engine.compiling import as_one_kernel, one_kernel_options
from gec_jax.engine.replay.caches import Caches
from gec_jax.engine.replay.serving import Outcome, Queue, Topology, serve
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.space.device import device

_SIDE_BY_SIDE = "replays"


class KernelOutput(NamedTuple):
    caches: Caches
    outcome: Outcome
    # What `as_one_kernel` needs the program to return.
    checksum: jax.Array | None = None


def kernel(most_heard: int, *, names_holder: bool, fits_one_kernel: bool) -> jax.stages.Wrapped:
    """`serve` along a leading axis of realizations. A CPU takes one on each device, and an accelerator many.

    It takes the rule, the caches, the topology and the queue, and writes over the caches that it is given. Those have
    no axis for the realizations, whose rows follow one another: with one, XLA would copy them all in every call.
    """
    return _kernel(most_heard, names_holder, fits_one_kernel, device().sequential)


@functools.cache
def _kernel(most_heard: int, names_holder: bool, fits_one_kernel: bool, sequential: bool) -> jax.stages.Wrapped:
    loop = functools.partial(serve, most_heard=most_heard, names_holder=names_holder)

    def alone(rule: EvictionRule, caches: Caches, topology: Topology, queue: Queue) -> KernelOutput:
        topology, queue = jax.tree.map(lambda rows: rows[0], (topology, queue))
        arguments = caches, rule, topology, queue
        (caches, outcome), checksum = as_one_kernel(loop, *arguments) if fits_one_kernel else (loop(*arguments), None)
        return KernelOutput(caches, *jax.tree.map(lambda values: values[None], (outcome, checksum)))

    def side_by_side(rule: EvictionRule, caches: Caches, topology: Topology, queue: Queue) -> KernelOutput:
        each = functools.partial(loop, greatest=lambda own: lax.pmax(own, _SIDE_BY_SIDE))
        caches = _by_realization(caches, len(queue.stop))
        caches, outcome = jax.vmap(each, (0, None, 0, 0), axis_name=_SIDE_BY_SIDE)(caches, rule, topology, queue)
        return KernelOutput(jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), caches), outcome)

    split = PartitionSpec(devices.AXIS)
    mapped = jax.shard_map(
        alone if sequential else side_by_side,
        mesh=devices.mesh(),
        in_specs=(PartitionSpec(), split, split, split),
        out_specs=split,
        check_vma=False,
    )
    return jax.jit(mapped, donate_argnums=1, compiler_options=one_kernel_options())


@functools.partial(jax.jit, static_argnums=2)
def space_held(caches: Caches, now: jax.Array | None, realizations: int) -> jax.Array:
    """What each cache of each realization holds, at that realization's time."""
    return jax.vmap(lambda own, now: own.held(now))(_by_realization(caches, realizations), now)


def _by_realization(caches: Caches, realizations: int) -> Caches:
    return jax.tree.map(lambda rows: rows.reshape(realizations, -1, *rows.shape[1:]), caches)
