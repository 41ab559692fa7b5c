"""Networks of the user's own: from arrays, from patterns, and from a sampler at other values."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import gec_jax
from gec_jax import tuning
from gec_jax.policies import GEC, HEC, BestResponse, CappedGEC, MaternI, MostPopular

pytestmark = pytest.mark.tiny

RANDOM = np.random.default_rng(2)
NODES, USERS, COUNTS = RANDOM.random((15, 2)) * 12, RANDOM.random((40, 2)) * 12, np.array([6.0, 3.0, 1.0])
HELD = RANDOM.random((15, 3)) < 0.4
KEY = jax.random.key(0)
SMALL = {"side": 30, "items": 12}


@pytest.mark.parametrize("fades", [False, True])
def test_a_network_from_arrays_agrees_with_numpy(fades):
    ranges, weights, present = 1 + NODES[:, 0] / 4, 1 + USERS[:, 1], np.arange(15) < 13
    radio = {"radio": "snr", "fading": "rayleigh", "outage": 0.2} if fades else {}

    @jax.jit
    def rates(nodes):
        users = gec_jax.realize(
            nodes, USERS, COUNTS, range=ranges, side=12, weights=weights, present=present, **radio
        ).users
        return (
            gec_jax.hit_rate(HELD, users),
            tuning.user_hit_rates(HELD, users),
            tuning.expected_hit_rate(HELD / 2, users),
        )

    ratio = oracle.distances(USERS, NODES, 12) / ranges
    heard = present * (0.8 * np.exp(-(ratio**4)) if fades else ratio <= 1)
    each, halved = ((1 - np.prod(1 - heard[:, :, None] * held, axis=1)) @ COUNTS / 10 for held in (HELD, HELD / 2))
    expected = np.average(each, weights=weights), each, np.average(halved, weights=weights)
    for found, exact in zip(rates(NODES - 24), expected, strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-5)


@pytest.mark.full_size
def test_a_fitted_policy_sees_the_users_of_the_arrays():
    drawn = gec_jax.realize(NODES, USERS, COUNTS, range=3)
    hits = [
        gec_jax.hit_rate(jax.jit(rule(1).place)(KEY, drawn.network), drawn.users)
        for rule in (MostPopular, BestResponse)
    ]
    assert hits[0] + 0.02 < hits[1] <= np.mean(drawn.users.heard > 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nodes": NODES.T}, "nodes has the shape"),
        ({"users": USERS * np.nan}, "users has a coordinate"),
        ({"range": [1, 2]}, "range has the shape"),
        ({"range": -1}, "range has a value"),
        ({"popularity": [0, 0]}, "popularity is 0 throughout"),
        ({"radio": "dish"}, "radio is 'dish'"),
        ({"fading": "rayleigh"}, "fading has no effect"),
        ({"radio": "sinr"}, "Give realize a `key`"),
        ({"weigh": "bytes"}, "together with `sizes`"),
    ],
)
def test_realize_refuses_what_makes_no_network(changes, message):
    with pytest.raises(gec_jax.InputError, match=message):
        jax.eval_shape(
            lambda: gec_jax.realize(**{"nodes": NODES, "users": USERS, "popularity": COUNTS, "range": 3} | changes)
        )


def test_hit_rate_refuses_what_is_no_placement_of_this_network():
    users = gec_jax.realize(NODES, USERS, COUNTS, range=3).users
    wrong = [(HELD / 2, "expected_hit_rate"), (HELD[:5], "has 5 rows"), (HELD[:, :1], "shape"), (HELD[0], "shape")]
    for placement, message in wrong:
        with pytest.raises(gec_jax.InputError, match=message):
            gec_jax.hit_rate(placement, users)
    with pytest.raises(RuntimeError, match="has 5 rows"):
        jax.jit(tuning.expected_hit_rate)(HELD[:5] / 2, users).block_until_ready()
    hits = [float(gec_jax.hit_rate(HELD.astype(kind), users)) for kind in (bool, int, float)]
    assert hits == pytest.approx([hits[0]] * 3)


@pytest.fixture(scope="module")
def sampler():
    return gec_jax.sampler(HEC(4.0), zipf=0.5, **SMALL)


def test_a_sampler_at_other_values_draws_what_one_built_for_them_does(sampler):
    values = {"density": 0.06, "range": 2.0, "zipf": 1.2}
    changed, built = sampler.sample(KEY, **values), gec_jax.sampler(HEC(4.0), **values, **SMALL).sample(KEY)
    nodes = [np.sort(np.asarray(each.network.position)[each.network.present], axis=0) for each in (changed, built)]
    np.testing.assert_array_equal(*nodes)
    np.testing.assert_array_equal(changed.users.heard, built.users.heard)
    np.testing.assert_allclose(changed.users.popularity, built.users.popularity, rtol=1e-5)


def test_a_sampler_refuses_values_past_its_own(sampler):
    for values in ({"density": 0.11}, {"range": 3.1}, {"range": 0}, {"zipf": -1}):
        with pytest.raises(gec_jax.InputError, match="must be"):
            sampler.sample(KEY, **values)
    with pytest.raises(RuntimeError, match="at most the sampler's own"):
        heard = jax.jit(jax.vmap(lambda value, given: given.sample(KEY, range=value).users.heard, (0, None)))
        heard(jnp.array([2.0, 4.0]), sampler).block_until_ready()
    with pytest.raises(gec_jax.InputError, match="its nodes are given"):
        gec_jax.sampler(sites=NODES, users=USERS).sample(KEY, density=0.1)


@pytest.mark.parametrize(
    ("fitting", "too_far"),
    [
        (HEC(4.0), HEC(4.4)),
        pytest.param(GEC(0.3, 0.1), GEC(3.0, 0.1), marks=pytest.mark.full_size),
        pytest.param(MaternI(4.0), MaternI(5.0), marks=pytest.mark.full_size),
        pytest.param(CappedGEC(3, 4.0, 0.0), CappedGEC(3, 4.5, 0.0), marks=pytest.mark.full_size),
    ],
    ids=lambda policy: type(policy).__name__,
)
def test_a_network_of_too_short_a_reach_raises(sampler, fitting, too_far):
    network, place = sampler.sample(KEY).network, jax.jit(lambda policy, network: policy.place(KEY, network))
    assert place(fitting, network).any()
    with pytest.raises((RuntimeError, ValueError), match="do not reach as far"):
        place(too_far, network).block_until_ready()


@pytest.mark.full_size
def test_arrays_with_a_reach_are_checked_by_their_own_distances():
    towns = np.concatenate([NODES / 12, NODES / 12 + 30])
    network = gec_jax.realize(towns, USERS, COUNTS, range=3, reach=2.0).network
    assert HEC(20.0).place(KEY, network).sum() == 2 * 3
    with pytest.raises(gec_jax.InputError, match="do not reach as far"):
        HEC(60.0).place(KEY, network)


@pytest.mark.full_size
@pytest.mark.parametrize("scenario", [{"density": 0.005, "side": 200}, {"density": 2, "side": 30}, {"nodes": "thomas"}])
def test_no_sampler_is_too_short_for_its_own_policy(scenario):
    for policy in (
        GEC(1.2),
        GEC(0.2, 3.0, 0.5),
        GEC(1.5, 0.5, marks="uniform"),
        HEC(np.array([1, 2, 60.0]), np.array([1, 1, 1e-6])),
    ):
        sampler = gec_jax.sampler(policy, items=3, **scenario)
        check = sampler._drawing.reach_check
        assert check is None or not check.is_too_short(sampler.neighbourhood.reach, policy._exclusion(3), None)


class LeftHalf(gec_jax.NodeProcess):
    """So many nodes, all in the left half of the square."""

    spread: float = 0.5

    def sample(self, key, side, size):
        position = jax.random.uniform(key, (size, 2)) * jnp.array([[self.spread, 1]]) * side
        return gec_jax.Pattern(position, jnp.round(self.density * side**2).astype(int))


@pytest.mark.full_size
def test_a_process_of_the_users_own_is_simulated_as_it_is():
    random = np.random.default_rng(0)
    covered = [
        np.mean(oracle.distances(random.random((200, 2)) * 30, random.random((90, 2)) * (15, 30), 30).min(axis=1) <= 3)
        for _ in range(200)
    ]
    result = gec_jax.simulate("most-popular", capacity=12, nodes=LeftHalf(0.1), realizations=32, **SMALL)
    assert abs(result.hit - np.mean(covered)) < 4 * math.hypot(result.hit_se, np.std(covered) / math.sqrt(200))
    with pytest.raises(gec_jax.InputError, match=r"LeftHalf\.sample put a node outside"):
        gec_jax.simulate("most-popular", capacity=12, nodes=LeftHalf(0.1, 2.0), **SMALL)


def test_an_array_of_patterns_is_drawn_from_evenly():
    # A lattice whose discs lie apart, and as many nodes at one place.
    lattice = np.stack(np.meshgrid(*[np.arange(0, 30, 6.0)] * 2), axis=-1).reshape(-1, 2)
    result = gec_jax.simulate(HEC(6.0), nodes=np.stack([lattice, 0 * lattice]), range=2.5, realizations=64, **SMALL)
    disc = math.pi * 2.5**2 / 900
    assert result.nodes == 25
    assert abs(result.hit - (25 / 5 + 1) * disc / 2) < 4 * result.hit_se


@pytest.mark.full_size
def test_own_patterns_work_in_the_other_commands():
    nodes = np.random.default_rng(3).random((5, 90, 2)) * 30
    row = gec_jax.compare(nodes=nodes, hit=0.3, policies=["independent"], precision=0.01, **SMALL).policies[0]
    assert row.hit >= 0.3 - 3 * row.hit_se
    assert gec_jax.replay("lru", capacity=12, nodes=nodes, requests=2000, realizations=2, **SMALL).hit > 0.3
    described = gec_jax.stats(nodes=nodes, side=30, r=[2], realizations=8)
    assert described.k[0] > 0.8 * math.pi * 4


@pytest.mark.full_size
def test_the_manuals_example_moves_sites_to_where_they_serve_more():
    page, example = (Path(__file__).parents[2] / "docs" / "gradients.md").read_text("utf-8"), {}
    exec(page.split("```python\n")[1].split("```")[0], example)

    def exact(sites):
        hears = np.linalg.norm(example["people"][:, None] - np.asarray(sites), axis=2) <= 2
        return np.average((hears @ example["stored"]).mean(axis=0), weights=example["popularity"])

    assert len(example["sites"]) == 20
    assert exact(example["start"]) < 0.1 and exact(example["sites"]) > 0.5
