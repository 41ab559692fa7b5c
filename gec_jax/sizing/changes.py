"""Changing a placement on real sites a site at a time, and the users to which it is fitted. NumPy."""

import copy
import functools
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.core.sample import Parts
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Progress, Simulator
from gec_jax.engine.steps import Keys
from gec_jax.engine.stream import FOR_PLACING, Purpose
from gec_jax.model.places import Floats
from gec_jax.sizing.score import LEAST_MISS, ExactDemand, Stored

Indices = NDArray[np.intp]

# One placement can afford more sample users than each of many realizations. Unless a policy already asks for enough,
# its users are multiplied by the first of these factors that keeps links × items and users × items within limits.
_ENOUGH_USERS_PER_DISC = 512
_USER_MULTIPLES = (16, 8, 4, 2, 1)
_MAX_LINK_ITEMS, _MAX_USER_ITEMS = 2e8, 2e7
# An uncertain link counts as −ln(1 − chance), rounded to whole steps so that deleting a copy exactly undoes adding it.
_STEPS = 1 << 14
_STRONGEST = 30
_LEAST_GAIN = 1e-10
# The search keeps the links around so many sites at hand.
_KEPT_SITES = 256


def fitting_parts(simulator: Simulator, columns: int, needs: Needs) -> tuple[Keys, Parts]:
    """The nodes, and the sample users to which a single placement with this many columns is fitted, not scored."""
    for multiple in _USER_MULTIPLES if needs.users_per_disc < _ENOUGH_USERS_PER_DISC else [1]:
        layout = simulator.streams.layout(Needs(0.0, needs.users_per_disc * multiple))
        users = layout.stages["fitting"].user_count if "fitting" in layout.stages else 0
        links = layout.buffer_sizes.get("fitting links", 0)
        if links * columns <= _MAX_LINK_ITEMS and users * columns <= _MAX_USER_ITEMS:
            break
    needs = needs._replace(users_per_disc=needs.users_per_disc * multiple)
    return next(simulator.streams.keyed(needs, Purpose.TUNE, range(1), only=FOR_PLACING))


class Contents:
    """`stored[s, c]` says whether site s stores column c, and `used` is how much storage each site fills."""

    # The type in which gains are summed.
    precision: ClassVar[type[np.floating]] = np.float64

    def __init__(self, demand: ExactDemand, stored: Stored | None = None) -> None:
        self.demand = demand
        columns = demand.popularity.shape[1]
        self.sizes = np.ones(columns) if demand.sizes is None else demand.sizes
        self._is_deterministic = demand.is_deterministic
        is_narrow = self._is_deterministic and np.diff(demand.hears.indptr).max(initial=0) < 2**15
        self._strength = demand.hears.astype(np.int16 if is_narrow else np.int32)
        if not self._is_deterministic:
            strength = -np.log(np.maximum(1 - demand.hears.data, 1e-300))
            self._strength.data = np.round(_STEPS * np.minimum(strength, _STRONGEST)).astype(np.int32)
        by_site = self._strength.T.tocsr()
        chance = 1.0 if self._is_deterministic else -np.expm1(-by_site.data / _STEPS)
        ends = by_site.indptr[1:-1]
        self.users_of = np.split(by_site.indices.astype(np.intp), ends)
        self._strength_of = np.split(by_site.data[:, None], ends)
        self._weight_of = np.split((demand.weight[by_site.indices] * chance).astype(self.precision), ends)
        self.reset(np.zeros((demand.hears.shape[1], columns), bool) if stored is None else stored)

    def reset(self, stored: Stored) -> None:
        """Replace the whole placement."""
        self.stored = np.array(stored, order="C")
        self.used = self.stored @ self.sizes
        self._heard = self._strength @ self.stored.astype(self._strength.dtype)

    def copy(self) -> Self:
        other = copy.copy(self)
        other.stored, other.used, other._heard = self.stored.copy(), self.used.copy(), self._heard.copy()
        return other

    def gains(self, site: int) -> Floats:
        """What a copy of each column at this site adds to the hit rate, given what the other sites store."""
        users, popularity = self.users_of[site], self.demand.popularity
        heard, held = self._heard.take(users, axis=0), self.stored[site].astype(self._heard.dtype)
        if self._is_deterministic:
            missed = (heard == held).astype(self.precision)
        else:
            missed = np.exp((self._strength_of[site] * held - heard).astype(self.precision) / _STEPS)
        if len(popularity) == 1:
            return np.dot(self._weight_of[site], missed) * popularity[0]
        return np.dot(self._weight_of[site], missed * popularity[users])

    def store(self, site: int, row: Stored) -> None:
        """Replace the contents of one site."""
        change = np.subtract(row, self.stored[site], dtype=self._heard.dtype)
        if change.any():
            self._heard[self.users_of[site]] += change if self._is_deterministic else self._strength_of[site] * change
            self.stored[site] = row
            self.used[site] = self.sizes @ row

    def coverage(self) -> Floats:
        """For each column, the share of the users who find it."""
        return np.einsum("u,uc->c", self.demand.weight, self._found())

    def hit_rate(self) -> float:
        if len(self.demand.popularity) == 1:
            return float(self.coverage() @ self.demand.popularity[0])
        return float(np.einsum("u,uc,uc->", self.demand.weight, self._found(), self.demand.popularity))

    def sites_near(self, site: int) -> NDArray[np.intp]:
        """The sites that share a user with this one, once for each user that they share."""
        starts = self._strength.indptr[self.users_of[site]]
        lengths = self._strength.indptr[self.users_of[site] + 1] - starts
        entries = np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
        return self._strength.indices[entries]

    def _found(self) -> NDArray:
        return self._heard > 0 if self._is_deterministic else -np.expm1(-self._heard / _STEPS)


