"""The result of `gec place`, and what it shares with that of `gec plan`. Free of JAX."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.model.places import Places
from gec_jax.settings.units import Unit
from gec_jax.studies.place.backhaul import Backhaul
from gec_jax.studies.results import NOT_IN_JSON, FittedResult, amount, bundling_remark, optional_figures, with_error

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SiteResult(FittedResult):
    """What real sites store, and what their users get.

    `stored[s, i]` says whether site `site_ids[s]` stores the item `item_names[i]`. `sizes` is each site's capacity
    and `cache_sizes` how much of it is filled, both in the `unit`. `user_hit` is the hit rate at each
    `user_position`, and `user_weight` its share of the requests. Sites and listed users are in their files' order,
    items by popularity, and positions in km on a map. `site_figures` has the columns of --site-table that say what
    each site serves.
    """

    hit: float
    hit_se: float
    bound: float
    bound_se: float
    sampled: bool
    request_hit: float | None = None
    request_hit_se: float | None = None
    byte_hit: float | None = None
    byte_hit_se: float | None = None
    coverage_bias: float | None = None
    period_hits: list[float] | None = None
    unit: Unit = "items"
    bundled: int | None = None
    backhaul: Backhaul | None = None
    sizes: NDArray[np.int64] = field(metadata=NOT_IN_JSON)
    cache_sizes: NDArray[np.int64] = field(metadata=NOT_IN_JSON)
    item_names: Sequence[str] = field(metadata=NOT_IN_JSON)
    site_tiers: Sequence[str] | None = field(metadata=NOT_IN_JSON)
    site_figures: dict[str, Floats] = field(metadata=NOT_IN_JSON)
    user_position: Floats = field(metadata=NOT_IN_JSON)
    user_hit: Floats = field(metadata=NOT_IN_JSON)
    user_weight: Floats = field(metadata=NOT_IN_JSON)
    places: Places = field(metadata=NOT_IN_JSON)
    _held: NDArray[np.bool_]
    _column_of_item: NDArray[np.int32] | None

    @functools.cached_property
    def stored(self) -> NDArray[np.bool_]:
        if self._column_of_item is None:
            return self._held
        if self.sites * self.items > limits.MAX_NODE_ITEMS:
            raise InputError(f"`stored` would have {self.sites * self.items:,} entries. Call items_at(site) instead.")
        return np.pad(self._held, ((0, 0), (0, 1)))[:, self._column_of_item]

    def items_at(self, site: int) -> NDArray[np.intp]:
        """The indices in `item_names` of what the site with that index in `site_ids` stores."""
        held = self._held[site]
        if self._column_of_item is None:
            return np.flatnonzero(held)
        placed, columns = self._placed_items
        return placed[held[columns]]

    @functools.cached_property
    def _placed_items(self) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
        """The items that some site stores, and their columns. They may be few of a large catalogue."""
        assert self._column_of_item is not None
        placed = np.flatnonzero(np.append(self._held.any(axis=0), False)[self._column_of_item])
        return placed, self._column_of_item[placed]

    @property
    def item_counts(self) -> NDArray[np.int64]:
        """How many items each site stores."""
        if self._column_of_item is None:
            return self._held.sum(axis=1)
        members = np.bincount(self._column_of_item, minlength=self._held.shape[1] + 1)[:-1]
        return np.einsum("sc,c->s", self._held, members)

    @property
    def copies(self) -> int:
        """The number of copies of all items at all sites."""
        return int(self.item_counts.sum())

    @property
    def site_ids(self) -> Sequence[str]:
        return self.places.ids

    @functools.cached_property
    def site_position(self) -> Floats:
        return self.places.planar()

    @property
    def sites(self) -> int:
        return len(self.places)

    @property
    def items(self) -> int:
        return len(self.item_names)

    def _json_keys(self) -> list[str]:
        return [*super()._json_keys(), "sites", "items"]

    def _hit_rows(self) -> list[list[str]]:
        if self.unit == "items":
            return [["hit rate", with_error(self.hit, self.hit_se, 4)]]
        return [
            ["request hit rate", with_error(self.request_hit, self.request_hit_se, 4)],
            ["byte hit rate", with_error(self.byte_hit, self.byte_hit_se, 4)],
        ]

    def remarks(self) -> list[str]:
        return self._basis_remarks(self.period_hits) + self.method_remarks()

    def method_remarks(self) -> list[str]:
        """What was bundled, left out, sampled or scaled up."""
        remarks = bundling_remark(self.bundled)
        if self.coverage_bias is not None:
            remarks.append(
                f"Faint links are left out. They would add at most {self.coverage_bias:.2g} to the hit rate."
            )
        if self.sampled:
            remarks.append(
                "Users are sampled from the covered area. ± is one standard error, and the bound allows for it."
            )
        return remarks + ([] if self.backhaul is None else self.backhaul.remarks())


def rounded_up(bound: float, decimals: int = 4) -> float:
    """An upper bound with fewer decimals, which is still a bound."""
    return float(np.ceil(round(bound * 10**decimals, 5)) / 10**decimals)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Placement(SiteResult):
    """One placement. `hit` is its hit rate, and no placement with `slots` at a site of size 1 passes `bound`.

    Both are exact for a file of users, unless `sampled`. `hit_uncut` is the hit rate before a cut, and `gap` the
    duality gap of pipage. After a start, `hit_start` is the hit rate of the deployed copies, `changes` counts the new
    copies and `deletions` the deleted ones.
    """

    policy: str
    slots: int
    counting_bound: float
    hit_uncut: float | None = None
    hit_uncut_se: float | None = None
    hit_start: float | None = None
    hit_start_se: float | None = None
    changes: int | None = None
    deletions: int | None = None
    gap: float | None = None

    @property
    def cache_mean(self) -> float:
        return float(self.cache_sizes.mean())

    @property
    def cache_max(self) -> int:
        return int(self.cache_sizes.max())

    @property
    def extras(self) -> dict[str, float]:
        return optional_figures(self)

    def _json_keys(self) -> list[str]:
        return list(dict.fromkeys(["policy", *super()._json_keys(), "cache_mean", "cache_max"]))

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows = self._hit_rows()
        if self.hit_uncut is not None:
            rows.append(["hit rate before the cut", with_error(self.hit_uncut, self.hit_uncut_se, 4)])
        if self.hit_start is not None:
            rows.append(["hit rate at the start", with_error(self.hit_start, self.hit_start_se, 4)])
        capacity = f"capacity {amount(self.slots, 0, 0, self.unit)}" if np.ptp(self.sizes) == 0 else "these capacities"
        rows.append([f"upper bound at {capacity}", f"{rounded_up(self.bound):.4f}"])
        if self.changes is not None:
            rows += [["new copies", f"{self.changes:,}"], ["deleted copies", f"{self.deletions:,}"]]
        if self.gap is not None:
            rows.append(["duality gap of the relaxation", f"{self.gap:.2%}"])
        return ["policy", self.policy], [
            *rows,
            [f"{self.unit} per site: mean", amount(self.cache_mean, 0, 2, self.unit)],
            [f"{self.unit} per site: most", amount(self.cache_max, 0, 0, self.unit)],
            *([] if self.backhaul is None else self.backhaul.rows()),
            ["sites", f"{self.sites:,}"],
            ["items", f"{self.items:,}"],
        ]

    def remarks(self) -> list[str]:
        known = "" if self.scored_requests is None else " of the items that were learnt"
        return [f"At that capacity, no placement{known} passes the bound.", *super().remarks()]
