"""The serving loop, compiled for every device."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import PartitionSpec

from gec_jax.engine import devices
from gec_jax.engine.replay.lists import Lists
from gec_jax.engine.replay.serving import Outcome, Queue, Wiring, serve
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.space.device import device


class Ending(NamedTuple):
    caches: Lists
    outcome: Outcome
    checksum: jax.Array | None


Kernel = Callable[[EvictionRule, Lists, Wiring, Queue], Ending]

# These would cut the one kernel into calls, and its short sums into trees. XLA ignores a name that it has retired.
_UNWANTED_PASSES = "cpu-parallel-task-assigner,tree_reduction_rewriter,small-while-loop-hoisting"
# What XLA cannot put inside a kernel.
_LIBRARY_CALLS = ("sort", "scatter", "custom_call", "fft", "top_k", "dot_general", "convolution")
_SIDE_BY_SIDE = "replays"


def kernel(most_heard: int, *, is_plain: bool) -> Kernel:
    """`serve` along a leading axis of realizations. A CPU takes one on each device, and an accelerator many."""
    return _kernel(most_heard, device().sequential, is_plain)


def fits_one_kernel(lowered: str) -> bool:
    """Whether a program, in StableHLO, has only such operations."""
    return not any(f"hlo.{name}" in lowered for name in _LIBRARY_CALLS)


@functools.cache
def _kernel(most_heard: int, sequential: bool, is_plain: bool) -> Kernel:
    def whole(rule: EvictionRule, caches: Lists, wiring: Wiring, queue: Queue) -> Ending:
        # XLA aborts on a kernel that does not read one of its arguments.
        read = [leaf.ravel()[0].astype(float) for leaf in jax.tree.leaves((rule, wiring, queue))]
        return Ending(*serve(rule, caches, wiring, queue, most_heard), jnp.stack(read).sum())

    def alone(rule: EvictionRule, *batch: Lists | Wiring | Queue) -> Ending:
        one = jax.jit(whole)(rule, *jax.tree.map(lambda rows: rows[0], batch))
        # XLA's CPU runtime takes microseconds to start each step of a loop, unless the whole is one kernel.
        one = set_xla_metadata(one, xla_cpu_small_call="true", inlineable="false") if is_plain else one
        return jax.tree.map(lambda values: values[None], one)

    def side_by_side(rule: EvictionRule, caches: Lists, wiring: Wiring, queue: Queue) -> Ending:
        each = functools.partial(serve, rule, most_heard=most_heard, trips=lambda own: lax.pmax(own, _SIDE_BY_SIDE))
        return Ending(*jax.vmap(each, axis_name=_SIDE_BY_SIDE)(caches, wiring, queue), None)

    split = PartitionSpec(devices.AXIS)
    mapped = jax.shard_map(
        alone if sequential else side_by_side,
        mesh=devices.mesh(),
        in_specs=(PartitionSpec(), split, split, split),
        out_specs=split,
        check_vma=False,
    )
    return jax.jit(mapped, compiler_options={"xla_disable_hlo_passes": _UNWANTED_PASSES} if sequential else None)
