"""Surveying a scenario: by closed forms where they hold, and by a few pilot realizations elsewhere."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.network import Survey
from gec_jax.simulation.layout import Realization
from gec_jax.simulation.scenario import Scenario
from gec_jax.simulation.stream import Needs, Purpose, Streams
from gec_jax.theory.limit import poisson_coverage

_PILOT_REALIZATIONS = 16
_NEAREST_NEIGHBOURS = 1024


class _Demand(eqx.Module):
    def __call__(self, key: PRNGKeyArray, realization: Realization) -> dict[str, Array]:
        users = realization.users
        popularity = jnp.sum(users.weight[:, None] * users.popularity, axis=0)
        return {"heard": users.heard, "weight": users.weight, "popularity": popularity}


def take_survey(scenario: Scenario, tolerance: float) -> Survey:
    popularity, tilted = scenario.catalogue.popularity, scenario.demand.tilt != "none"
    if tilted or scenario.poisson_heard is None:
        coverage, requested = _pilot(scenario)
        popularity = requested if tilted else popularity
    if scenario.poisson_heard is not None:
        coverage = poisson_coverage(scenario.poisson_heard)
    neighbours = int(min(_NEAREST_NEIGHBOURS, 2 * scenario.nodes + 8))
    return Survey(
        range=scenario.range,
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
    )


def _pilot(scenario: Scenario) -> tuple[NDArray, NDArray]:
    """The distribution of the number of nodes heard, and the mean popularity of the requests."""
    streams = Streams(scenario, 0, scenario.catalogue.popularity)
    batches = list(streams.measure(_Demand(), Needs(), Purpose.SURVEY, 0, _PILOT_REALIZATIONS))
    heard, weight, popularity = (
        np.concatenate([batch[name] for batch in batches]) for name in ("heard", "weight", "popularity")
    )
    coverage = np.bincount(heard.ravel(), weight.ravel(), 2)
    return coverage / coverage.sum(), popularity.mean(axis=0, dtype=float)
