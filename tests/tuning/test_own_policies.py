"""A user's policy is tuned, saved, loaded, sized and placed through public names alone."""

import json
from pathlib import Path
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracle
import pytest
from scipy import special

import gec_jax
from gec_jax import InputError, tuning
from gec_jax.policies import GEC, HEC
from gec_jax.theory import independent_hit_rate, independent_marginals

SMALL = {"side": 40, "items": 12, "zipf": 0.8}
QUICK = {**SMALL, "realizations": 64, "batch": 4}
POPULARITY, HEARD = oracle.zipf(12, 0.8), 0.9 * np.pi
SITES = 20 * np.random.default_rng(0).random((40, 2))


class Coins(gec_jax.Policy):
    logits: jax.Array

    def smoothed(self, key, network, temperature):
        return jnp.broadcast_to(jax.nn.sigmoid(self.logits), network.shape)

    def place(self, key, network):
        return jax.random.uniform(key, network.shape) < self.smoothed(key, network, 0.0)


START = Coins(jnp.zeros(12))


def marginals_of(policy):
    return special.expit(np.asarray(policy.logits, float))


def shortfall(marginals):
    """Of the hit rate, from the best that coins can have with the same mean cache."""
    popularity = oracle.zipf(len(marginals), 0.8)
    best = independent_marginals(popularity, marginals.sum(), HEARD)
    return independent_hit_rate(popularity, best, HEARD) - independent_hit_rate(popularity, marginals, HEARD)


@pytest.fixture(scope="module")
def tuned():
    return gec_jax.tune(START, capacity=3, **QUICK)


def test_logits_are_tuned_to_the_known_optimum(tuned):
    assert (type(tuned.rule), tuned.policy, tuned.tuned) == (Coins, "Coins", ("logits",))
    assert marginals_of(tuned.rule).sum() == pytest.approx(3, rel=0.01)
    assert shortfall(marginals_of(tuned.rule)) < 0.001 < 0.05 < shortfall(np.full(12, 0.25))
    assert gec_jax.plots.plot_tuning(tuned)[1, 0].lines[0].get_ydata() == pytest.approx(tuned.rule.logits)


@pytest.mark.full_size
def test_a_hundred_logits_come_within_0_004_of_the_optimum():
    result = gec_jax.tune(Coins(jnp.zeros(100)), capacity=20, zipf=0.8)
    popularity = oracle.zipf(100, 0.8)
    best = independent_hit_rate(popularity, independent_marginals(popularity, 20, HEARD), HEARD)
    assert independent_hit_rate(popularity, marginals_of(result.rule), HEARD) == pytest.approx(best, abs=0.004)
    assert result.hit == pytest.approx(best, abs=0.004)


@pytest.mark.full_size
def test_logits_are_tuned_to_the_least_cache_for_a_hit_rate():
    marginals = marginals_of(gec_jax.tune(START, hit=0.7, steps=150, **QUICK).rule)
    assert independent_hit_rate(POPULARITY, marginals, HEARD) == pytest.approx(0.7, abs=0.005)
    assert shortfall(marginals) < 0.003


@pytest.mark.parametrize("hit", [0.4, 0.8])
def test_a_tuned_policy_is_saved_loaded_and_sized_like_the_best_coins(tuned, tmp_path, hit):
    gec_jax.save_policy(tuned.rule, tmp_path / "coins.json")
    loaded = gec_jax.load_policy(tmp_path / "coins.json", like=START)
    assert eqx.tree_equal(loaded, tuned.rule)
    own, best = gec_jax.compare(policies=[loaded, "bernoulli"], hit=hit, realizations=64, **SMALL).policies
    assert (own.policy, own.capped, own.coordination) == ("Coins", False, "none")
    assert own.hit == pytest.approx(hit, abs=0.002)
    assert own.cache_mean == pytest.approx(best.cache_mean, rel=0.03)
    gec_jax.save_policy(own.rule, tmp_path / "sized.json")
    sized = gec_jax.load_policy(tmp_path / "sized.json", like=START)
    assert gec_jax.simulate(sized, realizations=64, **SMALL).hit == pytest.approx(own.hit, abs=1e-6)


WANTED = np.linspace(0.6, 0.1, 12)


def distance_from_wanted(policy, stored, drawn):
    return 100 + jnp.sum(jnp.square(jax.nn.sigmoid(policy.logits) - WANTED))


