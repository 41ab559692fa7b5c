"""Policies that are fitted to users: nodes take turns storing what adds most, with or without noise.

Nodes that share no user move together, with the same result as one after another.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Num, PRNGKeyArray, PyTree

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import varying
from gec_jax.core.marks import uniform_pair_at
from gec_jax.core.network import Links, Network, Remainders, Users, fold_links, remainders_of
from gec_jax.core.xla import device, in_step, rows_at, stable_order, unfused
from gec_jax.model.survey import Survey
from gec_jax.policies.base import Bounds, Option, Policy, with_fields
from gec_jax.policies.choice import highest, per_size

# Link probabilities are capped at this, so that the logarithm of a miss is finite.
SUREST = 1 - 1e-6
State = TypeVar("State")
# One pass over the moving nodes' links handles about this many links, and at least `_MIN_SLOTS` for each node.
_LINKS_PER_PASS, _MIN_SLOTS = 256, 8
# On an accelerator a pass takes this many links for each node, so that a second pass is rare.
_ACCELERATOR_SLOTS = 64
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


class FittedPolicy(Policy):
    """A policy that fills `capacity` slots at every node to suit `network.users`."""

    capacity: ArrayLike

    capped: ClassVar[bool] = True
    coordination: ClassVar[str] = "rounds"
    users_per_disc: ClassVar[int] = 32
    # The most (users + nodes) × items, which keeps the working arrays to a few GB.
    most_cells: ClassVar[int] = 500_000_000

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Option) -> Self:
        return cls(budget, **options)

    def slots(self, network: Network) -> Int[Array, "*nodes"]:
        most = network.shape[1] if network.sizes is None else 2**30
        return jnp.clip(network.slots(self.capacity), 0, most).astype(jnp.int32)

    def users(self, network: Network) -> Users:
        name, (nodes, items) = type(self).__name__, network.shape
        if network.users is None:
            raise InputError(f"{name} needs `network.users`. Draw the network for this policy.")
        users = network.users.weight.shape[0]
        if (users + nodes) * items > self.most_cells:
            raise InputError(
                f"{name} would track {items:,} items at {users:,} users and {nodes:,} nodes, and its limit is "
                f"{self.most_cells:,} pairs. Lower --items or --bundles, or take a smaller area."
            )
        return network.users


def slots_at(slots: Array, node: Array) -> Array:
    return rows_at(slots, node) if slots.ndim else slots


def sum_in_range(links: Links, amount: Num[Array, "others items"], term: Callable[..., Array] | None = None) -> Array:
    """For each row and item, the sum over the row's links of `amount`, or of `term(amount, the link's value)`."""

    def step(total: Array, own: PyTree, other: Array, value: Array) -> Array:
        real, each = jnp.isfinite(value)[:, None], rows_at(amount, other)
        return total + jnp.where(real, each if term is None else term(each, jnp.where(real, value[:, None], 0)), 0)

    return fold_links(links, step, jnp.zeros((len(links.length), amount.shape[1]), amount.dtype))


def take_turns(
    served: Links, users: int, queue: Int[Array, " nodes"], waiting: ArrayLike, move: Callable[..., State], state: State
) -> State:
    """Let the first `waiting` nodes of `queue` move once each, with the same result as moving one after another.

    Of the nodes at the head of the queue, all those that share no user with one ahead of them move at once.
    `served` links each node to its users, of which there are `users`. `move(state, node, links)` returns the next
    state, given the moving nodes and their rows of `served`. Padding has a `node` past the last, and no links.
    """
    nodes = queue.shape[0]
    # Where each user hears a large share of the nodes, few can move at once, and a wide window would stand idle.
    independent_nodes = max(1, nodes * users // len(served.node))
    window = min(nodes, independent_nodes, device().turn_window)
    position = jnp.arange(window, dtype=jnp.int32)

    def turn(served: Links, carry: tuple[Array, Array, Array, State]) -> tuple[Array, Array, Array, State]:
        done, queue, claim, state = carry
        node = lax.dynamic_slice_in_dim(queue, done, window)
        queued = done + position < waiting
        links = _rows_of(served, node, queued)
        # Later turns claim with lower numbers, so that no claim need be released.
        rank = (position - done * window)[None, :]

        def claim_users(claim: Array, user: Array, real: Array, value: Array) -> Array:
            return claim.at[jnp.where(real, user, users)].min(rank, mode="drop")

        def has_all_claims(first: Array, user: Array, real: Array, value: Array) -> Array:
            return first & jnp.all(~real | (rows_at(claim, user) == rank), axis=0)

        # Each user is claimed by its first node in the window. A node moves if it has claimed all its users.
        claim = visit(links, claim_users, claim)
        moves = visit(links, has_all_claims, queued)
        state = move(state, jnp.where(moves, node, nodes), links.of_rows(moves))
        # Nodes that had to wait keep their order in the queue, behind those that have moved.
        moved = jnp.cumsum(moves, dtype=jnp.int32)
        place = done + jnp.where(moves, moved - 1, moved[-1] + position - moved)
        return done + moved[-1], queue.at[place].set(node), claim, state

    carry = (jnp.zeros((), jnp.int32), jnp.pad(queue, (0, window)), jnp.full(users, window, jnp.int32), state)
    for links, applies in _by_length(served):
        goes_on = functools.partial(lambda applies, carry: applies & in_step(carry[0] < waiting), applies)
        carry = lax.while_loop(goes_on, functools.partial(turn, links), varying(carry))
    return carry[-1]


class _ShortRows(Links):
    """Links of which one pass of `visit` takes all."""


def _by_length(served: Links) -> list[tuple[Links, Array | bool]]:
    """The forms in which to visit these links, and whether each applies. Just one does.

    Each loop whose count depends on the data makes an accelerator wait for the host, even if it makes no pass. So
    whether rows are short is asked once for all turns.
    """
    if device().sequential:
        return [(served, True)]
    is_long = in_step(served.length.max()) > _ACCELERATOR_SLOTS
    return [(_ShortRows(*served), ~is_long), (served, is_long)]


def _rows_of(links: Links, rows: Array, is_real: Array) -> Links:
    return links._replace(start=rows_at(links.start, rows), length=jnp.where(is_real, rows_at(links.length, rows), 0))


def visit(links: Links, step: Callable[[State, Array, Array, Array], State], state: State) -> State:
    """Fold `step(state, user, real, value)` over the links of a few rows that have no gaps.

    Its arrays are (slots, rows), and `real` is false for padding.
    """
    slots = max(_MIN_SLOTS if device().sequential else _ACCELERATOR_SLOTS, _LINKS_PER_PASS // len(links.length))

    def one_pass(number: Array, state: State) -> State:
        slot = (number * slots + jnp.arange(slots, dtype=jnp.int32))[:, None]
        entry = links.start[None, :] + slot
        real = slot < links.length[None, :]
        return step(state, rows_at(links.node, entry), real, jnp.where(real, rows_at(links.distance, entry), 0))

    if isinstance(links, _ShortRows):
        return one_pass(jnp.zeros((), jnp.int32), state)
    passes = in_step(-(-links.length.max() // slots))
    return lax.fori_loop(jnp.zeros_like(passes), passes, one_pass, varying(state))


def add_at_users(totals: Array, links: Links, change: Callable[[Array], Array]) -> Array:
    """Add `change(value)` (slots, rows, items) to `totals` (users, items) at the user of each link."""

    def add(totals: Array, user: Array, real: Array, value: Array) -> Array:
        return totals.at[jnp.where(real, user, len(totals))].add(change(value[:, :, None]), mode="drop")

    return visit(links, add, totals)


def gain_at_nodes(users: Users, links: Links, missed: Callable[..., ArrayLike]) -> Float[Array, "rows items"]:
    """Σ_u w_u p_ui m_ui over the users of a few rows, where `missed(user, value)` is m: (slots, rows, items)."""
    shared = users.popularity.shape[0] == 1

    def of_pass(user: Array, real: Array, value: Array) -> Array:
        weight = jnp.where(real, rows_at(users.weight, user), 0)[:, :, None]
        terms = (weight if shared else weight * rows_at(users.popularity, user)) * missed(user, value[:, :, None])
        return sum(terms[1:], terms[0]) if len(terms) <= _MIN_SLOTS else terms.sum(axis=0)

    def add(total: Array, user: Array, real: Array, value: Array) -> Array:
        # With less optimisation, XLA does not vectorise a kernel that writes over what it reads.
        closed, arrays = jax.closure_convert(of_pass, user, real, value)
        return total + unfused(closed, user, real, value, *arrays)

    total = visit(links, add, jnp.zeros((len(links.length), users.popularity.shape[1]), users.weight.dtype))
    return total * users.popularity if shared else total


class Schedule(NamedTuple):
    """Turns that are computed once, for policies in which every node moves in each of many rounds.

    There are `turns` of them, and turn t is taken by the nodes in row t of `movers`, which share no user.
    """

    movers: Int[Array, "nodes window"]
    turns: Int[Array, ""]
    served: Links

    @classmethod
    def of(cls, served: Links, users: int) -> Self:
        """Schedule nodes with similar numbers of users together, since a turn takes as long as its busiest node."""
        nodes, widths = len(served.length), list[int]()
        busy = jnp.sum(served.length > 0, dtype=jnp.int32)
        # Ties and near ties are broken by a fixed scramble, because neighbours in the table are neighbours in space.
        scramble = jnp.mod(jnp.arange(nodes).astype(float) * 0.618034, 1)
        queue = jnp.argsort(-served.length.astype(float) * (1 + 0.4 * scramble)).astype(jnp.int32)

        def record(state: tuple[Array, Array, Array], node: Array, links: Links) -> tuple[Array, Array, Array]:
            turns, turn, position = state
            widths.append(len(node))
            positions = jnp.arange(len(node), dtype=jnp.int32)
            return turns + 1, turn.at[node].set(turns, mode="drop"), position.at[node].set(positions, mode="drop")

        never = jnp.full(nodes, nodes, jnp.int32)
        turns, turn, position = take_turns(served, users, queue, busy, record, (jnp.zeros((), jnp.int32), never, never))
        idle = jnp.full((nodes, widths[0]), nodes, jnp.int32)
        return cls(idle.at[turn, position].set(jnp.arange(nodes, dtype=jnp.int32), mode="drop"), turns, served)

    def run(self, move: Callable[[State, Array, Links], State], state: State) -> State:
        """Run one round, with `move` as for `take_turns`."""

        def turn(served: Links, number: Array, state: State) -> State:
            node = self.movers[number]
            return move(state, node, _rows_of(served, node, node < len(served.length)))

        for links, applies in _by_length(self.served):
            turns = jnp.where(applies, in_step(self.turns), 0)
            state = lax.fori_loop(jnp.zeros_like(turns), turns, functools.partial(turn, links), varying(state))
        return state


def reverse_links(links: Links, targets: int) -> Links:
    """The same links with a row for each of the `targets` that they lead to; `node` then holds the old rows.

    Entries that are not links are dropped, so rows have no gaps.
    """
    size = links.node.shape[0]
    entry = jnp.arange(size, dtype=jnp.int32)
    row = jnp.cumsum(jnp.zeros(size, jnp.int32).at[links.start].add(1, mode="drop"), dtype=jnp.int32) - 1
    real = jnp.isfinite(links.distance) & (entry < rows_at(links.start + links.length, row))
    length = jnp.zeros(targets, jnp.int32).at[jnp.where(real, links.node, targets)].add(1, mode="drop")
    start = jnp.cumsum(length, dtype=jnp.int32) - length
    old = stable_order(jnp.where(real, links.node, targets), targets.bit_length())
    return Links(start, length, rows_at(row, old), rows_at(jnp.where(real, links.distance, jnp.inf), old))


class BestResponse(FittedPolicy):
    """Each node in turn stores the `capacity` items that add most to the hit rate, until none changes.

    Item i adds Σ w_u p_ui over the node's users u that find it nowhere else. Every change raises the hit rate
    on `network.users`, so the rounds end, and then no node can do better alone: that is at least half of the
    optimum. Nodes start from a random draw by popularity, and a node with no user stores the most popular items.
    """

    takes_bundles: ClassVar[bool] = True
    has_small_loops: ClassVar[bool] = True

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        problem = PlacementProblem.of(network, self)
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

    @classmethod
    def of(cls, network: Network, policy: FittedPolicy) -> Self:
        users, slots = policy.users(network), policy.slots(network)
        links, remainders = users.coverage, remainders_of(network, policy.capacity)
        if users.chance is not None:
            copies = jnp.round(-_COPIES * jnp.log1p(-jnp.minimum(users.chance, SUREST)))
            links = links._replace(distance=jnp.where(copies > 0, copies, jnp.inf))
        return cls(users, links, reverse_links(links, network.shape[0]), slots, network.sizes, remainders)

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
            counts = stored.astype(jnp.int16 if len(stored) < 2**15 else jnp.int32)
            return PlacementState(stored, sum_in_range(self.links, counts))
        return PlacementState(stored, sum_in_range(self.links, stored.astype(jnp.int32), self._as_copies))

    def gain(self, placement: PlacementState, node: Array, served: Links) -> Float[Array, "rows items"]:
        """Return what each item would add to the hit rate at each `node`. `served` holds those nodes' links."""
        own = rows_at(placement.stored, node).astype(placement.copies.dtype)[None]

        def missed(user: Array, copies: Array) -> Array:
            elsewhere = rows_at(placement.copies, user) - self._as_copies(own, copies)
            if self.users.chance is None:
                return (elsewhere == 0).astype(copies.dtype)
            return -jnp.expm1(-copies / _COPIES) * jnp.exp(elsewhere.astype(copies.dtype) * (-1 / _COPIES))

        return gain_at_nodes(self.users, served, missed)

    def hit_rate(self, placement: PlacementState) -> Float[Array, ""]:
        weight, copies = self.users.weight[:, None], placement.copies
        found = copies > 0 if self.users.chance is None else -jnp.expm1(copies.astype(weight.dtype) * (-1 / _COPIES))
        return jnp.sum(jnp.sum(self.users.popularity * found.astype(weight.dtype), axis=1, keepdims=True) * weight)

    def store(self, placement: PlacementState, node: Array, served: Links, chosen: Array) -> PlacementState:
        """Replace the contents of each `node` by the `chosen` items, and update its users' counts."""
        change = chosen.astype(placement.copies.dtype) - rows_at(placement.stored, node).astype(placement.copies.dtype)
        changed = served.of_rows(jnp.any(change != 0, axis=1))
        copies = add_at_users(placement.copies, changed, lambda copies: self._as_copies(change[None], copies))
        return PlacementState(placement.stored.at[node].set(chosen, mode="drop"), copies)

    def respond(self, placement: PlacementState, node: Array, served: Links) -> PlacementState:
        """Let each `node` store the items that add most, given what all other nodes store."""
        held, gain, sizes = rows_at(placement.stored, node), self.gain(placement, node, served), self.sizes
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
            after = take_turns(self.served, len(before.copies), queue, ahead[-1], self.respond, before)
            # A node is due again if one that shares a user with it has changed since its own turn.
            turn = jnp.where(due, jnp.zeros_like(order).at[order].set(ahead), 0)
            changed = jnp.where(jnp.any(after.stored != before.stored, axis=1), turn, 0)
            return _latest(self.served, _latest(self.links, changed)) > turn, after

        first = varying((self.served.length > 0, placement))
        return lax.while_loop(lambda state: in_step(state[0].any()), one_round, first)[1]

    def _as_copies(self, held: Array, copies: Array) -> Array:
        return held if self.users.chance is None else held * copies.astype(held.dtype)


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
        problem = PlacementProblem.of(network, self)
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
