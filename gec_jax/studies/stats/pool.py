"""Pattern statistics pooled over realizations, with standard errors. NumPy.

Sums are pooled before they are divided. A mean of each realization's own K would be biased for clustered nodes,
and undefined whenever thinning leaves fewer than two.
"""

import math

import numpy as np
from jaxtyping import Bool

from gec_jax.engine.estimates import Estimate
from gec_jax.studies.stats import sums as pattern_sums
from gec_jax.studies.stats.pairs import Points, Rectangle
from gec_jax.studies.stats.patterns import Curve, association_from, from_rings, ratio, rings_around

# Realizations are dealt into this many groups for the jackknife, so that memory does not grow with their number.
_GROUPS = 64
# Fewer places are probed than in a single pattern, since the error comes mostly from the patterns themselves.
_EMPTY_SPACE_PROBES = 4096
_DISC_PROBES = 1024


class PatternPool:
    """Statistics at the distances `r` (km) of patterns in one `window`, which has about `nodes` nodes.

    If every realization has the same `fixed_count` n of nodes, K is normalised by n(n − 1), as for one pattern.
    """

    def __init__(self, window: Rectangle, r: Curve, nodes: float, *, fixed_count: float = math.inf) -> None:
        self.window = window
        self.count = 0
        self._r, self._order = np.unique(r, return_inverse=True)
        self._rings = rings_around(self._r, window, nodes)
        self._distinct_pairs = 1 - 1 / fixed_count
        self._groups: dict[str, np.ndarray] = {}

    def add(self, points: Points, nodes: Points, placement: Bool[np.ndarray, "nodes items"] | None = None) -> None:
        """Take in one realization: the `points` to describe, among `nodes` that hold `placement`."""
        window, r = self.window, self._r
        sums = {
            "realizations": np.array(1.0),
            "points": np.array(float(len(points))),
            "pairs": pattern_sums.pairs_within(points, window, self._rings.ravel()).reshape(3, -1),
            "f": pattern_sums.covered_places(points, window, r, _EMPTY_SPACE_PROBES),
            "g": pattern_sums.points_with_neighbour(points, window, r),
            "discs": pattern_sums.disc_moments(points, window, r, _DISC_PROBES),
        }
        if placement is not None:
            sums["shared"] = pattern_sums.shared_items(nodes, window, r, placement)
        for name, value in sums.items():
            self._groups.setdefault(name, np.zeros((_GROUPS, *value.shape)))[self.count % _GROUPS] += value
        self.count += 1

    def estimates(self) -> dict[str, Estimate]:
        """Each statistic of the module `patterns`, and "sites", the mean count. Errors are NaN after one pattern."""
        total = {name: groups.sum(axis=0) for name, groups in self._groups.items()}
        whole = self._statistics(total)
        groups = min(self.count, _GROUPS)
        if groups == 1:
            return {name: Estimate(value, np.full_like(value, np.nan)) for name, value in whole.items()}
        without = [
            self._statistics({name: total[name] - self._groups[name][group] for name in total})
            for group in range(groups)
        ]
        return {
            name: Estimate(value, np.sqrt((groups - 1) * np.var([part[name] - value for part in without], axis=0)))
            for name, value in whole.items()
        }

    def _statistics(self, total: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        mean = {name: value / total["realizations"] for name, value in total.items()}
        k = ratio(self.window.area * mean["pairs"], mean["points"] ** 2 * self._distinct_pairs)
        curves = {
            **from_rings(self._rings, np.maximum(k, 0))._asdict(),
            "f": ratio(*total["f"]),
            "g": ratio(*total["g"]),
            "count_variance": mean["discs"][1] - mean["discs"][0] ** 2,
        }
        if "shared" in total:
            curves["association"] = association_from(total["shared"])
        return {"sites": mean["points"], **{name: curve[self._order] for name, curve in curves.items()}}
