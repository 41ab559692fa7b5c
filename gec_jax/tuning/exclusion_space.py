"""The parameters of GEC and HEC."""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.model.marks.base import MarkFamily
from gec_jax.model.marks.fixed import Fixed
from gec_jax.model.marks.named import mark_family
from gec_jax.model.network import Network, Survey
from gec_jax.policies.gec import GEC
from gec_jax.policies.independent import best_marginals
from gec_jax.policies.matern import HEC
from gec_jax.settings.base import Values
from gec_jax.tuning.classes import ItemClasses
from gec_jax.tuning.smoothing import smoothed_placement
from gec_jax.tuning.space import Point, Space

# At this stretch every free parameter is at the end that stores most.
MOST_STRETCH = 4.0

_NAMES = ("mark_mean", "mark_scale", "decay", "p0")
# The box stops short of scale 0 and infinite decay, where the gradient vanishes. Near there counts as there.
_FLOOR, _NEAR_FLOOR = 1e-3, {"mark_scale": 0.05, "decay": 0.01}
_NEARLY_ALL, _MARKS_ALONE = 0.99, 0.95
_FIRST_SPREAD, _FIRST_SOFTNESS = 0.15, 0.03
_TEMPERATURE = 0.12  # At heat 1, in typical marks.
_REACH_TOLERANCE = 1e-3
# Where p0 cannot empty an item's caches, its exclusion may have to span this many spacings.
_WIDE_EXCLUSION = 6.0


class ExclusionSpace(Space):
    """Coordinates: mean / L, √(scale / L), 1 / (decay · L) and p0 / `p0_unit`, where L is a typical mark.

    `held` gives the parameters that are not tuned, and those in `shared` have one value for all items. `kept`
    is the share of the nodes that hard exclusion keeps at each of the `radii` (km).
    """

    marks: MarkFamily
    held: dict[str, float]
    length: float
    p0_unit: NDArray
    radii: NDArray
    kept: NDArray
    shared: tuple[str, ...] = eqx.field(static=True)
    hard: bool = eqx.field(static=True)
    # The share of HEC's radii from which the descent leaves.
    first_share: float

    def stored(self, point: Point, key: PRNGKeyArray, network: Network, heat: Array) -> Array:
        return smoothed_placement(self._by_class(point), key, network, heat * _TEMPERATURE * self.length)

    def starts(self, survey: Survey, budget: float) -> list[Point]:
        """Slightly softened exclusion, then HEC itself and independent coins, as far as held values allow."""
        share = self.classes.mean(best_marginals(survey, budget))
        soft = self._start(share, self.first_share, _FIRST_SPREAD, _FIRST_SOFTNESS)
        return [soft, self._start(share, 1, 0, 0), self._start(share, 0, 0, 0)]

    def clip(self, point: Point) -> Point:
        box = {"mark_mean": (0, 0.75 * self.radii[-1] / self.length), "p0": (0, 1 / self.p0_unit)}
        return {name: np.clip(value, *box.get(name, (_FLOOR, 1))) for name, value in point.items()}

    def reach(self, survey: Survey, point: Point, heat: float) -> float:
        policy = self._by_class(point)
        mean, scale, p0 = map(self.classes.for_items, (policy.mark_mean, policy.mark_scale, policy.p0))
        decay = 1 / max(1 / float(np.asarray(policy.decay)) + heat * _TEMPERATURE * self.length, 1e-300)
        rough = dataclasses.replace(survey, tolerance=_REACH_TOLERANCE, true_reach=np.inf)
        # An item that is stored nowhere must still feel its neighbours, or its gradient would be wrong.
        felt = GEC(mean, scale, decay, np.maximum(p0, 0.02 * p0.max() + 1e-9), self.marks)
        return float(felt.neighbourhood(rough).reach)

    def policy(self, point: Point, stretch: float = 1.0) -> GEC | HEC:
        """The exact policy for every column. Its caches grow with `stretch`, which calibration turns."""
        values = self._in_units(point)
        for name in set(point) & {"mark_scale", "decay"}:
            values[name] = np.where(point[name] < _NEAR_FLOOR[name], np.inf if name == "decay" else 0, values[name])
        if "mark_scale" in point and "mark_scale" not in self.shared:
            # The scale of a vanishing mark has drifted freely, and would only lengthen the reach.
            values["mark_scale"] = values["mark_scale"] * (values["mark_mean"] > 10 * _FLOOR * self.length)
        # Past a small stretch, even items that were stored nowhere come in.
        filling = max(0.0, (stretch - 1.2) / (MOST_STRETCH - 1.2))
        shrinking = (1 - filling) / math.sqrt(stretch)
        if "mark_mean" in point:
            values["mark_mean"] = np.minimum(values["mark_mean"] * shrinking, 0.75 * self.radii[-1])
        if "decay" in point and stretch > 1:
            values["decay"] = values["decay"] / shrinking if shrinking > 0 else np.inf
        if "p0" in point:
            # Where p0 has risen to 1, longer marks are the better way to store a little less.
            thinning = np.where(values["p0"] > _NEARLY_ALL, stretch / _MARKS_ALONE, stretch)
            values["p0"] = np.minimum(values["p0"] * thinning + filling, 1)
        mean, scale, p0 = (self.classes.for_items(values[name]) for name in ("mark_mean", "mark_scale", "p0"))
        return HEC(2 * mean, p0) if self.hard else GEC(mean, scale, float(values["decay"]), p0, self.marks)

    def _in_units(self, point: Point) -> Values:
        to_units = {
            "mark_mean": lambda value: value * self.length,
            "mark_scale": lambda value: value * value * self.length,
            "decay": lambda value: 1 / (value * self.length),
            "p0": lambda value: value * self.p0_unit,
        }
        return self.held | {name: to_units[name](value) for name, value in point.items()}

    def _by_class(self, point: Point) -> GEC:
        return GEC(**self._in_units(point), marks=self.marks)

    def radius_keeping(self, share: NDArray) -> NDArray:
        """Where the kept share jumps past `share`, as on a lattice, the radius stays short of the jump."""
        below = np.clip(np.searchsorted(-self.kept, -share, side="right") - 1, 0, len(self.kept) - 2)
        jumps = self.kept[below + 1] < 0.9 * self.kept[below]
        return np.where(jumps, self.radii[below], np.interp(-share, -self.kept, self.radii))

    def _start(self, share: NDArray, radius_share: float, spread: float, softness: float) -> Point:
        p0 = self.held.get("p0", 1.0)
        radius = self.radius_keeping(share / max(p0, 1e-9))
        if "p0" not in (*self.held, *self.shared):
            radius = radius_share * np.minimum(radius, radius[share > 0].max(initial=0))
        amount = self.classes.copies * share + 1e-300
        if "mark_mean" in self.shared:
            radius = np.average(radius, weights=amount, keepdims=True)
        radius = np.asarray(2 * self.held["mark_mean"]) if "mark_mean" in self.held else radius
        kept = np.broadcast_to(np.interp(radius, self.radii, self.kept), share.shape)
        thinning = amount.sum(keepdims=True) / (self.classes.copies @ kept) if "p0" in self.shared else share / kept
        point = {
            "mark_mean": radius / 2 / self.length,
            "mark_scale": np.full(1 if "mark_scale" in self.shared else len(share), spread),
            "decay": np.asarray(softness),
            "p0": thinning / self.p0_unit,
        }
        return self.clip({name: point[name] for name in _NAMES if name not in self.held})


