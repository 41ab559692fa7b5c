"""Keeping XLA's CPU compiler from fusing a step into the steps that read its result."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

from gec_jax.space.device import device

Output = TypeVar("Output")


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
