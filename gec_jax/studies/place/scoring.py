"""From a placement on the rows of a network to the figures that `place` and `plan` share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from gec_jax.model.demand.columns import Columns
from gec_jax.model.places import Places
from gec_jax.sizing.service import Scorer
from gec_jax.studies.place.backhaul import Backhaul, BackhaulMeter
from gec_jax.studies.request import Request


def shared_fields(
    request: Request,
    scorer: Scorer,
    columns: Columns,
    stored: NDArray[np.bool_],
    sizes: NDArray[np.float64],
    *,
    with_loads: bool,
) -> dict[str, Any]:
    """The fields of a `SiteResult` but the bound, with sites and users back in their files' order."""
    service, mix, scenario = scorer.serve(columns, stored), request.mix, scorer.scenario
    rows = np.argsort(scenario.site_order)
    users = slice(None) if scenario.users is None else np.argsort(scenario.user_order)
    figures = _site_figures(scorer, columns, stored) if with_loads else {}
    return service.hits | {
        **request.basis,
        "period_hits": service.period_hits or None,
        "hit": service.hit,
        "hit_se": service.hit_se,
        "backhaul": _backhaul(request, scorer, columns, stored),
        "sampled": scenario.users is None,
        "coverage_bias": scenario.coverage_bias if scenario.coverage_bias > 1e-8 else None,
        "unit": request.catalogue.unit,
        "sizes": sizes[rows].astype(np.int64),
        "cache_sizes": storage_used(columns, stored)[rows].astype(np.int64),
        "item_names": request.catalogue.names,
        "site_tiers": [mix.tier_names[number] for number in mix.rows.tier] if mix and mix.tier_names else None,
        "site_figures": {name: values[rows] for name, values in figures.items()},
        "user_position": service.position[users] + scenario.origin[None, :],
        "user_hit": service.user_hit[users],
        "user_weight": service.user_weight[users],
        "places": request.sites,
        "_held": stored[rows],
        "_column_of_item": columns.member,
    }


def storage_used(columns: Columns, stored: NDArray[np.bool_]) -> NDArray:
    return stored.sum(axis=1) if columns.sizes is None else np.einsum("sc,c->s", stored, columns.sizes)


def _site_figures(scorer: Scorer, columns: Columns, stored: NDArray[np.bool_]) -> dict[str, NDArray[np.float64]]:
    figures = {}
    for weigh in scorer.requests.by_weigh:
        loads, prefix = scorer.loads(columns, stored, weigh), "byte_" if weigh == "bytes" else ""
        figures[f"{prefix}served"] = loads.served
        if loads.served_se.any():
            figures[f"{prefix}served_se"] = loads.served_se
        figures[f"{prefix}load"] = loads.load
        figures[f"{prefix}hit"] = 1 - loads.missed / np.where(loads.load > 0, loads.load, np.nan)
    return figures


def _backhaul(request: Request, scorer: Scorer, columns: Columns, stored: NDArray[np.bool_]) -> Backhaul | None:
    """The mean backhaul of a timed log's later requests. One with no place is spread over the users by weight."""
    trace, split, scenario = request.trace, request.held_out, scorer.scenario
    if trace is None or split is None or not trace.has_times or trace.catalogue.sizes is None:
        return None
    assert request.sites is not None
    row, share, found = scorer.found(stored, by_site=trace.user_of_place is None)
    site, missed = np.append(scenario.site_order, -1)[row], 1 - np.pad(found, ((0, 0), (0, 1)))
    member = np.arange(columns.count) if columns.member is None else columns.member
    rank = trace.known_ranks(split.learnt_requests)[trace.rank_of_item]
    column_of_item = np.append(member, columns.count)[rank]
    user_of_place = None
    if trace.user_of_place is not None and split.whole.users is not None and split.later.users is not None:
        user_of_place = np.argsort(scenario.user_order)[_rows_among(split.whole.users, split.later.users)]
        user_of_place = user_of_place[trace.user_of_place]
    meter = BackhaulMeter(request.sites.ids)
    for records in trace.batches(split.learnt_requests, trace.count):
        column, seconds, sent = column_of_item[records["item"]], records["time"], records["sent"].astype(float)
        if user_of_place is None:
            meter.add_spread(seconds, column, sent, site, share, missed)
        else:
            user = user_of_place[records["place"]]
            meter.add(seconds, site[user], sent, missed[user, column])
    return meter.result()


def _rows_among(places: Places, some: Places) -> NDArray[np.intp]:
    """Each place's row among some of them, or that of the nearest if it was joined to another."""
    nearest, row = KDTree(some.cartesian()).query(places.cartesian())[1], {name: n for n, name in enumerate(some.ids)}
    return np.array([row.get(name, other) for name, other in zip(places.ids, nearest.tolist(), strict=True)])
