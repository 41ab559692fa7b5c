"""Capped GEC: each node fills its cache by scores from its neighbours' random weights."""

import itertools
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpy.typing import NDArray
from scipy import special

from gec_jax.core.gec import per_item
from gec_jax.core.gradients import at_temperature_0, varying
from gec_jax.core.network import Network
from gec_jax.core.sums import sum_over_links
from gec_jax.model.survey import Neighbourhood, Survey, room_of
from gec_jax.policies.base import Policy, best_marginals, with_fields
from gec_jax.policies.choice import cut_off, fill_caches, soft_highest
from gec_jax.settings.base import Values

# Nodes share users up to twice the range apart, but hardly any beyond this.
_REACH_IN_RANGES = 1.6
_STEEPNESS = 0.3
# Beyond this many neighbours, more add cost and little else.
_MOST_NEIGHBOURS = 256
# Items rarer than this share of the most popular all count as that rare.
_RAREST = 1e-18
_ADJUSTMENT_UNITS = {"bias": 0.05, "prior": 1.0, "keenness": 0.02, "offset": 3.0}
# Margins are sent as arcsinh(margin / this), so that a few very sure nodes do not drown the others.
_MARGIN_UNIT = 0.1
Cubic = tuple[float, float, float, float]


class CappedGEC(Policy):
    """Each node sends its neighbours one random weight z for each item, and stores its `capacity` best by

        bias_i + keenness · z_xi − Σ_y overlap(t) · σ(theirs(t) · z_yi − mine(t) · z_xi + offset(t) + prior_i)

    over the nodes y within `reach` km, where t = distance / `reach`. The logistic function σ is the node's guess
    that y stores the item, and the score is about the logarithm of what its own copy would add. Each function
    of t is a cubic, given by its four Bernstein coefficients. `bias` and `prior` are one value or one for each item.

    Each row of `revisions` is one more exchange. A node sends the margin m by which each score made or missed its
    cut, and scores again by a · bias_i + b · m_xi − Σ_y overlap(t) · σ(a sum of the two nodes' m and z).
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
    tune_before_sizing: ClassVar[bool] = True

    def scores(self, key: PRNGKeyArray, network: Network) -> Float[Array, "nodes items"]:
        """Differentiable in every parameter but `capacity` and `reach`."""
        nodes, items = network.shape
        network = network.require_reach(self.reach)
        weights = _spread_weights(key, nodes, items)
        cubics = [jnp.asarray(cubic, float) for cubic in (self.overlap, self.theirs, self.mine, self.offset)]
        shared = (jnp.asarray(self.reach, float), per_item(self.prior, items), cubics)
        rivalry = sum_over_links(_rivalry, network.neighbours, weights, weights, shared)
        bias = per_item(self.bias, items)
        scores = bias[None, :] + self.keenness * weights - rivalry
        if self.revisions is None:
            return scores
        slots, revisions = network.slots(self.capacity), jnp.asarray(self.revisions, float)
        return revise(network, slots, shared[0], bias, weights, scores, revisions)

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

    def start_temperature(self, survey: Survey) -> float:
        return 0.05

    def initial_adjustments(self) -> dict[str, NDArray[np.float64]]:
        names = ["bias", "prior", "keenness", "overlap", "theirs", "mine", "offset"]
        names += [] if self.revisions is None else ["revisions"]
        return {"steepness": np.zeros(())} | {name: np.zeros(np.shape(getattr(self, name))) for name in names}

    def adjusted(self, adjustments: dict[str, Array]) -> Self:
        """An item's own values have the noisiest gradients, so they move slowest."""
        xp = adjustments["bias"].__array_namespace__()
        old = {name: xp.asarray(getattr(self, name), float) for name in adjustments if name != "steepness"}
        new = {name: old[name] * xp.exp(adjustments[name]) for name in ("overlap", "theirs", "mine")}
        new |= {name: old[name] + unit * adjustments[name] for name, unit in _ADJUSTMENT_UNITS.items()}
        new["bias"] = new["bias"] + old["bias"] * xp.expm1(adjustments["steepness"])
        # Scaling every score changes no choice, so the sum of the overlaps is held.
        new["overlap"] = new["overlap"] * (old["overlap"].sum() / new["overlap"].sum())
        if self.revisions is not None:
            new["revisions"] = old["revisions"] + REVISION_UNITS[None, :] * adjustments["revisions"]
        return with_fields(self, **new)

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        return Neighbourhood(np.asarray(self.reach, float).item())

    @classmethod
    def from_budget(
        cls, survey: Survey, budget: float, *, horizon: float | None = None, exchanges: int = 1, **options: Any
    ) -> "CappedGEC":
        """Round values near those that tuning finds. `horizon` (km) stands in for the range, if given."""
        reach = reach_within(survey, _REACH_IN_RANGES * (horizon or survey.range))
        room, marginals = room_of(survey), best_marginals(survey, budget)
        density = np.where(room > 0, survey.popularity, 0) / np.where(room > 0, room, 1)
        log_popularity = np.log(np.maximum(density / (density.max() or 1), _RAREST))
        amount = room * marginals + 1e-300
        typical_share, typical_log = (np.average(values, weights=amount) for values in (marginals, log_popularity))
        prior = special.logit(np.clip(typical_share, 1e-4, 0.5)) + np.clip(log_popularity - typical_log, -4, 1.5)
        untuned = cls(budget, float(reach), _STEEPNESS * log_popularity, prior, **options)
        fields: Values = {name: np.asarray(value, float) for name, value in vars(untuned).items() if value is not None}
        fields.setdefault("revisions", usual_revisions(exchanges))
        return cls(**fields)


