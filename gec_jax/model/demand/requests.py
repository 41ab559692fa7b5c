"""What users ask for, by column."""

import functools
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csr_array

from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.demand.columns import Columns, Values, density
from gec_jax.model.demand.tilts import Reals, knots_of, local_popularity, trait_of_ranks
from gec_jax.model.demand.users import Users


class _Tilt(eqx.Module):
    """Popularity and traits at some ranks, and what a request there adds to each column and to the whole.

    Without `spread`, the ranks are the columns. `rest` is the share of the items that were cut off.
    """

    popularity: Reals
    trait: Reals
    spread: Reals | None
    gross: Reals
    rest: float


class Shares(eqx.Module):
    """Each column's share of all requests, or of all bytes requested."""

    even: Reals
    tilt: _Tilt | None = None

    def of(self, users: Users, xp: ModuleType = jnp) -> Float[Array, "#users columns"]:
        """One row for all users, or one each where their tastes differ. `xp` is NumPy or `jax.numpy`."""
        if (tilt := self.tilt) is None or users.taste is None:
            return xp.asarray(self.even)[None, :]
        local = local_popularity(xp.asarray(tilt.popularity), xp.asarray(tilt.trait), xp.asarray(users.taste), xp)
        gross = local * tilt.gross[None, :]
        with jax.default_matmul_precision("highest"):
            by_column = gross if tilt.spread is None else local @ tilt.spread
        return by_column / (xp.sum(users.weight * gross.sum(axis=1)) + tilt.rest)

    def asked(self, users: Users) -> Values | float:
        """How much each user asks for, against the mean. Only tilted bytes differ from 1. NumPy."""
        if (tilt := self.tilt) is None or users.taste is None:
            return 1.0
        each = np.asarray(local_popularity(tilt.popularity, tilt.trait, users.taste, np)) @ tilt.gross + tilt.rest
        return each / np.sum(users.weight * each)


class Requests:
    """A catalogue under a `tilt`. With `weigh` "bytes", hit rates are shares of the bytes requested."""

    def __init__(self, catalogue: Catalogue, tilt: str = "none", weigh: str = "requests") -> None:
        self.catalogue, self.tilt, self.weigh = catalogue, tilt, weigh
        self.by_weigh = {"requests": catalogue.popularity}
        if catalogue.byte_share is not None:
            self.by_weigh["bytes"] = catalogue.byte_share

    @property
    def worth(self) -> Values:
        """Each item's share of what is weighed, before any tilt."""
        return self.by_weigh[self.weigh]

    @property
    def hit_names(self) -> dict[str, str]:
        """Where items differ in size, what the hit rate is called under each way of weighing."""
        return {} if self.catalogue.sizes is None else {"requests": "request_hit", "bytes": "byte_hit"}

    def shares(self, columns: Columns, weigh: str) -> Shares:
        return Shares(columns.total(self.by_weigh[weigh]), self._tilt(columns, self.by_weigh[weigh]))

    def mean_worth(self, taste: Values, weight: Values) -> Values:
        """Each item's share of what is weighed among users of these tastes and weights."""
        mean = sum(
            weight[first : first + 1024] @ self._gains(taste[first : first + 1024])
            for first in range(0, len(taste), 1024)
        )
        tilted = self.worth * (self._knots[1].T @ (mean / weight.sum()))
        return tilted / (tilted.sum() + 1 - self.worth.sum())

    def density_range(self, columns: Columns, users: Users) -> tuple[Values, Values]:
        """Bounds on the worth of a slot or a byte among each column's items, for each user or for all."""
        least, greatest = columns.extremes(density(self.worth, self.catalogue.sizes))
        if users.taste is None:
            return least[None, :], greatest[None, :]
        (knots, parts), gains = self._knots, self._gains(np.asarray(users.taste, float))
        gains = gains / (np.sum(users.weight * (gains @ (parts @ self.worth))) + 1 - self.worth.sum())
        first, last = columns.extremes(np.arange(1.0, len(self.worth) + 1))
        # A tilt rises or falls with rank, so it is greatest and least at the knots around a column's items.
        before = gains[:, np.clip(np.searchsorted(knots, first, side="right") - 1, 0, len(knots) - 1)]
        after = gains[:, np.minimum(np.searchsorted(knots, last), len(knots) - 1)]
        with np.errstate(invalid="ignore"):
            return least * np.minimum(before, after), greatest * np.maximum(before, after)

    @functools.cached_property
    def _knots(self) -> tuple[Values, csr_array]:
        return knots_of(len(self.catalogue))

    def _gains(self, taste: Values) -> Values:
        """The factor by which each taste changes the popularity at each knot."""
        knots, parts = self._knots
        popularity, trait = parts @ self.catalogue.popularity, trait_of_ranks(self.tilt, knots, len(self.catalogue))
        return np.asarray(local_popularity(popularity, trait, taste, np)) / np.maximum(popularity, 1e-300)

    def _tilt(self, columns: Columns, share: Values) -> _Tilt | None:
        if self.tilt == "none":
            return None
        items, popularity, rest = len(share), self.catalogue.popularity, max(0.0, 1 - float(share.sum()))
        if columns.member is None:
            trait = trait_of_ranks(self.tilt, np.arange(1.0, items + 1), items)
            return _Tilt(popularity, trait, None, share / np.maximum(popularity, 1e-300), rest)
        knots, parts = self._knots
        into = csr_array((share, columns.member, np.arange(items + 1)), (items, columns.count + 1))
        spread = (parts @ into).toarray() / np.maximum(parts @ popularity, 1e-300)[:, None]
        return _Tilt(
            parts @ popularity, trait_of_ranks(self.tilt, knots, items), spread[:, :-1], spread.sum(axis=1), rest
        )
