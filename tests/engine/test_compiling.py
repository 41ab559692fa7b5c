"""Each option for XLA's CPU compiler is still accepted, and shows in what the compiler puts out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gec_jax.engine.compiling import (
    OptimizationLevel,
    as_one_kernel,
    compiler_options,
    fits_one_kernel,
    one_kernel_options,
)

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="The options are for the CPU compiler.")


def compiled(function, options, *arguments):
    return jax.jit(function, compiler_options=options).lower(*arguments).compile().as_text()


def test_the_compiler_knows_the_options_that_speed_rests_on():
    assert (
        set(compiler_options())
        == set(one_kernel_options())
        == {"xla_cpu_prefer_vector_width", "xla_disable_hlo_passes"}
    )
    assert compiler_options(OptimizationLevel.LEAST)["xla_backend_optimization_level"] == 0


def test_a_loop_is_not_split_over_threads():
    values = np.zeros((2048, 2048), np.float32)
    if "outer_dimension_partitions" not in compiled(jnp.exp, None, values):
        pytest.skip("With one core, XLA splits no loop anyway.")
    assert "outer_dimension_partitions" not in compiled(jnp.exp, compiler_options(), values)


def test_a_loop_becomes_one_kernel():
    def loop(table, steps):
        return lax.fori_loop(0, steps, lambda step, table: jnp.roll(table, 1) + step, table)

    arguments = np.zeros(4096, np.int32), np.int32(5)
    plain = compiled(loop, one_kernel_options(), *arguments).partition("ENTRY")[2]
    whole = compiled(lambda *each: as_one_kernel(loop, *each), one_kernel_options(), *arguments).partition("ENTRY")[2]
    assert " while(" in plain and " while(" not in whole and 'xla_cpu_small_call="true"' in whole


def test_operations_that_a_kernel_cannot_hold_are_seen():
    assert [fits_one_kernel(jax.jit(each).lower(np.ones(4))) for each in (jnp.sum, jnp.sort)] == [True, False]
