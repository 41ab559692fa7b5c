"""Options for XLA's CPU compiler. They are passed to each `jit`, so no global setting changes."""

import enum
import functools

import jax

from gec_jax.space.device import device

# XLA stops at 256-bit vectors unless asked; processors without wider ones ignore this.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Each device has a core. Splitting its small loops over threads as well costs more in waking them than it gains.
_ONE_THREAD = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
_ONE_MODULE = ("xla_cpu_parallel_codegen_split_count", 1)


class OptimizationLevel(enum.Enum):
    """How hard the compiler tries. `SOME` takes 40% of the time, and `LEAST` 15%; their code can be far slower."""

    LEAST = 0
    SOME = 1
    FULL = 2


def compiler_options(care: OptimizationLevel = OptimizationLevel.FULL) -> dict[str, str | int] | None:
    if not device().sequential:
        return None
    quicker = (
        []
        if care is OptimizationLevel.FULL
        else [_OLDER_EMITTERS, _ONE_MODULE, ("xla_backend_optimization_level", care.value)]
    )
    return dict(filter(_is_known, [_WIDE_VECTORS, _ONE_THREAD, *quicker]))


@functools.cache
def _is_known(option: tuple[str, str | int]) -> bool:
    """XLA refuses an option that it has retired."""
    try:
        jax.jit(lambda value: value, compiler_options=dict([option])).lower(0.0).compile()
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True
