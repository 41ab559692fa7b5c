"""Options for XLA's CPU compiler. They are passed to each `jit`, so no global setting changes."""

import functools
from typing import Any

import jax

# XLA stops at 256-bit vectors unless asked; processors without wider ones ignore this.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Each device has a core. Splitting its small loops over threads as well costs more in waking them than it gains.
_ONE_THREAD = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)


def compiler_options(*, quick: bool = False) -> dict[str, Any] | None:
    """With `quick`, compiling takes half the time. The result can take up to three times as long to run."""
    if jax.default_backend() != "cpu":
        return None
    return dict(filter(_is_known, [_WIDE_VECTORS, _ONE_THREAD, *[_OLDER_EMITTERS] * quick]))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA refuses an option that it has retired."""
    try:
        jax.jit(lambda value: value, compiler_options=dict([option])).lower(0.0).compile()
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True
