import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from instances import ITEMS, NODES, USERS, capacities, instance, instances

import gec_jax
from gec_jax.sizing import limit
from gec_jax.sizing.plan import Constraints
from gec_jax.sizing.score import ExactDemand
from gec_jax.theory.independent import counting_bound

pytestmark = pytest.mark.tiny

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)


def demand_of(problem):
    return ExactDemand.of(problem.users(), NODES)._replace(sizes=np.ones(ITEMS), node_size=np.ones(NODES))


@pytest.mark.full_size
@quick
@given(problem=instances(True), capacity=capacities)
def test_the_bound_is_just_above_the_relaxations_optimum(problem, capacity):
    slots = int(np.clip(capacity, 1, ITEMS))
    bound, relaxed = limit.dual_bound(demand_of(problem), slots, 1500), problem.optimum(slots, whole=False)
    assert relaxed - 1e-9 <= bound(slots) <= 1.002 * relaxed + 1e-9
    assert bound(slots - 1) >= problem.optimum(slots - 1) - 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_stopping_early_gives_a_looser_bound_that_still_holds(seed):
    problem = instance(seed, tilted=True)
    some, full = (limit.dual_bound(demand_of(problem), 1, steps) for steps in (1, 1500))
    assert problem.optimum(1) <= full(1) < some(1) < demand_of(problem).counting_bound(1)


@quick
@given(problem=instances(False), slots=st.integers(0, ITEMS), seed=st.integers(0, 99))
def test_any_prices_give_a_bound(problem, slots, seed):
    price = np.random.default_rng(seed).choice([-3, 0, 0.2, 0.7, 1, 5, np.nan, np.inf], (USERS, ITEMS))
    demand, constraints = demand_of(problem), Constraints(np.zeros(NODES, bool))
    bound = limit.Dual(demand, constraints, limit._FindingCurve(demand), price).at(np.full(NODES, slots), np.inf)
    assert bound >= problem.optimum(slots, whole=False) - 1e-9


@quick
@given(problem=instances(False), slots=st.integers(0, ITEMS + 1))
def test_the_counting_bound_agrees_with_the_closed_form(problem, slots):
    coverage = np.bincount(problem.hears.sum(axis=1), problem.weight)
    expected = counting_bound(problem.popularity[0], slots, coverage)
    assert ExactDemand.of(problem.users(), NODES).counting_bound(slots) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("tilted", [False, True])
def test_hit_rates_add_up_over_blocks_of_items(tilted, monkeypatch):
    monkeypatch.setattr("gec_jax.sizing.score._BLOCK_CELLS", 4 * USERS)
    problem, stored = instance(0, tilted=tilted), np.random.default_rng(0).random((NODES, ITEMS)) < 0.3
    user_hit = ExactDemand.of(problem.users(), NODES).user_hit(stored)
    assert problem.weight @ user_hit == pytest.approx(problem.hit(stored), abs=1e-12)


@quick
@given(problem=instances(False), seed=st.integers(0, 99))
def test_merging_users_changes_no_hit_rate(problem, seed):
    merged = ExactDemand.of(problem.users(), NODES).merged()
    stored = np.random.default_rng(seed).random((NODES, ITEMS)) < 0.3
    assert merged.weight @ merged.user_hit(stored) == pytest.approx(problem.hit(stored), abs=1e-12)
    if problem.hears.any():
        assert len(merged.weight) == len(np.unique(problem.hears[problem.hears.any(axis=1)], axis=0))


@pytest.mark.full_size
def test_the_dual_raises_the_limit_of_sampled_demand_and_stays_under_what_is_reached():
    """Steep popularity on random nodes, where those who hear one node and those who hear many want different things."""
    scenario = {"policies": ["best-response"], "side": 25, "items": 60, "zipf": 1.0, "hit": 0.72, "realizations": 32}
    plain, certified = (gec_jax.compare(certify=certify, **scenario) for certify in (False, True))
    assert plain.limit < certified.limit <= certified["best-response"].slots
