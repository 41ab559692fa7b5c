"""The number of copies as a control variate."""

import numpy as np
import pytest
from scipy import special, stats

import gec_jax
from gec_jax.engine import simulator
from gec_jax.theory import gec_intensity

DENSE = {"side": 40, "range": 6, "items": 8, "zipf": 1.0, "realizations": 32}


@pytest.mark.full_size
@pytest.mark.parametrize(
    "policy",
    [
        {"policy": "hec", "radius": 6},
        pytest.param({"policy": "gec", "mark_mean": 2.5, "mark_scale": 0.3}, marks=pytest.mark.full_size),
    ],
    ids=["hec", "gec"],
)
def test_it_lowers_the_error_and_the_error_is_the_scatter_between_seeds(policy, monkeypatch):
    runs = [gec_jax.simulate(**policy, **DENSE, seed=seed) for seed in range(24)]
    hits, error = np.array([run.hit for run in runs]), np.sqrt(np.mean([run.hit_se**2 for run in runs]))
    assert 1e-3 < stats.chi2.cdf(np.sum((hits - hits.mean()) ** 2) / error**2, len(runs) - 1) < 1 - 1e-3
    monkeypatch.setattr(simulator, "known_retention", lambda *_: None)
    plain = gec_jax.simulate(**policy, **DENSE | {"realizations": 768}, seed=99)
    assert hits.mean() == pytest.approx(plain.hit, abs=4 * np.hypot(plain.hit_se, error / np.sqrt(len(runs))))
    assert error / np.sqrt(len(runs)) < 0.75 * plain.hit_se


def test_the_quadrature_is_as_good_as_the_control_needs():
    mean, ratio, density = (each.ravel() for each in np.meshgrid([0.02, 1.2, 15], [0.01, 1, 10], [0.1, 4]))
    step = np.linspace(-3.1, 3.1, 1001)
    level = special.expit(np.pi * np.sinh(step))
    weight = level * (1 - level) * np.cosh(step)
    conflict = mean * (1 + ratio * special.gammainccinv(1 / ratio, level[:, None]))
    rivals = density * np.pi * (conflict**2 + mean**2 * ratio + 0.2 * (conflict + 0.1))
    expected = density * np.average(-np.expm1(-rivals) / rivals, axis=0, weights=weight)
    np.testing.assert_allclose(gec_intensity(density, mean, mean * ratio), expected, rtol=1e-5)
