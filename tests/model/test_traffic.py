import logging
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import gec_jax
from gec_jax.core.errors import InputError
from gec_jax.core.network import Users
from gec_jax.model.traffic import (
    MAX_PIXELS,
    TrafficField,
    TrafficMap,
    fit_grid,
    local_popularity,
    taste_of_users,
    trait_of_ranks,
)

TILTS = ["exponential", "two-level", "zipf"]
KEYS = np.random.default_rng(0).integers(2**32, size=(200, 2), dtype=np.uint32)


@partial(jax.jit, static_argnums=0)
def tilted(tilt, popularity, traffic, weight):
    trait = trait_of_ranks(tilt, np.arange(1.0, len(popularity) + 1), len(popularity))
    local = local_popularity(popularity, jnp.asarray(trait), taste_of_users(tilt, traffic, weight), jnp)
    return jnp.broadcast_to(local, (len(traffic), len(popularity)))


@partial(jax.jit, static_argnums=1)
def _maps(field, pixels):
    return jax.vmap(lambda key: field.sample(key, pixels))(KEYS)


def maps(field, pixels):
    return np.asarray(_maps(field, pixels), dtype=float)


def assert_mean(samples, expected):
    assert abs(np.mean(samples) - expected) < 4 * stats.sem(samples)


@pytest.mark.parametrize(
    ("field", "pixels"),
    [
        (TrafficField.urban(), 48),
        (TrafficField.urban(0.003), 48),
        (TrafficField.rural(), 48),
        (TrafficField.rural(0.2), 45),
    ],
)
def test_mean_variance_and_variogram_match_the_parameters(field, pixels):
    log_density = maps(field, pixels)
    assert_mean(log_density.mean(axis=(1, 2)), field.log_mean)
    assert_mean(np.mean((log_density - field.log_mean) ** 2, axis=(1, 2)), field.log_sd**2)
    for lag in [(1, 0), (0, 1), (1, 1), (0, 3), (3, -4), (20, 0)]:
        variogram = np.mean((log_density - np.roll(log_density, lag, (1, 2))) ** 2, axis=(1, 2)) / 2
        correlation = np.exp(-np.hypot(*lag) * field.pixel / (field.correlation_range / 3))
        assert_mean(variogram, field.log_sd**2 * (1 - correlation))


def test_relative_traffic_reads_the_repeating_map_and_has_mean_one():
    field = TrafficField.rural()
    users = np.vstack([[[0.1, 0.7], [24.1, -23.3], [3.2, 23.9]], np.random.default_rng(0).random((500, 2)) * 24])
    even = Users(users, np.ones(len(users)), None, None)
    traffic = np.exp(jax.jit(jax.vmap(lambda key: TrafficMap(field, 48, "zipf")(key, even).taste))(KEYS))
    density = np.exp(maps(field, 48)[:, [0, 0, 6], [1, 1, 47]])
    mean = stats.lognorm(field.log_sd, scale=np.exp(field.log_mean)).mean()
    np.testing.assert_allclose(traffic[:, :3], density / mean, rtol=1e-4)
    assert_mean(traffic.mean(axis=1), 1)


def test_a_narrow_torus_keeps_the_variance_and_reports_its_correlation_error(caplog):
    field, pixels = fit_grid(TrafficField.rural(0.025), 1.2, torus=True)
    lag = np.minimum(np.arange(pixels), pixels - np.arange(pixels)) * 0.025
    wanted = np.exp(-3 * np.hypot(*np.meshgrid(lag, lag)) / field.correlation_range)
    drawn = np.fft.ifft2(np.fft.fft2(wanted).real.clip(0)).real
    assert f"correlations are off by up to {np.abs(drawn / drawn[0, 0] - wanted).max():.2g}." in caplog.text
    assert_mean(np.mean((maps(field, pixels) - field.log_mean) ** 2, axis=(1, 2)), field.log_sd**2)


@pytest.mark.parametrize(("side", "pixels", "copies"), [(100, 200, 1), (10.2, 20, 1), (0.1, 1, 1), (1000, 286, 7)])
def test_the_grid_closes_on_a_torus(side, pixels, copies):
    field, fitted = fit_grid(TrafficField.urban(), side, torus=True)
    assert fitted == pixels
    assert field.pixel * pixels * copies == pytest.approx(side)


