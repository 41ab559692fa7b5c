"""Best response, in which nodes take turns storing what adds most for their users, and annealing on top of it."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from gec_jax.core.gradients import varying
from gec_jax.core.marks import uniform_pair_at
from gec_jax.core.network import Links, Network, Remainders, Users, fold_links, remainders_of
from gec_jax.core.xla import device, in_step, rows_at
from gec_jax.policies import turns
from gec_jax.policies.base import Bounds, with_fields
from gec_jax.policies.choice import highest, per_size
from gec_jax.policies.turns import SUREST, FittedPolicy, Schedule, slots_at, sum_in_range

# A link that is heard with probability q counts as this many copies for each unit of −ln(1 − q). Integer counts can be
# added and subtracted any number of times without rounding errors building up.
_COPIES = 4096
# With random links, every change moves every gain a little. A relative gain under this does not justify another round.
_RANDOM_LINK_MARGIN = 2e-3
# The noise falls geometrically between these shares of a node's least gain.
_FIRST_NOISE, _LAST_NOISE = 0.2, 0.025
# The threshold for a noisy choice is found by bisection in at most this many steps, which is cheaper than sorting.
_BISECTION_STEPS = 14
# By default there are as many rounds as fit this work, counted in pairs of a link and an item, within these bounds.
_WORK, _MIN_ROUNDS, _DEFAULT_ROUNDS = 2.2e9, 30, 300
# Choosing its items costs a node as much work as this many links.
_CHOICE_LINKS = 30
# The best hit rate so far, and the placement that reached it.
_Best = tuple[Array, Array]


class BestResponse(FittedPolicy):
    """Each node in turn stores the `capacity` items that add most to the hit rate, until none changes.

    Item i adds Σ w_u p_ui over the node's users u that find it nowhere else. Every change raises the hit rate
    on `network.users`, so the rounds end, and then no node can do better alone: that is at least half of the
    optimum. Nodes start from a random draw by popularity, and a node with no user stores the most popular items.
    """

    takes_bundles: ClassVar[bool] = True
    has_small_loops: ClassVar[bool] = True

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        problem = placement_problem(network, self)
        return problem.settle(*problem.start(key, network)).stored


class PlacementState(NamedTuple):
    """A placement, with the counts that make a node's gains cheap to compute."""

    stored: Bool[Array, "nodes items"]
    # How many nodes in range of each user store each item.
    copies: Int[Array, "users items"]


