"""`gec place --start`: from the copies that are deployed to a better placement."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.estimators.exact_demand import ExactDemand
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenarios.sites import SiteScenario
from gec_jax.engine.simulator import Simulator
from gec_jax.files.text import quoted
from gec_jax.model.demand.columns import Columns, density, grouped
from gec_jax.model.network import room_of
from gec_jax.policies.best_response import BestResponse
from gec_jax.settings.errors import InputError
from gec_jax.sizing.changes import improve
from gec_jax.sizing.deployment import fitting_parts
from gec_jax.space.places import Copies

# Pairs of a user or a site and an item that the search may track.
_MOST_CELLS = 100_000_000


def move_from(
    simulator: Simulator, copies: Copies, capacity: float | None, changes: int | None
) -> tuple[Plan, NDArray[np.bool_], NDArray[np.bool_]]:
    """The plan, and what each row of the network stores at the start and at the end.

    Without a `capacity`, it is that of the fullest site.
    """
    scenario, survey = simulator.scenario, simulator.survey
    assert isinstance(scenario, SiteScenario)
    row, sites = np.argsort(scenario.site_order)[copies.site], len(scenario.sites)
    used = np.bincount(row, room_of(survey)[copies.item], sites)
    size = np.ones(sites) if scenario.mix is None else scenario.mix.rows.size
    slots = math.ceil(np.max(used[size > 0] / size[size > 0])) if capacity is None else int(capacity)
    room = np.floor(size * slots * (1 + 1e-12))
    for full in np.flatnonzero(used > room).tolist():
        raise InputError(
            f"--start: site {quoted(scenario.sites.ids[scenario.site_order[full]])} holds {used[full]:,.0f} "
            f"{scenario.requests.catalogue.unit}, and its capacity is {room[full]:,.0f}. Raise --capacity."
        )
    audience = fitting_parts(simulator, min(survey.items, 4096)).fitting
    assert audience is not None
    columns = _columns(simulator, copies, slots, len(audience.users.weight) + sites)
    assert columns.member is not None
    start = np.zeros((sites, columns.count), bool)
    start[row, columns.member[copies.item]] = True
    shares = scenario.requests.shares(columns, scenario.requests.weigh).of(audience.users, np)
    demand = ExactDemand.of(audience.users._replace(popularity=shares), sites)._replace(sizes=columns.sizes)
    most = math.inf if changes is None else changes
    stored = improve(demand, start, room, most, lambda done: simulator.progress("changes", done, changes or done + 1))
    for_columns = dataclasses.replace(survey, popularity=columns.total(survey.popularity), sizes=columns.sizes)
    return Plan(BestResponse(slots), columns, for_columns, lambda: BestResponse(slots), slots), start, stored


def _columns(simulator: Simulator, copies: Copies, slots: int, rows: int) -> Columns:
    """A column for each item that is deployed, and for as many of the best as any user could find."""
    survey, most = simulator.survey, _MOST_CELLS // rows
    order = np.argsort(-density(survey.popularity, survey.sizes), kind="stable")
    findable = 2 * slots * max(1, survey.rooms.room.max())
    best = 1 + np.searchsorted(np.cumsum(np.minimum(room_of(survey), slots)[order]), findable)
    if len(deployed := np.unique(copies.item)) > most:
        raise InputError(
            f"--start has {len(deployed):,} different items, and for this many sites and users the limit is {most:,}. "
            "Take fewer sites with --bbox."
        )
    kept = np.union1d(deployed, order[: min(most, max(int(best), 4096))])
    member = np.full(survey.items, len(kept), np.int32)
    member[kept] = np.arange(len(kept))
    return grouped(member, len(kept), survey.sizes)
