"""Each option for XLA's CPU compiler is still accepted, and shows in what the compiler puts out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gec_jax.core.marks import Gamma
from gec_jax.core.xla import (
    OptimizationLevel,
    as_one_kernel,
    compiler_options,
    fits_one_kernel,
    one_kernel_options,
    unfused,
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


def test_marks_are_drawn_once_however_many_kernels_read_them():
    def marks(mean):
        return Gamma().sample(jax.random.key(0), mean, jnp.ones(16), 64)

    def read_thrice(mean):
        drawn = marks(mean)
        return drawn + 1, drawn * 2, drawn.max(axis=0)

    once, thrice = (compiled(each, compiler_options(), np.ones(16, np.float32)) for each in (marks, read_thrice))
    assert " call(" in once and thrice.count(" xor(") == once.count(" xor(")


def test_an_unfused_step_can_be_differentiated_twice_and_mapped():
    def fourth_power(x):
        return unfused(lambda x: x * x * x, x) * x

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(fourth_power)))(np.array([1.0, 2.0])), [12, 48])
