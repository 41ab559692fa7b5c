"""Capped GEC: each node fills its cache by scores from its neighbours' random weights."""

import itertools
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from scipy import special

from gec_jax.core.gec import per_item
from gec_jax.core.gradients import at_temperature_0, varying
from gec_jax.core.network import Network
from gec_jax.core.sums import sum_over_links
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Option, Policy, StepUnit, best_marginals, with_fields
from gec_jax.policies.choice import cut_off, fill_caches, soft_highest

# Nodes share users up to twice the range apart, but hardly any beyond this.
_REACH_IN_RANGES = 1.6
# Beyond this many neighbours, more add cost and little else.
_MOST_NEIGHBOURS = 256
# The untuned bias is this times the logarithm of an item's popularity, relative to the first but at least `_RAREST`.
_STEEPNESS, _RAREST = 0.3, 1e-18
# Margins are sent as arcsinh(margin / this), so that a few very sure nodes do not drown the others.
_MARGIN_UNIT = 0.1
# Each part of a row of `revisions`: its value in earlier exchanges and in the last, and a typical change by tuning.
# The values were fitted in the default scenario and rounded. experiments/fit_revisions.py fits them again.
REVISIONS = {
    "overlap": ((2.4, 0.73, 0.25, 0.05), (2.3, 0.95, 0.41, 0.1), (0.2, 0.1, 0.05, 0.02)),
    "their_margin": ((2.4, 2.1, 2.9, 5.0), (4.7, 5.2, 5.1, 6.1), (1.0, 1.0, 1.0, 1.0)),
    "my_margin": ((2.0, 1.3, 0.4, 0.2), (4.1, 5.1, 5.3, 4.1), (1.0, 1.0, 1.0, 1.0)),
    "offset": ((-1.2, -3.1, -2.5, 0.4), (-1.3, -1.1, -0.2, -0.3), (1.0, 1.0, 1.0, 1.0)),
    "their_weight": ((-0.15, -0.1, 0.15, 0.6), (-0.1, -0.45, -0.3, 0.25), (0.3, 0.3, 0.3, 0.3)),
    "my_weight": ((-0.2, -0.75, -0.8, -0.1), (-0.4, -0.3, -0.25, 0.05), (0.3, 0.3, 0.3, 0.3)),
    "bias_factor": ((2.9,), (2.7,), (0.5,)),
    "margin_factor": ((0.024,), (0.025,), (0.02,)),
}
_EARLIER_REVISION, _LAST_REVISION, _REVISION_UNITS = np.hstack(list(REVISIONS.values()))
_CUBICS = ("overlap", "theirs", "mine", "offset")


