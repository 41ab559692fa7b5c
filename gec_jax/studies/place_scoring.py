"""From a placement on the rows of a network to the figures that `place` and `plan` share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.grouping import Columns
from gec_jax.sizing.score import Scorer
from gec_jax.studies.place_result import Backhaul, BackhaulMeter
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
    tastes = scorer.requests.tastes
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
        "user_weight": service.user_weight[users] if tastes is None else tastes.asked[scorer.requests.weigh],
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
    """The mean backhaul of a timed log. A request with no place is spread over the users by weight."""
    trace, split, scenario = request.trace, request.held_out, scorer.scenario
    if trace is None or split is None:
        return None
    if (meter := BackhaulMeter.of(request, first := trace.count - split.scored_requests)) is None:
        return None
    row, share, found = scorer.found(stored, by_site=trace.user_of_place is None)
    site, missed = np.append(scenario.site_order, -1)[row], 1 - np.pad(found, ((0, 0), (0, 1)))
    column_of_rank = np.full(len(trace.catalogue), columns.count)
    column_of_rank[split.ranks] = np.arange(columns.count) if columns.member is None else columns.member
    # Spread requests are most at one site at all times, so the others can count as one.
    busiest = np.argmax(np.where(site >= 0, share, -1))
    others = np.where(np.arange(len(site)) == busiest, 0, share)
    parts = [
        (site[busiest], share[busiest], missed[busiest]),
        (-1, others.sum(), others @ missed / (others.sum() or 1)),
    ]
    for records in trace.batches(first, trace.count):
        column, seconds, sent = column_of_rank[trace.rank_of_item[records["item"]]], records["time"], records["sent"]
        if trace.user_of_place is None or split.later_row is None:
            for at, part, missing in parts:
                meter.add(seconds, np.full(len(sent), at), part * sent, missing[column])
        else:
            user = np.argsort(scenario.user_order)[split.later_row[trace.user_of_place[records["place"]]]]
            meter.add(seconds, site[user], sent, missed[user, column])
    return meter.result()
