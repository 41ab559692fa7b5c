import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from gec_jax.core.marks import MARKS, Gamma, mark_family, uniform_pair

DRAWS = 400_000
SHAPES = np.array([0.01, 0.03, 0.1, 0.5, 1, 2.1, 10, 100, 1e4])
TAILS = np.array([1e-2, 1e-3, 1e-4])
# Smaller marks than this underflow in float32, and exclude nobody either way.
FLOOR = 1e-30


@jax.jit
def _draw(family, mean, scale):
    return family.sample(jax.random.key(3), mean, scale, DRAWS)


def draw(family, mean, scale):
    return np.asarray(_draw(family, *np.broadcast_arrays(np.array(mean, float), scale)), float).T


def follows(sample, law):
    """Kolmogorov-Smirnov above the floor, and counts in the tail, where that test is blind."""
    ordered = np.sort(sample)
    gap = np.abs(law.cdf(ordered) - np.arange(len(sample)) / len(sample))[ordered > FLOOR].max()
    in_tail = np.sum(sample[:, None] > law.isf(TAILS), axis=0)
    expected = TAILS * len(sample)
    return stats.kstwo.sf(gap, len(sample)) > 1e-4 and np.all(np.abs(in_tail - expected) < 4.5 * np.sqrt(expected))


class WilsonHilferty(Gamma):
    def from_noise(self, normal, uniform, mean, scale):
        ninth = scale / mean / 9
        return mean * jnp.maximum(1 - ninth + normal * jnp.sqrt(ninth), 0) ** 3


class ShortTailed(Gamma):
    def from_noise(self, normal, uniform, mean, scale):
        return super().from_noise(jnp.minimum(normal, 3.0), uniform, mean, scale)


def gamma_verdicts(family):
    samples = draw(family, 0.5 * SHAPES, 0.5)
    return [follows(sample, stats.gamma(shape, scale=0.5)) for sample, shape in zip(samples, SHAPES, strict=True)]


def test_gamma_marks_follow_the_gamma_law_at_every_shape():
    assert all(gamma_verdicts(Gamma()))


@pytest.mark.parametrize("wrong", [WilsonHilferty, ShortTailed])
def test_a_wrong_sampler_fails(wrong):
    assert not all(gamma_verdicts(wrong()))


def test_gamma_quantiles_hold_beyond_what_a_sample_can_show():
    score, shape = np.linspace(-5, 6.4, 40)[:, None], SHAPES[None, :]
    marks = jax.jit(Gamma().from_noise)(score, np.ones_like(score), shape, np.ones_like(shape))
    np.testing.assert_allclose(marks, stats.gamma.isf(stats.norm.sf(score), shape + 1), rtol=2e-5)


def law_of(name, mean, scale):
    if name == "lognormal":
        return stats.lognorm(np.sqrt(np.log1p(scale / mean)), scale=mean / np.sqrt(1 + scale / mean))
    if name == "uniform":
        half = min(mean, np.sqrt(3 * mean * scale))
        return stats.uniform(mean - half, 2 * half)
    shape = optimize.brentq(
        lambda k: stats.weibull_min.var(k) / stats.weibull_min.mean(k) ** 2 - scale / mean, 0.1, 500
    )
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


@pytest.mark.parametrize("name", ["lognormal", "weibull", "uniform"])
def test_other_families_follow_their_laws(name):
    family, means = mark_family(name), np.array([0.02, 0.7, 2.1, 40, 400])
    for sample, mean in zip(draw(family, means, 0.5), means, strict=True):
        law = law_of(name, mean, 0.5)
        assert follows(sample, law)
        np.testing.assert_allclose(family.exceeded_with(TAILS, mean, 0.5), law.isf(TAILS), rtol=1e-6)
        assert float(family.variance(mean, 0.5)) == pytest.approx(law.var(), rel=1e-5)


@pytest.mark.parametrize("name", MARKS)
def test_quadrature_gives_the_moments_and_edges_stay_finite(name):
    family = mark_family(name)

    def moments(mean, scale):
        marks, weights = family.quadrature(mean, scale)
        return jnp.sum(weights * marks), jnp.sum(weights * (marks - mean) ** 2)

    measure = jax.jit(jax.value_and_grad(moments, (0, 1), has_aux=True))
    (mean, variance), (by_mean, by_scale) = measure(2.1, 0.5)
    wanted = float(family.variance(2.1, 0.5))
    assert np.array([mean, variance, by_mean, by_scale]) == pytest.approx([2.1, wanted, 1, 0], abs=2e-4)
    assert np.array(measure(2.1, 0.0)[0]) == pytest.approx((2.1, 0), abs=1e-5)
    assert np.array(measure(0.0, 1.0)[0]) == pytest.approx((0, 0), abs=1e-5)
    for edge in [(0.0, 0.0), (0.0, 1.0), (1e-3, 1.0), (1.0, 0.0), (1.0, 1e-9)]:
        assert np.all(np.isfinite(jax.tree.leaves(measure(*edge))))


def test_paired_uniforms_are_uniform_independent_and_unmoved_by_more_rows():
    pair = jax.jit(uniform_pair, static_argnums=1)
    first, second = np.asarray(pair(jax.random.key(0), (2000, 50)), float).reshape(2, -1)
    assert min(stats.kstest(values, "uniform").pvalue for values in (first, second)) > 1e-3
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(len(first))
    assert np.array_equal(pair(jax.random.key(0), (7, 50))[0].ravel(), first[:350])
