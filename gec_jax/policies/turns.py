"""What the policies that are fitted to users share: nodes take turns, and those that share no user move together."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Num, PyTree

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import varying
from gec_jax.core.network import Links, Network, Users, fold_links
from gec_jax.core.xla import device, in_step, rows_at, stable_order, unfused
from gec_jax.model.survey import Survey
from gec_jax.policies.base import Option, Policy

# Link probabilities are capped at this, so that the logarithm of a miss is finite.
SUREST = 1 - 1e-6
State = TypeVar("State")
# One pass over the moving nodes' links handles about this many links, and at least `_MIN_SLOTS` for each node.
_LINKS_PER_PASS = 256
_MIN_SLOTS = 8
# On an accelerator a pass takes this many links for each node, so that a second pass is rare.
_ACCELERATOR_SLOTS = 64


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


def as_count(stored: Array, nodes: int) -> Array:
    """Booleans in the narrowest type that can count a copy at each of the `nodes`."""
    return stored.astype(jnp.int16 if nodes < 2**15 else jnp.int32)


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
        nodes = len(served.length)
        widths = list[int]()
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
