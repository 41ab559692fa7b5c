"""How nodes differ: in tier, range and size. Free of JAX."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.traits import Traits

Values = NDArray[np.float64]

# Sites with their own sizes and ranges are grouped into few kinds, since each kind has its own parameters.
_MAX_SIZE_GROUPS = 4
_MAX_KINDS = 6


@dataclass(frozen=True, eq=False)
class Mix:
    """The nodes of a scenario: `rows` holds the traits of each tier or each site, and `share` its part of the nodes."""

    tier_names: tuple[str, ...]
    rows: Traits[NDArray]
    share: Values

    @functools.cached_property
    def kind_share(self) -> Values:
        return np.bincount(self.rows.kind, self.share).astype(float)

    @functools.cached_property
    def kind_size(self) -> Values:
        return np.round(np.bincount(self.rows.kind, self.share * self.rows.size) / self.kind_share, 12)

    @property
    def tiers(self) -> int:
        return max(1, len(self.tier_names))

    @functools.cached_property
    def distinct_sizes(self) -> Values:
        return np.unique(self.rows.size)

    @functools.cached_property
    def largest(self) -> float | None:
        """The greatest size; None if every size is 1."""
        return None if np.all(self.rows.size == 1) else float(self.rows.size.max())

    @functools.cached_property
    def smallest(self) -> float:
        """The least size of a node that has a cache."""
        return float(self.rows.size[self.rows.size > 0].min())

    @functools.cached_property
    def typical_range(self) -> float:
        """The median range of the nodes that users hear, leaving out the longest hundredth of the sites."""
        order = np.argsort(self.rows.range)[: len(self.share) - len(self.share) // 100]
        area = np.cumsum((self.share * self.rows.range**2)[order])
        return float(self.rows.range[order[np.searchsorted(area, area[-1] / 2)]] or self.rows.range.max())

    def mean_by_tier(self, values: Values) -> Values:
        """Average values that have a row for each kind into a row for each tier."""
        weight = np.zeros((self.tiers, len(self.kind_share)))
        np.add.at(weight, (self.rows.tier, self.rows.kind), self.share)
        return weight / weight.sum(axis=1, keepdims=True) @ values

    def ordered(self, order: NDArray[np.intp]) -> "Mix":
        return Mix(self.tier_names, Traits(*(values[order] for values in self.rows)), self.share[order])


def node_capacities(sizes: Values, capacity: float) -> Values:
    """The whole items or bytes that nodes of these sizes hold. 0.29 × 100 is 29, whichever way it was rounded."""
    product = sizes * capacity
    return np.where(np.abs(product - np.round(product)) <= 4e-16 * product, np.round(product), np.floor(product))


def tier_mix(names: Sequence[str], densities: Values, ranges: Values, sizes: Values) -> Mix:
    tier = np.arange(len(names), dtype=np.int32)
    return Mix(tuple(names), Traits(tier, tier, ranges, sizes), densities / densities.sum())


def site_mix(names: Sequence[str], tier: NDArray[np.int32], ranges: Values, sizes: Values) -> Mix:
    """Return the mix of these sites. Each tier is split into kinds by size and then by range, where those vary."""
    label = np.zeros((len(tier), 3), int)
    label[:, 0] = tier
    for number in range(max(1, len(names))):
        own = tier == number
        allowed = max(1, _MAX_KINDS // max(1, len(names)))
        by_size = _groups(sizes[own], min(_MAX_SIZE_GROUPS, max(2, allowed)))
        label[own, 1] = np.where(sizes[own] > 0, by_size, -1)
        label[own, 2] = _groups(ranges[own], min(3, max(1, allowed // (by_size.max() + 1))))
    kind = np.unique(label, axis=0, return_inverse=True)[1].ravel().astype(np.int32)
    return Mix(tuple(names), Traits(tier, kind, ranges, sizes), np.full(len(tier), 1 / len(tier)))


def _groups(values: Values, most: int) -> NDArray[np.intp]:
    """Number the values by group: one group for each distinct value, or else `most` groups of about equal count."""
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) <= most:
        return which
    return np.unique(np.searchsorted(np.quantile(values, np.arange(1, most) / most), values), return_inverse=True)[1]
