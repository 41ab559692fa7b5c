"""Replaying realizations until there are enough, and for long enough."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np

from gec_jax import limits
from gec_jax.engine import devices
from gec_jax.engine.replay.contender import Contender
from gec_jax.engine.replay.evicting import Evicting
from gec_jax.engine.replay.fleet import LONGEST_QUEUE
from gec_jax.engine.replay.ground import Ground, Grounds, batches_of
from gec_jax.engine.replay.stack import OneCache
from gec_jax.engine.replay.tally import Record, Schedule, Tally
from gec_jax.engine.scenarios.random import RandomScenario
from gec_jax.engine.scenarios.sites import SiteScenario
from gec_jax.engine.simulator import Effort, Simulator, next_look
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.arrivals import Drawn, Source
from gec_jax.model.demand.columns import Values
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.policies.evicting.lru import LRU, MultiLRUAll, MultiLRUOne
from gec_jax.settings.errors import InputError
from gec_jax.space.device import device

FIRST_LOOK = 8
# Unless it is given, a run has this many requests for each slot of each node, and fewer if it is primed.
_PER_SLOT, _PER_PRIMED_SLOT = 150, 50
_MOST_DOUBLINGS = 3


@dataclass(eq=False)
class Replayer:
    """The requests of a `source` in a simulator's scenario. The first `warmup` share of them is not scored.

    If the run `may_grow`, the source's count is only the least, and it is made long enough for the caches to settle,
    but not doubled past the `longest`. A precision is pursued only until the realizations hold the `most_requests`.
    """

    simulator: Simulator
    source: Source
    warmup: float = 0.5
    may_grow: bool = False
    longest: float = limits.MAX_REQUESTS
    most_requests: float = math.inf

    def __post_init__(self) -> None:
        self._grounds = Grounds(self.simulator.scenario, self.simulator.seed)

    def fixed(self, count: int | None = None, warmup: float | None = None) -> Self:
        """One that never lengthens a run, perhaps of only the first `count` requests."""
        other = copy.copy(self)
        other.source, other.may_grow = self.source.first(count or self.source.count), False
        other.warmup = self.warmup if warmup is None else warmup
        return other

    def contender(self, rule: EvictionRule, capacities: Values) -> Contender:
        if self.has_stack(rule):
            return OneCache(capacities)
        return Evicting(rule, capacities, self.simulator.survey)

    def has_stack(self, rule: EvictionRule) -> bool:
        """Whether one pass gives every capacity."""
        is_alone = isinstance(self.simulator.scenario, SiteScenario) and self.simulator.scenario.nodes == 1
        return is_alone and type(rule) in (LRU, MultiLRUOne, MultiLRUAll) and self.source.catalogue.sizes is None

    def slots_in(self, capacity: float) -> float:
        """About how many items a cache of that capacity holds, at a node of mean size."""
        catalogue, mix = self.source.catalogue, self.simulator.survey.mix
        room = capacity * (1 if mix is None else float(mix.share @ mix.rows.size))
        size = 1 if catalogue.sizes is None else np.average(catalogue.sizes, weights=catalogue.popularity)
        return float(min(room / size, len(catalogue)))

    def length_for(self, capacity: float, slowness: float = 1.0) -> int:
        """The requests with which a run begins."""
        if not self.may_grow:
            return self.source.count
        per_slot = _PER_PRIMED_SLOT if isinstance(self.source, Drawn) and self.source.primed else _PER_SLOT
        needed = (
            per_slot * slowness * self.slots_in(capacity) * self.simulator.scenario.nodes / max(0.2, 2 * self.warmup)
        )
        step = 10 ** int(math.log10(max(needed, 10)) - 1)
        return int(min(limits.MAX_REQUESTS, max(self.source.count, math.ceil(needed / step) * step)))

    def is_cold(self, tally: Tally) -> np.ndarray:
        return tally.is_cold(is_stationary=isinstance(self.source, Drawn))

    def run(
        self,
        contender: Contender,
        count: int,
        effort: Effort,
        purpose: Purpose = Purpose.SCORE,
        *,
        label: str,
        lane: int | None = None,
    ) -> Tally:
        """Begin with `count` requests. The effort's precision is met in the `lane`, or else in all."""
        lanes, doublings = slice(None) if lane is None else [lane], _MOST_DOUBLINGS * self.may_grow * (self.warmup > 0)
        records: list[Record] = []
        is_exact, is_steady = self._is_exact(contender), self._is_steady(contender)
        target = 1 if is_exact else effort.realizations or effort.first_look
        while True:
            source, schedule = self.source.first(count), self._schedule(count)
            # A short warm-up shows in the first few realizations, before the rest are paid for.
            stop = min(target, FIRST_LOOK) if doublings and not records else target
            for grounds in self._groups(contender, purpose, len(records), stop):
                records += self._replay(contender, source, schedule, grounds, label, target)
            way = int(self.simulator.scenario.requests.weigh == "bytes")
            tally = Tally(schedule, records, way, is_exact=is_exact, is_steady=is_steady)
            if not tally.has_requests:
                raise InputError("No request fell in the part of the network that is scored. Give more requests.")
            if doublings and contender.evicts and 2 * count <= self.longest and self.is_cold(tally)[lanes].any():
                count, records, doublings = 2 * count, [], doublings - 1
                continue
            doublings = 0
            if effort.realizations is None and not is_exact:
                target = next_look(len(records), float(tally.hit.se[lanes].max()), effort)
                target = int(min(target, self.most_requests / count))
            if len(records) >= target:
                return tally

    def _is_exact(self, contender: Contender) -> bool:
        """Whether nothing is left to chance: a log, a rule without coins, and users who all hear the same."""
        scenario = self.simulator.scenario
        if contender.is_random or isinstance(self.source, Drawn) or not isinstance(scenario, SiteScenario):
            return False
        is_alone = scenario.nodes == 1 and (scenario.covered or 0) > 1 - 1e-12
        return scenario.is_deterministic and (is_alone or scenario.listed_users == 1)

    def _is_steady(self, contender: Contender) -> bool:
        """Whether one realization differs from another only by its requests."""
        scenario = self.simulator.scenario
        is_fixed = isinstance(scenario, SiteScenario) and scenario.traffic is None
        return is_fixed and contender.evicts and isinstance(self.source, Drawn)

    def _schedule(self, count: int) -> Schedule:
        scenario = self.simulator.scenario
        is_known = isinstance(scenario, RandomScenario) and not scenario.listed_users
        warmup = min(count - 1, round(count * self.warmup))
        return Schedule(self.source.catalogue, count, warmup, scenario.exact_coverage() if is_known else None)

    def _groups(self, contender: Contender, purpose: Purpose, first: int, stop: int) -> Iterator[list[Ground]]:
        size = jax.device_count()
        if not device().sequential:
            slots = self.slots_in(contender.capacities[-1]) * len(contender.capacities)
            size *= devices.realizations_per_device(64 * self.simulator.scenario.nodes * (slots + 256))
        for low in range(first, stop, size):
            yield self._grounds.draw(purpose, range(low, min(stop, low + size)), contender.reach)

    def _replay(
        self, contender: Contender, source: Source, schedule: Schedule, grounds: list[Ground], label: str, target: int
    ) -> list[Record]:
        options = {"timed": contender.needs_times, "lucky": contender.is_random and contender.evicts}
        takers = [batches_of(source, ground, self.simulator.seed, **options) for ground in grounds]
        records = [Record(schedule, ground, len(contender.capacities)) for ground in grounds]
        serve, edges = contender.start(source, grounds, schedule.warmup), schedule.edges.tolist()
        pieces = [
            (block, first, min(LONGEST_QUEUE, edges[block + 1] - first))
            for block in range(len(edges) - 1)
            for first in range(edges[block], edges[block + 1], LONGEST_QUEUE)
        ]
        batches = [take(pieces[0][2]) for take in takers]
        waiting = serve(batches)
        for number, (block, first, count) in enumerate(pieces, 1):
            # The host makes the next batch, and adds up the last, while the devices serve.
            coming = [take(pieces[number][2]) for take in takers] if number < len(pieces) else []
            outcomes = waiting()
            waiting = serve(coming) if coming else waiting
            for record, batch, served in zip(records, batches, outcomes, strict=True):
                record.add(block, batch, served)
            batches, done = coming, grounds[0].number * source.count + len(grounds) * (first + count)
            self.simulator.progress(label, done, target * source.count)
        return records
