"""`gec place`: making one placement or improving a deployed one; and the figures that it shares with `gec plan`."""

import dataclasses
import logging
import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.core.errors import InputError
from gec_jax.engine.hosts import on_first
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.steps import place_once
from gec_jax.model.grouping import Columns, density, grouped
from gec_jax.model.places import Floats, node_capacities, site_mix
from gec_jax.model.tastes import membership
from gec_jax.settings.base import Values
from gec_jax.settings.planning import PlaceSettings
from gec_jax.sizing.changes import fitting_parts, improve
from gec_jax.sizing.limit import Limit
from gec_jax.sizing.score import ExactDemand, Scorer, Service, Stored, mean_of
from gec_jax.studies.build import build_plan, build_simulator
from gec_jax.studies.place_files import write_results, write_table
from gec_jax.studies.place_result import Backhaul, BackhaulMeter, Placement
from gec_jax.studies.request import Request
from gec_jax.studies.results import amount, with_errors

# The search from --start tracks at most so many pairs of a user or site and an item, and tries at least so many items.
_MOST_CELLS, _FEWEST_ITEMS = 100_000_000, 4096
_USERS_PER_DISC = 32
_MAPPED_USERS = 30_000
_log = logging.getLogger("gec_jax")


def run(request: Request[PlaceSettings]) -> Placement:
    placement = _place(request) if request.start is None else _update(*_with_capacities(request))
    on_first(lambda: write_results(request, placement, request.settings.out))
    if request.settings.plot is not None:
        from gec_jax.studies.place_map import plot_placement
        from gec_jax.studies.style import save_figure

        save_figure(plot_placement(placement), request.settings.plot)
    return placement


def _place(request: Request[PlaceSettings]) -> Placement:
    settings, simulator = request.settings, build_simulator(request, once=True)
    name, plan = build_plan(settings, request.saved, simulator)
    plan, scorer, mix = simulator.planner.item_by_item(plan), Scorer(simulator), simulator.scenario.node_mix
    simulator.progress(name, 0, 1)
    needs, size = simulator.needs(plan)[0], mix.rows.size
    keys, parts = fitting_parts(simulator, plan.columns.count, needs)
    cut = None if simulator.cut_to is None else plan.columns.under(simulator.cut_to, simulator.survey.node_mix)
    placed = place_once(
        plan.policy.for_single_placement(), keys, parts, simulator.catalogue_arrays(plan), needs.reach, cut
    )
    sizes = used = np.einsum("sc,c->s", placed.stored, plan.columns.column_sizes)
    simulator.check_cap(name, plan, used, size)
    slots: float = math.ceil(np.max(used[size > 0] / size[size > 0]) - 1e-6)
    if plan.capacity is not None:
        capacity = min(plan.capacity, np.inf if settings.cut_to is None else settings.cut_to)
        asked = capacity if settings.capacity is None or settings.cut_to is not None else settings.capacity
        sizes, capacity = np.maximum(used, node_capacities(size, asked)), min(simulator.survey.max_budget, capacity)
        is_fraction = mix.has_sizes and capacity % 1 and np.all(used <= node_capacities(size, capacity))
        slots = float(capacity) if is_fraction else max(slots, int(capacity))
    fields = shared_fields(request, scorer, plan.columns, placed.stored, sizes)
    if settings.cut_to is not None:
        fields["hit_uncut"] = scorer.hit(plan.columns, placed.uncut)
    gap = float(placed.figures["gap"]) if "gap" in placed.figures else None
    return _bounded(simulator, slots, **fields, policy=name, gap=gap, bundled=plan.bundled)


def _bounded(simulator: Simulator, slots: float, **fields: object) -> Placement:
    certificate = Limit(simulator, "bound", quick=fields.get("changes") is not None).certificate(slots)
    used = np.asarray(fields["cache_sizes"])
    if not certificate.solved:
        _log.info("At this size the bound is the counting bound alone. Fewer --items or a --bbox may tighten it.")
    fields |= {"bound": certificate.bound, "bound_se": certificate.se, "counting_bound": certificate.counting}
    return Placement(slots=slots, cache_mean=float(used.mean()), cache_max=int(used.max()), **with_errors(fields))


