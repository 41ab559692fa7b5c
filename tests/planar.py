"""Networks built in NumPy from given positions, so that tests of a rule compile nothing else."""

import numpy as np
from oracle import between_nodes, distances, zipf

from gec_jax.core.network import Links, Network, Users


def links_within(distance, reach):
    """Every pair has an entry, and those beyond `reach` are struck out."""
    rows, nodes = distance.shape
    start, node = np.arange(rows, dtype=np.int32) * nodes, np.tile(np.arange(nodes, dtype=np.int32), rows)
    return Links(start, np.full(rows, nodes, np.int32), node, np.where(distance <= reach, distance, np.inf).ravel())


def network_at(position, items, *, reach=100.0, present=None, side=None):
    present = np.ones(len(position), bool) if present is None else present
    distance = np.where(present[:, None] & present[None, :], between_nodes(position, side), np.inf)
    return Network(position, present, links_within(distance, reach), np.asarray(reach), zipf(items, 0.6), None)


def users_at(position, network, range_km):
    distance = np.where(network.present[None, :], distances(position, network.position), np.inf)
    weight, heard = np.full(len(position), 1 / len(position)), (distance <= range_km).sum(axis=1)
    return Users(position, weight, links_within(distance, range_km), heard, network.popularity[None, :])