class PlacementProblem(NamedTuple):
    """The users, links and capacities of one network, and the moves by which nodes improve their caches.

    `links` leads from users to nodes, and `served` from nodes to users. Where links are random, each holds the
    number of copies that it counts as in place of a distance.
    """

    users: Users
    links: Links
    served: Links
    slots: Int[Array, "*nodes"]
    sizes: Array | None
    remainders: Remainders | None = None

    def start(self, key: PRNGKeyArray, network: Network) -> tuple[PlacementState, Int[Array, " nodes"]]:
        """A placement drawn by popularity, and an order of turns. A node with no user takes the most popular items."""
        order_key, key = jax.random.split(key)
        order = jax.random.permutation(order_key, network.shape[0]).astype(jnp.int32)
        # Exponential clocks draw without replacement. The floor keeps 0 / 0 away.
        clocks = jnp.maximum(jax.random.exponential(key, network.shape), 1e-9)
        clocks = jnp.where((self.served.length > 0)[:, None], clocks, 1)
        score = per_size(network.popularity, self.sizes)[None, :] / clocks
        return self.state_of(highest(score, self.slots, self.sizes, self.remainders)), order

    def state_of(self, stored: Bool[Array, "nodes items"]) -> PlacementState:
        if self.users.chance is None:
            return PlacementState(stored, sum_in_range(self.links, turns.as_count(stored, len(stored))))
        return PlacementState(stored, sum_in_range(self.links, stored.astype(jnp.int32), self._as_copies))

    def gain(self, placement: PlacementState, node: Array, served: Links) -> Float[Array, "rows items"]:
        """Return what each item would add to the hit rate at each `node`. `served` holds those nodes' links."""
        own = rows_at(placement.stored, node).astype(placement.copies.dtype)[None]

        def missed(user: Array, copies: Array) -> Array:
            elsewhere = rows_at(placement.copies, user) - self._as_copies(own, copies)
            if self.users.chance is None:
                return (elsewhere == 0).astype(copies.dtype)
            return -jnp.expm1(-copies / _COPIES) * jnp.exp(elsewhere.astype(copies.dtype) * (-1 / _COPIES))

        return turns.gain_at_nodes(self.users, served, missed)

    def hit_rate(self, placement: PlacementState) -> Float[Array, ""]:
        weight = self.users.weight[:, None]
        copies = placement.copies
        found = copies > 0 if self.users.chance is None else -jnp.expm1(copies.astype(weight.dtype) * (-1 / _COPIES))
        return jnp.sum(jnp.sum(self.users.popularity * found.astype(weight.dtype), axis=1, keepdims=True) * weight)

    def store(
        self, placement: PlacementState, node: Array, served: Links, chosen: Bool[Array, "rows items"]
    ) -> PlacementState:
        """Replace the contents of each `node` by the `chosen` items, and update its users' counts."""
        change = chosen.astype(placement.copies.dtype) - rows_at(placement.stored, node).astype(placement.copies.dtype)
        changed = served.of_rows(jnp.any(change != 0, axis=1))
        copies = turns.add_at_users(placement.copies, changed, lambda copies: self._as_copies(change[None], copies))
        return PlacementState(placement.stored.at[node].set(chosen, mode="drop"), copies)

    def respond(self, placement: PlacementState, node: Array, served: Links) -> PlacementState:
        """Let each `node` store the items that add most, given what all other nodes store."""
        held = rows_at(placement.stored, node)
        gain = self.gain(placement, node, served)
        sizes = self.sizes
        # An item must beat a stored one by more than the sums' rounding, or two nodes could swap for ever.
        floats = jnp.finfo(gain.dtype)
        margin = (served.length[:, None] + 4).astype(gain.dtype) * floats.eps
        margin += 0 if self.users.chance is None else _RANDOM_LINK_MARGIN
        score = per_size(gain, sizes)
        score = jnp.where(held, jnp.maximum(score * (1 + margin), floats.tiny), score)
        best = highest(score, slots_at(self.slots, node), sizes, self.remainders and self.remainders.at(node))
        if sizes is not None:  # Greedy packing by gain per size can be worse than what the cache holds.
            won = jnp.sum(jnp.where(best & ~held, gain, 0), axis=1, keepdims=True)
            lost = jnp.sum(jnp.where(held & ~best, gain, 0), axis=1, keepdims=True)
            best = jnp.where(won > lost * (1 + margin + gain.shape[1] * floats.eps), best, held)
        return self.store(placement, node, served, best)

    def settle(self, placement: PlacementState, order: Int[Array, " nodes"]) -> PlacementState:
        """Let the nodes respond in this `order`, round after round, until none changes."""
        nodes = len(order)

        def one_round(state: tuple[Array, PlacementState]) -> tuple[Array, PlacementState]:
            due, before = state
            ahead = jnp.cumsum(due[order], dtype=jnp.int32)
            queue = jnp.zeros_like(order).at[jnp.where(due[order], ahead - 1, nodes)].set(order, mode="drop")
            after = turns.take_turns(self.served, len(before.copies), queue, ahead[-1], self.respond, before)
            # A node is due again if one that shares a user with it has changed since its own turn.
            turn = jnp.where(due, jnp.zeros_like(order).at[order].set(ahead), 0)
            changed = jnp.where(jnp.any(after.stored != before.stored, axis=1), turn, 0)
            return _latest(self.served, _latest(self.links, changed)) > turn, after

        first = varying((self.served.length > 0, placement))
        return lax.while_loop(lambda state: in_step(state[0].any()), one_round, first)[1]

    def _as_copies(self, held: Array, copies: Array) -> Array:
        return held if self.users.chance is None else held * copies.astype(held.dtype)


