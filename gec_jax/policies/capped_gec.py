"""GEC's one exchange of weights, followed by a hard cap."""

from typing import Any, ClassVar, Self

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
from gec_jax.policies.base import Policy, with_fields
from gec_jax.policies.choice import fill_caches
from gec_jax.policies.even_draws import prime_above
from gec_jax.policies.marginals import best_marginals
from gec_jax.policies.revisions import REVISION_UNITS, cubics_at, revise, usual_revisions
from gec_jax.policies.soft_choice import soft_highest
from gec_jax.settings.base import Values

# Nodes share users up to twice the range apart, but hardly any beyond this.
_REACH_IN_RANGES = 1.6
_STEEPNESS = 0.3
# Beyond this many neighbours, more add cost and little else.
_MOST_NEIGHBOURS = 256
# Items rarer than this share of the most popular all count as that rare.
_RAREST = 1e-18
_ADJUSTMENT_UNITS = {"bias": 0.05, "prior": 1.0, "keenness": 0.02, "offset": 3.0}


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
