"""The least budget at which a rising, costly and slightly noisy function reaches a target."""

import math
from collections.abc import Callable
from typing import NamedTuple

_MOST_STEPS = 40
_MOST_EXACT_STEPS = 160
# A bracket this narrow holds a jump of the function, which fixed sites can cause.
_NARROW = 1e-3
# The first guess of a hit rate's elasticity. It is under 1, because each further slot adds less.
SATURATING = 0.6


class Solution(NamedTuple):
    """`budget` reaches the target, or is None if even the largest does not.

    `elasticity` is d log value / d log budget near it, and `values` holds every evaluation.
    """

    budget: float | None
    elasticity: float
    values: dict[float, float]
    # The greatest budget that is known to fall short.
    short: float


def least_budget(
    value_at: Callable[[float], float],
    target: float,
    *,
    start: float,
    most: float,
    slack: float | None,
    elasticity: float = SATURATING,
    whole: bool = False,
    narrow: float | None = None,
) -> Solution:
    """Search (0, `most`] by secants on logarithmic axes, kept inside a bracket.

    With `slack`, stop at a value between `target` and `target + slack`. Without, budgets are whole numbers, and
    the search stops when the one below the answer is known to fall short. With `slack` and `whole`, budgets are
    whole too, and the slack applies only where one more unit of budget adds less than it.
    The search also stops once the bracket's relative width is under `narrow`.
    """
    values: dict[float, float] = {}
    low, high = 0.0, math.inf
    whole = whole or slack is None
    narrow = (_NARROW if slack else 0.0) if narrow is None else narrow
    budget = min(most, max(1, math.ceil(start)) if whole else start)
    for step in range(_MOST_EXACT_STEPS if slack is None else _MOST_STEPS):
        value = values[budget] = value_at(budget)
        low, high = (low, budget) if value >= target else (budget, high)
        elasticity = _elasticity(values, budget) or elasticity
        if low >= most or high - low <= max(whole, narrow * low):
            break
        near = slack if slack and (not whole or slack * budget > value * elasticity) else 0
        if near and target <= value <= target + near:
            break
        aim = target + near / 2
        # Steps stay short: a far smaller budget means far larger exclusion radii, which are slow to simulate.
        ratio = math.log(aim / value) / elasticity if value > 0 else math.inf
        if not slack and abs(ratio) < narrow / 2:  # Step far enough to close the bracket.
            ratio = math.copysign(0.9 * narrow, ratio or -1)
        budget *= math.exp(min(max(ratio, -1.0), 1.0))
        if high < math.inf and (not low < budget < high or (step >= 4 and step % 2 == 0 and low > 0)):
            budget = (low + high) / 2
        elif high == math.inf and step >= 3:
            budget = max(budget, low * (1 + 0.02 * 2 ** (step - 3)))
        budget = min(most, min(max(math.ceil(budget), low + 1), high - 1) if whole else budget)
    return Solution(None if high == math.inf else high, elasticity, values, low)


def _elasticity(values: dict[float, float], latest: float) -> float | None:
    """From the latest point and the nearest one that is far enough away for noise not to decide the slope."""
    apart = [other for other in values if abs(math.log(other / latest)) > 0.01 and values[other] > 0]
    if not apart or values[latest] <= 0:
        return None
    nearest = min(apart, key=lambda other: abs(math.log(other / latest)))
    return max(0.02, math.log(values[latest] / values[nearest]) / math.log(latest / nearest))
