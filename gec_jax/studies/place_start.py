"""`gec place --start`: from the copies that are deployed to a better placement."""

import dataclasses
import logging
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.engine.simulator import Simulator
from gec_jax.model.grouping import Columns, density, grouped
from gec_jax.model.places import node_capacities, site_mix
from gec_jax.settings.planning import PlaceSettings
from gec_jax.sizing.changes import fitting_parts, improve
from gec_jax.sizing.score import ExactDemand
from gec_jax.studies.request import Request
from gec_jax.studies.results import amount

# Pairs of a user or a site and an item that the search may track.
_MOST_CELLS = 100_000_000
_log = logging.getLogger("gec_jax")


class Capacities(NamedTuple):
    """The capacity of `each` site in its file's order, and the `slots` of a site of size 1."""

    each: NDArray[np.float64]
    slots: int


class Update(NamedTuple):
    """Which of the `columns` each row of the network stores at the `start` and at the `end`. A column is one item."""

    columns: Columns
    start: NDArray[np.bool_]
    end: NDArray[np.bool_]


def with_capacities(request: Request[PlaceSettings]) -> tuple[Request[PlaceSettings], Capacities]:
    """Each site's capacity, and the request in which the sites have the sizes that go with it.

    Where nothing says how large the caches are, each is as large as what it holds.
    """
    copies, sites, mix, sizes = request.start, request.sites, request.mix, request.catalogue.sizes
    assert copies is not None and sites is not None
    used = np.bincount(copies.site, None if sizes is None else sizes[copies.item], len(sites)).astype(float)
    size = np.ones(len(sites)) if mix is None else mix.rows.size
    unit, asked = request.catalogue.unit, request.settings.capacity
    if asked is None and np.all(size == 1):
        _log.info(
            f"Each site's capacity is taken to be what it holds now, from {amount(used.min(), 0, 0, unit)} to "
            f"{amount(used.max(), 0, 0, unit)}. If the caches are not full, or items have changed in size, give "
            "--capacity, with --size-column if the caches differ."
        )
        if np.ptp(used) > 0:
            tier = np.zeros(len(sites), np.int32) if mix is None else mix.rows.tier
            ranges = np.full(len(sites), request.range) if mix is None else mix.rows.range
            mix = site_mix(() if mix is None else mix.tier_names, tier, ranges, used / used.max())
        return dataclasses.replace(request, mix=mix), Capacities(used, int(used.max()))
    slots = _usual_capacity(used, size) if asked is None else int(asked)
    if asked is None:
        _log.info(f"Each site's capacity is taken to be its size times {slots:,} {unit}. --capacity changes that.")
    each = node_capacities(size, slots)
    if (too_full := used > each).any():
        _log.warning(
            f"--start: {too_full.sum():,} of the sites hold more than their capacity, by up to "
            f"{amount((used - each).max(), 0, 0, unit)}. They evict what gains least."
        )
    return request, Capacities(each, slots)


def _usual_capacity(used: NDArray[np.float64], size: NDArray[np.float64]) -> int:
    """1 if the sizes are about what the sites hold, as in a plan's site table; else what the fullest site implies."""
    multiples = (used / np.maximum(size, 1e-300))[(used > 0) & (size > 0)]
    return 1 if not multiples.size or np.median(multiples) < 1.5 else math.ceil(multiples.max() - 1e-9)


def update(request: Request[PlaceSettings], simulator: Simulator, capacities: Capacities) -> Update:
    scenario, copies, changes = simulator.scenario, request.start, request.settings.changes
    assert copies is not None
    sites = len(capacities.each)
    audience = fitting_parts(simulator, min(simulator.survey.items, 4096)).fitting
    assert audience is not None
    users = audience.users
    links = ExactDemand.of(users, sites)
    capacity = capacities.each[scenario.site_order]
    findable = 2 * float((links.hears.sign() @ capacity).max())
    columns = _columns(simulator, copies.item, capacity.max(), findable, len(links.weight) + sites)
    assert columns.member is not None
    start = np.zeros((sites, columns.count), bool)
    row, column = np.argsort(scenario.site_order)[copies.site], columns.member[copies.item]
    start[row, column] = True
    popularity = scenario.requests.shares(columns, scenario.requests.weigh).of(users, np)
    demand = links._replace(popularity=np.asarray(popularity, float), sizes=columns.sizes)
    most = math.inf if changes is None else changes
    end = improve(demand, start, capacity, most, lambda done: simulator.progress("changes", done, changes or done + 1))
    if request.catalogue.sizes is not None:
        # Nobody knows how many bytes an unlisted copy takes, so it goes from any site that changes.
        gone = copies.is_unlisted & (start != end).any(axis=1)[row]
        end[row[gone], column[gone]] = False
    return Update(columns, start, end)


def _columns(simulator: Simulator, deployed: NDArray, largest: float, findable: float, rows: int) -> Columns:
    """A column for each item that is deployed, and for the best items until they fill what a user could find."""
    survey, most = simulator.survey, _MOST_CELLS // rows
    sizes = np.ones(survey.items) if survey.sizes is None else survey.sizes
    order = np.argsort(-density(survey.popularity, survey.sizes), kind="stable")
    best = 1 + np.searchsorted(np.cumsum(np.minimum(sizes, largest)[order]), findable)
    if len(deployed := np.unique(deployed)) > most:
        raise InputError(
            f"--start has {len(deployed):,} different items, and for this many sites and users the limit is {most:,}. "
            "Take fewer sites with --bbox."
        )
    kept = np.union1d(deployed, order[: min(most, max(int(best), 4096))])
    member = np.full(survey.items, len(kept), np.int32)
    member[kept] = np.arange(len(kept))
    return grouped(member, len(kept), survey.sizes)


def list_changes(request: Request[PlaceSettings], site_order: NDArray, changed: Update) -> tuple[NDArray, list, list]:
    """The site, the item and the kind of each change, by site. Deletions come first, since they make space."""
    names, member = request.catalogue.names, changed.columns.member
    assert member is not None
    item_of_column = np.flatnonzero(member < changed.columns.count)
    sites, items, kinds = [], [], []
    for kind, differs in (("delete", changed.start & ~changed.end), ("add", changed.end & ~changed.start)):
        row, column = np.nonzero(differs)
        sites.append(site_order[row])
        items += [names[item] for item in item_of_column[column].tolist()]
        kinds += [kind] * len(row)
    site = np.concatenate(sites)
    order = np.argsort(site, kind="stable").tolist()
    return site[order], [items[row] for row in order], [kinds[row] for row in order]
