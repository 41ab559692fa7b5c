"""The result of `gec place`. Free of JAX."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError
from gec_jax.settings.units import Unit
from gec_jax.studies.results import Result, amount, bundling_remark, plain, sizing_keys, with_error

_FURTHER_HITS = {
    "request_hit": "by requests",
    "byte_hit": "by bytes",
    "hit_uncut": "before the cut",
    "hit_start": "at the start",
}
_FIGURES = ("policy", "hit", "hit_se", "cache_mean", "cache_max", "slots", "bound", "bound_se", "counting_bound")


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Result):
    """One placement: `stored[s, i]` says whether site `site_ids[s]` stores the item `item_names[i]`.

    `hit` is its hit rate, and no placement with `slots` a site passes `bound`. Both are exact for a file of
    users, unless `sampled`. `user_hit` is the hit rate at each `user_position`. Sites and listed users are in
    their files' order, items by popularity, and positions in km on a map. `cache_sizes` and `slots` are in the
    `unit`. `extras` holds `hit_uncut` after a cut, `request_hit` and `byte_hit`, the duality `gap` of pipage,
    and after a start `hit_start` and `changes`.
    """

    policy: str
    hit: float
    hit_se: float
    slots: int
    bound: float
    bound_se: float
    counting_bound: float
    sampled: bool
    _held: NDArray[np.bool_]
    _column_of_item: NDArray[np.int32] | None
    cache_sizes: NDArray[np.int64]
    site_ids: Sequence[str]
    item_names: Sequence[str]
    site_position: NDArray[np.float64]
    user_position: NDArray[np.float64]
    user_hit: NDArray[np.float64]
    extras: dict[str, float] = field(default_factory=dict)
    unit: Unit = "items"
    bundled: int | None = None
    site_tiers: Sequence[str] | None = None

    @functools.cached_property
    def stored(self) -> NDArray[np.bool_]:
        if self._column_of_item is None:
            return self._held
        if self.sites * self.items > limits.MAX_NODE_ITEMS:
            raise InputError(f"`stored` would have {self.sites * self.items:,} entries. Call items_at(site) instead.")
        return np.pad(self._held, ((0, 0), (0, 1)))[:, self._column_of_item]

    def items_at(self, site: int) -> NDArray[np.intp]:
        """The places in `item_names` of what the site at that place in `site_ids` stores."""
        held = self._held[site]
        return np.flatnonzero(held if self._column_of_item is None else np.append(held, False)[self._column_of_item])

    @property
    def copies(self) -> int:
        """Of all items at all sites."""
        if self._column_of_item is None:
            return int(self._held.sum())
        return int(self._held.sum(axis=0) @ np.bincount(self._column_of_item, minlength=self._held.shape[1] + 1)[:-1])

    @property
    def cache_mean(self) -> float:
        return float(self.cache_sizes.mean())

    @property
    def cache_max(self) -> int:
        return int(self.cache_sizes.max())

    @property
    def sites(self) -> int:
        return len(self.site_ids)

    @property
    def items(self) -> int:
        return len(self.item_names)

    def __getattr__(self, name: str) -> float:
        if name not in self.__dict__.get("extras", {}):
            raise AttributeError(name)
        return self.extras[name]

    def to_dict(self) -> Values:
        return plain(
            {name: getattr(self, name) for name in (*_FIGURES, "sampled", "sites", "items")}
            | self.extras
            | sizing_keys(self.unit, self.bundled)
        )

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows = [["hit rate", with_error(self.hit, self.hit_se, 4)]]
        for name, label in _FURTHER_HITS.items():
            if name in self.extras:
                rows.append([f"hit rate {label}", with_error(self.extras[name], self.extras[f"{name}_se"], 4)])
        # Rounded up, so that what is shown is still a bound.
        rows.append(
            [
                f"bound at capacity {amount(self.slots, 0, 0, self.unit)}",
                f"{np.ceil(round(self.bound * 1e4, 6)) / 1e4:.4f}",
            ]
        )
        if "changes" in self.extras:
            rows.append(["new copies", f"{self.changes:,}"])
        if "gap" in self.extras:
            rows.append(["duality gap of the relaxation", f"{self.gap:.2%}"])
        return ["policy", self.policy], [
            *rows,
            [f"{self.unit} per site: mean", amount(self.cache_mean, 0, 2, self.unit)],
            [f"{self.unit} per site: most", amount(self.cache_max, 0, 0, self.unit)],
            ["sites", f"{self.sites:,}"],
            ["items", f"{self.items:,}"],
        ]

    def remarks(self) -> list[str]:
        remarks = ["No placement of that capacity passes the bound.", *bundling_remark(self.bundled)]
        if "coverage_bias" in self.extras:
            remarks.append(
                f"Faint links are left out. They would add at most {self.coverage_bias:.2g} to the hit rate."
            )
        if self.sampled:
            remarks.append(
                "Users are sampled from the covered area. ± is one standard error, and the bound allows for it."
            )
        return remarks