@pytest.mark.parametrize("target", [{}, {"capacity": WANTED.sum() - 0.6}], ids=["alone", "capacity"])
def test_a_loss_replaces_the_hit_rate(target):
    result = gec_jax.tune(START, loss=distance_from_wanted, steps=200, **target, **QUICK)
    # Under a smaller mean, the nearest marginals are all lower by the same amount.
    assert marginals_of(result.rule) == pytest.approx(WANTED - 0.05 * bool(target), abs=0.01)
    assert result.objective == "loss"


@pytest.mark.full_size
def test_a_loss_replaces_the_cache_size():
    prices = np.where(np.arange(12) % 2, 1.0, 3.0)

    def bill(policy, stored, drawn):
        return tuning.expected_cache_size(stored * prices[None, :], drawn.scored)

    marginals = marginals_of(gec_jax.tune(START, hit=0.6, loss=bill, steps=200, **QUICK).rule)
    best = independent_marginals(POPULARITY, marginals @ prices, HEARD, prices)
    assert independent_hit_rate(POPULARITY, marginals, HEARD) == pytest.approx(0.6, abs=0.005)
    assert independent_hit_rate(POPULARITY, best, HEARD) == pytest.approx(0.6, abs=0.007)


def test_the_pure_steps_reach_the_optimum_inside_a_scan():
    sampler, descent = gec_jax.sampler(**SMALL), tuning.descent(START, capacity=3)

    def step(state, key):
        return descent.step(key, state, sampler.sample(key))

    @jax.jit
    def run(key):
        return jax.lax.scan(step, descent.init(key, sampler.sample(key)), jax.random.split(key, 300))

    state, history = run(jax.random.key(0))
    marginals = marginals_of(descent.policy(state))
    assert (history.cost[0], marginals.sum()) == pytest.approx((6, 3), rel=0.02)
    assert shortfall(marginals) < 0.004


class ByCrowding(gec_jax.Policy):
    """A network gives each item's chance from its popularity and from how many neighbours the node has."""

    net: eqx.nn.MLP
    reach: float = 3.0

    def neighbourhood(self, survey):
        return gec_jax.Neighbourhood(self.reach)

    def smoothed(self, key, network, temperature):
        crowd = tuning.sum_over_links(lambda a, b, c, apart: jnp.ones_like(apart), network.neighbours, (), (), ())
        inputs = jnp.broadcast_arrays(jnp.log1p(crowd), jnp.log(12 * network.popularity)[None, :])
        return jax.nn.sigmoid(jax.vmap(jax.vmap(self.net))(jnp.stack(inputs, axis=-1)))

    def place(self, key, network):
        return jax.random.uniform(key, network.shape) < self.smoothed(key, network, 0.0)