class CappedGEC(Policy):
    """Each node sends its neighbours one random weight z for each item, and stores its `capacity` best by

        bias_i + keenness · z_xi − Σ_y overlap(t) · σ(theirs(t) · z_yi − mine(t) · z_xi + offset(t) + prior_i)

    over the nodes y within `reach` km, where t = distance / `reach`. The logistic function σ is the node's guess
    that y stores the item, and the score is about the logarithm of what its own copy would add. Each function
    of t is a cubic, given by its four Bernstein coefficients. `bias` and `prior` are one value or one for each item.

    Each row of `revisions` is one more exchange, with six more cubics and two factors. A node sends the margin m by
    which each score made or missed its cut, and scores again by

        bias_factor · bias_i + margin_factor · m_xi − Σ_y overlap(t) · σ(odds)
        odds = their_margin(t) · m_yi − my_margin(t) · m_xi + offset(t) + their_weight(t) · z_yi − my_weight(t) · z_xi
    """

    capacity: ArrayLike
    reach: ArrayLike
    bias: ArrayLike
    prior: ArrayLike = 0.0
    keenness: ArrayLike = 0.0
    overlap: ArrayLike | tuple[float, ...] = (1.0, 0.2, 0.04, 0.01)
    theirs: ArrayLike | tuple[float, ...] = (10.0, 5.0, 3.0, 1.5)
    mine: ArrayLike | tuple[float, ...] = (10.0, 5.5, 1.5, 0.4)
    offset: ArrayLike | tuple[float, ...] = (-1.0, 0.3, 0.3, -1.5)
    revisions: ArrayLike | None = eqx.field(default=None, kw_only=True)

    capped: ClassVar[bool] = True
    coordination: ClassVar[str] = "one exchange"
    takes_bundles: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("bias", "prior")
    fixed_parameters: ClassVar[tuple[str, ...]] = ("reach",)

    def scores(self, key: PRNGKeyArray, network: Network) -> Float[Array, "nodes items"]:
        """Differentiable in every parameter but `capacity` and `reach`."""
        network, reach = network.require_reach(self.reach), jnp.asarray(self.reach, float)
        bias, prior = (per_item(values, network.shape[1])[None, :] for values in (self.bias, self.prior))
        uniform = even_uniforms(key, *network.shape)
        weights = jnp.log(uniform / (1 - uniform))
        cubics = [jnp.asarray(getattr(self, name), float) for name in _CUBICS]
        rivalry = sum_over_links(_rivalry, network.neighbours, weights, weights, (reach, cubics, prior))
        scores = bias + self.keenness * weights - rivalry

        def revise(scores: Array, row: Array) -> tuple[Array, None]:
            margins = jnp.arcsinh(_margins(scores, network.slots(self.capacity), network.sizes) / _MARGIN_UNIT)
            sent, cubics, (bias_factor, margin_factor) = (margins, weights), row[:-2].reshape(-1, 4), row[-2:]
            rivalry = sum_over_links(_revised_rivalry, network.neighbours, sent, sent, (reach, cubics))
            return bias_factor * bias + margin_factor * margins - rivalry, None

        if self.revisions is None:
            return scores
        return lax.scan(revise, varying(scores), jnp.asarray(self.revisions, float))[0]

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        return fill_caches(network, self.scores(key, network), self.capacity)

    def smoothed(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> Float[Array, "nodes items"]:
        """A soft choice of the best items, with the `temperature` in units of score.

        Above temperature 0, a node's expected cache size is `capacity` × its size, unrounded, so that `capacity` has
        a gradient.
        """
        scores, is_soft = self.scores(key, network), jnp.asarray(temperature) > 0
        capacity = jnp.asarray(self.capacity, float) * (1 if network.traits is None else network.traits.size)
        stored = lax.cond(
            is_soft,
            lambda: soft_highest(scores, capacity, jnp.where(is_soft, temperature, 1), network.sizes),
            lambda: varying(fill_caches(network, lax.stop_gradient(scores), self.capacity).astype(scores.dtype)),
        )
        return at_temperature_0(stored, (scores, capacity), temperature)

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        return Neighbourhood(np.asarray(self.reach, float).item())

    @classmethod
    def from_budget(
        cls, survey: Survey, budget: float, *, horizon: float | None = None, exchanges: int = 1, **options: Option
    ) -> "CappedGEC":
        """Round values near those that tuning finds. `horizon` (km) stands in for the range, if given."""
        reach = reach_within(survey, _REACH_IN_RANGES * (horizon or survey.range))
        sizes, marginals = survey.item_sizes, best_marginals(survey, budget)
        density = np.where(sizes > 0, survey.popularity, 0) / np.where(sizes > 0, sizes, 1)
        log_popularity = np.log(np.maximum(density / (density.max() or 1), _RAREST))
        typical_share, typical_log = np.average([marginals, log_popularity], 1, sizes * marginals + 1e-300)
        prior = special.logit(np.clip(typical_share, 1e-4, 0.5)) + np.clip(log_popularity - typical_log, -4, 1.5)
        if exchanges > 1:
            options.setdefault("revisions", [*[_EARLIER_REVISION] * (exchanges - 2), _LAST_REVISION])
        return cls(budget, reach, _STEEPNESS * log_popularity, prior, **options).for_scenario(survey)

    def for_scenario(self, survey: Survey) -> Self:
        """The same policy with arrays in place of numbers and tuples, so that all are tuned."""
        given = {name: value for name, value in vars(self).items() if value is not None and name != "capacity"}
        return with_fields(self, **{name: np.asarray(value, float) for name, value in given.items()})

    def step_units(self, survey: Survey) -> dict[str, StepUnit]:
        """An item's own values have the noisiest gradients, so they move slowest."""
        sizes = {name: np.abs(getattr(self, name)) + 1e-3 for name in ("overlap", "theirs", "mine")}
        sizes |= {"bias": 0.05, "prior": 1.0, "keenness": 0.02, "offset": 3.0, "revisions": _REVISION_UNITS[None, :]}
        return {name: StepUnit(size) for name, size in sizes.items()}

    def start_temperature(self, survey: Survey) -> float:
        return 0.05


def reach_within(survey: Survey, wanted: float) -> float:
    """That reach in km, or a shorter one where it would hold too many neighbours."""
    radii = wanted * 2 ** (-np.arange(24) / 4)
    return float(radii[survey.neighbours_within(radii) <= _MOST_NEIGHBOURS].max(initial=radii[-1]))


def even_uniforms(key: PRNGKeyArray, nodes: int, items: int) -> Float[Array, "nodes items"]:
    """frac(a + i · k / P) for item i, with P a prime above the number of items. Each node draws only a and k.

    A node's values are evenly spread, so it never wants too many items or too few. Those of two nodes for one item are
    independent, and over all items they form a lattice, so each node wins almost exactly its share of the conflicts.
    """
    candidates = itertools.count(max(items, 100) + 1)
    prime = next(number for number in candidates if all(number % each for each in range(2, math.isqrt(number) + 1)))
    start, choice = jax.random.bits(key, (nodes, 2), jnp.uint32).T
    stride = (1 + choice % (prime - 1)) * jnp.uint32(2**32 // prime)
    turn = start[:, None] + stride[:, None] * jnp.arange(items, dtype=jnp.uint32)[None, :]
    return ((turn >> 9).astype(float) + 0.5) * 2.0**-23


def _cubics_at(distance: Array, reach: Array, cubics: Array | list[Array]) -> list[Array]:
    """The first is the overlap, which is 0 beyond the reach."""
    t = distance / reach
    basis = ((1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3)
    overlap, *others = (sum((cubic[k] * basis[k] for k in range(1, 4)), cubic[0] * basis[0]) for cubic in cubics)
    return [jnp.where(t <= 1, overlap, 0), *others]


def _rivalry(own: Array, other: Array, shared: tuple, distance: Array) -> Array:
    reach, cubics, prior = shared
    overlap, theirs, mine, offset = _cubics_at(distance, reach, cubics)
    return overlap * jax.nn.sigmoid(theirs * other - mine * own + offset + prior)


def _revised_rivalry(own: tuple[Array, Array], other: tuple[Array, Array], shared: tuple, distance: Array) -> Array:
    (margin, weight), (other_margin, other_weight) = own, other
    overlap, their_margin, my_margin, offset, their_weight, my_weight = _cubics_at(distance, *shared)
    odds = their_margin * other_margin - my_margin * margin + offset + their_weight * other_weight - my_weight * weight
    return overlap * jax.nn.sigmoid(odds)


def _margins(scores: Array, slots: Array, sizes: Array | None) -> Float[Array, "nodes items"]:
    """How far each score lies above the threshold between the items that its node would store and the rest."""
    scores = scores - scores.min(axis=1, keepdims=True)
    level = cut_off(lax.stop_gradient(scores), slots, sizes)[:, None]
    below = jnp.max(jnp.where(scores > level, 0, scores), axis=1, keepdims=True)
    above = jnp.min(jnp.where(scores > level, scores, scores.max(axis=1, keepdims=True)), axis=1, keepdims=True)
    return scores - (below + above) / 2
