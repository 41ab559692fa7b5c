"""Every statistic of one pattern, as `gec stats` prints and draws them."""

import math
from dataclasses import dataclass
from typing import Any

from gec_jax.estimators.envelopes import Band, Envelopes
from gec_jax.estimators.pairs import Points, Rectangle
from gec_jax.estimators.patterns import Curve

_COLUMNS = {
    "r": "r (km)",
    "k": "K (km²)",
    "l": "L (km)",
    "pair_correlation": "pair correlation",
    "f": "F",
    "g": "G",
    "count_variance": "count variance",
}


@dataclass(frozen=True, eq=False)
class PatternStats:
    """Statistics at the distances `r` (km), NaN where undefined; `estimators.patterns` defines each.

    `points` and `rectangle` are in km. `window` is that rectangle in the file's own coordinates, which are
    (west, east, south, north) if `degrees`.
    """

    points: Points
    rectangle: Rectangle
    window: tuple[float, float, float, float]
    degrees: bool
    r: Curve
    k: Curve
    l: Curve  # noqa: E741
    pair_correlation: Curve
    f: Curve
    g: Curve
    count_variance: Curve
    envelopes: Envelopes | None

    @property
    def intensity(self) -> float:
        """Sites per km²."""
        return len(self.points) / self.rectangle.area

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for what is undefined or was not simulated."""
        test = self.envelopes
        bands = {**test.pointwise, "global_l": test.global_l} if test else {}
        return {
            **{name: _listed(getattr(self, name)) for name in _COLUMNS},
            "sites": len(self.points),
            "window": list(self.window),
            "window_unit": "degrees" if self.degrees else "km",
            "area": self.rectangle.area,
            "intensity": self.intensity,
            "verdict": test.verdict if test else None,
            "p_value": test.p_value if test else None,
            "simulations": test.simulations if test else 0,
            "envelopes": {name: _edges(band) for name, band in bands.items()} or None,
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and one formatted row for each distance, with "-" for what is undefined."""
        rows = zip(*(_listed(getattr(self, name)) for name in _COLUMNS), strict=True)
        cells = [["-" if value is None else f"{value:.6g}" for value in row] for row in rows]
        return list(_COLUMNS.values()), cells

    def summary(self) -> str:
        """One line on the sites and their window, and a second with the verdict if there is one."""
        width, height = self.rectangle.sides
        text = f"{len(self.points):,} sites in {width:,.5g} × {height:,.5g} km, {self.intensity:.4g} per km²"
        if not (test := self.envelopes):
            return text
        finding = "Consistent with Poisson" if test.verdict == "poisson" else test.verdict.capitalize()
        return (
            f"{text}\n{finding} at distances up to {self.r.max():.4g} km "
            f"(p = {test.p_value:.3g} against {test.simulations:,} random patterns)"
        )


def _listed(curve: Curve) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in curve.tolist()]


def _edges(band: Band) -> dict[str, list[float | None]]:
    return {"low": _listed(band.low), "high": _listed(band.high)}
