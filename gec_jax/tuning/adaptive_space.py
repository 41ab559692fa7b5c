"""The parameters of GEC that follows the node."""

import dataclasses
import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray
from scipy import special

from gec_jax.model.demand.columns import density
from gec_jax.model.marks.fixed import Fixed
from gec_jax.model.network import Network, Survey
from gec_jax.policies.adaptive import FEATURES, AdaptiveGEC, Laws, sized_loads, survival, weight_levels
from gec_jax.policies.capped_gec import reach_within
from gec_jax.policies.independent import kind_marginals
from gec_jax.policies.retention import Kernel
from gec_jax.settings.base import Values
from gec_jax.tuning.exclusion_space import MOST_STRETCH, ExclusionSpace
from gec_jax.tuning.space import Point, Space

# Draws of each class for the spread of cache size, one for each point of a quadrature over a node's own weight.
DRAWS = 4

_REACH_IN_MARKS = 5
# At heat 1: in typical marks, and in log-odds of a candidacy or of winning a conflict.
_TEMPERATURE, _BLUR = 0.12, 0.5
# Each class's own parameters have the noisiest gradients, so they move slowest.
_MARK_UNIT, _ODDS_UNIT, _SLOPE_UNITS = 0.4, 2.0, np.array([0.5, 0.5, 0.5, 0.5, 0.2, 0.2, 0.2])
# The share of independent conflicts' variance that a lattice of weights leaves, as measured.
_EVEN_LUCK = 0.3
_FLOOR, _NEAR_FLOOR, _SUREST = 1e-3, {"mark_scale": 0.05, "decay": 0.01}, 8.0


class AdaptiveSpace(Space):
    """`plain` gives the units and what is held. `untuned` holds what no point changes, and the first spans.

    `free` marks the entries of the offsets and slopes that are tuned.
    """

    plain: ExclusionSpace
    untuned: AdaptiveGEC
    free: dict[str, NDArray]

    def stored(self, point: Point, key: PRNGKeyArray, network: Network, heat: Array) -> Array:
        fields = self._fields(point, jnp)
        for name in AdaptiveGEC.item_parameters:
            if jnp.shape(fields[name])[-1:] > (1,):
                fields[name] = jnp.repeat(fields[name], self.draws, axis=-1)
        popularity, sizes = (jnp.repeat(v, self.draws) / self.draws for v in (network.popularity, self.classes.copies))
        policy = dataclasses.replace(self.untuned, evenly=False, **fields)
        return policy.smoothed(key, network._replace(popularity=popularity, sizes=sizes), heat * policy.reach / 36)

    def moments(self, point: Point, key: PRNGKeyArray, network: Network, heat: Array) -> tuple[Array, Array]:
        """Expectations over weights and candidacies, which have none of a draw's noise."""
        policy, network, laws = self._drawn_laws(point, network)
        level, weight = (jnp.asarray(values, float) for values in weight_levels(self.draws))
        levels = jnp.tile(level, len(self.classes.copies))[None, :]
        survives = survival(network, laws, policy._marks(key, laws), levels, self._kernel(policy, heat))
        survives, p0 = survives.reshape(len(survives), -1, self.draws), laws.p0[:, :: self.draws]
        kept = p0 * (mean := jnp.sum(survives * weight[None, None, :], axis=2))
        if not policy.evenly:
            return kept, kept * (1 - kept)
        # The number of candidates is fixed, which leaves some of the luck of their conflicts.
        return kept, _EVEN_LUCK * kept * (1 - mean)

    def starts(self, survey: Survey, budget: float) -> list[Point]:
        """Mild exclusion among a few more candidates than independent placement stores, and then that placement."""
        marginals, worth = kind_marginals(survey, budget), density(survey.popularity, survey.sizes)
        by_tier = marginals[None, :] if survey.mix is None else survey.mix.mean_by_tier(marginals)
        stored = by_tier.max(axis=0) > 0
        next_best = 0.02 * np.minimum(1, worth / max(worth[stored].min(initial=1), 1e-300)) ** 4
        share, floor = np.stack(list(map(self.classes.mean, by_tier))), self.classes.mean(next_best)[None, :]
        strength = self.plain.first_share
        radius = np.minimum(self.plain.radius_keeping(np.maximum(share, 1e-9)), self.plain.radii[-1] * 0.6)
        mark = (0.2 + 0.8 * strength) * radius / 2
        kept = np.interp(2 * mark, self.plain.radii, self.plain.kept)
        p0 = np.clip(share / kept, floor, 0.98)
        return [self._start(mark, p0, 0.15, 0.06, 1 - strength), self._start(0 * mark, share, 0, 0, 0)]

    def clip(self, point: Point) -> Point:
        longest = np.asarray(self.untuned.reach) / (2 * _MARK_UNIT * self.plain.length)
        box = {"mark_mean": (0, longest), "p0": (-_SUREST, _SUREST), "mark_scale": (_FLOOR, 1), "decay": (_FLOOR, 1)}
        return {name: np.clip(value, *box.get(name, (-4, 4))) for name, value in point.items()}

    def reach(self, survey: Survey, point: Point, heat: float) -> float:
        return self.untuned.neighbourhood(survey).reach

    def policy(self, point: Point, stretch: float = 1.0) -> AdaptiveGEC:
        """The exact policy for every column. Its caches grow with `stretch`, which calibration turns."""
        fields = {name: np.asarray(value, float) for name, value in self._fields(point, np).items()}
        for name in set(point) & set(_NEAR_FLOOR):
            fields[name] = np.where(point[name] < _NEAR_FLOOR[name], np.inf if name == "decay" else 0, fields[name])
        filling = max(0.0, (stretch - 1.5) / (MOST_STRETCH - 1.5))
        # Where few candidates are left out, only shorter marks store more.
        shrinking = (1 - filling) * stretch ** (0.5 - self.plain.first_share if "p0" in point else -0.5)
        if "mark_mean" in point:
            fields["mark_mean"] = fields["mark_mean"] * shrinking
        if "decay" in point and filling:
            fields["decay"] = fields["decay"] / (1 - filling) if filling < 1 else np.asarray(np.inf)
        if "p0" in point:
            fields["p0"] = fields["p0"] + filling**2 * (1 - fields["p0"])
            fields["offsets"][:, 3] += math.log(stretch) + 8 * filling**2
        for name in AdaptiveGEC.item_parameters:
            fields[name] = np.stack(list(map(self.classes.for_items, np.atleast_2d(fields[name]))))
        marks = self.plain.marks if fields["mark_scale"].any() else Fixed()
        return dataclasses.replace(self.untuned, marks=marks, **fields)  # type: ignore[arg-type]

    def _start(self, mark: NDArray, p0: NDArray, spread: float, softness: float, levelling: float) -> Point:
        """With `levelling`, a crowded node takes more candidates, since it loses more of them."""
        slopes, shared = np.zeros(self.free["slopes"].shape), self.plain.shared
        slopes[3, FEATURES.index("near")] = levelling * self.free["slopes"][3, FEATURES.index("near")]
        amount = self.classes.copies[None, :] * p0 + 1e-300
        mark = np.average(mark, 1, amount, keepdims=True) if "mark_mean" in shared else mark
        p0 = amount.sum(axis=1, keepdims=True) / self.classes.copies.sum() if "p0" in shared else p0
        point = {
            "mark_mean": mark / (_MARK_UNIT * self.plain.length),
            "mark_scale": np.full((len(mark), 1), spread),
            "decay": np.asarray(softness),
            "p0": special.logit(np.clip(p0, 0, 1)) / _ODDS_UNIT,
            "offsets": np.zeros(self.free["offsets"].shape),
            "slopes": slopes,
            "spans": np.zeros(2),
        }
        return self.clip({name: value for name, value in point.items() if name not in self.plain.held})

    def _fields(self, point: Point, xp: ModuleType) -> Values:
        """`xp` is NumPy on the host and `jax.numpy` under `jit`."""
        length, untuned = self.plain.length, vars(self.untuned)
        to_units = {
            "mark_mean": lambda value: value * _MARK_UNIT * length,
            "mark_scale": lambda value: value * value * length,
            "decay": lambda value: 1 / (value * length),
            "p0": lambda value: 1 / (1 + xp.exp(-_ODDS_UNIT * value)),
            "offsets": lambda value: untuned["offsets"] + value * self.free["offsets"],
            "slopes": lambda value: untuned["slopes"] + value * self.free["slopes"] * _SLOPE_UNITS[None, :],
            "spans": lambda value: untuned["spans"] * xp.exp(0.5 * value),
        }
        return self.plain.held | {name: to_units[name](value) for name, value in point.items()}

    def _drawn_laws(self, point: Point, network: Network) -> tuple[AdaptiveGEC, Network, Laws]:
        policy = dataclasses.replace(self.untuned, **self._fields(point, jnp))
        network = policy._seen(network._replace(sizes=jnp.asarray(self.classes.copies)))
        mean, scale, rate, p0 = policy._laws(network)
        mean, scale, p0 = jax.tree.map(lambda values: jnp.repeat(values, self.draws, axis=1), (mean, scale, p0))
        return policy, network, Laws(mean, scale, rate, p0)

    def _kernel(self, policy: AdaptiveGEC, heat: Array) -> Kernel:
        return Kernel.of(policy.decay, heat * _TEMPERATURE * self.plain.length)