def test_an_open_region_gets_a_margin_and_a_continent_a_repeating_map(caplog):
    caplog.set_level(logging.INFO, "gec_jax")
    field, pixels = fit_grid(TrafficField.rural(), 2.0, torus=False)
    assert field.pixel == 0.5 and pixels * 0.5 >= 2 + 3 * field.correlation_range
    assert not caplog.text
    field, pixels = fit_grid(TrafficField.rural(), 12_000.0, torus=False)
    assert field.pixel == 0.5 and 256 <= pixels <= 512
    assert "repeats every" in caplog.text


@pytest.mark.parametrize("pixel", [0.0, -1.0, float("nan"), float("inf"), 99 / MAX_PIXELS])
def test_an_unusable_pixel_is_refused(pixel):
    with pytest.raises(InputError, match="--pixel"):
        gec_jax.simulate("hec", radius=1, traffic="urban", pixel=pixel, side=100)


@pytest.mark.parametrize("tilt", TILTS)
def test_tilts_match_numpy(tilt):
    popularity = np.array([0.3, 0.2, 0.0, 0.15, 0.1, 0.04, 0.01])
    traffic, weight = np.array([0.2, 1.0, 3.0, 1.7, 9.0]), np.array([0.4, 0.1, 0.2, 0.3, 0.0])
    rank = np.arange(1, 8)
    factor = {
        "none": np.ones((5, 7)),
        "exponential": traffic[:, None] ** rank,
        "zipf": rank ** np.log(traffic[:, None]),
        "two-level": np.tile(np.where(rank <= 3, (0.6 + 0.51) / (0.08 + 0.1), 1), (5, 1)),
    }[tilt]
    expected = 0.8 * popularity * factor / (factor @ popularity)[:, None]
    np.testing.assert_allclose(tilted(tilt, popularity, traffic, weight), expected, rtol=2e-5)


@pytest.mark.parametrize("tilt", TILTS)
def test_even_traffic_tilts_nothing(tilt):
    popularity = np.array([0.5, 0.3, 0.15, 0.05])
    np.testing.assert_allclose(tilted(tilt, popularity, np.ones(1), np.ones(1))[0], popularity, rtol=1e-6)


def test_the_two_level_weight_follows_from_the_spread_of_traffic():
    field = TrafficField.urban()
    traffic = np.exp(maps(field, 48) - field.log_mean - field.log_sd**2 / 2).reshape(20, -1)
    rows = [tilted("two-level", np.array([0.5, 0.5]), part, np.ones_like(part))[0] for part in traffic]
    half = field.log_sd / 2
    assert_mean([first / second for first, second in np.array(rows)], stats.norm.cdf(half) / stats.norm.sf(half))


def test_the_exponential_tilt_stays_exact_for_a_large_catalogue():
    local = tilted("exponential", np.full(200_000, 5e-6), np.array([2.0, 0.5]), np.ones(2))
    np.testing.assert_allclose([local[0, :-4:-1], local[1, :3]], [[0.5, 0.25, 0.125]] * 2, rtol=1e-4)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from(TILTS),
    st.lists(st.just(0.0) | st.floats(1e-9, 1 / 7), min_size=7, max_size=7),
    st.lists(st.just(0.0) | st.floats(1e-12, 1e12), min_size=5, max_size=5),
    st.lists(st.sampled_from([0.0, 0.5, 1.0]), min_size=5, max_size=5),
)
def test_rows_keep_the_total_and_the_zeros(tilt, popularity, traffic, weight):
    assume(any(popularity))
    popularity = np.array(popularity)
    local = np.asarray(tilted(tilt, popularity, np.array(traffic), np.array(weight)))
    np.testing.assert_allclose(local.sum(axis=1), popularity.sum(), rtol=1e-5)
    assert np.all(local >= 0) and np.all(local[:, popularity == 0] == 0)


def test_an_unknown_tilt_is_refused():
    with pytest.raises(InputError, match=r"--tilt.*two-level"):
        gec_jax.simulate("hec", radius=1, traffic="urban", tilt="twolevel")
