"""Policies written from public names alone get all that the built-in ones get."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gec_jax
from gec_jax.policies import GEC, HEC, CappedGEC, Thinning, fill_caches
from gec_jax.tuning import sum_over_links

DECAY = 10.0


class OwnGEC(Thinning):
    mark_mean: jax.typing.ArrayLike
    p0: jax.typing.ArrayLike

    coordination: ClassVar[str] = "one exchange"
    takes_bundles: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("mark_mean", "p0")

    @classmethod
    def from_budget(cls, survey, budget):
        hard = HEC.from_budget(survey, budget)
        return cls(0.7 * hard.radius, hard.p0)

    def place(self, key, network):
        mark_key, weight_key = jax.random.split(key)
        mean = jnp.broadcast_to(self.mark_mean, network.shape[1:])
        marks = GEC(1.0).marks.sample(mark_key, mean, jnp.full_like(mean, 0.1), network.shape[0])
        weights, coins = jax.random.uniform(weight_key, (2, *network.shape))

        def survive(kept, own, other, distance):
            deletes = jnp.exp(-DECAY * jnp.maximum(distance[:, None] - own[0] - marks[other], 0))
            return kept * (1 - deletes * (weights[other] <= own[1]))

        kept = gec_jax.fold_links(network.neighbours, survive, jnp.ones(network.shape), (marks, weights))
        return coins < kept * jnp.broadcast_to(self.p0, kept.shape)

    def neighbourhood(self, survey):
        return GEC(self.mark_mean, 0.1, DECAY, self.p0).neighbourhood(survey)

    def retention(self, survey):
        return GEC(self.mark_mean, 0.1, DECAY, self.p0).retention(survey)


class OwnCappedGEC(gec_jax.Policy):
    capacity: jax.typing.ArrayLike
    reach: jax.typing.ArrayLike
    bias: jax.typing.ArrayLike
    prior: jax.typing.ArrayLike

    capped: ClassVar[bool] = True
    coordination: ClassVar[str] = "one exchange"
    takes_bundles: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("bias", "prior")

    @classmethod
    def from_budget(cls, survey, budget):
        usual = CappedGEC.from_budget(survey, budget)
        return cls(budget, usual.reach, usual.bias, usual.prior)

    def neighbourhood(self, survey):
        return gec_jax.Neighbourhood(float(self.reach))

    def place(self, key, network):
        nodes, items = network.shape
        prime = next(n for n in range(max(items, 100) + 1, 10**6) if all(n % d for d in range(2, int(n**0.5) + 1)))
        start, choice = jax.random.bits(key, (nodes, 2), jnp.uint32).T
        stride = (1 + choice % (prime - 1)) * jnp.uint32(2**32 // prime)
        turn = start[:, None] + stride[:, None] * jnp.arange(items, dtype=jnp.uint32)[None, :]
        weights = jax.scipy.special.logit(((turn >> 9) + 0.5) * 2.0**-23)
        usual = CappedGEC(0, 0, 0)

        def rivalry(own, other, shared, distance):
            t = jnp.minimum(distance / shared[0], 1)
            basis = [(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]
            overlap, theirs, mine, offset = (
                sum(value * term for value, term in zip(cubic, basis, strict=True))
                for cubic in (usual.overlap, usual.theirs, usual.mine, usual.offset)
            )
            return overlap * jax.nn.sigmoid(theirs * other - mine * own + offset + shared[1][None, :])

        rivals = sum_over_links(rivalry, network.neighbours, weights, weights, (self.reach, self.prior))
        return fill_caches(network, self.bias[None, :] - rivals, self.capacity)


@pytest.fixture
def town(tmp_path):
    """Two tiers of sites, and so many items that they are placed in bundles."""
    random = np.random.default_rng(3)
    rows = [f"{x},{y},{'macro' if row < 5 else 'small'}" for row, (x, y) in enumerate(random.random((30, 2)) * 5)]
    (tmp_path / "sites.csv").write_text("\n".join(["x_km,y_km,tier", *rows]))
    network = {"sites": tmp_path / "sites.csv", "tier_column": "tier", "tier": "macro:range=1.5,size=3", "range": 0.8}
    return network | {"users": random.random((200, 2)) * 5, "items": 3000, "zipf": 0.8, "bundles": 16}


def test_a_copy_of_capped_gec_places_as_the_built_in_one(town):
    own, built_in = (gec_jax.place(kind, capacity=160, **town) for kind in (OwnCappedGEC, CappedGEC))
    assert own.bundled and np.mean(own.stored != built_in.stored) < 1e-3
    assert own.hit == pytest.approx(built_in.hit, abs=1e-3) and own.cache_max == built_in.cache_max


@pytest.mark.full_size
def test_a_copy_of_capped_gec_is_simulated_and_sized_as_the_built_in_one(town):
    own, built_in = (
        gec_jax.simulate(kind, capacity=160, realizations=16, **town) for kind in (OwnCappedGEC, CappedGEC)
    )
    assert own.hit == pytest.approx(built_in.hit, abs=1e-4) and own.tiers == built_in.tiers
    rows = gec_jax.compare(policies=[own.rule, built_in.rule], hit=0.5, realizations=16, **town).policies
    assert rows[0].slots == rows[1].slots and rows[0].bundled


@pytest.mark.full_size
def test_a_copy_of_gec_is_simulated_placed_and_sized_as_the_built_in_one(town):
    own = gec_jax.simulate(OwnGEC, capacity=160, realizations=128, **town)
    built_in = gec_jax.simulate("gec", mark_scale=0.1, capacity=160, realizations=128, **town)
    assert own.bundled == built_in.bundled
    assert own.hit == pytest.approx(built_in.hit, abs=4 * np.hypot(own.hit_se, built_in.hit_se) + 0.003)
    for figure in ("cache_mean", "cache_p95"):
        assert getattr(own, figure) == pytest.approx(getattr(built_in, figure), rel=0.02)

    placed = gec_jax.place(own.rule, **town)
    assert placed.hit == pytest.approx(built_in.hit, abs=0.03)
    assert placed.cache_mean == pytest.approx(built_in.cache_mean, rel=0.03)

    rows = gec_jax.compare(policies=[OwnGEC, "gec"], mark_scale=0.1, hit=0.4, realizations=128, **town).policies
    assert rows[0].slots == pytest.approx(rows[1].slots, abs=4 * np.hypot(rows[0].slots_se, rows[1].slots_se))
    assert rows[0].coordination == rows[1].coordination


def test_a_subclass_does_not_inherit_promises_about_its_placement():
    class Changed(HEC):
        def place(self, key, network):
            return ~super().place(key, network)

    assert HEC.takes_bundles and not Changed.takes_bundles
    assert HEC(1.0).mean_cache_error() < 1e-4 and Changed(1.0).mean_cache_error() == np.inf
