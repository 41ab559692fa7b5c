"""Surveying a scenario: by closed forms where they hold, and by a few pilot realizations elsewhere."""

import functools

import numpy as np

from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.model.network import Survey

_PILOT_REALIZATIONS = 16
_NEAREST_NEIGHBOURS = 1024


def take_survey(streams: Streams, tolerance: float) -> Survey:
    scenario = streams.scenario
    requests, coverage = scenario.requests, scenario.exact_coverage()
    popularity = requests.worth
    if requests.tilt != "none" or coverage is None:
        drawn = streams.each(Needs(), Purpose.SURVEY, 0, _PILOT_REALIZATIONS, columns=len(popularity))
        pilot = [parts.scoring.users for parts in drawn if parts.scoring]
        weight = np.concatenate([users.weight for users in pilot], dtype=float)
        if coverage is None:
            coverage = np.bincount(np.concatenate([users.heard for users in pilot]), weight, 2) / weight.sum()
        if requests.tilt != "none":
            taste = np.concatenate([np.broadcast_to(np.asarray(users.taste), users.weight.shape) for users in pilot])
            popularity = requests.mean_worth(taste.astype(float), weight)
    neighbours = int(min(_NEAREST_NEIGHBOURS, 2 * scenario.nodes + 8))
    return Survey(
        range=scenario.coverage.range,
        popularity=popularity,
        coverage=coverage,
        spacing=scenario.spacing,
        poisson_density=scenario.poisson_density,
        neighbours_within=scenario.neighbours_within,
        nearest_distances=functools.cache(lambda: scenario.nearest_distances(neighbours)),
        diameter=scenario.diameter,
        true_reach=scenario.true_reach,
        copy_gain=scenario.copy_gain or float(coverage @ np.arange(len(coverage))),
        tolerance=tolerance,
        sizes=requests.catalogue.sizes,
    )
