"""Near pairs among real places, found once on the host in float64."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.spatial import cKDTree

from gec_jax.limits import MAX_LINKS
from gec_jax.settings.errors import InputError
from gec_jax.space.links import Links

_USUAL_NEIGHBOURS, _MOST_ROOMY_SITES = 192, 32_768


def site_links(sites: cKDTree, radius: float, points: cKDTree | None = None, *, remedy: str) -> Links:
    """Link each point to the sites within `radius` km; without `points`, each site to the other sites.

    `remedy` ends the error that is raised when the pairs would not fit in memory.
    """
    rows = sites if points is None else points
    # A pair at exactly the radius is in range, whatever rounding did to its coordinates.
    padded_radius = radius * (1 + 1e-9) + 8 * np.finfo(float).eps * np.abs(sites.data).max()
    if rows.n * sites.n > MAX_LINKS and (total := rows.count_neighbors(sites, padded_radius)) > MAX_LINKS:
        raise InputError(
            f"{total:,} pairs lie within {radius:.4g} km of each other, and the limit is {MAX_LINKS:,}. {remedy}"
        )
    pairs = rows.sparse_distance_matrix(sites, padded_radius, output_type="ndarray")
    distance = np.minimum(pairs["v"], radius)
    if points is None:
        others = pairs["i"] != pairs["j"]
        pairs, distance = pairs[others], distance[others]
    table = coo_array((distance, (pairs["i"], pairs["j"])), shape=(rows.n, sites.n)).tocsr()
    # Lists among sites get room for most that a search will ask for, so that it seldom compiles again.
    least = (
        sites.n * min(sites.n, _USUAL_NEIGHBOURS) if points is None and radius and sites.n <= _MOST_ROOMY_SITES else 0
    )
    return links_of_pairs(np.diff(table.indptr), table.indices, table.data, least)


def links_of_pairs(length: NDArray, node: NDArray, distance: NDArray, least_size: int = 0) -> Links:
    """Sizes are powers of two, so that a slightly different radius needs no new compilation."""
    padding = (0, max(1 << 14, 1 << (max(least_size, len(node)) - 1).bit_length()) - len(node))
    start, node = (np.cumsum(length) - length).astype(np.int32), np.pad(node.astype(np.int32), padding)
    return Links._make((start, length.astype(np.int32), node, np.pad(distance, padding, constant_values=np.inf)))


def nearest_links(sites: cKDTree, count: int) -> Links:
    """Link each site to that many of the nearest others."""
    distance, node = sites.query(sites.data, count + 1)
    # Among coincident sites a site need not come first in its own list.
    distance = np.where(node == np.arange(sites.n)[:, None], np.inf, distance)
    start, length = np.arange(sites.n, dtype=np.int32) * (count + 1), np.full(sites.n, count + 1, np.int32)
    return Links._make((start, length, node.astype(np.int32).ravel(), distance.ravel()))


def link_rows(links: Links) -> NDArray[np.intp]:
    """The row of each entry of a table that `site_links` made, without the padding at its end."""
    return np.repeat(np.arange(len(links.length)), links.length)
