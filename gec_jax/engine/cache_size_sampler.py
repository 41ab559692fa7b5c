"""Cache sizes where columns only sample the items: every item's own coin is tossed, on the host.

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

from gec_jax.engine.estimators.cache_size import Caches, Tally
from gec_jax.engine.layout import CatalogueArrays, Nodes, Parts
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.model.demand.columns import Columns, Values, density
from gec_jax.model.traits import Traits
from gec_jax.policies.base import Policy

_ROUGH_PATTERNS, _LOOK, _MOST_PATTERNS, _PRECISION = 8, 32, 256, 0.002
# Of a large or dense pattern, only every so many nodes are looked at.
_MOST_NODES, _MOST_PAIRS, _FEWEST_NODES = 4096, 400_000, 64
_MOST_CELLS, _SIZE_STEP = 320, 2.0


class _Cells(NamedTuple):
    """Items of one level and of about one size: how many, and the mean and deviation of their sizes."""

    level: NDArray[np.intp]
    items: NDArray[np.int64]
    mean: Values
    sd: Values


class CacheSizeSampler:
    """Draws the sizes of caches under a plan that `needs` so much of a network, and cuts them to `cut_to`."""

    def __init__(
        self,
        streams: Streams,
        plan: Plan,
        offer: CatalogueArrays,
        needs: Needs,
        purpose: Purpose,
        seed: int,
        cut_to: float | None,
    ) -> None:
        self._streams, self._plan, self._purpose, self._seed, self._cut_to = streams, plan, purpose, seed, cut_to
        self._offer, self._known = offer, dict[int, Values]()
        self._needs, self._stride = needs, 1
        self._retention = plan.policy.retention_by_kind(plan.survey)
        if self._retention is not None:
            scenario, reach = streams.scenario, plan.policy.neighbourhood(plan.survey).reach
            neighbours = min(scenario.nodes, scenario.neighbours_within(np.array([float(reach)]))[0])
            looked_at = np.clip(_MOST_PAIRS / (1 + neighbours), _FEWEST_NODES, _MOST_NODES)
            self._needs, self._stride = Needs(), math.ceil(scenario.nodes / looked_at)

    def sizes(self, progress: Callable[[int, int], None]) -> Caches:
        """Over as many patterns of nodes as make the 95th percentile precise, within bounds."""
        patterns = (
            (_MOST_PATTERNS if self._stride == 1 else 2 * _LOOK) if self._purpose is Purpose.SCORE else _ROUGH_PATTERNS
        )
        total = self._plan.survey.total
        tally, cells = Tally(total, self._plan.survey.mix), None
        offsets = np.random.default_rng(self._seed).permutation(self._stride)
        for number, parts in enumerate(self._streams.each(self._needs, self._purpose, 0, patterns)):
            assert parts.nodes is not None and parts.scoring is not None
            progress(number, patterns)
            offset = offsets[number % self._stride]
            chance, rows = self._chances(parts, offset), self._rows(parts.nodes, offset)
            cells = cells or _cells(self._plan.columns, self._streams.scenario.requests.catalogue.sizes, chance)
            held = np.minimum(_toss(self._random(number), cells, chance).sum(axis=1).round(), total)
            tier, _, _, size = _traits(parts.nodes, rows)
            held = held if self._cut_to is None else np.minimum(held, np.floor(self._cut_to * size))
            tally.add([held], [tier], [size], np.asarray(parts.scoring.controls)[None])
            if (number + 1) % _LOOK == 0:
                so_far = tally.caches().relative
                if so_far.smooth_quantile_se(0.95) <= _PRECISION * so_far.quantile(0.95):
                    break
        progress(patterns, patterns)
        return tally.caches()

    def spared(self, numbers: NDArray[np.uint32]) -> NDArray[np.bool_]:
        """Whether a node that stores a level's sampled item has room for it, after all that it stores ahead of it."""
        survey, spared, first = self._plan.survey, [], int(numbers[0])
        cut_to = math.inf if self._cut_to is None else self._cut_to
        order = np.argsort(-density(survey.popularity, survey.sizes), kind="stable")
        cells = _cells(self._plan.columns, self._streams.scenario.requests.catalogue.sizes, None)
        drawn = self._streams.each(self._needs, self._purpose, first, first + len(numbers))
        for number, parts in enumerate(drawn, first):
            assert parts.nodes is not None
            random, present, chance = self._random(number), np.asarray(parts.nodes.present), self._chances(parts)
            held = _toss(random, cells, chance)[:, order]
            ahead = _toss(random, cells._replace(items=random.integers(cells.items)), chance)[:, order]
            room = cut_to * _traits(parts.nodes, self._rows(parts.nodes, -1)).size[:, None]
            spared.append(np.zeros((len(present), survey.items), bool))
            spared[-1][np.ix_(present, order)] = np.cumsum(held, 1) - held + ahead + cells.mean[order] <= room
        return np.array(spared)

    def _random(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, self._purpose, number])

    def _rows(self, nodes: Nodes, offset: int) -> NDArray[np.intp]:
        """Every so many scored nodes from `offset` on, or for −1 all the nodes."""
        return np.flatnonzero(nodes.present) if offset < 0 else np.flatnonzero(nodes.scored)[offset :: self._stride]

    def _chances(self, parts: Parts, offset: int = -1) -> Values:
        """For those `_rows`: (nodes, levels)."""
        if offset in self._known:
            return self._known[offset]
        assert parts.nodes is not None
        rows = self._rows(parts.nodes, offset)
        if self._retention is None:
            seen = parts.only("nodes", "neighbours")
            chance = np.asarray(_storage_probability(self._plan.policy, seen, self._offer), float)[rows]
        else:
            tree, chance = self._streams.scenario.tree(parts.nodes), np.zeros((len(rows), self._plan.columns.count))
            kind = np.minimum(_traits(parts.nodes, rows).kind, len(self._retention) - 1)
            for number, retention in enumerate(self._retention):
                for block in np.array_split(np.flatnonzero(kind == number), self._stride if offset < 0 else 1):
                    if block.size:
                        chance[block] = retention(functools.partial(_neighbour_counts, tree, rows[block]))
            chance[_traits(parts.nodes, rows).size == 0] = 0
        if self._streams.layout(Needs()).fixed.nodes is not None:
            self._known[offset] = chance
        return chance


