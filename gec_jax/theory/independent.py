"""The best independent placement (Błaszczyszyn and Giovanidis), in NumPy.

`heard` is the number of nodes in range of a request: a mean λπR² for Poisson nodes, or the probabilities of
0, 1, 2, ... for any others.
"""

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

# Added to the slope of the marginal value, so that it can be inverted where nobody hears two nodes.
_LEAST_SLOPE = 1e-6


def independent_hit_rate(popularity: ArrayLike, marginals: ArrayLike, heard: ArrayLike) -> float:
    """Σ p_i (1 − E (1 − b_i)^K), exact when nodes store item i independently with probability b_i."""
    marginals = np.asarray(marginals, float)
    heard = np.asarray(heard, float)
    missed = np.exp(-heard * marginals) if heard.ndim == 0 else polynomial.polyval(1 - marginals, heard)
    return float(np.asarray(popularity, float) @ (1 - missed))


def independent_marginals(
    popularity: ArrayLike, capacity: float, heard: ArrayLike, sizes: ArrayLike | None = None
) -> NDArray[np.float64]:
    """The b_i in [0, 1] with Σ s_i b_i = `capacity` that maximise `independent_hit_rate`; `sizes` s_i are 1 if None.

    They equalise the items' marginal values. For Poisson nodes, b_i = clip((ln(p_i / s_i) − ν) / (λπR²), 0, 1).
    """
    popularity = np.asarray(popularity, float)
    item_size = np.ones(len(popularity)) if sizes is None else np.asarray(sizes, float)
    if not 0 < capacity < item_size.sum():
        return np.maximum(float(capacity > 0), item_size == 0)
    log_density = np.log(np.maximum(popularity / np.where(item_size > 0, item_size, 1), 1e-100))
    share, decline = _decline_of_value(np.asarray(heard, float))

    def marginals(level: float) -> NDArray[np.float64]:
        return np.interp(log_density - level, decline, share)

    lowest = log_density.min() - decline[-1] - 1
    highest = log_density.max() + 1
    found = marginals(
        brentq(lambda level: np.sum(item_size * marginals(level)) - capacity, lowest, highest, xtol=1e-15)
    )
    found[item_size == 0] = 1
    # Where the value is nearly flat, the root's last bits leave a remainder, which the fractional items share.
    fractional = found * (1 - found)
    return (
        found + (capacity - np.sum(item_size * found)) * fractional / np.sum(item_size * fractional)
        if fractional.any()
        else found
    )


def _decline_of_value(heard: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return a grid of marginals b, and how far the log of the value of one more copy has fallen at each."""
    if heard.ndim == 0:
        return np.array([0.0, 1.0]), np.array([0.0, max(float(heard), _LEAST_SLOPE)])
    share = np.linspace(0, 1, 1025) ** 2
    log_value = np.log(np.maximum(polynomial.polyval(1 - share, polynomial.polyder(heard)), 1e-100))
    return share, log_value[0] - log_value + _LEAST_SLOPE * share
