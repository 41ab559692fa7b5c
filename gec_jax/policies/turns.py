"""Nodes that take turns, as many at once as share no user."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from gec_jax.model.demand.users import Users
from gec_jax.space.device import device
from gec_jax.space.links import Links, rows_at
from gec_jax.space.lockstep import in_step

State = TypeVar("State")

# Rows × slots in one pass over the movers' links.
_PASS, _LEAST_SLOTS = 256, 8
# On an accelerator a pass is so wide that a second is rare.
_WIDE_SLOTS = 64


def take_turns(
    served: Links, users: int, queue: Int[Array, " nodes"], waiting: ArrayLike, move: Callable[..., State], state: State
) -> State:
    """Let the first `waiting` nodes of `queue` move once each, with the result of moving one after another.

    Of the nodes at the head of the queue, all move at once that share no user with one ahead of them. `served`
    links each of the nodes to its users, of which there are `users`. `move(state, node, links)` returns the next
    state, given the movers and their rows of `served`. Idle places have a `node` past the last and no links.
    """
    nodes = queue.shape[0]
    # Where each user hears a large share of the nodes, few can move at once, and a wide window would stand idle.
    apart = max(1, nodes * users // len(served.node))
    window = min(nodes, apart, device().turn_window)
    lane = jnp.arange(window, dtype=jnp.int32)

    def turn(carry: tuple[Array, Array, Array, State]) -> tuple[Array, Array, Array, State]:
        done, queue, claim, state = carry
        node = lax.dynamic_slice_in_dim(queue, done, window)
        queued = done + lane < waiting
        links = served._replace(
            start=rows_at(served.start, node), length=jnp.where(queued, rows_at(served.length, node), 0)
        )

        def stake(claim: Array, user: Array, real: Array, value: Array) -> Array:
            return claim.at[jnp.where(real, user, users)].min(lane[None, :], mode="drop")

        def check(first: Array, user: Array, real: Array, value: Array) -> Array:
            return first & jnp.all(~real | (rows_at(claim, user) == lane[None, :]), axis=0)

        def release(claim: Array, user: Array, real: Array, value: Array) -> Array:
            return claim.at[user].set(window)

        claim = visit(links, stake, claim)
        moves = visit(links, check, queued)
        state = move(state, jnp.where(moves, node, nodes), only(links, moves))
        # Those that had to wait keep their order, behind those that are done.
        moved = jnp.cumsum(moves, dtype=jnp.int32)
        place = done + jnp.where(moves, moved - 1, moved[-1] + lane - moved)
        return done + moved[-1], queue.at[place].set(node), visit(links, release, claim), state

    first = (jnp.zeros((), jnp.int32), jnp.pad(queue, (0, window)), jnp.full(users, window, jnp.int32), state)
    return lax.while_loop(lambda carry: in_step(carry[0] < waiting), turn, first)[-1]


def only(links: Links, rows: Array) -> Links:
    """The table without the links of any but these rows."""
    return links._replace(length=jnp.where(rows, links.length, 0))


def visit(links: Links, step: Callable[[State, Array, Array, Array], State], state: State) -> State:
    """Fold `step(state, user, real, value)` over a few rows without gaps. Its arrays are (slots, rows)."""
    slots = max(_LEAST_SLOTS if device().sequential else _WIDE_SLOTS, _PASS // len(links.length))

    def one_pass(number: Array, state: State) -> State:
        slot = (number * slots + jnp.arange(slots, dtype=jnp.int32))[:, None]
        entry, real = links.start[None, :] + slot, slot < links.length[None, :]
        return step(state, rows_at(links.node, entry), real, jnp.where(real, rows_at(links.distance, entry), 0))

    passes = in_step(-(-links.length.max() // slots))
    first = jnp.zeros_like(passes)
    if not device().sequential:
        first, state = first + 1, one_pass(first, state)
    return lax.fori_loop(first, passes, one_pass, state)


def add_at_users(totals: Array, links: Links, change: Callable[[Array], Array]) -> Array:
    """Add `change(value)` (slots, rows, items) to `totals` (users, items) at the user of each link."""

    def add(totals: Array, user: Array, real: Array, value: Array) -> Array:
        return totals.at[jnp.where(real, user, len(totals))].add(change(value[:, :, None]), mode="drop")

    return visit(links, add, totals)


def movers_gain(users: Users, links: Links, missed: Callable[[Array, Array], ArrayLike]) -> Float[Array, "rows items"]:
    """Σ_u w_u p_ui m_ui over the users of a few rows, where `missed(user, value)` is m: (slots, rows, items)."""
    shared = users.popularity.shape[0] == 1

    def add(total: Array, user: Array, real: Array, value: Array) -> Array:
        weight = jnp.where(real, rows_at(users.weight, user), 0)[:, :, None]
        terms = (weight if shared else weight * rows_at(users.popularity, user)) * missed(user, value[:, :, None])
        return total + (sum(terms) if len(terms) <= _LEAST_SLOTS else terms.sum(axis=0))

    total = visit(links, add, jnp.zeros((len(links.length), users.popularity.shape[1]), users.weight.dtype))
    return total * users.popularity if shared else total