def _traits(nodes: Nodes, rows: NDArray[np.intp]) -> Traits[NDArray]:
    if nodes.traits is None:
        return Traits(zeros := np.zeros(len(rows), int), zeros, zeros, zeros + 1.0)
    return Traits(*(np.asarray(values)[rows] for values in nodes.traits))


@eqx.filter_jit
def _storage_probability(policy: Policy, parts: Parts, offer: CatalogueArrays) -> Array:
    return policy.storage_probability(parts.network(offer, None))


def _neighbour_counts(tree: cKDTree, rows: NDArray[np.intp], radii: Values) -> NDArray[np.int64]:
    # A pair at exactly a radius is within it, though its nodes' places were rounded to float32.
    radii = radii + (radii > 0) * (0 if tree.boxsize is None else 4e-7 * tree.boxsize.max()) + 1e-9 * radii
    pairs = cKDTree(tree.data[rows], boxsize=tree.boxsize).sparse_distance_matrix(
        tree, radii[-1], output_type="ndarray"
    )
    cell = pairs["i"] * len(radii) + np.minimum(np.searchsorted(radii, pairs["v"]), len(radii) - 1)
    return np.cumsum(np.bincount(cell, minlength=len(rows) * len(radii)).reshape(-1, len(radii)), axis=1) - 1


def _cells(columns: Columns, sizes: Values | None, chance: Values | None) -> _Cells:
    """Given some nodes' `chance`, the sizes that add most to the spread get cells of their own."""
    assert columns.member is not None and columns.sizes is not None
    levels = np.arange(columns.count)
    if sizes is None:
        return _Cells(levels, columns.sizes.astype(np.int64), np.ones(columns.count), np.zeros(columns.count))
    cell = columns.member.astype(np.intp) * 64
    if chance is not None:
        fine = cell + 1 + (np.log(np.maximum(sizes, 1)) / np.log(_SIZE_STEP)).astype(np.intp)
        variance = np.sum(chance * (1 - chance), axis=0) + 1e-9
        spread = np.bincount(fine, sizes**2 * variance[columns.member])
        cell = np.where(np.isin(fine, np.argsort(-spread)[:_MOST_CELLS]), fine, cell)
    names, cell, items = np.unique(cell, return_inverse=True, return_counts=True)
    mean = np.bincount(cell, sizes) / items
    return _Cells(names // 64, items, mean, np.sqrt(np.bincount(cell, (sizes - mean[cell]) ** 2) / items))


def _toss(random: np.random.Generator, cells: _Cells, chance: Values) -> Values:
    """What each node stores of each cell. Which of a cell's sizes those are adds a normal spread."""
    held = random.binomial(cells.items, np.clip(chance[:, cells.level], 0, 1))
    if not cells.sd.any():
        return held * cells.mean
    spread = cells.sd * np.sqrt(held * (cells.items - held) / np.maximum(cells.items - 1, 1))
    return np.maximum(held * cells.mean + spread * random.standard_normal(held.shape), 0)
