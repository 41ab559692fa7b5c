"""What a pattern's statistics would be if its points were placed uniformly and independently."""

import math
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from gec_jax.core.errors import InputError
from gec_jax.studies.stats.pairs import Points, Rectangle
from gec_jax.studies.stats.patterns import Curve, Distances, empty_space, nearest_neighbour, second_order

LEVEL = 0.05
MIN_SIMULATIONS = 19  # Fewer can never reach the level.
MAX_SIMULATIONS = 9_999


class Band(NamedTuple):
    """The lower and upper edge of an envelope at each distance."""

    low: Curve
    high: Curve


class Envelopes(NamedTuple):
    """Bands under complete spatial randomness, and a test of it at the 5% level.

    `pointwise` has a band for each of `pattern_curves`, from the 2.5% to the 97.5% order statistic (the
    extremes, with fewer than 39 simulations). A random pattern leaves those somewhere more often than 5%
    of the time, so the verdict rests on `global_l`, which its L leaves just when `p_value` ≤ 0.05.
    """

    simulations: int
    pointwise: dict[str, Band]
    global_l: Band
    p_value: float
    verdict: Literal["poisson", "clustered", "regular"]


def pattern_curves(points: Points, window: Rectangle, r: Distances) -> dict[str, Curve]:
    """K, L, the pair correlation, F and G, as "k", "l", "pair_correlation", "f" and "g"."""
    return {
        **second_order(points, window, r)._asdict(),
        "f": empty_space(points, window, r),
        "g": nearest_neighbour(points, window, r),
    }


def against_poisson(points: Points, window: Rectangle, r: Curve, simulations: int, seed: int) -> Envelopes | None:
    if not simulations:
        return None
    observed = second_order(points, window, r).l
    return random_envelopes(np.random.default_rng(seed), observed, len(points), window, r, simulations)


def random_envelopes(
    rng: np.random.Generator, observed_l: Curve, count: int, window: Rectangle, r: Distances, simulations: int
) -> Envelopes:
    """Compare the L function of a pattern of `count` points with those of uniform patterns of as many.

    The test is the maximum absolute deviation test: T = max_r |L(r) − r|, ranked among the simulated T.
    A rejected pattern is clustered if L is too high where it deviates most, and regular if it is too low.
    """
    check_simulations(simulations)
    uniform = (window.corner + rng.random((count, 2)) * window.sides for _ in range(simulations))
    runs = [pattern_curves(points, window, r) for points in uniform]
    curves = {name: np.array([run[name] for run in runs]) for name in runs[0]}

    centre = np.asarray(r, dtype=float)
    simulated = np.sort(np.abs(curves["l"] - centre).max(axis=1))
    deviation = max(observed_l - centre, key=abs)
    p_value = (1 + int(np.count_nonzero(simulated >= abs(deviation)))) / (simulations + 1)
    critical = simulated[-math.floor(LEVEL * (simulations + 1))]
    return Envelopes(
        simulations,
        {name: _pointwise(values) for name, values in curves.items()},
        Band(centre - critical, centre + critical),
        p_value,
        "poisson" if abs(deviation) <= critical else "clustered" if deviation > 0 else "regular",
    )


def check_simulations(simulations: int) -> None:
    """Refuse a number of simulations that cannot give a verdict, or would take too long."""
    if not isinstance(simulations, int | np.integer) or not MIN_SIMULATIONS <= simulations <= MAX_SIMULATIONS:
        raise InputError(
            f"--envelopes is {simulations}. Give a whole number from {MIN_SIMULATIONS} (the fewest for a "
            f"5% test) to {MAX_SIMULATIONS:,}; 99 is usual."
        )


def _pointwise(values: Float[np.ndarray, "simulations r"]) -> Band:
    """Order statistics at each distance; NaN where any simulation has no estimate."""
    ordered = np.sort(values, axis=0)
    rank = max(1, math.floor(LEVEL / 2 * (len(values) + 1)))
    low, high = np.where(np.isnan(ordered[-1]), np.nan, ordered[[rank - 1, -rank]])
    return Band(low, high)