def improve(demand: ExactDemand, start: Stored, capacity: Floats, changes: int | None, progress: Progress) -> Stored:
    """Evict until each site is within its `capacity`, and then always make the move that gains most.

    In a move, one site stores one more item and drops those that gain least for their size. At most `changes` copies
    of the result are not in `start`. Once that many are used, moves go on that replace one new copy by a better one,
    or bring an old one back.
    """
    search = _Search(demand, start, capacity)
    # Hopes may be too low once the changes run out or are freed again, so each pass looks at every site.
    while search.improve(changes, progress):
        pass
    return search.stored


class _Search:
    """`_gains[s, c]` is what column c adds at site s. No move at site s is expected to gain more than `_hope[s]`.

    `_price[s]` is the least that any of its copies gains for its size.
    """

    def __init__(self, demand: ExactDemand, start: Stored, capacity: Floats) -> None:
        state = Contents(demand, start)
        self._demand, self._start, self._sizes, self._users_of = demand, start, state.sizes, state.users_of
        self._gains = np.array([state.gains(site) for site in range(len(start))])
        self._hope, self._price = np.zeros((2, len(start)))
        self._links_around = functools.lru_cache(_KEPT_SITES)(self._find_links)
        self._capacity, self._free, self._smallest = capacity, capacity - state.used, state.sizes.min()
        self.stored, self._new_copies = state.stored, 0
        for site in np.flatnonzero(self._free < 0).tolist():
            order = self._droppable(site)
            self._flip(site, order[: 1 + np.searchsorted(np.cumsum(self._sizes[order]), -self._free[site])])

    def improve(self, changes: int | None, progress: Progress) -> bool:
        """Make the best move until none is hoped for, and say whether there was any."""
        hope, has_moved = self._hope, False
        hope[:] = np.where(self._capacity > 0, np.inf, -np.inf)
        while hope[site := int(hope.argmax())] > _LEAST_GAIN:
            held, is_old, droppable = self.stored[site], self._start[site], self._droppable(site)
            self._price[site] = self._gains[site, droppable[0]] / self._sizes[droppable[0]] if len(droppable) else 0
            if changes is None or self._new_copies < changes:
                gain, item, dropped = self._exchange(site, held, droppable, 0)
            else:
                back = self._exchange(site, held | ~is_old, droppable, 0)
                other = self._exchange(site, held, droppable[~is_old[droppable]], 1)
                gain, item, dropped = back if back[0] >= other[0] else other
            hope[site] = max(gain, 0)
            if gain > _LEAST_GAIN and gain >= hope.max():
                self._flip(site, np.append(dropped, item))
                self._new_copies += int(not is_old[item]) - int(np.sum(~is_old[dropped]))
                hope[site], has_moved = np.inf, True
                progress("changes", self._new_copies, changes or self._new_copies + 1)
        return has_moved

    def _droppable(self, site: int) -> Indices:
        """The columns that take space at the site, from the one that gains least for its size."""
        held = self.stored[site].nonzero()[0]
        held = held[self._sizes[held] > 0]
        return held[(self._gains[site][held] / self._sizes[held]).argsort(kind="stable")]

    def _exchange(self, site: int, barred: Stored, droppable: Indices, fewest: int) -> tuple[float, int, Indices]:
        """The gain of the best item that is not `barred`, the item, and the first `droppable` that make way for it."""
        sizes, gains = self._sizes, self._gains[site].copy()
        lost = np.concatenate([[0], gains[droppable].cumsum(), [np.inf]])
        gains[barred] = -np.inf
        items = gains.argmax(keepdims=True)
        if sizes[items[0]] > self._smallest:  # Only a smaller item can beat the one that gains most.
            least = np.maximum(self._price[site] * (sizes - self._free[site]), 0)
            items = np.append(items, np.flatnonzero((sizes < sizes[items]) & (gains > least)))
        freed = np.concatenate([[0], sizes[droppable].cumsum()]) + self._free[site]
        count = np.maximum(freed.searchsorted(sizes[items]), fewest)
        net = gains[items] - lost[count]
        best = net.argmax()
        return net[best], items[best], droppable[: count[best]]

    def _find_links(self, site: int) -> tuple[Indices, csr_array, csr_array, csr_array]:
        """The sites that this one's users hear; and by user and such a site, each link's log of the chance of a miss,
        and transposed, what the link is worth to a copy that is not yet stored, and to one that is."""
        users = self._users_of[site]
        near = np.unique((links := self._demand.hears[users]).indices)
        chance = links[:, near].astype(float)
        miss, weight = (
            np.maximum(1 - chance.data, LEAST_MISS),
            self._demand.weight[users].repeat(np.diff(chance.indptr)),
        )
        values = np.log(miss), weight * chance.data, weight * chance.data / miss
        log_miss, worth, held_worth = (
            csr_array((each, chance.indices, chance.indptr), chance.shape) for each in values
        )
        return near, log_miss, worth.T, held_worth.T

    def _flip(self, site: int, columns: Indices) -> None:
        """Add or drop these columns. Only their gains change, and only through this site's users."""
        (near, log_miss, worth, held_worth), popularity = self._links_around(site), self._demand.popularity
        asked = popularity[0, columns] if len(popularity) == 1 else popularity[self._users_of[site][:, None], columns]
        cells, sizes = (near[:, None], columns), self._sizes[columns]

        def gains() -> Floats:
            held = self.stored[cells]
            missed = asked * np.exp(log_miss @ held.astype(float))
            return np.where(held, held_worth @ missed, worth @ missed)

        before = gains()
        self._free[site] += np.where(self.stored[site, columns], sizes, -sizes).sum()
        self.stored[site, columns] ^= True
        change = gains() - before
        self._gains[cells] += change
        # A move gains more only if what it adds gains more, or what it drops gains less, and it must pay the price.
        held, now, price = self.stored[cells], self._gains[cells], self._price[near, None]
        if_added = now - price * np.maximum(sizes - self._free[near, None], 0) - self._hope[near, None]
        rise = np.where(held, np.minimum(-change, price * sizes - now), np.minimum(change, if_added))
        self._hope[near] += np.maximum(rise, 0).sum(axis=1)
        self._price[near] = np.where(held & (now < price * sizes), now / np.maximum(sizes, 1), price).min(axis=1)
