"""`gec stats`: whether sites are spread at random, clustered or regular."""

import math
from collections.abc import Sequence

import numpy as np

from gec_jax.commands.site_window import ObservedSites, observe
from gec_jax.errors import InputError
from gec_jax.estimators.envelopes import check_simulations, pattern_curves, random_envelopes
from gec_jax.estimators.pattern_stats import PatternStats
from gec_jax.estimators.patterns import Curve, Distances, count_variance
from gec_jax.geometry.places import Places

_DEFAULT_STEPS = 25
_DEFAULT_SPACINGS = 5  # About 80 neighbours of a site in a random pattern.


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
    a little larger than the sites' extent. Sites outside it are refused. By default
    `r` takes 25 steps to a quarter of the window's shorter side or five site spacings, whichever is less.
    `envelopes` is the number of random patterns, drawn from `seed`, behind the envelopes and the verdict.
    """
    if envelopes:
        check_simulations(envelopes)
        if seed < 0:
            raise InputError(f"--seed is {seed}. Give a whole number, 0 or more.")
    observed = observe(sites, window)
    points, rectangle, bounds = observed
    distances = _default_distances(observed) if r is None else np.atleast_1d(np.asarray(r, dtype=float))
    curves = pattern_curves(points, rectangle, distances)
    test = None
    if envelopes:
        rng = np.random.default_rng(seed)
        test = random_envelopes(rng, curves["l"], len(points), rectangle, distances, int(envelopes))
    variance = count_variance(points, rectangle, distances)
    return PatternStats(
        points, rectangle, bounds, sites.degrees, distances, **curves, count_variance=variance, envelopes=test
    )


def _default_distances(observed: ObservedSites) -> Curve:
    spacing = math.sqrt(observed.window.area / len(observed.points))
    step = min(observed.window.reach / 4, _DEFAULT_SPACINGS * spacing) / _DEFAULT_STEPS
    # Two significant figures make a table that is easy to read.
    return np.array([float(f"{float(f'{step:.2g}') * count:.6g}") for count in range(1, _DEFAULT_STEPS + 1)])