def by_crowding(seed):
    return ByCrowding(eqx.nn.MLP(2, "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(seed)))


@pytest.mark.full_size
def test_a_policy_with_a_neural_network_beats_the_best_coins_and_is_saved_sized_and_placed(tmp_path):
    result = gec_jax.tune(by_crowding(0), capacity=3, steps=150, out=tmp_path / "net.json", **QUICK)
    assert result.cache_mean == pytest.approx(3, abs=4 * result.cache_mean_se)
    coins = independent_hit_rate(POPULARITY, independent_marginals(POPULARITY, result.cache_mean, HEARD), HEARD)
    assert result.hit > coins + 4 * result.hit_se
    assert result.held == ("reach",) and "Held as Python numbers: reach" in repr(result)

    loaded = gec_jax.load_policy(tmp_path / "net.json", like=by_crowding(1))
    assert eqx.tree_equal(loaded, result.rule)
    row = gec_jax.compare(policies=[loaded], hit=result.hit, realizations=64, **SMALL).policies[0]
    assert row.cache_mean == pytest.approx(3, rel=0.02)
    assert row.coordination != "none"
    assert 0.4 < gec_jax.place(loaded, sites=SITES, items=12, zipf=0.8).hit < 0.8
    with pytest.raises(InputError, match=r"ByCrowding.*load_policy"):
        gec_jax.simulate(params=tmp_path / "net.json", **SMALL)


class Normalised(Coins):
    shift: jax.Array
    norm: eqx.nn.BatchNorm

    def smoothed(self, key, network, temperature):
        logits = self.norm(self.logits, eqx.nn.State(self.norm), inference=True)[0] + self.shift
        return jnp.broadcast_to(jax.nn.sigmoid(logits), network.shape)


def test_what_the_optimiser_freezes_and_the_state_of_a_layer_stay_as_they_are():
    norm = eqx.nn.BatchNorm(12, "nodes", eps=1.0, channelwise_affine=False, mode="ema")
    optimizer = optax.multi_transform(
        {"go": optax.adam(0.1), "no": optax.set_to_zero()}, {"logits": "go", "shift": "no"}
    )
    start = Normalised(jnp.zeros(12), jnp.array(0.7), norm)
    result = gec_jax.tune(start, capacity=2, steps=10, optimizer=optimizer, **QUICK)
    assert result.rule.shift == start.shift and eqx.tree_equal(result.rule.norm, norm)
    assert result.cache_mean == pytest.approx(2, abs=4 * result.cache_mean_se)


class Widened(gec_jax.MarkFamily):
    """Uniform on mean × (1 ± σ(`width`)). Narrow marks are better, and only this field can make them so."""

    width: jax.Array

    def from_noise(self, normal, uniform, mean, scale):
        return mean * (1 + jax.nn.sigmoid(self.width) * (2 * uniform - 1))

    def exceeded_with(self, probability, mean, scale):
        return mean * (1 + special.expit(float(self.width)) * (1 - 2 * probability))


@pytest.mark.parametrize("by_name", [True, False], ids=["name", "object"])
@pytest.mark.full_size
def test_a_mark_familys_own_field_is_tuned_and_saved(tmp_path, by_name):
    marks = Widened(jnp.asarray(1.0))
    start = GEC(np.full(12, 1.5), 1.0, np.inf, np.full(12, 0.9), marks)
    chosen = {"policy": "gec", "marks": marks, "mark_scale": 1.0} if by_name else {"policy": start}
    result = gec_jax.tune(**chosen, capacity=3, steps=80, out=tmp_path / "marks.json", **QUICK)
    assert result.rule.marks.width < 0.3
    assert result.cache_mean == pytest.approx(3, abs=4 * result.cache_mean_se)
    assert gec_jax.load_policy(tmp_path / "marks.json", like=start).marks.width == result.rule.marks.width


class Shortlist(gec_jax.Policy):
    """Each node stores its best items by a score and some noise."""

    score: jax.Array
    capacity: int = 1

    capped: ClassVar[bool] = True

    def scores(self, key, network):
        return self.score[None, :] + jax.random.gumbel(key, network.shape)

    def smoothed(self, key, network, temperature):
        return tuning.soft_highest(self.scores(key, network), self.capacity, temperature)

    def place(self, key, network):
        return jnp.argsort(jnp.argsort(-self.scores(key, network), axis=1), axis=1) < self.capacity


@pytest.mark.full_size
def test_a_policy_with_a_cap_keeps_it_and_nears_the_best_marginals():
    result = gec_jax.tune(Shortlist(jnp.zeros(12)), capacity=3, steps=150, **QUICK)
    best = independent_hit_rate(POPULARITY, independent_marginals(POPULARITY, 3, HEARD), HEARD)
    assert result.cache_max == result.rule.capacity == 3 == pytest.approx(result.cache_mean)
    assert result.hit == pytest.approx(best, abs=0.003 + 3 * result.hit_se)
    row = gec_jax.compare(policies=[result.rule], hit=0.5 * (1 + best) - 0.16, realizations=64, **SMALL).policies[0]
    assert row.capped and row.slots == row.rule.capacity == 4


@pytest.mark.full_size
def test_a_built_in_object_without_arrays_has_its_numbers_tuned():
    result = gec_jax.tune(HEC(1.0, 0.5), capacity=3, steps=100, **QUICK)
    assert set(result.tuned) == {"radius", "p0"} and result.cache_mean == pytest.approx(3, abs=4 * result.cache_mean_se)
    # Coins with one chance for all items reach 1 − exp(−heard / 4), and exclusion is what beats them.
    assert result.rule.radius > 3 and result.hit > 0.08 - np.expm1(-HEARD / 4)


class Unsmoothed(gec_jax.Policy):
    chance: jax.Array

    def place(self, key, network):
        return jax.random.uniform(key, network.shape) < self.chance


class NotFinite(Coins):
    def smoothed(self, key, network, temperature):
        return jnp.broadcast_to(jnp.sqrt(self.logits), network.shape)


@pytest.mark.parametrize(
    ("policy", "settings", "message"),
    [
        (Unsmoothed(jnp.asarray(0.5)), {}, "Unsmoothed has no smoothed rule"),
        (NotFinite(jnp.zeros(12)), {}, "gradient is not finite in logits.* sqrt.* where"),
        (Coins(np.zeros(12, int)), {}, "Coins has nothing to tune"),
        (object(), {}, "not a policy's name or a subclass"),
        (START, {"decay": 3}, "--decay does not apply to a policy object"),
        (START, {"optimizer": optax.sgd(np.nan)}, "not finite at step 1"),
        (START, {"capacity": 0}, "nothing to tune"),
        (START, {"loss": "mine"}, "Give a function"),
        (START, {"loss": lambda policy, stored, drawn: stored}, "must return one number"),
        (Shortlist(jnp.zeros(12)), {"capacity": 2.5}, "whole number of slots"),
    ],
)
def test_what_cannot_be_tuned_is_refused(policy, settings, message):
    with pytest.raises(InputError, match=message):
        gec_jax.tune(policy, **{"capacity": 3} | settings, **QUICK)


def test_a_capacity_resizes_an_object_that_has_a_cap_and_no_other():
    result = gec_jax.simulate(Shortlist(jnp.zeros(12)), capacity=5, realizations=4, **SMALL)
    assert result.cache_max == result.cache_mean == result.rule.capacity == 5
    with pytest.raises(InputError, match="does not apply to a policy object"):
        gec_jax.simulate(START, capacity=5, **SMALL)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GEC(-1.0), "mark_mean of GEC is -1"),
        (lambda: GEC(1.0, decay=0), "decay of GEC is 0"),
        (lambda: HEC(1.0, [0.5, 1.5]), "p0 of HEC is 1.5. Give a number from 0 to 1"),
        (lambda: gec_jax.policies.MaternI(jnp.array([1, np.nan])), "radius of MaternI is nan"),
        (lambda: gec_jax.policies.CappedGEC(2, -3.0, 0.0), "reach of CappedGEC is -3"),
        (lambda: Shortlist(jnp.zeros(3), -2), "capacity of Shortlist is -2"),
    ],
)
def test_a_policy_checks_its_parameters(make, message):
    with pytest.raises(InputError, match=message):
        make()


