"""The model in plain NumPy, on all pairs and in float64."""

import numpy as np


def distances(first, second, side=None):
    gap = np.abs(np.asarray(first, float)[:, None] - np.asarray(second, float)[None, :])
    if side is not None:
        gap = np.minimum(gap, side - gap)
    return np.hypot(gap[..., 0], gap[..., 1])


def between_nodes(nodes, side=None):
    """No node is its own neighbour."""
    return distances(nodes, nodes, side) + np.diag(np.full(len(nodes), np.inf))


def gec_retention(distance, marks, weights, decay):
    gap = distance[:, :, None] - marks[:, None, :] - marks[None, :, :]
    deletes = gap <= 0 if np.isinf(decay) else np.exp(-decay * np.maximum(gap, 0))
    return np.prod(1 - deletes * (weights[None, :, :] <= weights[:, None, :]), axis=1)


def matern2(distance, weights, radius):
    close = (distance[:, :, None] <= radius) & (radius > 0)
    return ~np.any(close & (weights[None, :, :] <= weights[:, None, :]), axis=1)


def matern1(distance, radius):
    return ~np.any((distance[:, :, None] <= radius) & (radius > 0), axis=1)


def hit_rate(user_distance, range_km, placement, popularity, weight=None):
    found = (user_distance <= range_km) @ placement.astype(float) > 0
    return np.average(found @ popularity, weights=weight)


def zipf(items, exponent):
    share = np.arange(1, items + 1) ** -float(exponent)
    return share / share.sum()
