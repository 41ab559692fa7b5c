"""Joining the many positions of a log into fewer users, without changing any hit rate. NumPy."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.model.places import Places
from gec_jax.model.site_links import close_pairs
from gec_jax.model.traits import Mix

# Tables of places × columns are dense, so more places than this are joined.
_MOST_PLACES = 10_000
_PLACES_AT_ONCE = 1 << 15


class Discs(NamedTuple):
    """Sites that are heard within their `ranges` and nowhere else."""

    sites: Places
    ranges: NDArray[np.float64]

    @classmethod
    def of(cls, radio: object, sites: Places | None, mix: Mix | None, usual_range: float) -> Self | None:
        """None under any other radio and among random nodes, where no two positions hear the same."""
        if sites is None or radio != "disc":
            return None
        return cls(sites, np.broadcast_to(usual_range if mix is None else mix.rows.range, len(sites)))

    def join(self, places: Places) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The first place of each group, and each place's group.

        A group's places hear the same sites and have the same nearest one. They also share a cell of a grid, which
        is as fine as their number allows, so that maps and local tastes keep their detail.
        """
        if len(places) <= _MOST_PLACES:
            return np.arange(len(places)), np.arange(len(places))
        heard, position = self._heard(places), places.planar()
        position = position - position.min(axis=0)
        most = max(_MOST_PLACES, 1.25 * (heard.max() + 1))
        cell = float(np.ptp(np.quantile(position, [0.05, 0.95], axis=0), axis=0).max()) / 1024 or 1e-6
        while True:
            corner = np.floor(position / cell)
            square = np.unique(corner[:, 0] + 1j * corner[:, 1], return_inverse=True)[1]
            _, first, group = np.unique(square * len(places) + heard, return_index=True, return_inverse=True)
            if len(first) <= most:
                return first, group
            cell *= max(1.5, (len(first) / most) ** 0.5)

    def _heard(self, places: Places) -> NDArray[np.intp]:
        """A number for each place, shared by those with the same sites in range and the same nearest one."""
        sites, points = cKDTree(self.sites.cartesian()), places.cartesian()
        # Sums of random 64-bit words agree only if the sites do.
        words = np.random.default_rng(0).integers(2**64, size=(2, sites.n), dtype=np.uint64)
        sums = np.zeros(len(points), np.uint64)
        for first in range(0, len(points), _PLACES_AT_ONCE):
            some = cKDTree(points[first : first + _PLACES_AT_ONCE])
            row, site, distance = close_pairs(some, sites, np.zeros(some.n), self.ranges, "Lower --range.")
            least = np.full(some.n, np.inf)
            np.minimum.at(least, row, distance)
            np.add.at(sums, first + row, words[(distance == least[row]).astype(int), site])
        return np.unique(sums, return_inverse=True)[1]
