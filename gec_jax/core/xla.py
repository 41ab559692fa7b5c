"""What the device is like, and all that must be written with its compiler in mind.

Only this file asks JAX for its back end. Options are passed to each `jit`, so no global setting changes. If a later
XLA drops one, programs get slower and stay right; tests/engine/test_compiling.py sees that each still has its effect.
"""

import enum
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int, PyTree, Shaped

Output = TypeVar("Output")
Function = TypeVar("Function", bound=Callable)
Rows = TypeVar("Rows")
# XLA stops at 256-bit vectors unless asked; processors without wider ones ignore this.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Each device has a core. Splitting its small loops over threads as well costs more in waking them than it gains.
_ONE_THREAD = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
_ONE_MODULE = ("xla_cpu_parallel_codegen_split_count", 1)
# These passes would cut a single kernel into calls, and its short sums into trees. XLA ignores a name it has retired.
_SPLITTING_PASSES = "cpu-parallel-task-assigner,tree_reduction_rewriter,small-while-loop-hoisting"
# The operations that XLA cannot put inside a kernel.
_LIBRARY_CALLS = ("sort", "scatter", "custom_call", "fft", "top_k", "dot_general", "convolution")


class Device(NamedTuple):
    """A CPU works through small pieces that stay in its cache. An accelerator wants few, large kernels."""

    # Whether realizations go one after another, not side by side. Such a device also takes XLA's CPU options, and
    # loops where the other sorts or does needless work at once.
    sequential: bool
    # The realizations in a batch of a short run and of a long one, and the most bytes that they may take. None stands
    # for a quarter of the device's memory.
    narrow: int
    wide: int
    chunk_bytes: int | None
    # Rows in a tile of a loop over links; None leaves that to each loop.
    tile_rows: int | None
    # Links × columns in a chunk of a sum, and the links of each row that one pass of a loop takes.
    link_chunk: int
    pass_slots: int
    # Rows of up to this many slots are visited whole, since asking how full they are means waiting for the host.
    fixed_slots: int
    # Nodes that are offered a turn at once.
    turn_window: int


CPU = Device(True, 4, 16, 256 << 20, None, 1 << 16, 4, 0, 32)
ACCELERATOR = Device(False, 32, 1024, None, 8192, 1 << 23, 8, 128, 512)
_replacements: list[Device] = []


def device() -> Device:
    return _replacements[-1] if _replacements else _present()


@contextmanager
def acting_as(other: Device) -> Iterator[None]:
    """Take another device's paths on this one. Programs that were traced for either are dropped."""
    _replacements.append(other)
    jax.clear_caches()
    try:
        yield
    finally:
        _replacements.pop()
        jax.clear_caches()


@functools.cache
def _present() -> Device:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def device_name() -> str:
    """Such as "cpu" or "NVIDIA H100 80GB HBM3"."""
    return "cpu" if _present() is CPU else jax.devices()[0].device_kind


