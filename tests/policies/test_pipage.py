import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from instances import ITEMS, NODES, capacities, instance, instances

from gec_jax.policies.pipage import Pipage

pytestmark = pytest.mark.tiny

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
KEY = jax.random.key(0)
GUARANTEE = 1 - 1 / np.e
ROUNDING = 1e-5


@jax.jit
def _solve(capacity, gap, steps, network):
    policy = Pipage(capacity, gap, steps)
    relaxation = policy.relaxed(network)
    return policy.rounded(KEY, relaxation.share, network), relaxation, relaxation.gap


def solve(problem, capacity, gap=0.005, steps=2000):
    return jax.device_get(_solve(float(capacity), gap, steps, problem.network()))


@jax.jit
def rounded(share, network, slots):
    return Pipage(slots).rounded(KEY, share, network)


@quick
@given(problem=instances(True), capacity=capacities)
def test_caches_are_full_and_the_reported_gap_is_real(problem, capacity):
    stored, relaxation, gap = solve(problem, capacity)
    slots = min(capacity, ITEMS)
    assert np.all(stored.sum(axis=1) == slots)
    assert np.all((relaxation.share >= 0) & (relaxation.share <= 1))
    assert relaxation.share.sum(axis=1).max() <= slots + ROUNDING
    assert relaxation.value == pytest.approx(problem.relaxed(relaxation.share), abs=ROUNDING)
    assert relaxation.value - ROUNDING <= problem.optimum(slots, whole=False) <= relaxation.bound + ROUNDING
    assert gap <= 0.005


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("steps", [0, 10, 2000])
def test_the_guarantee_holds_wherever_the_solver_stops(seed, steps):
    problem = instance(seed, tilted=True)
    stored, relaxation, gap = solve(problem, 2, gap=1e-4, steps=steps)
    assert (gap <= 1e-4) == (steps == 2000)
    best = problem.optimum(2)
    assert GUARANTEE * (1 - gap) * best <= problem.hit(stored) <= best + 1e-9
    assert problem.hit(stored) >= problem.hit(relaxation.share) - ROUNDING


def pipage_steps(problem, share, node):
    """The textbook rule at one node: move share between two fractional items, to the better end."""
    share = share.copy()
    while len(fractional := np.flatnonzero((share[node] > 0) & (share[node] < 1))) > 1:
        slopes = []
        for item in fractional:
            ends = np.stack([share, share])
            ends[:, node, item] = 0, 1
            slopes.append(problem.hit(ends[1]) - problem.hit(ends[0]))
        low, *_, high = fractional[np.argsort(slopes)]
        moved = min(share[node, low], 1 - share[node, high])
        share[node, [low, high]] += -moved, moved
    return share


def quarters(seed, slots):
    """Shares that sum to `slots` at each node, some of them whole."""
    random = np.random.default_rng(seed)
    return np.mean([random.permuted(np.tile(np.arange(ITEMS) < slots, (NODES, 1)), axis=1) for _ in range(4)], 0)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_takes_the_textbook_steps(seed):
    problem, share = instance(seed, reach=0.2, tilted=True), quarters(seed, 2)
    stored = rounded(share, problem.network(), 2)
    for node in np.asarray(jax.random.permutation(KEY, NODES)):
        share = pipage_steps(problem, share, node)
    assert problem.hit(stored) == pytest.approx(problem.hit(share), abs=1e-9)


@quick
@given(problem=instances(True), seed=st.integers(0, 99), slots=st.integers(0, ITEMS))
def test_rounding_keeps_whole_shares_and_never_lowers_the_hit_rate(problem, seed, slots):
    share = quarters(seed, slots)
    stored = np.asarray(rounded(share, problem.network(), slots))
    assert np.all(stored.sum(axis=1) == slots)
    assert np.all(stored[share == 1])
    assert not np.any(stored[share == 0])
    assert problem.hit(stored) + ROUNDING >= problem.hit(share) >= GUARANTEE * problem.relaxed(share) - ROUNDING