def reach_within(survey: Survey, wanted: float) -> float:
    """That reach in km, or a shorter one where it would hold too many neighbours."""
    radii = wanted * 2 ** (-np.arange(24) / 4)
    return float(radii[survey.neighbours_within(radii) <= _MOST_NEIGHBOURS].max(initial=radii[-1]))


def _rivalry(own: Array, other: Array, shared: tuple, distance: Array) -> Array:
    reach, prior, cubics = shared
    t = distance / reach
    overlap, theirs, mine, offset = cubics_at(t, cubics)
    return jnp.where(t <= 1, overlap, 0) * jax.nn.sigmoid(theirs * other - mine * own + offset + prior[None, :])


def _spread_weights(key: PRNGKeyArray, nodes: int, items: int) -> Float[Array, "nodes items"]:
    """Logistic weights logit(frac(a + i · k / P)), with P a prime above the number of items.

    Each node draws only a and k. Its weights are then evenly spread, so that it never wants too many items or
    too few, and those of two nodes for one item are independent.
    """
    prime = prime_above(max(items, 100))
    start, choice = jax.random.bits(key, (nodes, 2), jnp.uint32).T
    stride = (1 + choice % (prime - 1)) * jnp.uint32(2**32 // prime)
    turn = start[:, None] + stride[:, None] * jnp.arange(items, dtype=jnp.uint32)[None, :]
    uniform = ((turn >> 9).astype(float) + 0.5) * 2.0**-23
    return jnp.log(uniform / (1 - uniform))


class Revision(NamedTuple):
    """The weights of one further exchange. A node that has margin m and weight z for an item scores it again by

        bias_factor · bias + margin_factor · m − Σ_y overlap · σ(odds that neighbour y stores it)

    with odds = their_margin · m_y − my_margin · m + offset + their_weight · z_y − my_weight · z. The first six are
    cubics in the distance to y as a share of the reach, each given by its four Bernstein coefficients.
    """

    overlap: Cubic
    their_margin: Cubic
    my_margin: Cubic
    offset: Cubic
    their_weight: Cubic
    my_weight: Cubic
    bias_factor: float
    margin_factor: float

    @classmethod
    def from_row(cls, row: Any) -> "Revision":
        """From a row of `CappedGEC.revisions`."""
        return cls._make([*row[:-2].reshape(-1, 4), *row[-2:]])

    def as_row(self) -> NDArray[np.float64]:
        return np.hstack(self, dtype=float)


# These were fitted in the default scenario and rounded. experiments/fit_revisions.py fits them again.
EARLIER_REVISION = Revision(
    overlap=(2.4, 0.73, 0.25, 0.05),
    their_margin=(2.4, 2.1, 2.9, 5.0),
    my_margin=(2.0, 1.3, 0.4, 0.2),
    offset=(-1.2, -3.1, -2.5, 0.4),
    their_weight=(-0.15, -0.1, 0.15, 0.6),
    my_weight=(-0.2, -0.75, -0.8, -0.1),
    bias_factor=2.9,
    margin_factor=0.024,
)
LAST_REVISION = Revision(
    overlap=(2.3, 0.95, 0.41, 0.1),
    their_margin=(4.7, 5.2, 5.1, 6.1),
    my_margin=(4.1, 5.1, 5.3, 4.1),
    offset=(-1.3, -1.1, -0.2, -0.3),
    their_weight=(-0.1, -0.45, -0.3, 0.25),
    my_weight=(-0.4, -0.3, -0.25, 0.05),
    bias_factor=2.7,
    margin_factor=0.025,
)
# A typical change of each weight, by which tuning scales its steps.
REVISION_UNITS = Revision(
    overlap=(0.2, 0.1, 0.05, 0.02),
    their_margin=(1.0, 1.0, 1.0, 1.0),
    my_margin=(1.0, 1.0, 1.0, 1.0),
    offset=(1.0, 1.0, 1.0, 1.0),
    their_weight=(0.3, 0.3, 0.3, 0.3),
    my_weight=(0.3, 0.3, 0.3, 0.3),
    bias_factor=0.5,
    margin_factor=0.02,
).as_row()


def usual_revisions(exchanges: int) -> NDArray[np.float64] | None:
    """A row for each exchange after the first."""
    if exchanges == 1:
        return None
    return np.array([revision.as_row() for revision in [*[EARLIER_REVISION] * (exchanges - 2), LAST_REVISION]])


def revise(
    network: Network, slots: Array, reach: Array, bias: Array, weights: Array, scores: Array, revisions: Array
) -> Float[Array, "nodes items"]:
    """The scores after each row of `revisions` in turn."""

    def once(scores: Array, row: Array) -> tuple[Array, None]:
        revision = Revision.from_row(row)
        margins = jnp.arcsinh(_margins(scores, slots, network.sizes) / _MARGIN_UNIT)
        sent, cubics = (margins, weights), row[:-2].reshape(-1, 4)
        overlap = sum_over_links(_expected_overlap, network.neighbours, sent, sent, (reach, cubics))
        return revision.bias_factor * bias[None, :] + revision.margin_factor * margins - overlap, None

    return lax.scan(once, varying(scores), revisions)[0]


def cubics_at(t: Array, cubics: Array | list[Array]) -> list[Array]:
    """Each cubic is given by its four Bernstein coefficients."""
    basis = ((1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3)
    return [sum((cubic[k] * basis[k] for k in range(1, 4)), cubic[0] * basis[0]) for cubic in cubics]


def _margins(scores: Array, slots: Array, sizes: Array | None) -> Float[Array, "nodes items"]:
    """How far each score lies above the threshold between the items that its node would store and the rest."""
    scores = scores - scores.min(axis=1, keepdims=True)
    level = cut_off(lax.stop_gradient(scores), slots, sizes)[:, None]
    below = jnp.max(jnp.where(scores > level, 0, scores), axis=1, keepdims=True)
    above = jnp.min(jnp.where(scores > level, scores, scores.max(axis=1, keepdims=True)), axis=1, keepdims=True)
    return scores - (below + above) / 2


def _expected_overlap(own: tuple[Array, Array], other: tuple[Array, Array], shared: tuple, distance: Array) -> Array:
    (margin, weight), (other_margin, other_weight), (reach, cubics) = own, other, shared
    t = distance / reach
    overlap, their_margin, my_margin, offset, their_weight, my_weight = cubics_at(t, cubics)
    odds = their_margin * other_margin - my_margin * margin + offset + their_weight * other_weight - my_weight * weight
    return jnp.where(t <= 1, overlap, 0) * jax.nn.sigmoid(odds)


def prime_above(number: int) -> int:
    return next(n for n in itertools.count(number + 1) if all(n % divisor for divisor in range(2, math.isqrt(n) + 1)))
