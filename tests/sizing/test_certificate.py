import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from instances import ITEMS, NODES, USERS, capacities, instance, instances

from gec_jax.engine.estimators.exact_demand import ExactDemand
from gec_jax.sizing import certificate
from gec_jax.theory.limit import counting_bound

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)


def certify(users, nodes, slots, **stop):
    return certificate.certify(users, ExactDemand.of(users, nodes), slots, **stop)


@quick
@given(problem=instances(True), capacity=capacities)
def test_the_bound_is_just_above_the_relaxations_optimum(problem, capacity):
    found = certify(problem.users(), NODES, capacity)
    relaxed = problem.optimum(min(capacity, ITEMS), whole=False)
    assert relaxed - 1e-9 <= found.bound <= min(found.counting, 1.0011 * relaxed)


@pytest.mark.parametrize("seed", range(3))
def test_stopping_early_gives_a_looser_bound_that_still_holds(seed):
    problem = instance(seed, tilted=True)
    none, some, full = (certify(problem.users(), NODES, 1, **stop) for stop in ({"work": 0}, {"gap": 0.2}, {}))
    assert (none.solved, some.solved) == (False, True)
    assert problem.optimum(1) <= full.bound < some.bound < none.bound == none.counting


@quick
@given(problem=instances(False), slots=st.integers(0, ITEMS), seed=st.integers(0, 99))
def test_any_prices_give_a_bound(problem, slots, seed):
    price = np.random.default_rng(seed).choice([-3, 0, 0.2, 0.7, 1, 5, np.nan, np.inf], (USERS, ITEMS))
    bound = ExactDemand.of(problem.users(), NODES).dual_bound(price, slots)
    assert bound >= problem.optimum(slots, whole=False) - 1e-9


@quick
@given(problem=instances(False), slots=st.integers(0, ITEMS + 1))
def test_the_counting_bound_agrees_with_the_closed_form(problem, slots):
    coverage = np.bincount(problem.hears.sum(axis=1), problem.weight)
    expected = counting_bound(problem.popularity[0], slots, coverage)
    assert ExactDemand.of(problem.users(), NODES).counting_bound(slots) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("tilted", [False, True])
def test_hit_rates_add_up_over_blocks_of_items(tilted, monkeypatch):
    monkeypatch.setattr("gec_jax.engine.estimators.exact_demand._BLOCK_CELLS", 4 * USERS)
    problem, stored = instance(0, tilted=tilted), np.random.default_rng(0).random((NODES, ITEMS)) < 0.3
    user_hit = ExactDemand.of(problem.users(), NODES).user_hit(stored)
    assert problem.weight @ user_hit == pytest.approx(problem.hit(stored), abs=1e-12)
