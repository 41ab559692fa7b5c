"""What users ask for, by column."""

import copy
import functools
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.network import Users
from gec_jax.core.sample import Shares
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.columns import Columns, Values, density
from gec_jax.model.demand.local_bundles import LocalBundler
from gec_jax.model.demand.tastes import LocalDemand, Tastes, membership
from gec_jax.model.demand.tilts import Reals, knots_of, local_popularity, trait_of_ranks


class _TiltedShares(Shares):
    """Popularity and traits at some ranks, and what a request there adds to each column and to the whole.

    Without `spread`, the ranks are the columns. `rest` is the share of the items that were cut off.
    """

    popularity: Reals
    trait: Reals
    spread: Reals | None
    gross: Reals
    rest: float

    def of(self, users: Users, xp: ModuleType = jnp) -> Float[Array, "#users columns"]:
        if users.taste is None:
            return super().of(users, xp)
        local = local_popularity(xp.asarray(self.popularity), xp.asarray(self.trait), xp.asarray(users.taste), xp)
        gross = local * self.gross[None, :]
        with jax.default_matmul_precision("highest"):
            by_column = gross if self.spread is None else local @ self.spread
        return by_column / (xp.sum(users.weight * gross.sum(axis=1)) + self.rest)

    def asked(self, users: Users) -> Values | float:
        if users.taste is None:
            return 1.0
        each = np.asarray(local_popularity(self.popularity, self.trait, users.taste, np)) @ self.gross + self.rest
        return each / np.sum(users.weight * each)


