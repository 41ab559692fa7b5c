"""Choosing the timer and the marks of copies that expire, by replaying candidates and comparing them."""

import math

import numpy as np

from gec_jax.core.errors import InputError, flag
from gec_jax.engine.replay.replayer import Replayer
from gec_jax.engine.simulator import Effort
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.arrivals import Drawn, Logged
from gec_jax.policies.evicting.base import EvictionRule, Order, with_order
from gec_jax.policies.evicting.lru import MultiLRUOne
from gec_jax.policies.evicting.steady_state import marks_for_each_item
from gec_jax.policies.evicting.timers import GECTTL, TTL
from gec_jax.settings.base import Values

# Timers, as multiples of the time in which a node is asked as often as it has slots.
_TIMERS = (math.inf, 64.0, 16.0, 4.0, 2.0)
# One mean mark for all items, in ranges.
_MARKS = (0.0, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0)
# The model's marks for each item are tried at these multiples, and replace one mark for all if they gain this much.
_MULTIPLES = (0.6, 0.8, 1.0)
_LEAST_GAIN = 1e-3
_REALIZATIONS = 2


def fitted_timers(
    replayer: Replayer, kind: type[TTL], order: Order | None, capacity: float, given: Values, *, label: str
) -> EvictionRule:
    """The rule whose `ttl` and `mark_mean`, where not given, have the best hit rate.

    Fitted marks are fixed unless a `mark_scale` is given. Of a log only the warm-up is used, and any other source has
    realizations that are not scored.
    """
    free = [name for name in ("mark_mean", "ttl") if name not in given and (name == "ttl" or kind is GECTTL)]
    if not free:
        return with_order(kind(**given), order)
    pilot = replayer.long_enough(MultiLRUOne(), capacity, capacity)
    source, survey = pilot.source, replayer.simulator.survey
    count = round(source.count * replayer.warmup) if isinstance(source, Logged) else source.count
    if count < 2:
        raise InputError(f"There is no warm-up from which to fit {' and '.join(map(flag, free))}. Give a value.")
    pilot = pilot.fixed(count, warmup=0.5)
    slots = max(1, replayer.slots_in(capacity) / source.sampled_shards)
    turnover = (source.hours_at(count) or 0.0) / count * replayer.simulator.scenario.nodes * slots
    timers = [float(f"{multiple * turnover:.2g}") for multiple in _TIMERS] if turnover else [math.inf]
    values: Values = {"ttl": timers[len(timers) // 2]}
    if "mark_mean" in free:
        values["mark_scale"] = 0.0
    values |= given

    def best_of(name: str, candidates: list) -> tuple[float, object]:
        hits = []
        for candidate in candidates:
            policy = pilot.policy(with_order(kind(**values | {name: candidate}), order), np.array([capacity]))
            hits.append(pilot.run(policy, Effort(_REALIZATIONS), Purpose.TUNE, label=label).hit.value[0])
        return max(hits), candidates[int(np.argmax(hits))]

    if "mark_mean" in free:
        hit, values["mark_mean"] = best_of("mark_mean", [float(f"{share * survey.range:.3g}") for share in _MARKS])
        # Marks for each item need items that are known beforehand, and caches that are too small for them all.
        mean_capacity = survey.mean_budget(capacity)
        if isinstance(source, Drawn) and source.has_fixed_items and 0 < mean_capacity < survey.total:
            decay = float(np.min(kind(**values).decay))  # type: ignore[attr-defined]
            marks = marks_for_each_item(survey, source.catalogue.popularity, mean_capacity, decay, values["mark_mean"])
            better_hit, better = best_of("mark_mean", [multiple * marks for multiple in _MULTIPLES])
            if better_hit > hit + _LEAST_GAIN:
                values["mark_mean"] = better
    if "ttl" in free:
        values["ttl"] = best_of("ttl", timers)[1]
    return with_order(kind(**values), order)