def _with_capacities(request: Request[PlaceSettings]) -> tuple[Request[PlaceSettings], Floats, float]:
    """The request with the sizes that go with --start, each site's capacity, and that of a site of size 1."""
    copies, sites, unit, slots = request.start, request.sites, request.catalogue.unit, request.settings.capacity
    assert copies is not None and sites is not None
    used = np.bincount(copies.site, request.catalogue.item_sizes[copies.item], len(sites)).astype(float)
    mix = request.mix
    if slots is None and not mix.has_sizes:
        _log.info(
            f"Each site's capacity is taken to be what it holds now, from {amount(used.min(), 0, 0, unit)} to "
            f"{amount(used.max(), 0, 0, unit)}. If the caches are not full, or items have changed in size, give "
            "--capacity, with --size-column if the caches differ."
        )
        if np.ptp(used) > 0:
            mix = site_mix(mix.tier_names, mix.rows.tier, mix.rows.range, used / used.max())
            request = dataclasses.replace(request, mix=mix)
        return request, used, int(used.max())
    if slots is None:
        # The sizes are about what the sites hold, as in a plan's site table, or else the fullest site sets their scale.
        multiples = (used / np.maximum(mix.rows.size, 1e-300))[(used > 0) & (mix.rows.size > 0)]
        slots = 1 if not multiples.size or np.median(multiples) < 1.5 else math.ceil(multiples.max() - 1e-9)
        _log.info(f"Each site's capacity is taken to be its size times {slots:,} {unit}. --capacity changes that.")
    each = node_capacities(mix.rows.size, slots)
    if (too_full := used > each).any():
        _log.warning(
            f"--start: {too_full.sum():,} of the sites hold more than their capacity, by up to "
            f"{amount((used - each).max(), 0, 0, unit)}. They evict what gains least."
        )
    return request, each, slots if slots % 1 else int(slots)


def _update(request: Request[PlaceSettings], capacities: Floats, slots: float) -> Placement:
    settings, copies, simulator = request.settings, request.start, build_simulator(request, once=True)
    scenario, survey, scorer = simulator.scenario, simulator.survey, Scorer(simulator)
    audience = fitting_parts(simulator, min(survey.items, _FEWEST_ITEMS), Needs(0.0, _USERS_PER_DISC))[1].fitting
    assert copies is not None and audience is not None and request.sites is not None
    capacity, demand = capacities[scenario.site_order], ExactDemand.of(audience.users, len(capacities))

    # A column for each item that is deployed, and for the best items until they fill twice what a user could find.
    most, deployed = _MOST_CELLS // sum(demand.hears.shape), np.unique(copies.item)
    if len(deployed) > most:
        raise InputError(
            f"--start has {len(deployed):,} different items, and for this many sites and users the limit is {most:,}. "
            "Take fewer sites with --bbox."
        )
    order = np.argsort(-density(survey.popularity, survey.sizes), kind="stable")
    filled = np.cumsum(np.minimum(survey.item_sizes, capacity.max())[order])
    best = 1 + int(np.searchsorted(filled, 2 * (demand.hears.sign() @ capacity).max()))
    items = np.union1d(deployed, order[: min(most, max(best, _FEWEST_ITEMS))])
    member = np.full(survey.items, len(items), np.int32)
    member[items] = np.arange(len(items))
    columns = grouped(member, len(items), survey.sizes)

    rows, start = np.argsort(scenario.site_order), np.zeros((len(capacity), len(items)), bool)
    start[rows[copies.site], member[copies.item]] = True
    popularity = scenario.requests.shares(columns, settings.weigh).of(audience.users, np)
    demand = demand._replace(popularity=np.asarray(popularity, float), sizes=columns.sizes)
    end = improve(demand, start, capacity, settings.changes, simulator.progress)
    if request.catalogue.unit == "bytes":
        # Nobody knows how many bytes an unlisted copy takes, so it goes from any site that changes.
        gone = copies.is_unlisted & (start != end).any(axis=1)[rows[copies.site]]
        end[rows[copies.site[gone]], member[copies.item[gone]]] = False

    # Each site's deletions come first, since they make space.
    site, is_added, column = np.nonzero(np.stack([start & ~end, end & ~start], axis=1)[rows])
    if (path := settings.changes_out) is not None:
        names = [request.catalogue.names[item] for item in items[column].tolist()]
        places, kinds = request.sites.take(site), np.where(is_added, "add", "delete")
        on_first(lambda: write_table(path, "site", places, {"item": names, "change": kinds}))
    fields = shared_fields(request, scorer, columns, end, capacity) | {"hit_start": scorer.hit(columns, start)}
    fields |= {"changes": int(is_added.sum()), "deletions": int(np.sum(is_added == 0))}
    return _bounded(simulator, slots, **fields, policy=str(settings.policy or "best-response"))


