"""Surveying a scenario: by closed forms where they hold, and by a few pilot realizations elsewhere."""

import functools

import numpy as np

from gec_jax.core.network import Users
from gec_jax.core.traits import Traits
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.model.hearing import HeardSizes, count_shares, link_matrix
from gec_jax.model.survey import HeardByKind, Survey

_PILOT_REALIZATIONS = 16
_NEAREST_NEIGHBOURS = 1024
_SAMPLED_USERS, _MOST_ROWS = 16_384, 256


def take_survey(streams: Streams, tolerance: float) -> Survey:
    scenario = streams.scenario
    requests, coverage, mix = scenario.requests, scenario.exact_coverage(), scenario.mix
    popularity, (by_kind, sizes) = requests.popularity, scenario.exact_by_kind() or (None, None)
    if requests.tilt != "none" or coverage is None or (mix is not None and sizes is None):
        count = _PILOT_REALIZATIONS if requests.tilt != "none" or coverage is None else 1
        drawn = streams.each(Needs(), Purpose.SURVEY, 0, count, columns=len(popularity))
        pilot = [(parts.scoring.users, parts.nodes.traits) for parts in drawn if parts.scoring and parts.nodes]
        if coverage is None:
            each = [count_shares(users) for users, _ in pilot]
            coverage = np.mean([np.pad(shares, (0, max(map(len, each)) - len(shares))) for shares in each], axis=0)
        if mix is not None and sizes is None:
            by_kind, sizes = _by_kind([(users, traits) for users, traits in pilot if traits], len(mix.kind_share))
        if requests.tilt != "none":
            weight = np.concatenate([users.weight for users, _ in pilot], dtype=float)
            taste = np.concatenate([np.broadcast_to(np.asarray(u.taste), u.weight.shape) for u, _ in pilot])
            popularity = requests.mean_popularity(taste.astype(float), weight)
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
        sizes=requests.catalogue.sizes,
        mix=mix,
        _by_kind=by_kind,
        _rooms=sizes if mix is not None and mix.largest else None,
        _is_coupled=scenario.couples_links or scenario.radio.nearest_only,
    )


def _by_kind(pilot: list[tuple[Users, Traits]], kinds: int) -> tuple[HeardByKind, HeardSizes]:
    """A sample of users, each with one draw of its links. It only guides the choice of parameters."""
    random, each = np.random.default_rng(0), _SAMPLED_USERS // len(pilot)
    counts, sizes = [], []
    for users, traits in pilot:
        total = np.cumsum(np.asarray(users.weight, float))
        chosen = np.searchsorted(total, (np.arange(each) + 0.5) / each * total[-1])
        hears = link_matrix(users, len(traits.kind))[chosen]
        hears.data = (random.random(hears.nnz) < hears.data).astype(float)
        counts.append(hears @ np.eye(kinds)[np.asarray(traits.kind)])
        sizes.append(hears @ np.asarray(traits.size, float))
    rows, weight = np.unique(np.concatenate(counts), axis=0, return_counts=True)
    if len(rows) > _MOST_ROWS:
        rows, weight = np.repeat(rows, weight, axis=0)[:: weight.sum() // _MOST_ROWS], np.ones(_MOST_ROWS, int)
    size, share = np.unique(np.concatenate(sizes), return_counts=True)
    return HeardByKind(rows[: len(weight)], weight / weight.sum()), HeardSizes(size, share / share.sum())
