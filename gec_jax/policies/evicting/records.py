"""Linked records in one array, and the two kinds of queue that are made of them. Pure.

The code reads as if it changed memory. It only traces a chain of updates, which XLA then makes in place.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int

T = TypeVar("T")
# A record is known by the address of its first word. This one stands for none, and may be written to.
NONE = 0


class Memory:
    """`memory[record, field]` is one of the `words`. A record has a word for each of the `fields`."""

    def __init__(self, words: Int[Array, " words"], fields: tuple[str, ...]) -> None:
        self.words, self.fields = words, fields
        self._reads: list[Array] = []

    def __getitem__(self, place: tuple[ArrayLike, str]) -> Array:
        address = self._address(*place)
        self._reads.append(lax.dynamic_index_in_dim(self.words, address, 0, False, allow_negative_indices=False))
        return self._reads[-1]

    def __setitem__(self, place: tuple[ArrayLike, str], value: ArrayLike) -> None:
        self._finish_reads()
        self._write(self._address(*place), value)

    def branch(self, condition: Array, then: Callable[[], None], otherwise: Callable[[], None] | None = None) -> None:
        """Each arm is a loop of at most one pass, since XLA would copy the array for the arms of a conditional."""

        def once(_: Array) -> tuple[bool]:
            then()
            return (False,)

        self.repeat(lambda is_due: is_due, once, condition)
        if otherwise is not None:
            self.branch(~condition, otherwise)

    def repeat(self, goes_on: Callable[..., Array], step: Callable[..., tuple | None], *values: Array) -> list[Array]:
        """A while loop. Both functions take the `values`, and `step` returns the next ones, if there are any."""

        def body(state: tuple) -> tuple:
            words, values = self._run(state[0], step, *state[1:])
            return words, *(values or ())

        self._finish_reads()
        first = self.words, *values
        self.words, *last = lax.while_loop(lambda state: self._run(state[0], goes_on, *state[1:])[1], body, first)
        return last

    def follow(self, record: Array, field: str, goes_on: Callable[[Array], Array]) -> Array:
        """The first record along the links in a field at which it no longer `goes_on`."""
        reads, self._reads = self._reads, []
        last = lax.while_loop(goes_on, lambda record: self[record, field], record)
        self._reads = [*reads, last]
        return last

    def _run(self, words: Array, action: Callable[..., T], *values: Array) -> tuple[Array, T]:
        self.words = words
        result = action(*values)
        self._reads = []
        return self.words, result

    def _finish_reads(self) -> None:
        """XLA would copy the array if a read might come after a write. So their sum is written first, to `NONE`."""
        if self._reads:
            self._write(self._address(NONE, "item"), functools.reduce(lax.add, self._reads))
        self._reads = []

    def _write(self, address: ArrayLike, value: ArrayLike) -> None:
        word = jnp.asarray(value, self.words.dtype)
        self.words = lax.dynamic_update_index_in_dim(self.words, word, address, 0, allow_negative_indices=False)

    def _address(self, record: ArrayLike, field: str) -> ArrayLike:
        offset = self.fields.index(field)
        return record + offset if offset else record


class Ring(NamedTuple):
    """Queues in the order of arrival. Each is a ring of records through its head, linked by two fields."""

    memory: Memory
    before: str = "before"
    after: str = "after"

    def front(self, head: Array) -> Array:
        """The head itself, if the queue is empty."""
        return self.memory[head, self.after]

    def push(self, head: Array, record: Array) -> None:
        self.link(self.memory[head, self.before], record)
        self.link(record, head)

    def remove(self, record: Array) -> None:
        self.link(self.memory[record, self.before], self.memory[record, self.after])

    def link(self, first: Array, second: Array) -> None:
        self.memory[first, self.after], self.memory[second, self.before] = second, first


class Heap(NamedTuple):
    """Queues sorted by the fields `key` and then `tie`: skew heaps (Sleator and Tarjan, 1986) to the left of a head."""

    memory: Memory

    def front(self, head: Array) -> Array:
        return self.memory[head, "left"]

    def push(self, head: Array, record: Array) -> None:
        self.memory[record, "left"] = self.memory[record, "right"] = NONE
        self._merge(head, self.front(head), record)

    def remove(self, record: Array) -> None:
        memory, parent = self.memory, self.memory[record, "parent"]
        memory[parent, "right"] = memory[parent, "left"] ^ memory[parent, "right"] ^ record  # Its sibling.
        self._merge(parent, memory[record, "left"], memory[record, "right"])

    def _merge(self, parent: Array, one: Array, other: Array) -> None:
        """Make two heaps the left child of a record."""
        memory = self.memory

        def descend(parent: Array, one: Array, other: Array) -> tuple[Array, Array, Array]:
            key, others = memory[one, "key"], memory[other, "key"]
            is_first = (key < others) | ((key == others) & (memory[one, "tie"] < memory[other, "tie"]))
            first, second = lax.select(is_first, one, other), lax.select(is_first, other, one)
            rest = memory[first, "right"]
            memory[first, "right"] = memory[first, "left"]
            memory[parent, "left"], memory[first, "parent"] = first, parent
            return first, rest, second

        parent, one, other = memory.repeat(
            lambda _, one, other: (one != NONE) & (other != NONE), descend, parent, one, other
        )
        memory[parent, "left"], memory[one | other, "parent"] = one | other, parent