def placement_problem(network: Network, policy: FittedPolicy) -> PlacementProblem:
    users = policy.users(network)
    links = users.coverage
    if users.chance is not None:
        copies = jnp.round(-_COPIES * jnp.log1p(-jnp.minimum(users.chance, SUREST)))
        links = links._replace(distance=jnp.where(copies > 0, copies, jnp.inf))
    served = turns.reverse_links(links, network.shape[0])
    slots, remainders = policy.slots(network), remainders_of(network, policy.capacity)
    return PlacementProblem(users, links, served, slots, network.sizes, remainders)


def _latest(links: Links, turn: Int[Array, " others"]) -> Int[Array, " rows"]:
    """For each row, return the latest `turn` among those that it is linked to."""

    def step(latest: Array, own: tuple[()], other: Array, distance: Array) -> Array:
        return jnp.maximum(latest, jnp.where(jnp.isfinite(distance), rows_at(turn, other), 0))

    return fold_links(links, step, jnp.zeros(links.length.shape, turn.dtype))


class Annealed(FittedPolicy):
    """`BestResponse`, then `rounds` in which every node adds Gumbel noise to its gains, and then plain rounds again.

    The noise falls from 20% to 2.5% of the least gain among what a node stores. The result is the best
    placement on `network.users` that any round ended with, so it is never worse there than `BestResponse`'s.
    Without `rounds` there are 300, or fewer on a large network. `patience` multiplies the work that they may take.
    """

    rounds: ArrayLike | None = None
    patience: ArrayLike = 1.0

    takes_bundles: ClassVar[bool] = True
    users_per_disc: ClassVar[int] = 512
    merges_users: ClassVar[bool] = True
    parameter_bounds: ClassVar[Bounds] = {"rounds": (0, 1e9), "patience": (0, 1e9)}

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        problem = placement_problem(network, self)
        start, order = problem.start(key, network)
        rounds, noise_key = self._rounds(problem, network), jax.random.fold_in(key, 2)
        schedule = Schedule.of(problem.served, len(problem.users.weight))

        def better(best: _Best, placement: PlacementState) -> _Best:
            """Keep the better of a (hit rate, placement) pair and this placement."""
            hit = problem.hit_rate(placement)
            return jnp.maximum(hit, best[0]), jnp.where(hit > best[0], placement.stored, best[1])

        # The three phases are one loop, so that they compile once: plain best response from the random start,
        # then noisy rounds followed by plain ones, and last plain rounds from the best placement so far.
        def phase(number: Array, best: _Best) -> _Best:
            placement = problem.state_of(best[1])
            noisy_rounds = jnp.where(number == 1, rounds, 0)
            scale = _marginal_gains(problem, schedule, placement)

            def one_round(done: Array, state: tuple[PlacementState, _Best]) -> tuple[PlacementState, _Best]:
                progress = done.astype(scale.dtype) / jnp.maximum(noisy_rounds - 1, 1).astype(scale.dtype)
                noise = scale * _FIRST_NOISE * (_LAST_NOISE / _FIRST_NOISE) ** progress
                key = jax.random.fold_in(noise_key, done)
                placement = schedule.run(lambda *turn: _noisy_response(problem, key, noise, *turn), state[0])
                return placement, better(state[1], placement)

            placement, best = lax.fori_loop(jnp.zeros_like(noisy_rounds), noisy_rounds, one_round, (placement, best))
            return better(best, problem.settle(placement, order))

        first = jnp.full((), -1, problem.users.weight.dtype), start.stored
        return lax.fori_loop(0, 3, phase, varying(first))[1]

    def for_single_placement(self) -> Self:
        return with_fields(self, patience=np.maximum(self.patience, 2.0))

    def _rounds(self, problem: PlacementProblem, network: Network) -> Int[Array, ""]:
        if self.rounds is not None:
            return jnp.asarray(self.rounds).astype(jnp.int32)
        work = (problem.served.length.sum().astype(float) + _CHOICE_LINKS * network.shape[0]) * network.shape[1]
        affordable = self.patience * _WORK / work
        return jnp.clip(affordable, _MIN_ROUNDS, _DEFAULT_ROUNDS * self.patience**3).astype(jnp.int32)