class Nearest(gec_jax.Policy):
    """Nodes within `km` of the origin store one item. On a torus, that is a whole disc."""

    item: int
    km: float
    inside: bool = True

    def place(self, key, network):
        near = network.distance(jnp.zeros(2), network.position) < self.km
        stored = near if self.inside else ~near
        return jnp.zeros(network.shape, bool).at[:, self.item - 20240305].set(stored)


def test_whole_numbers_and_booleans_are_constants_and_distances_wrap_round():
    result = gec_jax.simulate(Nearest(20240308, 10.0), realizations=64, **SMALL)
    assert np.flatnonzero(result.item_hit).tolist() == [3]
    assert result.cache_mean == pytest.approx(np.pi / 16, abs=4 * result.cache_mean_se)


class Overfull(Shortlist):
    def place(self, key, network):
        return jax.random.uniform(key, network.shape) < self.capacity / 12


class Unasked(gec_jax.Policy):
    def place(self, key, network):
        return jnp.broadcast_to(network.neighbours.length[:, None] < 2, network.shape)


@pytest.mark.parametrize("command", [gec_jax.simulate, gec_jax.place])
@pytest.mark.parametrize(
    ("policy", "message"), [(Overfull(jnp.zeros(12), 3), "in a cache of 3"), (Unasked(), r"method neighbourhood\(")]
)
def test_a_broken_cap_and_neighbours_that_were_never_asked_for_are_refused(command, policy, message):
    with pytest.raises(InputError, match=message):
        command(policy, sites=SITES, items=12)


class Stepped(gec_jax.policies.Bernoulli):
    """It stores 4, 8 or all 12 items on average, whatever the budget."""

    @classmethod
    def from_budget(cls, survey, budget):
        return gec_jax.policies.Bernoulli(np.ceil(budget / 4) / 3)


def test_a_mean_cache_that_jumps_is_never_left_above_the_capacity():
    assert gec_jax.sampler(Stepped, capacity=7.5, **SMALL).policy.marginals == pytest.approx(1 / 3)
    with pytest.raises(InputError, match="no nearer to --capacity 3 than 4"):
        gec_jax.sampler(Stepped, capacity=3, **SMALL)


def test_a_stored_file_of_a_users_policy_is_still_read():
    path = Path(__file__).parents[1] / "stored" / "parameters-3" / "custom.json"
    loaded = gec_jax.load_policy(path, like=Shortlist(jnp.zeros(3)))
    assert (loaded.capacity, loaded.score.tolist()) == (2, [1.5, 0.0, -np.inf])
    assert json.loads(path.read_text())["version"] == 3
