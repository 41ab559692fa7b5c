"""Samples cache sizes on the host, for plans whose columns are only a sample of the items.

Given the nodes, items are stored independently, so a node's count of a level's items is binomial.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.core.sample import CatalogueArrays, Nodes, Parts
from gec_jax.core.traits import Traits
from gec_jax.engine.estimators.cache_size import CacheSizeSummary, CacheSizeTotals
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.model.grouping import Columns, Values, density
from gec_jax.policies.base import Policy

# A result samples node patterns until the 95th percentile has this relative error, which it checks at intervals.
_PRECISION = 0.002
_CHECK_INTERVAL = 32
_MAX_PATTERNS = 256
# A search only needs a rough answer.
_ROUGH_PATTERNS = 8
# In a large or dense pattern, only a regular subsample of the nodes is used, to bound the pairs of neighbours.
_MAX_PAIRS = 400_000
_MIN_NODES = 64
_MAX_NODES = 4096
# Items are binned by level, and by size in steps of this ratio. Only the bins that vary most are kept apart.
_SIZE_STEP = 2.0
_MAX_SIZE_BINS = 320
# A bin's number is its level times this, plus its step of size. No size needs more steps.
_BINS_PER_LEVEL = 64


class _Bins(NamedTuple):
    """Bins of items of one level and about one size: their number, and the mean and deviation of their sizes."""

    level: NDArray[np.intp]
    items: NDArray[np.int64]
    mean: Values
    sd: Values


class CacheSizeSampler:
    """Draws the sizes of caches under a plan, cut to `cut_to`. `needs` says which parts of a network to draw."""

    def __init__(
        self,
        streams: Streams,
        plan: Plan,
        catalogue: CatalogueArrays,
        needs: Needs,
        purpose: Purpose,
        seed: int,
        cut_to: float | None,
    ) -> None:
        self._streams = streams
        self._plan = plan
        self._purpose = purpose
        self._seed = seed
        self._cut_to = cut_to
        self._catalogue = catalogue
        self._chances_by_offset = dict[int, Values]()
        self._needs = needs
        self._stride = 1
        self._retention = plan.policy.retention_by_kind(plan.survey)
        if self._retention is not None:
            scenario = streams.scenario
            reach = plan.policy.neighbourhood(plan.survey).reach
            neighbours = min(scenario.nodes, scenario.neighbours_within(np.array([float(reach)]))[0])
            sampled_nodes = np.clip(_MAX_PAIRS / (1 + neighbours), _MIN_NODES, _MAX_NODES)
            self._needs = Needs()
            self._stride = math.ceil(scenario.nodes / sampled_nodes)

    def sizes(self, progress: Callable[[int, int], None]) -> CacheSizeSummary:
        """Sample node patterns until the 95th percentile is precise, or the limit on patterns is reached."""
        patterns = _ROUGH_PATTERNS
        if self._purpose is Purpose.SCORE:
            patterns = _MAX_PATTERNS if self._stride == 1 else 2 * _CHECK_INTERVAL
        total = self._plan.survey.total
        totals = CacheSizeTotals(total, self._plan.survey.mix)
        bins = None
        offsets = np.random.default_rng(self._seed).permutation(self._stride)
        for number, parts in enumerate(self._streams.each(self._needs, self._purpose, 0, patterns)):
            assert parts.nodes is not None and parts.scoring is not None
            progress(number, patterns)
            offset = offsets[number % self._stride]
            chance = self._chances(parts, offset)
            rows = self._rows(parts.nodes, offset)
            bins = bins or _bin_items(self._plan.columns, self._streams.scenario.requests.catalogue.sizes, chance)
            held = _draw_stored(self._random(number), bins, chance)
            tier, _, _, size = _traits(parts.nodes, rows)
            if self._cut_to is not None:
                held = self._cut(held, bins, np.floor(self._cut_to * size))[0]
            held = np.minimum(held.sum(axis=1).round(), total)
            totals.add(
                held[None], np.ones((1, len(held))), tier[None], size[None], np.asarray(parts.scoring.controls)[None]
            )
            if (number + 1) % _CHECK_INTERVAL == 0:
                so_far = totals.summary().relative
                if so_far.smooth_quantile_se(0.95) <= _PRECISION * so_far.quantile(0.95):
                    break
        progress(patterns, patterns)
        return totals.summary()

    def spared(self, numbers: NDArray[np.uint32]) -> NDArray[np.bool_]:
        """For the numbered realizations, whether each level's sampled item survives the cut at each node.

        It survives if it fits after everything that the node stores of greater popularity for its size.
        """
        survey = self._plan.survey
        spared = []
        first = int(numbers[0])
        cut_to = math.inf if self._cut_to is None else self._cut_to
        bins = _bin_items(self._plan.columns, self._streams.scenario.requests.catalogue.sizes, None)
        drawn = self._streams.each(self._needs, self._purpose, first, first + len(numbers))
        for number, parts in enumerate(drawn, first):
            assert parts.nodes is not None
            random = self._random(number)
            present = np.asarray(parts.nodes.present)
            chance = self._chances(parts)
            capacity = cut_to * _traits(parts.nodes, self._rows(parts.nodes, -1)).size
            free = self._cut(_draw_stored(random, bins, chance), bins, capacity)[1]
            ahead = _draw_stored(random, bins._replace(items=random.integers(bins.items)), chance)
            spared.append(np.zeros((len(present), survey.items), bool))
            spared[-1][present] = ahead + bins.mean <= free
        return np.array(spared)

    def _cut(self, held: Values, bins: _Bins, capacity: Values) -> tuple[Values, Values]:
        """What each node keeps of each bin, and what is free before that bin. What does not fit is passed over."""
        survey = self._plan.survey
        kept, free = np.zeros_like(held), np.zeros_like(held)
        for number in np.argsort(-density(survey.popularity, survey.sizes)[bins.level], kind="stable"):
            size, free[:, number] = max(bins.mean[number], 1), capacity
            kept[:, number] = np.where(held[:, number] <= capacity, held[:, number], capacity // size * size)
            capacity = capacity - kept[:, number]
        return kept, free

    def _random(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, self._purpose, number])

    def _rows(self, nodes: Nodes, offset: int) -> NDArray[np.intp]:
        """Return a regular subsample of the scored nodes that starts at `offset`, or all nodes if that is −1."""
        return np.flatnonzero(nodes.present) if offset < 0 else np.flatnonzero(nodes.scored)[offset :: self._stride]

    def _chances(self, parts: Parts, offset: int = -1) -> Values:
        """Return the probability that each node of `_rows` stores an item of each level: (nodes, levels)."""
        if offset in self._chances_by_offset:
            return self._chances_by_offset[offset]
        assert parts.nodes is not None
        rows = self._rows(parts.nodes, offset)
        if self._retention is None:
            seen = parts.only("nodes", "neighbours")
            chance = np.asarray(_storage_probability(self._plan.policy, seen, self._catalogue), float)[rows]
        else:
            tree = self._streams.scenario.tree(parts.nodes)
            chance = np.zeros((len(rows), self._plan.columns.count))
            kind = np.minimum(_traits(parts.nodes, rows).kind, len(self._retention) - 1)
            for number, retention in enumerate(self._retention):
                for block in np.array_split(np.flatnonzero(kind == number), self._stride if offset < 0 else 1):
                    if block.size:
                        chance[block] = retention(functools.partial(_neighbour_counts, tree, rows[block]))
            chance[_traits(parts.nodes, rows).size == 0] = 0
        if self._streams.layout(Needs()).fixed.nodes is not None:
            self._chances_by_offset[offset] = chance
        return chance


def _traits(nodes: Nodes, rows: NDArray[np.intp]) -> Traits[NDArray]:
    if nodes.traits is None:
        zeros = np.zeros(len(rows), int)
        return Traits(tier=zeros, kind=zeros, range=zeros, size=zeros + 1.0)
    return Traits(*(np.asarray(values)[rows] for values in nodes.traits))


@eqx.filter_jit
def _storage_probability(policy: Policy, parts: Parts, catalogue: CatalogueArrays) -> Array:
    return policy.storage_probability(parts.network(catalogue, None))


def _neighbour_counts(tree: cKDTree, rows: NDArray[np.intp], radii: Values) -> NDArray[np.int64]:
    # Widen the radii slightly, so that rounding positions to float32 loses no pair at exactly a radius.
    radii = radii + (radii > 0) * (0 if tree.boxsize is None else 4e-7 * tree.boxsize.max()) + 1e-9 * radii
    pairs = cKDTree(tree.data[rows], boxsize=tree.boxsize).sparse_distance_matrix(
        tree, radii[-1], output_type="ndarray"
    )
    cell = pairs["i"] * len(radii) + np.minimum(np.searchsorted(radii, pairs["v"]), len(radii) - 1)
    return np.cumsum(np.bincount(cell, minlength=len(rows) * len(radii)).reshape(-1, len(radii)), axis=1) - 1


def _bin_items(columns: Columns, sizes: Values | None, chance: Values | None) -> _Bins:
    """Bin the items by level. Given the storage `chance`, also split off the sizes that add most to the variance."""
    assert columns.member is not None and columns.sizes is not None
    levels = np.arange(columns.count)
    if sizes is None:
        return _Bins(levels, columns.sizes.astype(np.int64), np.ones(columns.count), np.zeros(columns.count))
    bin_of_item = columns.member.astype(np.intp) * _BINS_PER_LEVEL
    if chance is not None:
        fine = bin_of_item + 1 + (np.log(np.maximum(sizes, 1)) / np.log(_SIZE_STEP)).astype(np.intp)
        variance = np.sum(chance * (1 - chance), axis=0) + 1e-9
        spread = np.bincount(fine, sizes**2 * variance[columns.member])
        bin_of_item = np.where(np.isin(fine, np.argsort(-spread)[:_MAX_SIZE_BINS]), fine, bin_of_item)
    numbers, bin_of_item, items = np.unique(bin_of_item, return_inverse=True, return_counts=True)
    mean = np.bincount(bin_of_item, sizes) / items
    return _Bins(
        numbers // _BINS_PER_LEVEL,
        items,
        mean,
        np.sqrt(np.bincount(bin_of_item, (sizes - mean[bin_of_item]) ** 2) / items),
    )


def _draw_stored(random: np.random.Generator, bins: _Bins, chance: Values) -> Values:
    """Draw the total size that each node stores from each bin. A normal term stands for the bin's unequal sizes."""
    held = random.binomial(bins.items, np.clip(chance[:, bins.level], 0, 1))
    if not bins.sd.any():
        return held * bins.mean
    spread = bins.sd * np.sqrt(held * (bins.items - held) / np.maximum(bins.items - 1, 1))
    return np.maximum(held * bins.mean + spread * random.standard_normal(held.shape), 0)
