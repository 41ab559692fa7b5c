"""From what became of each request to figures with errors. NumPy.

Requests depend on each other through the caches, so errors come from whole realizations, or else from long blocks.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.estimators.moments import Estimate
from gec_jax.engine.replay.contender import Served
from gec_jax.engine.replay.ground import Batch, Ground
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.columns import Values

_BLOCKS = 20
# A stratum has at least this share of the requests, and this many of them in every realization.
_LEAST_SHARE, _LEAST_REQUESTS = 0.03, 30
# Caches are cold if they begin less than nearly full, or if their hit rate or their contents still rise by so many
# errors and so much.
_NEARLY_FULL, _CLEAR, NOTABLE_RISE, _NOTABLE_GROWTH = 0.9, 3.5, 1e-3, 7e-3


class Schedule:
    """A run cut into blocks at its `edges`, of which the first `warm` are not scored.

    Where the `coverage` is known exactly, requests are put in strata by the number of nodes that they hear. Weighing
    each stratum by its true share takes out most of the luck of a realization's nodes.
    """

    def __init__(self, catalogue: Catalogue, count: int, warmup: int, coverage: Values | None) -> None:
        warming, scored = (
            np.unique(np.linspace(*ends, _BLOCKS + 1).astype(int)) for ends in ((0, warmup), (warmup, count))
        )
        self.edges, self.warm = np.append(warming[:-1], scored), len(warming) - 1
        self.warmup, self.sizes = warmup, None
        if catalogue.sizes is not None and catalogue.byte_share is not None:
            # Items that were cut off have one size, which gives them their share of the bytes.
            offered, rest = catalogue.popularity @ catalogue.sizes, max(1e-12, 1 - catalogue.popularity.sum())
            self.sizes = np.append(catalogue.sizes, max(0, offered / catalogue.byte_share.sum() - offered) / rest)
        coverage = np.ones(1) if coverage is None else coverage
        self.stratum, share = np.zeros(len(coverage), np.intp), 0.0
        for heard in range(1, len(coverage)):
            share += coverage[heard - 1]
            is_new = min(share, coverage[heard:].sum()) >= _LEAST_SHARE
            self.stratum[heard], share = self.stratum[heard - 1] + is_new, share * (not is_new)
        self.shares = np.bincount(self.stratum, coverage) / coverage.sum()


class Record:
    """One realization. `asked` and `hits` are by way of weighing, block and stratum."""

    def __init__(self, schedule: Schedule, ground: Ground, lanes: int) -> None:
        blocks, self._schedule, self._scored = len(schedule.edges) - 1, schedule, ground.scored
        self.asked = np.zeros((1 if schedule.sizes is None else 2, blocks, len(schedule.shares)))
        self.hits, self.nodes = np.zeros((*self.asked.shape, lanes)), float(ground.scored.sum())
        self.writes, self.held, self.most = np.zeros((3, blocks, lanes))
        self.band = np.zeros((2, lanes))

    def add(self, block: int, batch: Batch, served: Served) -> None:
        schedule, strata = self._schedule, self.asked.shape[-1]
        stratum = schedule.stratum.take(batch.in_range, mode="clip")
        each = np.ones(len(stratum)) if batch.counted is None else batch.counted.astype(float)
        for way, weight in enumerate([each] if schedule.sizes is None else [each, each * schedule.sizes[batch.rank]]):
            self.asked[way, block] += np.bincount(stratum, weight, strata)
            self.hits[way, block] += served.hits_by(stratum, strata, weight)
        self.writes[block] += served.writes
        held = served.held[self._scored]
        self.held[block], self.most[block] = held.sum(axis=0), held.max(axis=0, initial=0)
        if block == len(self.held) - 1 and held.size:
            self.band = np.quantile(held, [0.025, 0.975], axis=0)


class Tally:
    """Figures for each lane. A single realization has no error if it `is_exact`; if it `is_steady`, its blocks differ
    only by chance, and give one; otherwise its error is unknown.
    """

    def __init__(self, schedule: Schedule, records: list[Record], way: int, *, is_exact: bool, is_steady: bool) -> None:
        self.schedule, self.realizations, self._way = schedule, len(records), way
        self._is_exact, self._is_steady, self._scored = is_exact, is_steady, slice(schedule.warm, None)
        self._asked, self._hits, self._nodes, self._writes, self._held, self._most = (
            np.array([getattr(record, name) for record in records])
            for name in ("asked", "hits", "nodes", "writes", "held", "most")
        )
        # The central 95% of the nodes at the end, in the mean over realizations.
        self.cache_band = np.mean([record.band for record in records], axis=0)

    @property
    def hit(self) -> Estimate:
        return self.hit_by(self._way)

    @property
    def has_requests(self) -> bool:
        return bool(self._asked[:, 0, self._scored].any())

    def hit_by(self, way: int) -> Estimate:
        """By requests (0) or by bytes (1)."""
        return self._hit_in(way, self._scored, self._units)

    @property
    def writes(self) -> Estimate:
        requests = np.broadcast_to(np.diff(self.schedule.edges), self._writes.shape[:2])
        return self._pooled(self._writes[:, self._scored], requests[:, self._scored])

    @property
    def cache_mean(self) -> Estimate:
        """Over the nodes, and the ends of the scored blocks."""
        held = self._held[:, self._scored]
        return self._pooled(held, np.broadcast_to(self._nodes[:, None], held.shape[:2]))

    @property
    def cache_max(self) -> Values:
        return self._most[:, self._scored].max(axis=(0, 1))

    def over_time(self, lane: int) -> Estimate:
        """The hit rate of each block."""
        blocks = (slice(block, block + 1) for block in range(self._asked.shape[2]))
        each = [self._hit_in(self._way, block, lambda values: values[:, 0]) for block in blocks]
        return Estimate(*np.array(each)[:, :, lane].T)

    def is_cold(self, *, is_stationary: bool) -> NDArray[np.bool_]:
        """Whether the caches were still filling when scoring began, or under steady demand, still improving."""
        warm, held = self.schedule.warm, self._held.sum(axis=0)
        nearly_full = _NEARLY_FULL * held[self._scored].mean(axis=0) - _CLEAR * _noise(held[self._scored])
        is_filling = held[warm - 1] < nearly_full if warm else held.any(axis=0)
        hits, asked = (each[:, self._way, self._scored].sum(axis=(0, 2)) for each in (self._hits, self._asked))
        if not is_stationary or len(asked) < _BLOCKS or not asked.all():
            return is_filling
        held = held[self._scored] / np.maximum(held[-1], 1e-300)
        return is_filling | _rises(hits / asked[:, None], NOTABLE_RISE) | _rises(held, _NOTABLE_GROWTH)

    def _hit_in(self, way: int, blocks: slice, units: Callable[[NDArray], NDArray]) -> Estimate:
        hits, asked = self._hits[:, way, blocks], self._asked[:, way, blocks]
        if self._asked[:, 0, blocks].sum(axis=1).min() < _LEAST_REQUESTS or not asked.sum(axis=(0, 1)).all():
            return self._ratio(*(units(each.sum(axis=2, keepdims=True)) for each in (hits, asked)), np.ones(1))
        return self._ratio(units(hits), units(asked), self.schedule.shares)

    def _units(self, values: NDArray) -> NDArray:
        """From realizations and blocks to independent units."""
        return values[0] if self.realizations == 1 and self._is_steady else values.sum(axis=1)

    def _pooled(self, sums: NDArray, bases: NDArray) -> Estimate:
        return self._ratio(self._units(sums)[:, None], self._units(bases)[:, None], np.ones(1))

    def _ratio(self, sums: NDArray, bases: NDArray, shares: NDArray) -> Estimate:
        """Σ share × sums / bases over the strata, with its error by the delta method."""
        units, base = len(sums), np.maximum(bases.mean(axis=0), 1e-300)[:, None]
        rate = sums.mean(axis=0) / base
        residual = np.einsum("s,usl->ul", shares, (sums - rate * bases[:, :, None]) / base)
        value = shares @ rate
        if units == 1:
            return Estimate(value, np.full(value.shape, 0.0 if self._is_exact else np.nan))
        se = np.sqrt(np.sum(residual**2, axis=0) / units / (units - 1))
        return Estimate(value, np.where(se < 1e-12 * value, 0.0, se))


def _rises(blocks: Values, least: float) -> NDArray[np.bool_]:
    """Whether the second half is clearly above the first, and by that much."""
    rise = blocks[_BLOCKS // 2 :].mean(axis=0) - blocks[: _BLOCKS // 2].mean(axis=0)
    return rise > np.maximum(_CLEAR * _noise(blocks) * np.sqrt(4 / _BLOCKS), least)


def _noise(blocks: Values) -> Values:
    """The deviation of one block. Steps between neighbours show that, and hardly a slow trend."""
    return np.sqrt(np.sum(np.diff(blocks, axis=0) ** 2, axis=0) / max(2, 2 * len(blocks) - 2))
