"""Keeping the processes of a distributed run in step. A run of one process never imports JAX through here."""

import json
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from gec_jax.core.errors import InputError
from gec_jax.settings.base import Values

Value = TypeVar("Value")


def is_shared() -> bool:
    """Whether this process has joined others through `jax.distributed`."""
    jax = sys.modules.get("jax")
    return jax is not None and jax.distributed.is_initialized() and jax.process_count() > 1


def is_first() -> bool:
    """Whether this is the process that writes and prints."""
    return not is_shared() or sys.modules["jax"].process_index() == 0


def gather(value: Value) -> list[Value]:
    """Each process's value, which JSON must be able to hold. Every process must call this."""
    if not is_shared():
        return [value]
    from gec_jax.engine.devices import exchange

    return [json.loads(message) for message in exchange(json.dumps(value).encode())]


def on_first(action: Callable[[], Value]) -> Value:
    """Act in the first process only, and give every process the outcome: a value for JSON, or an `InputError`."""
    if not is_shared():
        return action()
    try:
        outcome: Values = {"value": action() if is_first() else None}
    except InputError as error:
        outcome = {"error": str(error)}
    outcome = gather(outcome)[0]
    if "error" in outcome:
        raise InputError(outcome["error"])
    return outcome["value"]


def check_same(value: Sequence[Value], what: str) -> None:
    """Refuse, in every process, to pool realizations that belong to different questions."""
    values = gather(value)
    for number, other in enumerate(values):
        if other != values[0]:
            raise InputError(
                f"Processes 0 and {number} differ in {what}. Give all the same, or set GEC_PROCESSES=1 to run "
                "each by itself."
            )
