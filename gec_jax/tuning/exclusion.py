"""The parameters of GEC and HEC, in units that suit a scenario, and where their descent starts."""

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from gec_jax.core.marks import MarkFamily
from gec_jax.model.marks import Fixed, mark_family
from gec_jax.model.survey import Survey, room_of
from gec_jax.policies.base import Policy, best_marginals
from gec_jax.policies.thinning import GEC, HEC
from gec_jax.settings.base import Values
from gec_jax.tuning.parametrization import Bounds, Parameters, Recipe, clipped, on_host, tunable_arrays

# The gradient vanishes at a scale of 0 and at an infinite decay, so their parameters stop at this floor.
FLOOR = 1e-3
# Parameters below these end as a scale of exactly 0, and as an infinite decay.
_NEAR_FLOOR = {"mark_scale": 0.05, "decay": 0.01}
_FIRST_SPREAD, _FIRST_SOFTNESS = 0.15, 0.03
# Where p0 cannot empty an item's caches, its exclusion may have to span this many spacings.
_WIDE_EXCLUSION = 6.0


class Exclusion(Recipe):
    """The parameters are mean / L, √(scale / L), 1 / (decay · L) and p0 / `p0_unit`, where L is a typical mark.

    `held_values` are those of the fields that are not tuned, and the `shared` ones have one value for all items.
    `kept` is the share of the nodes that hard exclusion keeps at each of the `radii` (km).
    """

    marks: MarkFamily
    held_values: dict[str, float]
    length: float
    p0_unit: NDArray
    radii: NDArray
    kept: NDArray
    shared: tuple[str, ...] = eqx.field(static=True)
    hard: bool = eqx.field(static=True)
    # The descent starts from this share of HEC's radii.
    first_share: float

    def build(self, parameters: Parameters) -> Policy:
        return self._with(self._in_units(parameters))

    def starts(self, survey: Survey, budget: float) -> list[Parameters]:
        """Slightly softened exclusion, then HEC itself and independent coins, as far as held values allow."""
        share, sizes = best_marginals(survey, budget), room_of(survey)
        shapes = [(self.first_share, _FIRST_SPREAD, _FIRST_SOFTNESS), (1, 0, 0), (0, 0, 0)]
        return [self._start(share, sizes, *shape) for shape in shapes]

    def final(self, parameters: Parameters) -> Policy:
        values = at_limits(self._in_units(parameters), parameters)
        if "mark_scale" in parameters and "mark_scale" not in self.shared:
            # The scale of a vanishing mark has drifted freely, and would only lengthen the reach.
            values["mark_scale"] = values["mark_scale"] * (values["mark_mean"] > 10 * FLOOR * self.length)
        return self.typed(self._with(values | {"decay": float(values["decay"])}), parameters)

    def thinned(self, policy: Policy, share: float) -> Policy | None:
        return None if "p0" in self.held else policy.scaled(share, held=("mark_mean", "radius", "decay"))

    def radius_keeping(self, share: NDArray) -> NDArray:
        """Where the kept share jumps past `share`, as on a lattice, the radius stays short of the jump."""
        below = np.clip(np.searchsorted(-self.kept, -share, side="right") - 1, 0, len(self.kept) - 2)
        jumps = self.kept[below + 1] < 0.9 * self.kept[below]
        return np.where(jumps, self.radii[below], np.interp(-share, -self.kept, self.radii))

    def _in_units(self, parameters: Parameters) -> Values:
        to_units = {
            "mark_mean": lambda value: value * self.length,
            "mark_scale": lambda value: value * value * self.length,
            "decay": lambda value: 1 / (value * self.length),
            "p0": lambda value: value * self.p0_unit,
        }
        return self.held_values | {name: to_units[name](parameters[name]) for name in to_units if name in parameters}

    def _with(self, values: Values) -> Policy:
        return HEC(2 * values["mark_mean"], values["p0"]) if self.hard else GEC(**values, marks=self.marks)

    def _start(self, share: NDArray, sizes: NDArray, radius_share: float, spread: float, softness: float) -> Parameters:
        radius = self.radius_keeping(share / max(self.held_values.get("p0", 1.0), 1e-9))
        if "p0" not in (*self.held, *self.shared):
            radius = radius_share * np.minimum(radius, radius[share > 0].max(initial=0))
        amount = sizes * share + 1e-300
        if "mark_mean" in self.shared:
            radius = np.average(radius, weights=amount, keepdims=True)
        if "mark_mean" in self.held:
            radius = np.asarray(2 * self.held_values["mark_mean"])
        kept = np.broadcast_to(np.interp(radius, self.radii, self.kept), share.shape)
        p0 = amount.sum(keepdims=True) / (sizes @ kept) if "p0" in self.shared else share / kept
        parameters = {
            "mark_mean": radius / 2 / self.length,
            "mark_scale": np.full(1 if "mark_scale" in self.shared else len(share), spread),
            "decay": softness,
            "p0": p0 / self.p0_unit,
        }
        free = {name: value for name, value in parameters.items() if name not in self.held}
        return clipped(on_host(free | self.arrays), self.bounds)


