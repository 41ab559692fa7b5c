"""Describing real sites, or passing on to simulated patterns."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from gec_jax.settings.errors import InputError, flag
from gec_jax.settings.radio import Radio
from gec_jax.settings.scenario import Audience, Items
from gec_jax.space.places import Places
from gec_jax.studies.request import Request
from gec_jax.studies.stats.envelopes import Envelopes, check_simulations, pattern_curves, random_envelopes
from gec_jax.studies.stats.pairs import Points, Rectangle, check_distance
from gec_jax.studies.stats.patterns import Curve, Distances, count_variance, second_order
from gec_jax.studies.stats.result import PatternStats
from gec_jax.studies.stats.settings import StatsSettings
from gec_jax.studies.stats.site_window import observe

_DEFAULT_STEPS = 25
_DEFAULT_SPACINGS = 5  # About 80 neighbours of a site in a random pattern.
_PLOTTED_ENVELOPES = 99
_log = logging.getLogger("gec_jax")


def run(request: Request[StatsSettings]) -> PatternStats:
    settings = request.settings
    envelopes = settings.given.get("envelopes", _PLOTTED_ENVELOPES if settings.plot else 0)
    if envelopes:
        check_simulations(envelopes)
    _check_item(request)
    if request.sites is None or request.settings.has_policy:
        from gec_jax.studies.stats.simulated import pool_patterns

        stats: PatternStats = pool_patterns(request, envelopes)
    else:
        for name in settings.among(["realizations", "precision"]):
            _log.info(f"{flag(name)} has no effect: without a policy, the sites are one fixed pattern.")
        stats = describe(request.sites, window=settings.window, r=settings.r, envelopes=envelopes, seed=settings.seed)
    if settings.plot is not None:
        from gec_jax.studies.stats.plot import plot_stats
        from gec_jax.studies.style import save_figure

        save_figure(plot_stats(stats)[0], settings.plot)
    return stats


def describe(
    sites: Places,
    *,
    window: Sequence[float] | None = None,
    r: Distances | None = None,
    envelopes: int = 0,
    seed: int = 0,
) -> PatternStats:
    """K, L, the pair correlation, F, G and the count variance of `sites` at the distances `r` (km).

    `window` is (x0, x1, y0, y1) in km, or (west, east, south, north) for sites in degrees; by default it is
    a little larger than the sites' extent. Sites outside it are refused.
    `envelopes` is the number of random patterns, drawn from `seed`, behind the envelopes and the verdict.
    """
    points, rectangle, bounds = observe(sites, window)
    distances = distances_for(r, rectangle, len(points))
    return PatternStats(
        points,
        rectangle,
        bounds,
        sites.degrees,
        len(points),
        distances,
        **pattern_curves(points, rectangle, distances),
        count_variance=count_variance(points, rectangle, distances),
        envelopes=against_poisson(points, rectangle, distances, envelopes, seed),
    )


def distances_for(r: Distances | None, window: Rectangle, nodes: float) -> Curve:
    """`r`, or else 25 steps to a quarter of the window's reach or five node spacings, whichever is less."""
    if r is not None:
        for distance in r:
            check_distance(window, distance)
        return np.asarray(r, dtype=float)
    step = min(window.reach / 4, _DEFAULT_SPACINGS * math.sqrt(window.area / nodes)) / _DEFAULT_STEPS
    # Two significant figures make a table that is easy to read.
    return np.array([float(f"{float(f'{step:.2g}') * count:.6g}") for count in range(1, _DEFAULT_STEPS + 1)])


def against_poisson(points: Points, window: Rectangle, r: Curve, simulations: int, seed: int) -> Envelopes | None:
    if not simulations:
        return None
    observed = second_order(points, window, r).l
    return random_envelopes(np.random.default_rng(seed), observed, len(points), window, r, simulations)


def _check_item(request: Request[StatsSettings]) -> None:
    item, items = request.settings.given.get("item"), len(request.catalogue)
    if not request.settings.has_policy:
        if item is not None:
            raise InputError("--item has no effect without --policy or --params. Add that.")
        for name in request.settings.among([*Radio.table, *Items.table, *Audience.table]):
            _log.info(f"{flag(name)} has no effect on the pattern without --policy or --params.")
    elif item is not None and item > items:
        raise InputError(f"--item is {item}, but the catalogue has {items:,} items. Give a rank from 1 to that.")
