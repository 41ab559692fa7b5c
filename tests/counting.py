"""What a run asks of an accelerator, counted on any device."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.extend import core

from gec_jax.engine.devices import AXIS, Program, _Static


class Call(NamedTuple):
    program: Program
    shared: Any
    batch: Any

    @property
    def realizations(self) -> int:
        return len(jax.tree.leaves(self.batch)[0])

    def traced(self) -> core.ClosedJaxpr:
        def unwrapped(*arguments):
            leaves, structure = jax.tree.flatten(arguments, lambda node: isinstance(node, _Static))
            values = [leaf.value if isinstance(leaf, _Static) else leaf for leaf in leaves]
            return self.program.function(*structure.unflatten(values))

        return jax.make_jaxpr(unwrapped, axis_env=[(AXIS, 1)])(self.shared, self.batch)


@contextmanager
def recording() -> Iterator[list[Call]]:
    """Every call of a compiled program."""
    calls, run = [], Program.__call__
    with mock.patch.object(Program, "__call__", lambda *call: calls.append(Call(*call)) or run(*call)):
        yield calls


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those of its loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner(equation):
            yield from equations(getattr(inner, "jaxpr", inner))


def _inner(equation: core.JaxprEqn) -> list[core.Jaxpr | core.ClosedJaxpr]:
    return [each for each in jax.tree.leaves(equation.params) if isinstance(each, core.Jaxpr | core.ClosedJaxpr)]


def waits(call: Call) -> int:
    """The loops and branches of a program that depend on the data. Each pass through one waits for the host."""
    return sum(equation.primitive.name in ("while", "cond") for equation in equations(call.traced().jaxpr))