def at_limits(fields: Values, parameters: Parameters) -> Values:
    """The fields, with fixed marks and a hard kernel where the parameters are as good as there."""
    limits = {"mark_scale": 0.0, "decay": np.inf}
    near = {name: parameters[name] < _NEAR_FLOOR[name] for name in limits if name in parameters}
    return fields | {name: np.where(near[name], limits[name], fields[name]) for name in near}


def exclusion_for(
    survey: Survey,
    budget: float,
    *,
    hard: bool,
    horizon: float,
    first_share: float,
    shared: tuple[str, ...] = (),
    marks: str | MarkFamily = "gamma",
    **held: float,
) -> Exclusion:
    """The parameters of HEC (`hard`) or GEC, in units that suit a mean cache of `budget`.

    A user's nodes lie within `horizon` km of it, so exclusion beyond twice that does no more than a lower p0.
    """
    family = Fixed() if hard else mark_family(marks)
    held = ({"mark_scale": 0.0} if isinstance(family, Fixed) else {}) | ({"decay": np.inf} if hard else {}) | held
    shared = tuple("mark_mean" if name == "radius" else name for name in shared)
    widest = 2 * horizon if "p0" not in (*held, *shared) else max(2 * horizon, _WIDE_EXCLUSION * survey.spacing)
    widest = min(widest, survey.true_reach, 1.01 * survey.diameter or np.inf)
    radii = widest * np.linspace(0, 1, 129) ** 2
    kept = _kept_shares(survey, radii)
    share = best_marginals(survey, budget)
    typical = np.average(np.interp(-share, -kept, radii) / 2, weights=room_of(survey) * share + 1e-300)
    length = float(max(typical, 0.25 * min(widest, survey.spacing)))
    p0 = np.minimum(share / kept[-1], 1)
    p0_unit = np.ones(1) if "p0" in shared else np.maximum(p0, max(0.2 * p0.max(), 1e-9))
    bounds: Bounds = {
        "mark_mean": (0, 0.75 * widest / length),
        "mark_scale": (FLOOR, 1),
        "decay": (FLOOR, 1),
        "p0": (0, 1 / p0_unit),
    }
    typical_policy = GEC(length, marks=family)
    return Exclusion(
        arrays=tunable_arrays(typical_policy),
        bounds=bounds,
        temperature=typical_policy.start_temperature(survey),
        held=tuple(held),
        marks=family,
        held_values=held,
        length=length,
        p0_unit=p0_unit,
        radii=radii,
        kept=kept,
        shared=shared,
        hard=hard,
        first_share=first_share,
    )


def _kept_shares(survey: Survey, radii: NDArray) -> NDArray:
    """A node with k others within the radius has the lowest weight with chance 1 / (1 + k)."""
    if survey.poisson_density is not None:
        others = np.maximum(survey.neighbours_within(radii), 1e-300)
        return -np.expm1(-others) / others
    others = np.array([np.searchsorted(row, radii) for row in survey.nearest_distances()]).reshape(-1, len(radii))
    # The slope makes the shares fall strictly, so that they can be inverted.
    return (np.mean(1 / (1 + others), axis=0) if len(others) else 1) * (1 - 1e-9 * np.arange(len(radii)))
