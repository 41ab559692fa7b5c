import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from instances import ITEMS, NODES, USERS, capacities, instance, instances

from gec_jax import InputError
from gec_jax.policies.choice import highest
from gec_jax.policies.fitted import BestResponse, add_at_users, reverse_links, take_turns, visit

pytestmark = pytest.mark.tiny

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
KEY = jax.random.key(0)
top, reverse = jax.jit(highest), jax.jit(reverse_links, static_argnums=1)


@jax.jit
def place(capacity, key, network):
    return BestResponse(capacity).place(key, network)


def assert_settled(problem, stored, slots, rounding=1e-5):
    """Each node holds exactly its slots, and no other choice would serve its users better."""
    assert np.all(stored.sum(axis=1) == slots)
    copies = problem.hears @ stored.astype(int)
    for node in range(NODES):
        gain = problem.hears[:, node] @ (problem.demand * (copies == stored[node]))
        assert gain @ stored[node] >= (1 - rounding) * np.sort(gain)[::-1][:slots].sum()


@pytest.mark.parametrize("tilted", [False, True])
@quick
@given(data=st.data(), capacity=capacities)
def test_caches_are_full_and_no_node_can_do_better(tilted, data, capacity):
    problem = data.draw(instances(tilted))
    stored = np.asarray(place(float(capacity), KEY, problem.network()))
    assert_settled(problem, stored, min(capacity, ITEMS))


@pytest.mark.parametrize("seed", range(4))
def test_it_reaches_at_least_half_of_the_optimum(seed):
    problem = instance(seed)
    best = problem.optimum(2)
    assert best / 2 <= problem.hit(place(2.0, KEY, problem.network())) <= best + 1e-9


def test_a_node_with_no_user_stores_the_most_popular_items():
    problem = instance(1)
    stored = place(2.0, KEY, problem.network())
    assert set(np.flatnonzero(stored[-1])) == set(np.argsort(-problem.popularity[0])[:2])


def test_vmapped_in_float64_each_network_settles():
    problems = [instance(0), instance(1, reach=2.0), instance(2, reach=0.0)]
    jax.config.update("jax_enable_x64", True)
    try:
        networks = jax.tree.map(lambda *leaves: np.stack(leaves), *(problem.network() for problem in problems))
        stored = np.asarray(jax.jit(jax.vmap(place, (0, None, 0)))(np.array([1.0, 2.0, 3.0]), KEY, networks))
    finally:
        jax.config.update("jax_enable_x64", False)
    for slots, problem in enumerate(problems, start=1):
        assert_settled(problem, stored[slots - 1], slots, rounding=1e-12)


def test_missing_users_and_oversized_problems_are_refused():
    network = instance(0).network()
    with pytest.raises(InputError, match=r"network\.users"):
        BestResponse(2).place(KEY, network._replace(users=None))
    with pytest.raises(InputError, match="--items"):
        BestResponse(2).place(KEY, network._replace(popularity=np.broadcast_to(0.0, 10**8)))


@jax.jit
def record_turns(served, queue, waiting):
    """How many of its users' nodes had moved before each node, and the number of steps taken."""

    def move(state, node, links):
        moved, seen, steps = state
        before = visit(links, lambda total, user, real, value: total + jnp.sum(real * moved[user, 0], 0), 0 * node)
        moved = add_at_users(moved, links, lambda value: jnp.ones_like(node)[None, :, None])
        return moved, seen.at[node].set(before, mode="drop"), steps + 1

    first = jnp.zeros((USERS, 1), jnp.int32), jnp.full(NODES, -1, jnp.int32), 0
    return take_turns(served, USERS, queue, waiting, move, first)[1:]


@quick
@given(problem=instances(False), queue=st.permutations(range(NODES)), waiting=st.integers(0, NODES))
def test_moving_at_once_is_the_same_as_moving_in_turn(problem, queue, waiting):
    seen, _ = record_turns(reverse(problem.users().coverage, NODES), np.array(queue, np.int32), waiting)
    moved, expected = np.zeros(USERS, int), np.full(NODES, -1)
    for node in queue[:waiting]:
        expected[node] = moved @ problem.hears[:, node]
        moved += problem.hears[:, node]
    np.testing.assert_array_equal(seen, expected)


def test_nodes_that_share_no_user_move_at_once():
    def steps(hears):
        served = reverse(instance(0)._replace(hears=hears).users().coverage, NODES)
        served = served._replace(node=served.node[: hears.sum()], distance=served.distance[: hears.sum()])
        return record_turns(served, np.arange(NODES, dtype=np.int32), NODES)[1]

    assert steps(np.eye(USERS, NODES, dtype=bool)) <= 2
    assert steps(np.ones((USERS, NODES), bool)) == NODES


@quick
@given(problem=instances(False), kept=st.integers(0, NODES))
def test_reversed_links_list_each_nodes_users(problem, kept):
    links = problem.users().coverage._replace(length=np.full(USERS, kept, np.int32))
    start, length, user, _ = jax.device_get(reverse(links, NODES))
    for node in range(NODES):
        expected = np.flatnonzero(problem.hears[:, node] & (node < kept))
        np.testing.assert_array_equal(user[start[node] : start[node] + length[node]], expected)


@quick
@given(
    scores=st.lists(st.sampled_from([0, 1e-37, 1e-9, 0.3, 1, 1 + 2**-23, 3e38, np.inf]), min_size=9, max_size=9),
    slots=st.integers(0, 10),
)
def test_highest_agrees_with_a_stable_sort(scores, slots):
    scores = np.array(scores, np.float32)
    assert set(np.flatnonzero(top(scores[None], slots)[0])) == set(np.argsort(-scores, kind="stable")[:slots])