def site_fields(request: Request, site_figures: dict[str, Floats]) -> Values:
    """The fields of a `SiteResult` that follow from the files, and from the columns "served", "load" and "hit" of
    the site table. On the map, each site stands for the users whose nearest it is."""
    sites, mix, weigh = request.sites, request.mix, request.settings.weigh
    assert sites is not None
    prefix = "byte_" if weigh == "bytes" and "byte_served" in site_figures else ""
    served, load, hit = (site_figures[prefix + name] for name in ("served", "load", "hit"))
    busiest, position = int(np.argmax(served)), sites.planar()
    return {
        **request.basis,
        "sampled": request.users is None,
        "load_max": float(served[busiest]),
        "load_max_se": float(site_figures.get(f"{prefix}served_se", 0 * served)[busiest]),
        "load_max_site": sites.ids[busiest],
        "load_max_today": float(load.max()),
        "unit": request.catalogue.unit,
        "weigh": weigh,
        "item_names": request.catalogue.names,
        "site_tiers": [mix.tier_names[number] for number in mix.rows.tier] if mix.tier_names else None,
        "site_figures": site_figures,
        "site_served": served,
        "site_load": load,
        "user_position": position[load > 0],
        "user_hit": hit[load > 0],
        "user_weight": load[load > 0],
        "places": sites,
        "sites": len(sites),
        "items": len(request.catalogue),
        "site_ids": sites.ids,
        "site_position": position,
    }


def shared_fields(request: Request, scorer: Scorer, columns: Columns, stored: Stored, sizes: Floats) -> Values:
    """The fields of a `SiteResult` but the bound, for a placement on the rows of the network."""
    scenario, requests, hit = scorer.scenario, scorer.requests, scorer.hit(columns, stored)
    rows, used = np.argsort(scenario.site_order), np.einsum("sc,c->s", stored, columns.column_sizes)
    is_old = scenario.site_order < len(rows) - request.candidates
    exists = is_old | (sizes > 0)
    fields, figures = dict[str, object](hit=hit), dict[str, Floats]()
    services = {weigh: scorer.serve(columns, stored, weigh, exists) for weigh in requests.by_weigh}
    for weigh, service in services.items():
        prefix, served = "byte_" if weigh == "bytes" else "", mean_of(service.served[:, rows])
        load, load_hit = service.load.mean(axis=0)[rows], service.load_hit.mean(axis=0)[rows]
        figures |= {f"{prefix}served": served.value} | ({f"{prefix}served_se": served.se} if served.se.any() else {})
        figures |= {f"{prefix}load": load, f"{prefix}hit": np.minimum(load_hit / np.where(load > 0, load, np.nan), 1)}
        if weigh in requests.hit_names:
            own = mean_of(np.minimum(service.served.sum(axis=1), 1)).as_floats()
            fields[requests.hit_names[weigh]] = hit if weigh == requests.weigh else own

    service, common = services[requests.weigh], site_fields(request, figures)
    lost = service.lost[:, rows]
    worst = int(lost.mean(axis=0).argmax())
    today = scorer.serve(columns, stored, requests.weigh, is_old).load if request.candidates else service.load
    fields |= {
        "hit_nearest": mean_of(service.alone.sum(axis=1)).as_floats(),
        "hit_worst_outage": mean_of((service.served.sum(axis=1) - lost[:, worst]).clip(0)).as_floats(),
        "worst_site": common["site_ids"][worst],
        "load_max_today": mean_of(today[:, today.mean(axis=0).argmax()]).as_floats(),
        "coverage_bias": scenario.coverage_bias if scenario.coverage_bias > 1e-8 else None,
        "period_hits": scorer.part_hits(columns, stored).tolist() if requests.periods else None,
        "backhaul": _backhaul(request, scorer, columns, stored, service, exists[rows]),
        "sizes": sizes[rows].astype(np.int64),
        "cache_sizes": used[rows].astype(np.int64),
        "item_counts": np.einsum("sc,c->s", stored, columns.total(np.ones(common["items"])))[rows].astype(np.int64),
        "site_loss": lost.mean(axis=0),
        "_held": stored[rows],
        "_column_of_item": columns.member,
    }
    return common | with_errors(fields) | _refill(request, used) | _users(scorer, service.asked, service.user_hit)


