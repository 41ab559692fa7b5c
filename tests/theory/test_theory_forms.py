"""Special cases, and the cases in which a printed result fails."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from gec_jax import theory
from gec_jax.theory import lens_area

pytestmark = pytest.mark.tiny

DENSITY = 0.1
lens, matern2 = jax.jit(lens_area), jax.jit(theory.matern2_second_order)
gec_intensity, matern2_intensity = jax.jit(theory.gec_intensity), jax.jit(theory.matern2_intensity)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(*[st.integers(0, 12)] * 3)
def test_the_lens_is_the_integral_of_its_chords(a, b, d):
    x = np.linspace(-12, 12, 48_001)
    chord = 2 * np.sqrt(np.maximum(0, np.minimum(a**2 - x**2, b**2 - (x - d) ** 2)))
    assert lens(float(a), float(b), float(d)) == pytest.approx(integrate.trapezoid(chord, x), abs=2e-3)


def test_deletion_is_certain_until_the_marks_part():
    f = jax.jit(theory.deletion_probability)(np.array([0, 3, 3.5]), 1.0, 2.0, np.array([[2], [np.inf]]))
    np.testing.assert_allclose(f, [[1, 1, np.exp(-1)], [1, 1, 0]], rtol=1e-6)


def test_fixed_marks_and_a_hard_kernel_are_matern2():
    radius = np.array([0.0, 0.5, 3.0, 8.0])

    @jax.jit
    def both(radius):
        hard = {"mark_scale": 0.0, "decay": jnp.inf}
        return [
            (theory.gec_intensity(DENSITY, radius / 2, **hard), theory.matern2_intensity(DENSITY, radius)),
            (
                theory.approximate_gec_eta(0.1, radius / 2, 2.0, **hard),
                theory.approximate_matern2_eta(0.1, radius, 2.0),
            ),
            (
                theory.gec_cache_variance(DENSITY, radius / 2, **hard, copies=25).between_items,
                theory.matern2_cache_variance(DENSITY, radius.repeat(25)).between_items,
            ),
        ]

    for (gec, matern), tolerance in zip(both(radius), (1e-5, 1e-4, 1e-2), strict=True):
        np.testing.assert_allclose(gec, matern, rtol=tolerance)


def test_eta_at_the_user_is_the_retention():
    mean = np.array([0.05, 0.7, 2.1, 8.0])
    eta = jax.jit(theory.approximate_gec_eta)(DENSITY, mean, 0.0)
    np.testing.assert_allclose(eta, gec_intensity(DENSITY, mean) / DENSITY, rtol=1e-3)


@pytest.mark.parametrize("radius", [0.01, 0.5, 0.6, 3.0, 20.0])
def test_the_matern2_product_density_is_its_integral_over_both_weights(radius):
    disc, shared = DENSITY * np.pi * radius**2, DENSITY * float(lens(radius, radius, 1.2 * radius))
    both = integrate.dblquad(lambda v, u: 2 * np.exp(-u * disc - v * (disc - shared)), 0, 1, 0, lambda u: u)[0]
    assert matern2(DENSITY, radius, 1.2 * radius).product_density == pytest.approx(DENSITY**2 * both, rel=2e-5)


def test_overflow_bounds_have_their_closed_forms():
    chance = np.full(40, 0.25)
    chernoff, bernstein = jax.jit(theory.chernoff_overflow_bound), jax.jit(theory.bernstein_overflow_bound)
    assert chernoff(chance, 15) == pytest.approx(np.exp(6 - 16 * np.log(1.6)), rel=1e-5)
    assert bernstein(chance, 15) == pytest.approx(np.exp(-36 / (2 * (7.5 + 2))), rel=1e-5)
    assert (chernoff(chance, 5), bernstein(chance, 5), chernoff(0 * chance, 0)) == (1, 1, 0)
    assert jax.jit(theory.cantelli_overflow_bound)(10, 7.5, 15) == pytest.approx(7.5 / 43.5)


def test_random_marks_may_retain_more_or_fewer_than_fixed_ones():
    mean = np.array([0.7, 2.1])
    random, fixed = gec_intensity(DENSITY, mean, 1.0, np.inf), matern2_intensity(DENSITY, 2 * mean)
    assert random[0] < fixed[0] and random[1] > fixed[1]


def test_matern2_is_not_negatively_associated():
    assert matern2(DENSITY, 3.0, 3.01).pair_correlation > 1.2
    # Three nodes in a row, of which only neighbours conflict.
    outer = [(left < middle, right < middle) for left, middle, right in itertools.permutations(range(3))]
    assert np.cov(np.array(outer, float).T, bias=True)[0, 1] == pytest.approx(1 / 12)


def test_exclusion_can_raise_the_variance_of_the_gain():
    # A hard core of twice the range leaves at most one copy in range, so the bounds are the hit rate.
    hard = float(jax.jit(theory.matern2_hit_rate_bounds)(np.ones(1), DENSITY, 6.0, 3.0).low)
    independent = float(jax.jit(theory.poisson_contact)(matern2_intensity(DENSITY, 6.0), 3.0))
    assert hard > independent and hard * (1 - hard) > independent * (1 - independent)


def test_the_printed_bounds_on_counts_and_overflow_fail():
    printed = matern2_intensity(DENSITY, 3.0) * np.pi * 10**2 * np.exp(-DENSITY * np.pi * 3**2)
    assert matern2(DENSITY, 3.0, 10.0).count_variance > 5 * printed
    # Without the ½, Bernstein's bound fails even for independent coins.
    without_half = jax.jit(theory.bernstein_overflow_bound)(np.full(100, 0.5), 64) ** 2
    assert stats.binom.sf(64, 100, 0.5) > without_half