def unfused(function: Callable[..., Output], *arguments: PyTree) -> Output:
    """Return `function(*arguments)`, which a CPU computes once and stores.

    XLA copies arithmetic into every kernel that reads it, and long kernels are slow to compile and to run. Its CPU
    compiler drops `lax.optimization_barrier` before it fuses, but respects a call that may not be inlined. Whatever
    may be differentiated must be among the `arguments`.
    """
    return _as_call(function, *arguments) if device().sequential else function(*arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_call(function: Callable[..., Output], *arguments: PyTree) -> Output:
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


@_as_call.defjvp
def _(function: Callable[..., Output], primals: tuple, tangents: tuple) -> tuple[Output, Output]:
    # JAX 0.7 cannot differentiate `set_xla_metadata`.
    return _as_call(function, *primals), jax.jvp(function, primals, tangents)[1]


def map_realizations(function: Callable[[Rows], Output], batch: Rows) -> Output:
    """Apply `function` along the leading axis: vmapped on an accelerator, one at a time on a CPU for its cache."""
    return lax.map(function, batch) if device().sequential else jax.vmap(function)(batch)


def map_tiles(function: Callable[[Rows], Output], rows: Rows, tile_rows: int) -> Output:
    """Apply `function` to the leading axis of the pytree `rows` a tile at a time, padded with zeros.

    `tile_rows` suits a CPU's cache. An accelerator wants few, large kernels, and gets larger tiles.
    """
    total = jax.tree.leaves(rows)[0].shape[0]
    tiles = -(-total // (device().tile_rows or tile_rows))
    if tiles == 1:
        return function(rows)

    def split(array: Array) -> Array:
        padding = [(0, -total % tiles)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(tiles, -1, *array.shape[1:])

    results = lax.map(function, jax.tree.map(split, rows))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:total], results)


def in_step(trips: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """A loop's count or condition, raised to the greatest under `vmap`. Further trips must change nothing.

    A loop whose realizations may stop at different times copies its whole state at each trip, to keep theirs.
    """
    return trips if device().sequential else _greatest(trips)


@jax.custom_batching.custom_vmap
def _greatest(value: Array) -> Array:
    return value


@_greatest.def_vmap
def _greatest_of_batch(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _greatest(value.max(axis=0) if is_batched[0] else value), False


def stable_order(keys: Int[Array, " rows"], bits: int = 31) -> Int[Array, " rows"]:
    """`argsort` of keys from 0 to below 2^`bits`.

    Bare numbers sort many times faster than pairs, so this sorts by digits, each with its row in its low bits.
    """
    row = jnp.arange(len(keys), dtype=jnp.int32)
    row_bits = len(keys).bit_length()
    if row_bits > 24:
        return jnp.argsort(keys, stable=True).astype(jnp.int32)
    order, digit_bits = row, 31 - row_bits
    for shift in range(0, bits, digit_bits):
        digit = (jnp.take(keys, order, mode="clip") >> shift) & ((1 << digit_bits) - 1)
        ranked = lax.sort((digit.astype(jnp.int32) << row_bits) | row, is_stable=False) & ((1 << row_bits) - 1)
        order = jnp.take(order, ranked, mode="clip")
    return order


def one_at_a_time(function: Function) -> Function:
    """A `function` that needs much memory, which a CPU then runs in turn even under `vmap`."""
    return jax.custom_batching.sequential_vmap(function) if device().sequential else function


def rows_at(array: Array, index: Array) -> Array:
    """`array[index]` without the wrap-around of negative indices, which costs time in inner loops."""
    return jnp.take(array, index, axis=0, mode="clip")


class OptimizationLevel(enum.Enum):
    """How hard the compiler tries. `SOME` takes 40% of the time, and `LEAST` 15%; their code can be far slower."""

    LEAST = 0
    SOME = 1
    FULL = 2


def compiler_options(level: OptimizationLevel = OptimizationLevel.FULL) -> dict[str, str | int] | None:
    if not device().sequential:
        return None
    quicker = (
        []
        if level is OptimizationLevel.FULL
        else [_OLDER_EMITTERS, _ONE_MODULE, ("xla_backend_optimization_level", level.value)]
    )
    return dict(filter(_is_known, [_WIDE_VECTORS, _ONE_THREAD, *quicker]))


def one_kernel_options(*, in_place: bool = False) -> dict[str, str | int]:
    """The options of a program that calls `as_one_kernel`, which runs on the CPU whatever the default device is.

    One that mixes reads and writes of an array stays `in_place` only if XLA leaves each read unfused. Fused into a step
    that follows a write, it would need a copy of the whole array. From JAX 0.11, so does a write that is wrapped.
    """
    passes = "xla_disable_hlo_passes", _SPLITTING_PASSES + ",fusion,fusion-wrapper" * in_place
    return dict(filter(_is_known, [_WIDE_VECTORS, passes]))


def fits_one_kernel(lowered: jax.stages.Lowered) -> bool:
    """Whether a program has only operations that `as_one_kernel` can take."""
    text = lowered.as_text()
    return not any(f"hlo.{name}" in text for name in _LIBRARY_CALLS)


def as_one_kernel(function: Callable[..., Output], state: PyTree, *arguments: PyTree) -> tuple[Output, jax.Array]:
    """Call a function with loops as a single CPU kernel. XLA otherwise takes microseconds to start each step of a loop.

    XLA aborts on a kernel that does not read one of its arguments. So the second result is a number that depends on
    all the `arguments`, and the program must return it. The function itself must carry the `state` through its loop.
    """

    def reading_all(state: PyTree, *arguments: PyTree) -> tuple[Output, jax.Array]:
        firsts = [leaf[(0,) * leaf.ndim].astype(float) for leaf in jax.tree.leaves(arguments)]
        return function(state, *arguments), jnp.stack(firsts).sum()

    return set_xla_metadata(jax.jit(reading_all)(state, *arguments), xla_cpu_small_call="true", inlineable="false")


@functools.cache
def _is_known(option: tuple[str, str | int]) -> bool:
    """XLA refuses an option that it has retired."""
    try:
        jax.jit(lambda value: value, compiler_options=dict([option])).lower(0.0).compile()
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True
