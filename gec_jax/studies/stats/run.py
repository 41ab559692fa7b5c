"""Describing real sites, or passing on to simulated patterns."""

import logging
from collections.abc import Sequence

from gec_jax.core.errors import InputError, flag
from gec_jax.model.places import Places
from gec_jax.settings.commands import StatsSettings
from gec_jax.settings.scenario import Audience, Items, Radio
from gec_jax.studies.request import Request
from gec_jax.studies.stats.envelopes import against_poisson, check_simulations, pattern_curves
from gec_jax.studies.stats.patterns import Distances, count_variance, distances_for
from gec_jax.studies.stats.result import PatternStats
from gec_jax.studies.stats.site_window import observe

_PLOTTED_ENVELOPES = 99
_log = logging.getLogger("gec_jax")


def run(request: Request[StatsSettings]) -> PatternStats:
    settings = request.settings
    usual_envelopes = _PLOTTED_ENVELOPES if settings.plot else 0
    envelopes = usual_envelopes if settings.envelopes is None else settings.envelopes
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


def _check_item(request: Request[StatsSettings]) -> None:
    item = request.settings.item if request.settings.is_given(StatsSettings.item) else None
    items = len(request.catalogue)
    if not request.settings.has_policy:
        if item is not None:
            raise InputError("--item has no effect without --policy or --params. Add that.")
        for name in request.settings.among([*Radio.table, *Items.table, *Audience.table]):
            _log.info(f"{flag(name)} has no effect on the pattern without --policy or --params.")
    elif item is not None and item > items:
        raise InputError(f"--item is {item}, but the catalogue has {items:,} items. Give a rank from 1 to that.")
