"""Chebyshev series under `jit`, summed as a tree.

With h a power of two, T_(h+k) = 2 T_h T_k − T_(h−k) splits a series into low + T_h · high. That takes one product a
term, and they need not wait for each other as those of Clenshaw's recurrence do.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray


def as_tree(coefficients: NDArray) -> NDArray:
    """What `tree_sum` needs for Σ_k coefficients[k] · T_k."""
    if len(coefficients) == 1:
        return coefficients
    low, high = np.split(coefficients.copy(), [1 << _level(len(coefficients))])
    low[: -len(high) : -1] -= high[1:]
    high[1:] *= 2
    return np.concatenate([as_tree(low), as_tree(high)])


def tree_sum(tree: Array, x: Array) -> Array:
    doubled = [x]
    for _ in range(_level(len(tree))):
        doubled.append(2 * doubled[-1] * doubled[-1] - 1)

    def total(terms: Sequence[int]) -> Array:
        if len(terms) == 1:
            return tree[terms[0]]
        level = _level(len(terms))
        return total(terms[: 1 << level]) + doubled[level] * total(terms[1 << level :])

    return total(range(len(tree)))


def _level(terms: int) -> int:
    return (terms - 1).bit_length() - 1
