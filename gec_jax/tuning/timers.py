"""Choosing the timer and the marks of copies that expire.

What a cache holds depends on the order of requests, which has no gradient, so candidates are replayed and compared.
"""

import functools
import math

import numpy as np

from gec_jax.engine.replay.replayer import Replayer
from gec_jax.engine.simulator import Effort
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.arrivals import Logged
from gec_jax.policies.evicting.timers import GECTTL, TTL
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError, flag

# Timers, in the time in which a node is asked as often as it has slots; and mean marks, in ranges.
_TIMERS = (math.inf, 64.0, 16.0, 4.0, 2.0)
_MARKS = (0.0, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0)
_REALIZATIONS = 2


def fitted_timers(replayer: Replayer, kind: type[TTL], capacity: float, given: Values, *, label: str) -> TTL:
    """The rule whose `ttl` and `mark_mean`, where not given, have the best hit rate. Fitted marks are fixed unless
    a `mark_scale` is given. A log shows only its warm-up, and any other source has realizations of its own.
    """
    free = [name for name in ("mark_mean", "ttl") if name not in given and (name == "ttl" or kind is GECTTL)]
    if not free:
        return kind(**given)
    source, simulator = replayer.source, replayer.simulator
    count = replayer.length_for(capacity)
    if isinstance(source, Logged):
        count = round(source.count * replayer.warmup)
    if count < 2:
        raise InputError(f"There is no warm-up from which to fit {' and '.join(map(flag, free))}. Give a value.")
    pilot = replayer.fixed(count, warmup=0.5)
    turn = (source.hours_at(count) or 0.0) / count * simulator.scenario.nodes * max(1, replayer.slots_in(capacity))
    candidates = {
        "mark_mean": [float(f"{share * simulator.survey.range:.3g}") for share in _MARKS],
        "ttl": [float(f"{turns * turn:.2g}") for turns in _TIMERS] if turn else [math.inf],
    }
    best = {"mark_scale": 0.0} if "mark_mean" in free else {}
    best |= {name: candidates[name][len(candidates[name]) // 2] for name in free} | given

    @functools.cache
    def hit(**values: float) -> float:
        contender = pilot.contender(kind(**best | values), np.array([capacity]))
        return float(pilot.run(contender, count, Effort(_REALIZATIONS), Purpose.TUNE, label=label).hit.value[0])

    for name in free:
        held = {other: best[other] for other in free}
        best[name] = max(candidates[name], key=lambda value: hit(**held | {name: value}))
    return kind(**best)
