"""Turns that are worked out once, for policies in which every node moves in every one of many rounds."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from gec_jax.policies.turns import take_turns
from gec_jax.space.links import Links, rows_at

State = TypeVar("State")


class Schedule(NamedTuple):
    """Turn t of the `turns` is taken by the nodes in row t of `movers`, which share no user."""

    movers: Int[Array, "nodes window"]
    turns: Int[Array, ""]
    served: Links

    @classmethod
    def of(cls, served: Links, users: int) -> Self:
        """Nodes with about as many users move together, since a turn takes as long as its busiest node."""
        nodes, widths = len(served.length), list[int]()
        busy = jnp.sum(served.length > 0, dtype=jnp.int32)
        # Ties and near ties are broken by a fixed scramble, because neighbours in the table are neighbours in space.
        scramble = jnp.mod(jnp.arange(nodes).astype(float) * 0.618034, 1)
        queue = jnp.argsort(-served.length.astype(float) * (1 + 0.4 * scramble)).astype(jnp.int32)

        def note(state: tuple[Array, Array, Array], node: Array, links: Links) -> tuple[Array, Array, Array]:
            turns, turn, lane = state
            widths.append(len(node))
            lanes = jnp.arange(len(node), dtype=jnp.int32)
            return turns + 1, turn.at[node].set(turns, mode="drop"), lane.at[node].set(lanes, mode="drop")

        never = jnp.full(nodes, nodes, jnp.int32)
        turns, turn, lane = take_turns(served, users, queue, busy, note, (jnp.zeros((), jnp.int32), never, never))
        idle = jnp.full((nodes, widths[0]), nodes, jnp.int32)
        return cls(idle.at[turn, lane].set(jnp.arange(nodes, dtype=jnp.int32), mode="drop"), turns, served)

    def run(self, move: Callable[[State, Array, Links], State], state: State) -> State:
        """One round, with `move` as for `take_turns`."""
        start, length, _, _ = self.served

        def turn(number: Array, state: State) -> State:
            node = self.movers[number]
            own = jnp.where(node < len(length), rows_at(length, node), 0)
            return move(state, node, self.served._replace(start=rows_at(start, node), length=own))

        return lax.fori_loop(jnp.zeros_like(self.turns), self.turns, turn, state)
