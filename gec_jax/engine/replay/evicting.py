"""A rule for caches that evict, as a contender: what it needs, and in what units it counts."""

import logging
import math

import jax
import numpy as np
from jaxtyping import Array

from gec_jax.engine.replay.contender import Contender, Server
from gec_jax.engine.replay.fleet import Fleet, Scales
from gec_jax.engine.replay.ground import Ground
from gec_jax.engine.replay.kernel import fits_one_kernel
from gec_jax.engine.replay.lists import BEYOND
from gec_jax.model.demand.arrivals import HOUR, Source
from gec_jax.model.demand.columns import Values
from gec_jax.model.network import Survey
from gec_jax.policies.evicting.base import EvictionRule, Lookup
from gec_jax.settings.errors import InputError

_FINE_TICKS = 100
_log = logging.getLogger("gec_jax")


class Evicting(Contender):
    def __init__(self, rule: EvictionRule, capacities: Values, survey: Survey) -> None:
        self.rule, self.capacities, (self._is_plain, has_coins) = rule, capacities, _inspect(rule)
        self.reach = 0.0 if rule.exclusion is None else max(1e-6, float(rule.exclusion.reach(survey)))
        self.needs_times, self.is_random = rule.lifetime is not None, has_coins or rule.exclusion is not None
        self._largest, self._noted = survey.largest or 1, set[str]()

    def start(self, source: Source, grounds: list[Ground], warmup: int) -> Server:
        return Fleet(self.rule, self.capacities, source, grounds, self._scales(source), is_plain=self._is_plain).serve

    def _scales(self, source: Source) -> Scales:
        return Scales(self._unit(source), self._tick(source), self._most_room(source))

    def _unit(self, source: Source) -> float:
        """The bytes in which sizes are counted."""
        if (sizes := source.catalogue.sizes) is None:
            return 1.0
        most = self._most_room(source)
        exact = max(1, int(np.gcd.reduce(sizes[sizes <= most].astype(np.int64))))
        unit = exact << int(most // exact // (BEYOND - 2)).bit_length()
        if unit > exact:
            self._note(f"Caches this large count in blocks of {unit:,} bytes, and each item takes whole blocks.")
        return float(unit)

    def _most_room(self, source: Source) -> float:
        """No cache can use more."""
        sizes, catalogue = source.catalogue.sizes, source.catalogue
        whole = source.identities * (1 if sizes is None else sizes.max())
        is_steady = sizes is not None and source.identities == len(catalogue) + 1
        return float(
            min(self.capacities[-1] * self._largest, sizes.sum() if sizes is not None and is_steady else whole)
        )

    def _tick(self, source: Source) -> float:
        """The seconds in which times are counted: a power of two, so that whole seconds stay exact."""
        tick = 2.0 ** math.ceil(math.log2(max(source.span, 1e-9) / (BEYOND - 2)))
        if (self.rule.lifetime or math.inf) * HOUR < _FINE_TICKS * tick:
            self._note(f"Over so long a run, timers count in steps of {tick:.3g} s, which is coarse for this --ttl.")
        return tick

    def _note(self, text: str) -> None:
        if text not in self._noted:
            _log.info(text)
        self._noted.add(text)


def _inspect(rule: EvictionRule) -> tuple[bool, bool]:
    """Whether the rule fits one kernel, and whether it looks at its coin. One that returns the wrong thing is named."""

    def keeps(coin: Array, count: Array, holds: Array, share: Array) -> Array:
        return rule.keeps(Lookup(count, count, count, count, holds, coin, share))

    traced = jax.jit(keeps).trace(np.float32(0), np.int32(0), np.False_, np.float32(0))
    if (getattr(traced.out_info, "shape", None), getattr(traced.out_info, "dtype", None)) != ((), bool):
        raise InputError(f"{type(rule).__name__}.keeps returned {traced.out_info}. It must return one boolean.")
    program = traced.jaxpr.jaxpr
    is_random = any(operand is program.invars[0] for step in program.eqns for operand in step.invars)
    has_no_blanks = all(map(np.size, jax.tree.leaves(rule)))
    return has_no_blanks and fits_one_kernel(traced.lower().as_text()), is_random