def adaptive_space(plain: ExclusionSpace, survey: Survey, *, crowding: bool, evenly: bool, draws: int) -> AdaptiveSpace:
    mix, held = survey.mix, plain.held
    offsets, slopes = sized_loads(None if "p0" in held else mix)
    tails = 4 * held.get("mark_scale", 0) + 5 / held.get("decay", math.inf)
    reach = reach_within(
        survey, max(min(plain.radii[-1], _REACH_IN_MARKS * plain.length), 2 * held.get("mark_mean", 0)) + tails
    )
    spans = np.minimum(np.array([1.6, 2.8]) * plain.length, 0.8 * reach)
    usual = np.log1p(survey.neighbours_within(spans) * (1 if mix is None else mix.share @ mix.rows.size))
    tiers, marks = () if mix is None else mix.tier_names, Fixed() if held.get("mark_scale") == 0 else plain.marks
    untuned = AdaptiveGEC(0.0, 0.0, reach, 0.0, 0.0, marks, offsets, slopes, spans, usual, survey.range, tiers, evenly)
    adapted = np.array([name not in held for name in ("mark_mean", "mark_scale", "", "p0")], float)
    features = np.array([False, False, *[crowding] * (len(FEATURES) - 2)], float)
    if mix is not None:  # What is the same throughout each tier is the business of its offset.
        features[:2] = [len({*zip(mix.rows.tier, values, strict=True)}) > mix.tiers for values in mix.rows[2:]]
    free = {"offsets": np.tile(adapted, (max(1, len(tiers)), 1)), "slopes": np.outer(adapted, features)}
    return AdaptiveSpace(plain.classes, plain, untuned, free, draws=draws)