def exclusion_space(
    survey: Survey,
    classes: ItemClasses,
    budget: float,
    *,
    hard: bool,
    horizon: float,
    first_share: float,
    shared: tuple[str, ...] = (),
    marks: str | MarkFamily = "gamma",
    **held: float,
) -> ExclusionSpace:
    """The space of HEC (`hard`) or GEC, in units that suit a mean cache of `budget`.

    A user's nodes lie within `horizon` km of it, so exclusion beyond twice that does no more than a lower p0.
    """
    family = Fixed() if hard else mark_family(marks)
    held = ({"mark_scale": 0.0} if isinstance(family, Fixed) else {}) | ({"decay": np.inf} if hard else {}) | held
    shared = tuple("mark_mean" if name == "radius" else name for name in shared)
    widest = 2 * horizon if "p0" not in (*held, *shared) else max(2 * horizon, _WIDE_EXCLUSION * survey.spacing)
    widest = min(widest, survey.true_reach, 1.01 * survey.diameter or np.inf)
    radii = widest * np.linspace(0, 1, 129) ** 2
    kept = _kept_shares(survey, radii)
    share = classes.mean(best_marginals(survey, budget))
    radius = np.interp(-share, -kept, radii)
    typical = np.average(radius / 2, weights=classes.copies * share + 1e-300)
    length = max(typical, 0.25 * min(widest, survey.spacing))
    p0 = np.minimum(share / kept[-1], 1)
    p0_unit = np.ones(1) if "p0" in shared else np.maximum(p0, max(0.2 * p0.max(), 1e-9))
    return ExclusionSpace(classes, family, held, float(length), p0_unit, radii, kept, shared, hard, first_share)


def _kept_shares(survey: Survey, radii: NDArray) -> NDArray:
    """A node with k others within the radius has the lowest weight with chance 1 / (1 + k)."""
    if survey.poisson_density is not None:
        rivals = np.maximum(survey.neighbours_within(radii), 1e-300)
        return -np.expm1(-rivals) / rivals
    rivals = np.array([np.searchsorted(row, radii) for row in survey.nearest_distances()]).reshape(-1, len(radii))
    # The slope makes the shares fall strictly, so that they can be inverted.
    return (np.mean(1 / (1 + rivals), axis=0) if len(rivals) else 1) * (1 - 1e-9 * np.arange(len(radii)))
