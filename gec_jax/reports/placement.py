"""The result of `gec place`. Free of JAX."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gec_jax.results import Result, plain, with_error

_FIGURES = ("policy", "hit", "hit_se", "cache_mean", "cache_max", "slots", "bound", "bound_se", "counting_bound")


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Result):
    """One placement: `stored[s, i]` says whether site `site_ids[s]` stores the item `item_names[i]`.

    `hit` is its hit rate, and no placement with `slots` a site passes `bound`. Both are exact for a file of
    users, unless `sampled`. `user_hit` is the hit rate at each `user_position`. Sites and listed users are in
    their files' order, items by popularity, and positions in km on a map. `extras` holds `hit_uncut` after a
    cut, and the duality `gap` of pipage.
    """

    policy: str
    hit: float
    hit_se: float
    slots: int
    bound: float
    bound_se: float
    counting_bound: float
    sampled: bool
    stored: NDArray[np.bool_]
    site_ids: Sequence[str]
    item_names: Sequence[str]
    site_position: NDArray[np.float64]
    user_position: NDArray[np.float64]
    user_hit: NDArray[np.float64]
    extras: dict[str, float] = field(default_factory=dict)

    @property
    def cache_mean(self) -> float:
        return float(self.stored.sum() / self.sites)

    @property
    def cache_max(self) -> int:
        return int(self.stored.sum(axis=1).max())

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

    def to_dict(self) -> dict[str, Any]:
        return plain({name: getattr(self, name) for name in (*_FIGURES, "sampled", "sites", "items")} | self.extras)

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows = [["hit rate", with_error(self.hit, self.hit_se, 4)]]
        if "hit_uncut" in self.extras:
            rows.append(["hit rate before the cut", with_error(self.hit_uncut, self.hit_uncut_se, 4)])
        # Rounded up, so that what is shown is still a bound.
        rows.append([f"bound at capacity {self.slots:,}", f"{np.ceil(round(self.bound * 1e4, 6)) / 1e4:.4f}"])
        if "gap" in self.extras:
            rows.append(["duality gap of the relaxation", f"{self.gap:.2%}"])
        return ["policy", self.policy], [
            *rows,
            ["items per site: mean", f"{self.cache_mean:.2f}"],
            ["items per site: most", str(self.cache_max)],
            ["sites", f"{self.sites:,}"],
            ["items", f"{self.items:,}"],
        ]

    def remarks(self) -> list[str]:
        remarks = ["No placement of that capacity passes the bound."]
        if self.sampled:
            remarks.append(
                "Users are sampled from the covered area. ± is one standard error, and the bound includes three."
            )
        return remarks
