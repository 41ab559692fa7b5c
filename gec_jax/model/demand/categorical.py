"""Drawing many numbers by weight, from uniforms. NumPy."""

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.columns import Values

_CELLS_EACH, _MOST_CELLS = 32, 1 << 20


class CategoricalSampler:
    """The inverse of the cumulative weights. A table of even cells settles most draws without a search."""

    def __init__(self, weight: Values) -> None:
        self._total = np.cumsum(weight, dtype=float)
        self._total /= self._total[-1]
        self._is_even = bool(np.all(weight == weight[0]))
        if not self._is_even:
            cells = min(_MOST_CELLS, 1 << (_CELLS_EACH * len(weight)).bit_length())
            self._guide = np.searchsorted(self._total, np.arange(cells) / cells, side="right").astype(np.int32)

    def draw(self, level: Values) -> NDArray[np.int32]:
        if self._is_even:
            return (level * len(self._total)).astype(np.int32)
        drawn = self._guide.take((level * len(self._guide)).astype(np.intp))
        later = np.flatnonzero(level >= self._total.take(drawn))
        drawn[later] = np.searchsorted(self._total, level[later], side="right")
        return drawn


class RowCategoricalSampler:
    """The same with a row of weights for each kind of draw."""

    def __init__(self, weight: Values) -> None:
        total = np.cumsum(weight, axis=1)
        self._width = weight.shape[1]
        self._total = (total / total[:, -1:] + np.arange(len(weight))[:, None]).ravel()

    def draw(self, row: NDArray[np.intp], level: Values) -> NDArray[np.int32]:
        at = np.minimum(row + level, np.nextafter(row + 1.0, 0))
        return (np.searchsorted(self._total, at, side="right") - row * self._width).astype(np.int32)