def _marginal_gains(problem: PlacementProblem, schedule: Schedule, placement: PlacementState) -> Array:
    """For each node, return the least positive gain per size among the items that it stores."""

    def record(gains: Array, node: Array, served: Links) -> Array:
        score = per_size(problem.gain(placement, node, served), problem.sizes)
        has_size = True if problem.sizes is None else problem.sizes[None, :] > 0
        counts = rows_at(placement.stored, node) & (score > 0) & has_size
        least = jnp.min(jnp.where(counts, score, score.max(axis=1, keepdims=True)), axis=1)
        return gains.at[node].set(least, mode="drop")

    return schedule.run(record, jnp.zeros(len(placement.stored), problem.users.weight.dtype))


def _noisy_response(
    problem: PlacementProblem, key: PRNGKeyArray, noise: Array, placement: PlacementState, node: Array, served: Links
) -> PlacementState:
    """Let each `node` choose its items by gains to which Gumbel noise of its own scale is added."""
    score = per_size(problem.gain(placement, node, served), problem.sizes)
    items = score.shape[1]
    draws = uniform_pair_at(key, node[:, None], jnp.arange(-(-items // 2))[None, :])
    # Gumbel noise, raised so that it is never negative.
    gumbel = 4 - jnp.log(-jnp.log(jnp.concatenate(draws, axis=1)[:, :items]))
    noisy = score + rows_at(noise, node)[:, None] * gumbel
    held = rows_at(placement.stored, node)
    sizes = jnp.ones_like(noisy) if problem.sizes is None else jnp.broadcast_to(problem.sizes, noisy.shape)
    slots = slots_at(problem.slots, node).astype(sizes.dtype)
    return problem.store(placement, node, served, _highest_by_bisection(held, noisy, sizes, slots))


def _highest_by_bisection(held: Array, score: Array, sizes: Array, slots: Array) -> Array:
    """Choose the highest scores that fit, for caches that change little.

    The threshold lies between the worst item that is held and the best that is not, so a few bisection steps find
    it. Where they do not, some space stays empty until the next round.
    """

    def free_above(level: Array) -> Array:
        return slots - jnp.sum(jnp.where(score > level[:, None], sizes, 0), axis=1)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        halvings, low, high, free = state
        middle = (low + high) / 2
        left = free_above(middle)
        fits = left >= 0
        return halvings + 1, jnp.where(fits, low, middle), jnp.where(fits, middle, high), jnp.where(fits, left, free)

    high = jnp.max(jnp.where(held, 0, score), axis=1)
    is_full = jnp.sum(jnp.where(held, sizes, 0), axis=1) == slots
    worst_held = jnp.min(jnp.where(held & (sizes > 0), score, jnp.inf), axis=1)
    low = jnp.minimum(high, worst_held) * jnp.where(is_full, 0.999, 0)
    first: tuple[Array, ...] = varying((jnp.zeros((), jnp.int32), low, high, free_above(high)))
    if device().sequential:
        level = lax.while_loop(lambda state: (state[0] < _BISECTION_STEPS) & jnp.any(state[3] > 0), halve, first)[2]
    else:
        level = lax.fori_loop(0, _BISECTION_STEPS, lambda _, state: halve(state), first)[2]
    return jnp.where((high > 0)[:, None], (score > level[:, None]) | (sizes == 0), held)
