"""The result of `gec stats`. Free of JAX."""

import math
from dataclasses import dataclass

import numpy as np

from gec_jax.studies.results import JsonObject, Result, plain
from gec_jax.studies.stats.envelopes import Envelopes
from gec_jax.studies.stats.pairs import Points, Rectangle
from gec_jax.studies.stats.patterns import Curve

_COLUMNS = {
    "r": "r (km)",
    "k": "K (km²)",
    "k_exact": "exact K",
    "l": "L (km)",
    "pair_correlation": "pair correlation",
    "f": "F",
    "g": "G",
    "count_variance": "count variance",
    "association": "association",
}
_SCALARS = ("sites", "window", "window_unit", "area", "intensity", "verdict", "p_value", "simulations")


@dataclass(frozen=True, eq=False, repr=False)
class PatternStats(Result):
    """Statistics of `sites` points at the distances `r` (km), NaN where undefined. docs/networks.md defines each.

    `points` and `rectangle` are in km. `window` is that rectangle in the file's own coordinates, which are
    (west, east, south, north) if `degrees`.
    """

    _uses_accelerator = False

    points: Points
    rectangle: Rectangle
    window: tuple[float, float, float, float]
    degrees: bool
    sites: float
    r: Curve
    k: Curve
    l: Curve  # noqa: E741
    pair_correlation: Curve
    f: Curve
    g: Curve
    count_variance: Curve
    envelopes: Envelopes | None

    @property
    def area(self) -> float:
        """In km²."""
        return self.rectangle.area

    @property
    def intensity(self) -> float:
        """Sites per km²."""
        return self.sites / self.area

    @property
    def window_unit(self) -> str:
        return "degrees" if self.degrees else "km"

    @property
    def verdict(self) -> str | None:
        return self.envelopes.verdict if self.envelopes else None

    @property
    def p_value(self) -> float | None:
        return self.envelopes.p_value if self.envelopes else None

    @property
    def simulations(self) -> int:
        return self.envelopes.simulations if self.envelopes else 0

    def to_dict(self) -> JsonObject:
        bands = {**self.envelopes.pointwise, "global_l": self.envelopes.global_l} if self.envelopes else None
        return super().to_dict() | {"envelopes": plain(bands)}

    def _json_keys(self) -> list[str]:
        return [*self._columns(), *_SCALARS, "device"]

    def table(self) -> tuple[list[str], list[list[str]]]:
        names = self._columns()
        unknown = np.full(len(self.r), np.nan)
        columns = [map(_cell, getattr(self, name), getattr(self, f"{name}_se", unknown)) for name in names]
        return [_COLUMNS[name] for name in names], [list(row) for row in zip(*columns, strict=True)]

    def remarks(self) -> list[str]:
        return [f"{self.sites:,} sites in {self._where()}.", *self._finding("The pattern")]

    def _columns(self) -> list[str]:
        return [name for name in _COLUMNS if getattr(self, name, None) is not None]

    def _where(self) -> str:
        width, height = self.rectangle.sides
        return f"{width:,.5g} × {height:,.5g} km, {self.intensity:.4g} per km²"

    def _finding(self, subject: str) -> list[str]:
        if not self.envelopes:
            return []
        finding = "consistent with Poisson" if self.verdict == "poisson" else self.verdict
        return [
            f"{subject} is {finding} at distances up to {self.r.max():.4g} km "
            f"(p = {self.p_value:.3g} against {self.simulations:,} random patterns)."
        ]


@dataclass(frozen=True, eq=False, repr=False)
class PooledStats(PatternStats):
    """Statistics pooled over `realizations`; a name ending in `_se` is a standard error.

    With a `policy`, the pattern is the nodes that store the `item` of that rank, and `association` compares the
    whole contents of all nodes. `missed_deletions` (items per node) bounds what truncated neighbour lists lose.
    `k_exact` is K on the plane, where it has a closed form. `points` and the verdict are the first realization's.
    """

    _uses_accelerator = True

    realizations: int
    sites_se: float
    k_se: Curve
    l_se: Curve
    pair_correlation_se: Curve
    f_se: Curve
    g_se: Curve
    count_variance_se: Curve
    k_exact: Curve | None = None
    policy: str | None = None
    item: int | None = None
    missed_deletions: float | None = None
    association: Curve | None = None
    association_se: Curve | None = None

    @property
    def intensity_se(self) -> float:
        return self.sites_se / self.area

    def _json_keys(self) -> list[str]:
        errors = [f"{name}_se" for name in (*_COLUMNS, "sites", "intensity")]
        further = [*errors, "realizations", "policy", "item", "missed_deletions"]
        return [*super()._json_keys(), *(name for name in further if getattr(self, name, None) is not None)]

    def remarks(self) -> list[str]:
        holding = f" store item {self.item} under {self.policy}" if self.policy else ""
        remarks = [
            f"{_cell(self.sites, self.sites_se)} nodes{holding} in {self._where()}.",
            f"Pooled over {self.realizations:,} realizations; ± is one standard error.",
            *self._finding("The first realization"),
        ]
        if self.missed_deletions:
            remarks.append(f"Ignoring far neighbours adds at most {self.missed_deletions:.2g} items per node.")
        return remarks


def _cell(value: float, se: float) -> str:
    """A value down to the first figure of its error, or to six figures if it has none to speak of."""
    if not math.isfinite(value):
        return "-"
    if not se > 1e-9 * abs(value):
        return f"{value:.6g}"
    decimals = max(0, -math.floor(math.log10(se / 2)))
    return f"{value:.{decimals}f} ± {se:.{decimals}f}"
