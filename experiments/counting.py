"""What a run asks of an accelerator, counted on any device: loop trips, bytes moved and peak memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from gec_jax.engine.devices import AXIS, Program
from gec_jax.engine.simulator import Effort
from gec_jax.studies.build import build_plan, build_simulator
from gec_jax.studies.request import prepare
from gec_jax.studies.simulate.settings import SimulateSettings


class Counts(NamedTuple):
    """`trips` of all loops, one after another, in the whole run. The bytes are those of each realization.

    `moved` is what XLA says the programs read and write, which counts each loop's body once, and on top of that the
    state that a loop rewrites at each trip. `peak` is the memory of the largest program.
    """

    trips: int
    moved: float
    peak: float


class Call(NamedTuple):
    program: Program
    shared: Any
    batch: Any

    @property
    def realizations(self) -> int:
        return len(jax.tree.leaves(self.batch)[0])

    def traced(self) -> core.ClosedJaxpr:
        return jax.make_jaxpr(self.program.function, axis_env=[(AXIS, 1)])(self.shared, self.batch)


@contextmanager
def recording() -> Iterator[list[Call]]:
    """Every call of a compiled program."""
    calls, run = [], Program.__call__
    with mock.patch.object(Program, "__call__", lambda *call: calls.append(Call(*call)) or run(*call)):
        yield calls


def count(realizations: int, **settings: Any) -> Counts:
    """For `simulate` with these settings, without the survey and the sizing that come before it."""
    request = prepare(SimulateSettings(**settings, realizations=realizations))
    simulator = build_simulator(request)
    _, plan = build_plan(request.settings, request.saved, simulator)
    with recording() as calls:
        simulator.evaluate(plan, Effort(realizations))
    trips, moved, peak = 0, 0.0, 0.0
    for call in calls:
        arguments, traced = jax.device_get(call[1:]), call.traced()
        loops, rewritten = jax.jit(lambda *leaves, traced=traced: _run(traced, leaves)[1])(*jax.tree.leaves(arguments))
        costs = jax.jit(call.program.function).lower(*arguments).compile().cost_analysis()
        trips, moved = trips + int(loops), moved + float(rewritten) + costs["bytes accessed"]
        peak = max(peak, call.program.bytes_needed(*call[1:]) * jax.device_count() / call.realizations)
    return Counts(trips, moved / realizations, peak)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those of its loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner(equation):
            yield from equations(getattr(inner, "jaxpr", inner))


def _inner(equation: core.JaxprEqn) -> list[core.Jaxpr | core.ClosedJaxpr]:
    return [each for each in jax.tree.leaves(equation.params) if isinstance(each, core.Jaxpr | core.ClosedJaxpr)]


def _run(closed: core.ClosedJaxpr, arguments: Any) -> tuple[list, jax.Array]:
    """Evaluate a traced program, and add up (trips, bytes rewritten) over its loops."""
    jaxpr, totals = getattr(closed, "jaxpr", closed), jnp.zeros(2)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *arguments], strict=True))

    def read(variables: list) -> list:
        return [jnp.asarray(v.val, v.aval.dtype) if isinstance(v, core.Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        results, more = _step(equation, read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
        totals += more
    return read(jaxpr.outvars), totals


def _step(equation: core.JaxprEqn, inputs: list) -> tuple[list, jax.Array]:
    name, options = equation.primitive.name, equation.params
    if name == "while":
        return _while(inputs, **options)
    if name == "scan":
        return _scan(inputs, equation.outvars, **options)
    if name == "cond":
        return lax.switch(inputs[0], [lambda *x, way=way: _run(way, x) for way in options["branches"]], *inputs[1:])
    if name in ("jit", "pjit") or "_call" in name:
        return _run(_inner(equation)[0], inputs)
    results = equation.primitive.bind(*inputs, **options)
    return results if equation.primitive.multiple_results else [results], jnp.zeros(2)


def _while(inputs: list, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> tuple:
    given, first = inputs[cond_nconsts:][:body_nconsts], inputs[cond_nconsts + body_nconsts :]

    def goes_on(state: list) -> jax.Array:
        return _run(cond_jaxpr, [*inputs[:cond_nconsts], *state])[0][0]

    def trip(carry: tuple) -> tuple:
        going, (state, inner) = goes_on(carry[0]), _run(body_jaxpr, [*given, *carry[0]])
        if going.ndim:  # Realizations that have stopped keep their state, which takes a copy of it all.
            state = [jax.vmap(lax.select)(going, new, old) for new, old in zip(state, carry[0], strict=True)]
        return state, carry[1] + inner + _one_trip(state, 5 if going.ndim else 2)

    return lax.while_loop(lambda carry: goes_on(carry[0]).any(), trip, (first, jnp.zeros(2)))


def _scan(inputs: list, outputs: list, jaxpr: Any, length: int, reverse: bool, **_: Any) -> tuple:
    # JAX's versions name the parts differently, but only what is scanned or stacked has an axis that the body lacks.
    body = getattr(jaxpr, "jaxpr", jaxpr)
    unscanned = sum(outer.ndim == inner.aval.ndim for outer, inner in zip(inputs, body.invars, strict=True))
    num_carry = sum(outer.aval.ndim == inner.aval.ndim for outer, inner in zip(outputs, body.outvars, strict=True))
    given, first, rows = inputs[: unscanned - num_carry], inputs[unscanned - num_carry : unscanned], inputs[unscanned:]

    def trip(carry: tuple, row: list) -> tuple:
        results, inner = _run(jaxpr, [*given, *carry[0], *row])
        return (results[:num_carry], carry[1] + inner + _one_trip(results, 2)), results[num_carry:]

    (state, totals), stacked = lax.scan(trip, (first, jnp.zeros(2)), rows, length, reverse)
    return [*state, *stacked], totals


def _one_trip(state: list, passes: int) -> jax.Array:
    return jnp.array([1.0, float(passes * sum(each.size * each.dtype.itemsize for each in state))])
