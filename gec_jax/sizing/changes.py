"""Making one placement on real sites, and changing it."""

import copy
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax.core.sample import Parts
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.steps import Keys, place_once
from gec_jax.engine.stream import FOR_PLACING, Purpose
from gec_jax.sizing.score import ExactDemand

_DEFAULT_USERS_PER_DISC = 32
# One placement can afford more sample users than each of many realizations. Unless a policy already asks for enough,
# its users are multiplied by the first of these factors that keeps links × items and users × items within limits.
_ENOUGH_USERS_PER_DISC = 512
_USER_MULTIPLES = (16, 8, 4, 2)
_MAX_LINK_ITEMS = 2e8
_MAX_USER_ITEMS = 2e7
# An uncertain link counts as −ln(1 − chance), rounded to whole steps so that deleting a copy exactly undoes adding it.
_STEPS = 1 << 14
_STRONGEST = 30
_LEAST_GAIN = 1e-10
# A sure link is missed this rarely, so that its logarithm is finite.
_LEAST_MISS = 1e-16


class Decision(NamedTuple):
    """What each row of the network stores, after the cut and before it, and a solver's duality gap."""

    stored: NDArray[np.bool_]
    uncut: NDArray[np.bool_]
    gap: float | None


def decide(simulator: Simulator, plan: Plan) -> Decision:
    """Run the policy once. Any sample users that it sees are not those that score it."""
    needs = simulator.needs(plan)[0]
    keys, parts = _parts(simulator, needs, plan.columns.count)
    cut = None if simulator.cut_to is None else plan.columns.under(simulator.cut_to, simulator.survey.mix)
    placed = place_once(plan.policy.for_single_placement(), keys, parts, simulator.offer(plan), needs.reach, cut)
    return Decision(placed.stored, placed.uncut, float(placed.figures["gap"]) if "gap" in placed.figures else None)


def fitting_parts(simulator: Simulator, columns: int) -> Parts:
    """Return the nodes, and the sample users to which a single placement with this many columns is fitted."""
    return _parts(simulator, Needs(0.0, _DEFAULT_USERS_PER_DISC), columns)[1]


def _parts(simulator: Simulator, needs: Needs, columns: int) -> tuple[Keys, Parts]:
    if needs.users_per_disc < _ENOUGH_USERS_PER_DISC:
        needs = needs._replace(users_per_disc=_users_per_disc(simulator, needs.users_per_disc, columns))
    return next(simulator.streams.keyed(needs, Purpose.TUNE, range(1), only=FOR_PLACING))


def _users_per_disc(simulator: Simulator, asked: int, columns: int) -> int:
    for multiple in _USER_MULTIPLES:
        layout = simulator.streams.layout(Needs(0.0, asked * multiple))
        stage = layout.stages.get("fitting")
        links = layout.buffer_sizes.get("fitting links", 0)
        users = 0 if stage is None else stage.user_count
        if links * columns <= _MAX_LINK_ITEMS and users * columns <= _MAX_USER_ITEMS:
            return asked * multiple
    return asked


class PlacementState:
    """`stored[s, c]` says whether site s stores column c, and `used` is how much storage each site fills."""

    # The type in which gains are summed.
    precision: ClassVar[type[np.floating]] = np.float64

    def __init__(self, demand: ExactDemand, stored: NDArray[np.bool_] | None = None) -> None:
        self.demand = demand
        columns = demand.popularity.shape[1]
        self.sizes = np.ones(columns) if demand.sizes is None else demand.sizes
        self._is_deterministic = demand.is_deterministic
        is_few = self._is_deterministic and np.diff(demand.hears.indptr).max(initial=0) < 2**15
        self._strength = demand.hears.astype(np.int16 if is_few else np.int32)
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

    def reset(self, stored: NDArray[np.bool_]) -> None:
        """Replace the whole placement."""
        self.stored = np.array(stored, order="C")
        self.used = self.stored @ self.sizes
        self._heard = self._strength @ self.stored.astype(self._strength.dtype)

    def copy(self) -> Self:
        other = copy.copy(self)
        other.stored = self.stored.copy()
        other.used = self.used.copy()
        other._heard = self._heard.copy()
        return other

    def gains(self, site: int) -> NDArray[np.float64]:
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

    def store(self, site: int, row: NDArray[np.bool_]) -> None:
        """Replace the contents of one site."""
        change = np.subtract(row, self.stored[site], dtype=self._heard.dtype)
        if change.any():
            self._heard[self.users_of[site]] += change if self._is_deterministic else self._strength_of[site] * change
            self.stored[site] = row
            self.used[site] = self.sizes @ row

    def coverage(self) -> NDArray[np.float64]:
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


class _Move(NamedTuple):
    gain: float
    item: int
    dropped: NDArray[np.intp]


def improve(
    demand: ExactDemand, start: NDArray[np.bool_], capacity: NDArray, changes: float, progress: Callable[[int], None]
) -> NDArray[np.bool_]:
    """Evict until each site is within its `capacity`, and then always make the move that gains most.

    In a move, one site stores one more item and drops those that gain least for their size. At most `changes` copies
    of the result are not in `start`. Once that many are used, moves go on that replace one new copy by a better one,
    or bring an old one back.
    """
    search = _Search(demand, start, capacity, changes)
    search.evict()
    # Hopes may be too low once the changes run out or are freed again, so each pass looks at every site.
    while search.improve(progress):
        pass
    return search.stored