class _LocalShares(Shares):
    """What a log says: a row of `local` shares for each listed user, and its `total` demand.

    Under interference each user is listed several times in a row.
    """

    local: Reals
    total: Reals

    def of(self, users: Users, xp: ModuleType = jnp) -> Float[Array, "#users columns"]:
        return xp.repeat(xp.asarray(self.local), len(users.weight) // len(self.local), axis=0)

    def asked(self, users: Users) -> Values:
        return np.repeat(self.total, len(users.weight) // len(self.total))


class Requests:
    """A catalogue under a `tilt`, or with the `tastes` of a log's places.

    With `weigh` "bytes", hit rates are shares of the bytes requested. `periods` has the requests of consecutive
    parts of a log.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        tilt: str = "none",
        weigh: str = "requests",
        tastes: Tastes | None = None,
        periods: Sequence["Requests"] = (),
    ) -> None:
        self.catalogue = catalogue
        self.tilt = tilt
        self.weigh = weigh
        self.tastes = tastes
        self.periods = periods
        self.by_weigh = {"requests": catalogue.popularity}
        if catalogue.byte_share is not None:
            self.by_weigh["bytes"] = catalogue.byte_share
        self._user_order: NDArray[np.intp] | slice = slice(None)
        self._local_demands: dict[str, LocalDemand] = {}

    @property
    def popularity(self) -> Values:
        """Each item's share of what is weighed, over all users and before any tilt."""
        return self.by_weigh[self.weigh]

    @property
    def is_same_everywhere(self) -> bool:
        """Whether all users have the same tastes."""
        return self.tilt == "none" and self.tastes is None

    @property
    def hit_names(self) -> dict[str, str]:
        """Where items differ in size, what the hit rate is called under each way of weighing."""
        return {} if self.catalogue.sizes is None else {"requests": "request_hit", "bytes": "byte_hit"}

    def for_users(self, order: NDArray[np.intp]) -> "Requests":
        """The same requests for a network that lists the users in this order."""
        other = copy.copy(self)
        other._user_order = order
        other.periods = [period.for_users(order) for period in self.periods]
        return other

    def shares(self, columns: Columns, weigh: str) -> Shares:
        even = columns.total(self.by_weigh[weigh])
        if self.tastes is None:
            return Shares(even) if self.tilt == "none" else self._tilted(even, columns, self.by_weigh[weigh])
        if (pairs := len(self.tastes.weight) * columns.count) > limits.MAX_TASTE_ITEMS:
            raise InputError(
                f"--location gives {len(self.tastes.weight):,} places, whose tastes take {columns.count:,} items or "
                f"bundles. That is {pairs:,} pairs, and the limit is {limits.MAX_TASTE_ITEMS:,}. Take a part of the "
                "sites with --bbox, round the coordinates in the log, or accept coarser bundles with --bundles."
            )
        order, weight = self._user_order, self.tastes.weight
        local = self._local_demand(weigh).table(columns) / weight[:, None]
        return _LocalShares(even, local[order], (self.tastes.asked[weigh] / weight)[order])

    def local_bundler(self, hears: csr_array | float, per_cache: int | None) -> LocalBundler:
        """For users who hear each site with the chances in `hears`, or who hear so many random nodes."""
        tastes = self.tastes
        assert tastes is not None and tastes.borrowing is not None
        if isinstance(hears, float):  # Each area then stands for the nodes in it.
            hears = hears * csr_array(membership(tastes.borrowing.area, len(tastes.borrowing.nearby)).T)
        else:  # Under interference each user is listed several times in a row.
            places = np.arange(len(tastes.weight))[self._user_order]
            copies = hears.shape[0] // len(places)
            hears = membership(np.repeat(places, copies), len(places)) @ hears / copies
        return LocalBundler(tastes, self.weigh, self.catalogue.sizes, hears, per_cache)

    def mean_popularity(self, taste: Values, weight: Values) -> Values:
        """Each item's share of what is weighed among users of these tastes and weights."""
        mean = sum(
            weight[first : first + 1024] @ self._gains(taste[first : first + 1024])
            for first in range(0, len(taste), 1024)
        )
        tilted = self.popularity * (self._knots[1].T @ (mean / weight.sum()))
        return tilted / (tilted.sum() + 1 - self.popularity.sum())

    def density_range(self, columns: Columns, users: Users) -> tuple[Values, Values]:
        """Bounds on the popularity for each slot or byte among each column's items, for each user or for all."""
        if self.tastes is not None:
            greatest = self._local_demand(self.weigh).greatest_density(columns, self.catalogue.sizes)
            greatest = (greatest / self.tastes.weight[:, None])[self._user_order]
            greatest = np.repeat(greatest, len(users.weight) // len(greatest), axis=0)
            return np.zeros_like(greatest), greatest
        least, greatest = columns.extremes(density(self.popularity, self.catalogue.sizes))
        if users.taste is None:
            return least[None, :], greatest[None, :]
        (knots, parts), gains = self._knots, self._gains(np.asarray(users.taste, float))
        gains = gains / (np.sum(users.weight * (gains @ (parts @ self.popularity))) + 1 - self.popularity.sum())
        first, last = columns.extremes(np.arange(1.0, len(self.popularity) + 1))
        # A tilt rises or falls with rank, so it is greatest and least at the knots around a column's items.
        before = gains[:, np.clip(np.searchsorted(knots, first, side="right") - 1, 0, len(knots) - 1)]
        after = gains[:, np.minimum(np.searchsorted(knots, last), len(knots) - 1)]
        with np.errstate(invalid="ignore"):
            return least * np.minimum(before, after), greatest * np.maximum(before, after)

    def _local_demand(self, weigh: str) -> LocalDemand:
        assert self.tastes is not None
        if weigh not in self._local_demands:
            self._local_demands[weigh] = self.tastes.demand(weigh)
        return self._local_demands[weigh]

    @functools.cached_property
    def _knots(self) -> tuple[Values, csr_array]:
        return knots_of(len(self.catalogue))

    def _gains(self, taste: Values) -> Values:
        """The factor by which each taste changes the popularity at each knot."""
        knots, parts = self._knots
        popularity, trait = parts @ self.catalogue.popularity, trait_of_ranks(self.tilt, knots, len(self.catalogue))
        return np.asarray(local_popularity(popularity, trait, taste, np)) / np.maximum(popularity, 1e-300)

    def _tilted(self, even: Values, columns: Columns, share: Values) -> Shares:
        items, popularity, rest = len(share), self.catalogue.popularity, max(0.0, 1 - float(share.sum()))
        if columns.member is None:
            trait = trait_of_ranks(self.tilt, np.arange(1.0, items + 1), items)
            return _TiltedShares(even, popularity, trait, None, share / np.maximum(popularity, 1e-300), rest)
        knots, parts = self._knots
        into = csr_array((share, columns.member, np.arange(items + 1)), (items, columns.count + 1))
        spread = (parts @ into).toarray() / np.maximum(parts @ popularity, 1e-300)[:, None]
        trait = trait_of_ranks(self.tilt, knots, items)
        return _TiltedShares(even, parts @ popularity, trait, spread[:, :-1], spread.sum(axis=1), rest)
