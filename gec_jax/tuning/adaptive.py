"""The parameters of GEC whose marks follow the node, and where their descent starts."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import special

from gec_jax.model.grouping import density
from gec_jax.model.marks import Fixed
from gec_jax.model.survey import Survey, room_of
from gec_jax.policies.adaptive import ADAPTED, FEATURES, AdaptiveGEC, sized_loads
from gec_jax.policies.base import Policy, kind_marginals, with_fields
from gec_jax.policies.capped_gec import reach_within
from gec_jax.settings.base import Values
from gec_jax.tuning.exclusion import FLOOR, Exclusion, at_limits
from gec_jax.tuning.parametrization import Bounds, Parameters, Recipe, clipped, on_host, tunable_arrays

_REACH_IN_MARKS = 5
# An item's own parameters have the noisiest gradients, so they move slowest.
_MARK_UNIT, _ODDS_UNIT = 0.4, 2.0
_SLOPE_UNITS = np.array([0.5, 0.5, 0.5, 0.5, 0.2, 0.2, 0.2])
_LARGEST_ODDS, _LARGEST_CHANGE = 8.0, 4.0


class Adaptive(Recipe):
    """`plain` gives the units and the held values. `untuned` has the fields that do not change, and the first spans.

    `free` is 1 at the entries of the offsets and slopes that are tuned, and 0 at the others.
    """

    plain: Exclusion
    untuned: AdaptiveGEC
    free: dict[str, NDArray]

    def build(self, parameters: Parameters) -> Policy:
        return with_fields(self.untuned, **self._in_units(parameters))

    def for_draws(self, policy: Policy) -> Policy:
        """Columns may stand for groups of items, over which draws cannot be spread evenly."""
        by_item = {name: getattr(policy, name) for name in policy.item_parameters}
        repeated = {name: jnp.repeat(v, self.draws, axis=-1) for name, v in by_item.items() if jnp.shape(v)[-1:] > (1,)}
        return with_fields(policy, evenly=False, **repeated)

    def starts(self, survey: Survey, budget: float) -> list[Parameters]:
        """Mild exclusion among a few more candidates than independent placement stores, and then that placement."""
        marginals, densities = kind_marginals(survey, budget), density(survey.popularity, survey.sizes)
        share = marginals[None, :] if survey.mix is None else survey.mix.mean_by_tier(marginals)
        least_stored = densities[share.max(axis=0) > 0].min(initial=1)
        # Items that only just miss being stored get a small chance, so that their gradient does not vanish.
        least_p0 = 0.02 * np.minimum(1, densities / max(least_stored, 1e-300))[None, :] ** 4
        strength, sizes = self.plain.first_share, room_of(survey)
        radius = np.minimum(self.plain.radius_keeping(np.maximum(share, 1e-9)), self.plain.radii[-1] * 0.6)
        mark = (0.2 + 0.8 * strength) * radius / 2
        p0 = np.clip(share / np.interp(2 * mark, self.plain.radii, self.plain.kept), least_p0, 0.98)
        return [self._start(sizes, mark, p0, 0.15, 0.06, 1 - strength), self._start(sizes, 0 * mark, share, 0, 0, 0)]

    def final(self, parameters: Parameters) -> Policy:
        fields = on_host(at_limits(self._in_units(parameters), parameters))
        fields |= {name: np.atleast_2d(fields[name]) for name in AdaptiveGEC.item_parameters}
        marks = self.untuned.marks if fields["mark_scale"].any() else Fixed()
        return self.typed(dataclasses.replace(self.untuned, marks=marks, **fields), parameters)

    def _start(
        self, sizes: NDArray, mark: NDArray, p0: NDArray, spread: float, softness: float, crowding_slope: float
    ) -> Parameters:
        """With a `crowding_slope`, a crowded node takes more candidates, since it loses more of them."""
        slopes, entry = np.zeros(self.free["slopes"].shape), (ADAPTED.index("load"), FEATURES.index("near"))
        slopes[entry] = crowding_slope * self.free["slopes"][entry]
        amount = sizes[None, :] * p0 + 1e-300
        if "mark_mean" in self.plain.shared:
            mark = np.average(mark, 1, amount, keepdims=True)
        if "p0" in self.plain.shared:
            p0 = amount.sum(axis=1, keepdims=True) / sizes.sum()
        parameters = {
            "mark_mean": mark / (_MARK_UNIT * self.plain.length),
            "mark_scale": np.full((len(mark), 1), spread),
            "decay": softness,
            "p0": special.logit(np.clip(p0, 0, 1)) / _ODDS_UNIT,
            "offsets": np.zeros(self.free["offsets"].shape),
            "slopes": slopes,
            "spans": np.zeros(2),
        }
        free = {name: value for name, value in parameters.items() if name not in self.held}
        return clipped(on_host(free | self.arrays), self.bounds)

    def _in_units(self, parameters: Parameters) -> Values:
        length, untuned = self.plain.length, vars(self.untuned)
        xp = parameters["spans"].__array_namespace__()
        to_units = {
            "mark_mean": lambda value: value * _MARK_UNIT * length,
            "mark_scale": lambda value: value * value * length,
            "decay": lambda value: 1 / (value * length),
            "p0": lambda value: 1 / (1 + xp.exp(-_ODDS_UNIT * value)),
            "offsets": lambda value: untuned["offsets"] + value * self.free["offsets"],
            "slopes": lambda value: untuned["slopes"] + value * self.free["slopes"] * _SLOPE_UNITS[None, :],
            "spans": lambda value: untuned["spans"] * xp.exp(0.5 * value),
        }
        tuned = {name: to_units[name](parameters[name]) for name in to_units if name in parameters}
        return self.plain.held_values | tuned


def adaptive_for(plain: Exclusion, survey: Survey, *, crowding: bool, evenly: bool, draws: int) -> Adaptive:
    mix, held = survey.mix, plain.held_values
    offsets, slopes = sized_loads(None if "p0" in held else mix)
    core = max(min(plain.radii[-1], _REACH_IN_MARKS * plain.length), 2 * held.get("mark_mean", 0))
    reach = reach_within(survey, core + 4 * held.get("mark_scale", 0) + 5 / held.get("decay", math.inf))
    spans = np.minimum(np.array([1.6, 2.8]) * plain.length, 0.8 * reach)
    usual = np.log1p(survey.neighbours_within(spans) * (1 if mix is None else mix.share @ mix.rows.size))
    tiers = () if mix is None else mix.tier_names
    marks = Fixed() if held.get("mark_scale") == 0 else plain.marks
    untuned = AdaptiveGEC(
        0.0, 0.0, reach, 0.0, math.inf, marks, offsets, slopes, spans, usual, survey.range, tiers, evenly
    )
    adapted = np.array(["mark_mean" not in held, "mark_scale" not in held, True, "p0" not in held], float)
    features = np.array([False, False, *[crowding] * (len(FEATURES) - 2)], float)
    if mix is not None:  # A range or a size that is the same throughout each tier is covered by the tier's offset.
        features[:2] = [len({*zip(mix.rows.tier, values, strict=True)}) > mix.tiers for values in mix.rows[2:]]
    bounds: Bounds = {
        "mark_mean": (0, reach / (2 * _MARK_UNIT * plain.length)),
        "mark_scale": (FLOOR, 1),
        "decay": (FLOOR, 1),
        "p0": (-_LARGEST_ODDS, _LARGEST_ODDS),
        **dict.fromkeys(("offsets", "slopes", "spans"), (-_LARGEST_CHANGE, _LARGEST_CHANGE)),
    }
    return Adaptive(
        arrays=tunable_arrays(untuned, tuple(bounds)),
        bounds=bounds,
        temperature=untuned.start_temperature(survey),
        draws=draws,
        held=plain.held,
        plain=plain,
        untuned=untuned,
        free={"offsets": np.tile(adapted, (max(1, len(tiers)), 1)), "slopes": np.outer(adapted, features)},
    )
