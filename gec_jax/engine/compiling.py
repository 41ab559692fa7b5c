"""What relies on the internals of XLA's CPU compiler, apart from `core/xla.py`.

Options are passed to each `jit`, so no global setting changes. If a later XLA drops one, programs get slower and
stay right; tests/engine/test_compiling.py reads the compiler's output to see that each still has its effect.
"""

import enum
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

from gec_jax.core.xla import device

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

Output = TypeVar("Output")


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
    that follows a write, it would need a copy of the whole array.
    """
    passes = "xla_disable_hlo_passes", _SPLITTING_PASSES + ",fusion" * in_place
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