def _users(scorer: Scorer, asked: Floats, hit: Floats) -> Values:
    """The listed users in their file's order, or else some sample users."""
    position = np.array([users.position for users, _ in scorer.samples], float) + scorer.scenario.origin
    if scorer.scenario.users is None:
        kept = np.flatnonzero(asked)[: max(_MAPPED_USERS, np.count_nonzero(asked[0]))]
        position, asked, hit = position.reshape(-1, 2)[kept], asked.ravel()[kept], hit.ravel()[kept]
    else:
        # Each sample has the same users, under other draws of their links and traffic. One of weight 0 has a hit rate.
        kept, hit = np.argsort(scorer.scenario.user_order), np.average(hit, axis=0, weights=asked + 1e-200)
        position, asked, hit = position[0, kept], asked.sum(axis=0)[kept], hit[kept]
    return {"user_position": position, "user_hit": hit, "user_weight": asked / (asked.sum() or 1)}


def _refill(request: Request, used: Floats) -> dict[str, float]:
    """For how long after filling a timed log tests the caches, and the traffic if each refill writes them all."""
    trace, split = request.trace, request.held_out
    if trace is None or split is None or split.scored_on != "later":
        return {}
    first, filled, last = (trace.hours_at(count) or 0.0 for count in (1, split.learnt_requests, trace.count))
    if not first < filled < last:
        return {}
    hours = last - filled
    return {"refill_hours": hours, "refill_per_day": float(used.sum()) * 24 / hours, "learnt_hours": filled - first}


def _backhaul(
    request: Request, scorer: Scorer, columns: Columns, stored: Stored, service: Service, exists: NDArray[np.bool_]
) -> Backhaul | None:
    """The mean backhaul of a timed log. A request with no place is spread over the users by weight."""
    trace, split, scenario = request.trace, request.held_out, scorer.scenario
    if trace is None or split is None:
        return None
    if (meter := BackhaulMeter.of(request, first := trace.count - split.scored_requests, exists)) is None:
        return None
    if split.later_row is None:
        # Spread requests are most at one site at all times, so two groups will do: its users, and all the others.
        row = np.array([service.load.sum(axis=0).argmax(), -1])
        by_sample = zip(scorer.samples, service.nearest == row[0], strict=True)
        groups = [csr_array(demand.weight * [is_there, ~is_there]) for (_, demand), is_there in by_sample]
    else:
        row = service.nearest[0, np.argsort(scenario.user_order)]
        groups = [membership(scenario.user_order, len(row))] * len(scorer.samples)
    sites, share = np.append(scenario.site_order, -1)[row], np.mean([group.sum(axis=1) for group in groups], axis=0)
    missed = 1 - np.pad(scorer.found(stored, groups) / np.maximum(share, 1e-300)[:, None], ((0, 0), (0, 1)))
    column_of_rank = np.full(len(trace.catalogue), columns.count)
    column_of_rank[split.ranks] = np.arange(columns.count) if columns.member is None else columns.member
    for records in trace.batches(first, trace.count):
        column, parts = column_of_rank[trace.rank_of_item[records["item"]]], [0, 1]
        if split.later_row is not None and trace.user_of_place is not None:
            parts = [split.later_row[trace.user_of_place[records["place"]]]]
        for group in parts:
            site = np.broadcast_to(sites[group], len(records))
            meter.add(records["time"], site, share[group] * records["sent"], missed[group, column])
    return meter.result()
