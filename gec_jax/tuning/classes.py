"""Items of like popularity, tuned as one, so that the cost of a step does not grow with the catalogue."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from gec_jax.model.demand.columns import density


class ItemClasses(eqx.Module):
    """Item i, which takes `room[i]`, belongs to class `member[i]`, and class k takes `copies[k]` in all."""

    member: NDArray[np.int32]
    copies: NDArray[np.float64]
    room: NDArray[np.float64]

    def total(self, values: Float[Array, "rows items"]) -> Float[Array, "rows classes"]:
        """Sums over each class, under `jit`."""
        if len(self.copies) == len(self.member):
            return values
        return jax.ops.segment_sum(values.T, self.member, len(self.copies)).T

    def mean(self, values: NDArray) -> NDArray[np.float64]:
        """Means over each class by room, in NumPy."""
        weight = np.where(self.copies[self.member] > 0, self.room, 1)
        return np.bincount(self.member, values * weight) / np.bincount(self.member, weight)

    def for_items(self, values: ArrayLike) -> NDArray[np.float64]:
        """Each item's value, from one for each class or one for all."""
        return np.broadcast_to(np.asarray(values, float), self.copies.shape)[self.member]


def item_classes(popularity: NDArray, marginals: NDArray, most: int, sizes: NDArray | None = None) -> ItemClasses:
    """A class for each item if there are at most `most`, and otherwise at most that many runs of ranks.

    Runs are short where items are much requested, much stored (by their `marginals`), or near the top.
    """
    items = len(popularity)
    member, room = np.arange(items), np.ones(items) if sizes is None else sizes
    if items > most:
        order = np.argsort(-density(popularity, sizes), kind="stable")
        measures = (popularity[order], (room * marginals)[order], 1 / np.arange(1, items + 1))
        before = np.cumsum(sum(measure / max(measure.sum(), 1e-300) for measure in measures))
        before = np.append(0, before[:-1]) / before[-1]
        member[order] = np.unique(np.floor(before * most), return_inverse=True)[1]
    return ItemClasses(member.astype(np.int32), np.bincount(member, room).astype(float), room)
