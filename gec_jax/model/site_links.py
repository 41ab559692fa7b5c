"""Near pairs among real places, found once on the host in float64."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.spatial import cKDTree

from gec_jax.core.errors import InputError
from gec_jax.core.network import Links, Users
from gec_jax.limits import MAX_LINKS
from gec_jax.model.places import Places

_USUAL_NEIGHBOURS, _MOST_PADDED_SITES = 192, 32_768


def site_links(sites: cKDTree, radius: float | NDArray, points: cKDTree | None = None, *, remedy: str) -> Links:
    """Link each point to the sites within `radius` km; without `points`, each site to the other sites.

    `radius` is one for all sites or one for each. `remedy` ends the error that is raised when the pairs would not
    fit in memory.
    """
    rows, radii = sites if points is None else points, np.broadcast_to(radius, sites.n)
    row, site, distance = close_pairs(rows, sites, np.zeros(rows.n), radii, remedy)
    if points is None:
        row, site, distance = (values[row != site] for values in (row, site, distance))
    table = coo_array((distance, (row, site)), shape=(rows.n, sites.n)).tocsr()
    # Lists among sites are padded to hold most of what a search will ask for, so it seldom recompiles.
    least = (
        sites.n * min(sites.n, _USUAL_NEIGHBOURS)
        if points is None and radii.any() and sites.n <= _MOST_PADDED_SITES
        else 0
    )
    return links_of_pairs(np.diff(table.indptr), table.indices, table.data, least)


def close_pairs(
    first: cKDTree, second: cKDTree, first_radius: NDArray, second_radius: NDArray, remedy: str
) -> tuple[NDArray, NDArray, NDArray]:
    """The rows and the distance of each pair that is no farther apart than its two radii together.

    Distances are shortened by their rounding, so that a pair at exactly some radius is within it.
    """
    rounding, found, total = 8 * np.finfo(float).eps * np.abs(second.data).max(), [], 0
    for (rows, one), (columns, other) in itertools.product(
        *map(_by_radius, (first, second), (first_radius, second_radius))
    ):
        radius = first_radius[rows].max() + second_radius[columns].max()
        padded = radius * (1 + 1e-9) + rounding
        if total + one.n * other.n > MAX_LINKS and (total := total + one.count_neighbors(other, padded)) > MAX_LINKS:
            raise InputError(
                f"{total:,} pairs lie within {radius:.4g} km of each other, and the limit is {MAX_LINKS:,}. {remedy}"
            )
        pairs = one.sparse_distance_matrix(other, padded, output_type="ndarray")
        row, column = rows[pairs["i"]], columns[pairs["j"]]
        distance = np.maximum(pairs["v"] * (1 - 1e-9) - rounding, 0)
        near = distance <= first_radius[row] + second_radius[column]
        found.append((row[near], column[near], distance[near]))
        total = sum(len(each[0]) for each in found)
    row, column, distance = map(np.concatenate, zip(*found, strict=True))
    return row, column, distance


def _by_radius(tree: cKDTree, radius: NDArray) -> list[tuple[NDArray[np.int32], cKDTree]]:
    """Groups of points whose radii are within a factor of 2, so that one long radius costs the others nothing."""
    group = np.minimum(np.log2(max(radius.max(), 1e-300) / np.maximum(radius, 1e-300)), 24).astype(int)
    members = [np.flatnonzero(group == number).astype(np.int32) for number in np.unique(group)]
    return [(rows, tree if len(members) == 1 else cKDTree(tree.data[rows])) for rows in members]


def links_of_pairs(length: NDArray, node: NDArray, distance: NDArray, least_size: int = 0) -> Links:
    """Sizes are powers of two, so that a slightly different radius needs no new compilation."""
    padding = (0, max(1 << 14, 1 << (max(least_size, len(node)) - 1).bit_length()) - len(node))
    start, node = (np.cumsum(length) - length).astype(np.int32), np.pad(node.astype(np.int32), padding)
    return Links._make((start, length.astype(np.int32), node, np.pad(distance, padding, constant_values=np.inf)))


def nearest_first(users: Users, site_order: NDArray[np.intp]) -> tuple[NDArray, NDArray, NDArray[np.float64]]:
    """For each link that may be the nearest that its user hears: the user, its entry, and the chance of that."""
    start, length, node, distance = map(np.asarray, users.coverage)
    user = np.repeat(np.arange(len(length)), length)
    first = (np.cumsum(length) - length)[user]
    entry = np.arange(len(user)) - first + start[user]
    entry = entry[np.lexsort((site_order[node[entry]], distance[entry], user))]
    chance = np.isfinite(distance[entry]) * (1.0 if users.chance is None else np.asarray(users.chance, float)[entry])
    # A link serves if it is heard and all nearer ones are not. Sure links are counted apart, having no logarithm.
    unheard = np.stack([chance >= 1, np.log1p(-np.where(chance < 1, chance, 0))])
    before = np.cumsum(unheard, axis=1) - unheard
    sure_links, log_unheard = before - before[:, first]
    chance = chance * (sure_links == 0) * np.exp(log_unheard)
    return user[chance > 0], entry[chance > 0], chance[chance > 0]


def in_spatial_order(places: Places) -> tuple[NDArray[np.intp], cKDTree]:
    """A k-d tree's order puts dense clusters in the same tiles, so that they slow down no others."""
    points = places.cartesian()
    order = cKDTree(points).indices
    return order, cKDTree(points[order])