class _Search:
    """`_gains[s, c]` is what column c adds at site s. No move at site s is expected to gain more than `_hope[s]`."""

    def __init__(self, demand: ExactDemand, start: NDArray[np.bool_], capacity: NDArray, changes: float) -> None:
        state = PlacementState(demand, start)
        self._demand, self._start, self._capacity, self._changes = demand, start, capacity, changes
        self._sizes, self._users_of, self._used = state.sizes, state.users_of, start @ state.sizes
        self._gains = np.array([state.gains(site) for site in range(len(start))])
        self._hope = np.zeros(len(start))
        self.stored = start.copy()
        self.new_copies = 0

    def evict(self) -> None:
        """Each site that holds too much drops the items that gain least for their size."""
        for site in np.flatnonzero(self._used > self._capacity).tolist():
            order = self._least_first(self._gains[site], np.flatnonzero(self.stored[site] & (self._sizes > 0)))
            excess = self._used[site] - self._capacity[site]
            self._flip(site, order[: 1 + np.searchsorted(np.cumsum(self._sizes[order]), excess)])

    def improve(self, progress: Callable[[int], None]) -> bool:
        """Make the best move until none is hoped for, and say whether there was any."""
        hope, has_moved = self._hope, False
        hope[:] = np.where(self._capacity > 0, np.inf, -np.inf)
        while hope[site := int(np.argmax(hope))] > _LEAST_GAIN:
            move = self._best_move(site)
            hope[site] = max(move.gain, 0)
            if move.gain > _LEAST_GAIN and move.gain >= hope.max():
                self._flip(site, np.append(move.dropped, move.item))
                self.new_copies += int(not self._start[site, move.item]) - int(np.sum(~self._start[site, move.dropped]))
                hope[site], has_moved = np.inf, True
                progress(self.new_copies)
        return has_moved

    def _flip(self, site: int, columns: NDArray[np.intp]) -> None:
        """Add or drop these columns. Only their gains change, and only through this site's users."""
        users, popularity = self._users_of[site], self._demand.popularity
        links = self._demand.hears[users]
        user = np.repeat(np.arange(len(users)), np.diff(links.indptr))
        near, other = np.unique(links.indices, return_inverse=True)
        log_miss = np.log(np.maximum(1 - links.data.astype(float), _LEAST_MISS))[:, None]
        worth = csr_array(
            (self._demand.weight[users][user] * links.data, (other, np.arange(len(user)))), (len(near), len(user))
        )
        asked = popularity[0, columns] if len(popularity) == 1 else popularity[np.ix_(users, columns)][user]

        def missed_elsewhere() -> NDArray:
            own = log_miss * self.stored[np.ix_(near, columns)][other]
            return np.exp(np.add.reduceat(own, links.indptr[:-1])[user] - own)

        before = missed_elsewhere()
        self.stored[site, columns] ^= True
        self._used[site] = self._sizes @ self.stored[site]
        change = worth @ (asked * (missed_elsewhere() - before))
        self._gains[np.ix_(near, columns)] += change
        # A move gains more only if what it adds gains more, or what it drops gains less.
        self._hope[near] += np.maximum(np.where(self.stored[np.ix_(near, columns)], -change, change), 0).sum(axis=1)

    def _best_move(self, site: int) -> _Move:
        gains, held, is_old = self._gains[site], self.stored[site], self._start[site]
        droppable = self._least_first(gains, np.flatnonzero(held & (self._sizes > 0)))
        if self.new_copies < self._changes:
            return self._exchange(site, ~held, droppable, 0)
        back = self._exchange(site, ~held & is_old, droppable, 0)
        return max(back, self._exchange(site, ~held, droppable[~is_old[droppable]], 1), key=lambda move: move.gain)

    def _exchange(self, site: int, wanted: NDArray, droppable: NDArray, fewest: int) -> _Move:
        """The best of the `wanted` items to add, for which at least the `fewest` first `droppable` are dropped."""
        sizes, gains = self._sizes, np.where(wanted, self._gains[site], -np.inf)
        top = np.argmax(gains)
        # Only a smaller item can beat the one that gains most.
        items = np.append(top, np.flatnonzero((sizes < sizes[top]) & (gains > 0)))
        freed = self._capacity[site] - self._used[site] + np.append(0, np.cumsum(sizes[droppable]))
        count = np.maximum(np.searchsorted(freed, sizes[items]), fewest)
        net = gains[items] - np.concatenate([[0], np.cumsum(self._gains[site, droppable]), [np.inf]])[count]
        best = np.argmax(net)
        return _Move(float(net[best]), int(items[best]), droppable[: count[best]])

    def _least_first(self, gains: NDArray, items: NDArray[np.intp]) -> NDArray[np.intp]:
        return items[np.argsort(gains[items] / self._sizes[items], kind="stable")]
