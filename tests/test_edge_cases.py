"""Rounding, rare events, and settings of JAX, Optax and the machine that are not the usual ones."""

import errno
import logging
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from scipy import special, stats

import gec_jax
from gec_jax import InputError
from gec_jax.core import marks
from gec_jax.engine import hosts, steps
from gec_jax.model.nodes import PROCESSES, poisson_count

pytestmark = pytest.mark.tiny

GRID = 0.3 * np.stack(np.meshgrid(np.arange(20), np.arange(20)), axis=-1).reshape(-1, 2)
LATTICE = {"nodes": "lattice", "jitter": 0, "density": 1 / 0.3**2, "side": 6}


def test_a_drawn_lattice_has_its_pairs_at_exactly_its_spacing():
    result = gec_jax.stats(**LATTICE, r=[0.299, 0.3], realizations=4)
    assert result.g.tolist() == [0, 1]
    assert result.k == pytest.approx([0, 0.36], rel=3e-3)


@pytest.mark.parametrize(
    "nodes", [LATTICE, pytest.param({"sites": GRID}, marks=pytest.mark.full_size)], ids=["lattice", "sites"]
)
def test_neighbours_at_exactly_the_radius_exclude_each_other(nodes):
    run = {**nodes, "radius": 0.3, "range": 0.3, "realizations": 16}
    assert gec_jax.simulate("matern1", **run).cache_max == 0
    hec = gec_jax.simulate("hec", **run)
    # One of a node and its four neighbours, of which those on the rim of the sites have only three or two.
    expected = 20 if nodes is LATTICE else 100 * (18**2 / 5 + 72 / 4 + 4 / 3) / 400
    assert hec.cache_mean == pytest.approx(expected, abs=4 * hec.cache_mean_se)


def test_the_cipher_is_that_of_jax():
    secret, *counters = (jax.random.bits(jax.random.key(n), (size,), jnp.uint32) for n, size in enumerate((2, 99, 99)))
    np.testing.assert_array_equal(marks.threefry(secret, *counters), threefry2x32_p.bind(*secret, *counters))


def test_padding_moves_no_random_number():
    plain, padded = (marks.uniform_pair(jax.random.key(0), *each) for each in ([(3, 5)], [(4, 8), 5]))
    np.testing.assert_array_equal(plain, np.array(padded)[:, :3, :5])


@pytest.mark.parametrize("chance", [1e-10, 1e-8, 3e-7])
def test_a_rare_event_has_its_own_chance(chance):
    """Every word that could give so small a uniform, under many keys."""
    secrets = jax.random.bits(jax.random.key(0), (4096, 2), jnp.uint32)
    uniforms = jax.vmap(marks._as_uniform, (None, 0))(jnp.arange(2048, dtype=jnp.uint32), secrets)
    each = np.sum(np.asarray(uniforms) < chance, axis=1) / 2**32
    assert each.mean() == pytest.approx(chance, abs=4 * stats.sem(each))


@pytest.mark.full_size
def test_a_hundredth_of_a_slot_is_spread_over_a_million_items():
    run = {"items": 10**6, "zipf": 0, "capacity": 0.01, "realizations": 8}
    result = gec_jax.simulate("bernoulli", **run)
    assert result.cache_mean == pytest.approx(0.01, abs=4 * np.sqrt(0.01 / (8 * result.nodes)))


def test_counts_are_poisson_at_any_mean():
    draw, keys = jax.jit(jax.vmap(poisson_count, (0, None))), jax.random.split(jax.random.key(0), 100_000)
    for mean in (3.5, 2047.0, 2049.5, 2e6, 1e9):
        counts = np.asarray(draw(keys, mean), float) - mean
        assert abs(counts.mean()) < 4 * stats.sem(counts)
        assert np.mean(counts**2) == pytest.approx(mean, abs=4 * stats.sem(counts**2))
    quantiles = stats.poisson.ppf(special.ndtr(np.asarray(jax.vmap(jax.random.normal)(keys[:9999]), float)), 2049.5)
    assert np.count_nonzero(draw(keys, 2049.5)[:9999] != quantiles) <= 2


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_sweep_goes_on_where_there_are_no_locks(tmp_path, monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    (tmp_path / "study.toml").write_text('policy = "most-popular"\ncapacity = 1\nside = 20\nrealizations = 2')
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / ".lock").write_text("left by a run that was killed")
    with caplog.at_level(logging.WARNING, "gec_jax"):
        assert gec_jax.sweep(tmp_path / "study.toml", out=tmp_path / "out").computed == 1
    assert "without locks" in caplog.text


@pytest.mark.full_size
def test_a_damaged_compilation_is_replaced(tmp_path):
    code = """if True:
        from gec_jax.cli.process import configure_jax
        configure_jax()
        import jax
        print(jax.jit(lambda x: x + 1)(1))
    """
    variables = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run():
        done = subprocess.run([sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True)
        assert (done.stdout, "Error reading" in done.stderr) == ("2\n", False)

    run()
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(half := entry.read_bytes()[: entry.stat().st_size // 2])
    run()
    assert len(entry.read_bytes()) > 1.5 * len(half)


def test_keys_derived_in_numpy_are_those_of_jax():
    numbers = np.array([0, 7, 2**31 - 1], np.uint32)
    keys = steps.derive_keys(3, 2**32 - 1, numbers)
    stream = steps.as_key(np.array([3, 2**32 - 1], np.uint32))
    for row, number in enumerate(numbers):
        network, policy = (jax.random.fold_in(stream, np.uint32(2 * number + part)) for part in range(2))
        np.testing.assert_array_equal(keys.stages[row], jax.random.key_data(jax.random.split(network, 4)))
        np.testing.assert_array_equal(keys.policy[row], jax.random.key_data(policy))


def test_the_oldest_compilations_give_way(tmp_path, monkeypatch):
    monkeypatch.setattr(hosts, "_CACHE_BYTES", 25)
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    hosts._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes"}


def test_every_process_is_drawn_under_strict_dtype_promotion():
    def draw(process, side):
        return process.sample(jax.random.key(0), side, 64).position, process.ripley_k(side)

    with jax.numpy_dtype_promotion("strict"):
        for kind in PROCESSES.values():
            assert {each.dtype.name for each in jax.eval_shape(draw, kind(0.1), 20.0)} == {"float32"}


def test_the_older_random_numbers_are_refused_by_name():
    with jax.threefry_partitionable(False), pytest.raises(InputError, match="jax_threefry_partitionable"):
        gec_jax.simulate("most-popular", capacity=1)
