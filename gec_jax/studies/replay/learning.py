"""A policy that places ahead, made ready to be replayed, and the local tastes that it learns from a log."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.engine.planning import Plan
from gec_jax.engine.replay.placed import PlacedPolicy, padding_for
from gec_jax.engine.simulator import Simulator
from gec_jax.model.demand.arrivals import HOUR
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.joining import Discs
from gec_jax.policies.base import Policy
from gec_jax.settings.policy import Refitting
from gec_jax.studies.build import build_simulator
from gec_jax.studies.demand import Demand
from gec_jax.studies.held_out import learn
from gec_jax.studies.notes import without_notes
from gec_jax.studies.request import Request

_KEPT_SIMULATORS = 32


def placed_policy(
    request: Request,
    simulator: Simulator,
    kind: type[Policy],
    plan_for: Callable[[Simulator, float], Plan],
    capacities: NDArray[np.float64],
    *,
    learns: bool,
) -> PlacedPolicy:
    """Where a log has places, a single placement is that of `gec place`. Later ones use them if the policy can."""
    settings, trace = request.settings.part(Refitting), request.trace
    placed = PlacedPolicy(simulator, plan_for, capacities, learns, settings.refit, settings.memory)
    if trace is None or trace.user_of_place is None or (settings.refit is not None and not kind.users_per_disc):
        return placed
    whole = Demand(request.catalogue, request.users, request.links)
    discs = Discs.of(request.settings.radio, request.sites, request.mix, request.settings.range)
    half_life = math.inf if settings.memory is None else settings.memory * HOUR

    @functools.lru_cache(_KEPT_SIMULATORS)
    def learnt_from(requests: int) -> tuple[Simulator, NDArray[np.intp]]:
        with without_notes():
            demand, _, items = learn(trace, whole, requests, half_life, discs)
            demand = demand if settings.refit is None else _padded(demand)
            return build_simulator(request.with_demand(demand)), items

    placed.learnt_from = learnt_from
    return placed


def _padded(demand: Demand) -> Demand:
    """With items that nobody wants, so that most refits share a compilation."""
    catalogue, tastes = demand.catalogue, demand.tastes
    assert tastes is not None
    padding = 0, padding_for(len(catalogue))
    sizes = byte_share = None
    if catalogue.sizes is not None and catalogue.byte_share is not None:
        sizes = np.pad(catalogue.sizes, padding, constant_values=max(1, catalogue.sizes.max()))
        byte_share = np.pad(catalogue.byte_share, padding)
    padded = Catalogue((), np.pad(catalogue.popularity, padding), sizes, byte_share)
    shares = {
        weigh: csr_array((table.data, table.indices, table.indptr), shape=(table.shape[0], len(padded)))
        for weigh, table in tastes.shares.items()
    }
    return demand._replace(catalogue=padded, tastes=tastes._replace(shares=shares))
