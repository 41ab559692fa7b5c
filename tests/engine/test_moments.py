import numpy as np
import pytest

from gec_jax.engine.estimates import CacheSizes, Moments


def summed(samples, batch=7):
    moments = Moments()
    for first in range(0, len(samples["controls"]), batch):
        moments.add({name: values[first : first + batch] for name, values in samples.items()})
    return moments


def test_without_controls_it_is_the_mean_and_its_standard_error():
    values = 1e6 + np.random.default_rng(0).normal(size=(50, 3))
    estimate = summed({"x": values, "controls": np.zeros((50, 0))}).mean("x")
    np.testing.assert_allclose(estimate.value, values.mean(axis=0))
    np.testing.assert_allclose(estimate.se, values.std(axis=0, ddof=1) / np.sqrt(50))


def test_one_realization_has_no_standard_error():
    assert np.isnan(summed({"x": np.ones(1), "controls": np.zeros((1, 0))}).mean("x").se)


def test_controls_give_the_intercept_of_a_regression():
    rng = np.random.default_rng(1)
    controls = rng.normal(size=(40, 2))
    values = 3 + controls @ [2, -1] + 0.1 * rng.normal(size=40)
    design = np.column_stack([np.ones(40), controls])
    fit, residual = np.linalg.lstsq(design, values)[:2]
    se = np.sqrt(residual[0] / 37 * np.linalg.inv(design.T @ design)[0, 0])
    assert np.array(summed({"x": values, "controls": controls}).mean("x")) == pytest.approx([fit[0], se], rel=1e-6)


def test_cache_figures_pool_the_nodes_and_their_errors_match_the_scatter():
    rng = np.random.default_rng(2)

    def study():
        sizes, counted = rng.binomial(10, rng.uniform(0.3, 0.5, (40, 1)), (40, 60)), rng.random((40, 60)) < 0.5
        cache = CacheSizes(10)
        cache.add(sizes, counted, np.zeros((40, 0)))
        return sizes[counted], cache.summarise()

    pooled, cache = study()
    assert (cache.mean, cache.sd, cache.max) == pytest.approx((pooled.mean(), pooled.std(), pooled.max()))
    assert cache.quantile(0.95) == np.quantile(pooled, 0.95, method="inverted_cdf")
    np.testing.assert_allclose(cache.overflow, np.mean(pooled[:, None] > np.arange(11), axis=0), atol=1e-12)
    repeats = np.array([(c.mean, c.sd, c.mean_se, c.sd_se) for _, c in (study() for _ in range(400))])
    np.testing.assert_allclose(repeats[:, :2].std(axis=0), repeats[:, 2:].mean(axis=0), rtol=4 / np.sqrt(800))


def test_caches_that_all_hold_the_same_have_exactly_that_mean():
    rng = np.random.default_rng(3)
    for held in range(1, 40):
        nodes, cache = rng.poisson(160, (64, 1)), CacheSizes(40)
        cache.add(np.full((64, 1), held), nodes, np.column_stack([nodes / 160 - 1, rng.normal(size=64)]))
        assert (cache.summarise().mean, cache.mean_se, cache.sd) == (held, 0, 0)
