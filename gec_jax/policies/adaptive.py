"""GEC whose marks, weights and p0 follow each node's tier, range, size and local density of nodes."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.gec import Kernel, per_item, retention_probability, unless_hard
from gec_jax.core.gradients import at_temperature_0, varying, without_gradient
from gec_jax.core.marks import MarkFamily, uniform, uniform_pair
from gec_jax.core.network import Network
from gec_jax.core.sums import sum_over_links
from gec_jax.core.xla import rows_at
from gec_jax.model.marks import Fixed, mark_family
from gec_jax.model.places import Mix
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Policy, filled_share, kind_marginals, with_fields
from gec_jax.policies.capped_gec import prime_above
from gec_jax.policies.choice import cut_off, highest
from gec_jax.policies.thinning import GEC

# The rows of `slopes` and the columns of `offsets`, and the columns of `slopes`.
ADAPTED = ("mark mean", "mark scale", "weight rate", "load")
FEATURES = ("range", "size", "near", "far", "near²", "far²", "near × far")
# Arrays of (nodes, items) are held whole, so their size is limited.
_MAX_PAIRS = 200_000_000
# A node's adjustments are clipped to this size in the logarithm, so that extreme features cannot overflow them.
_MAX_LOG_FACTOR = 4.0
# Log-odds are clipped, since a probability of 0 or 1 would make them infinite.
_MAX_LOGIT = 16.0
# The margin of an item with p0 = 0, which is never a candidate.
_EXCLUDED_MARGIN = -100.0
# The shifts of log-odds at which the expected load is tabulated. They are densest near 0.
_SHIFTS = np.sinh(np.linspace(-4, 4, 81))
# Quadrature points over a node's own weight: many for exact probabilities, and few for each step of tuning.
_EXACT_POINTS = 24
_SMOOTHED_POINTS = 4
# The first temperature as a share of the reach, and the blur in log-odds that goes with it.
_START_TEMPERATURE = 1 / 36
_START_BLUR = 0.5
# Weights on a lattice leave this share of the variance that independent conflicts would have, as measured.
_EVEN_VARIANCE = 0.3
_NO_EVEN_GRADIENT = (
    "With even draws a node's number of candidates moves in steps, so AdaptiveGEC has no gradient in p0 or in what "
    "adapts it. Give evenly=False."
)
# The shuffle multiplies two numbers up to about the number of items, and the product must fit 32 bits.
MOST_EVEN_ITEMS = 60_000
# A margin that keeps rounding errors from changing the number of candidates.
_ROUNDING = 1e-3


class NodeParameters(NamedTuple):
    """The parameters of each node's distributions. `rate` is (nodes, 1), and the others are (nodes, items)."""

    mark_mean: Array
    mark_scale: Array
    rate: Array
    p0: Array


class Draws(NamedTuple):
    """Random draws, each (nodes, items). An item is a candidate where its `margin`, in log-odds, is above 0."""

    margin: Array
    marks: Array
    weights: Array
    uniforms: Array


class AdaptiveGEC(Policy):
    """Each node takes item i as a candidate with chance p0, and draws a mark and a weight for it, the latter
    uniform up to 1 / rate.

    Candidates within `reach` km then thin each other by GEC's rule. If `evenly`, a node spreads its draws
    evenly over the items and takes its expected number of candidates, so that its cache size varies little.

    `mark_mean`, `mark_scale` and `p0` are one value, one for each item, or a row of those for each of the named
    `tiers`. A node multiplies its mean mark, its marks' scale, its weights' rate and its expected load of candidates
    by exp(`offsets`[tier] + `slopes` · φ), where φ = (ln(range / `range`), ln size, a, b, a², b², ab). Here a and b are
    its local density, ln(1 + Σ size · exp(−(distance / span)⁴)) over its neighbours, at the two `spans`,
    less the `usual` values.
    """

    mark_mean: ArrayLike
    p0: ArrayLike
    reach: ArrayLike
    mark_scale: ArrayLike = 0.0
    decay: ArrayLike = math.inf
    marks: MarkFamily = eqx.field(default=Fixed(), converter=mark_family)
    offsets: ArrayLike = 0.0
    slopes: ArrayLike = 0.0
    spans: ArrayLike | tuple[float, float] = (1.0, 2.0)
    usual: ArrayLike | tuple[float, float] = (0.0, 0.0)
    range: ArrayLike = 1.0
    tiers: tuple[str, ...] = eqx.field(default=(), static=True, converter=tuple)
    evenly: bool = eqx.field(default=True, static=True)

    coordination: ClassVar[str] = "two exchanges"
    takes_bundles: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("mark_mean", "mark_scale", "p0")
    parameter_bounds: ClassVar[dict[str, tuple[float, float]]] = GEC.parameter_bounds | {"spans": (1e-6, math.inf)}
    fixed_parameters: ClassVar[tuple[str, ...]] = ("reach", "range", "usual")
    # A node fixes its number of candidates, and would count a whole bundle as one.
    averages_parameters: ClassVar[bool] = False

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        network = self._within_reach(network)
        parameters = self._node_parameters(network)
        margin, marks, weights, uniforms = self._draw(key, parameters)
        is_candidate = margin > 0
        weights = jnp.where(is_candidate, weights, jnp.inf)
        return is_candidate & (uniforms < retention_probability(network, marks, weights, self.decay))

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        return Neighbourhood(np.asarray(self.reach, float).item())

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> "AdaptiveGEC":
        """Return the untuned policy, which excludes nothing and so is independent placement."""
        marginals = kind_marginals(survey, budget, whole=True)
        mix = survey.mix
        by_tier = marginals if mix is None else mix.mean_by_tier(marginals)
        offsets, slopes = sized_loads(mix)
        options.setdefault("evenly", not survey.grouped)
        return cls(0.0, by_tier, 0.0, offsets=offsets, slopes=slopes, tiers=mix.tier_names if mix else (), **options)

    def smoothed(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> Float[Array, "nodes items"]:
        """The `temperature` is in km. Candidacies and comparisons of weights are blurred in proportion to it."""
        network = self._within_reach(network)
        kernel = Kernel.of(self.decay, temperature)
        parameters = self._node_parameters(network)
        margin, marks, weights, _ = self._draw(key, parameters)
        margin = without_gradient(margin, parameters.p0, _NO_EVEN_GRADIENT, self.evenly)
        blur = _START_BLUR * temperature / jnp.where(network.reach > 0, _START_TEMPERATURE * network.reach, 1)
        sharpness = 1 / jnp.maximum(blur, 1e-6)
        tiny = jnp.finfo(margin.dtype).epsneg
        candidate = jax.nn.sigmoid(sharpness * margin)
        own = marks, sharpness * jnp.log(jnp.maximum(weights, tiny * tiny))
        spared = jnp.exp(sum_over_links(_log_outweighed, network.neighbours, own, (*own, candidate), kernel))
        spared = unless_hard(spared, (marks, network.neighbours.distance), self.decay, temperature)
        return at_temperature_0(candidate * spared, (margin, weights), temperature)

    def start_temperature(self, survey: Survey) -> float:
        return _START_TEMPERATURE * np.asarray(self.reach, float).item() or 1.0

    def smoothed_moments(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> tuple[Array, Array]:
        """Expectations over the candidacies and, by quadrature, over the weights."""
        network = self._within_reach(network)
        kernel = Kernel.of(self.decay, temperature)
        mean, scale, rate, p0 = self._node_parameters(network)
        level, weight = (jnp.asarray(values, float) for values in weight_levels(_SMOOTHED_POINTS))
        repeated = [jnp.repeat(values, _SMOOTHED_POINTS, axis=1) for values in (mean, scale, p0)]
        parameters = NodeParameters(repeated[0], repeated[1], rate, repeated[2])
        survives = survival(
            network, parameters, self._marks(key, parameters), jnp.tile(level, p0.shape[1])[None, :], kernel
        )
        survives = jnp.sum(survives.reshape(*p0.shape, -1) * weight[None, None, :], axis=2)
        kept = p0 * survives
        # With even draws the number of candidates is fixed, and only their conflicts vary.
        return kept, _EVEN_VARIANCE * kept * (1 - survives) if self.evenly else kept * (1 - kept)

    def scaled(self, factor: float, held: Collection[str] = ()) -> "AdaptiveGEC":
        filling = filled_share(factor, 1.5)
        # Where few items are left out as candidates, only shorter marks store more.
        shrinking = (1 - filling) * factor ** (-0.5 if "p0" in held else -0.25)
        changed: dict[str, Any] = {"mark_mean": np.asarray(self.mark_mean, float) * shrinking}
        changed["decay"] = np.asarray(self.decay, float).item() / (1 - filling) if filling < 1 else math.inf
        if "p0" not in held:
            p0 = np.asarray(self.p0, float)
            more_load = math.log(factor) + 8 * filling**2
            changed["p0"] = p0 + filling**2 * (1 - p0)
            changed["offsets"] = np.atleast_2d(self.offsets) + more_load * (np.array(ADAPTED) == "load")
        return with_fields(self, **{name: value for name, value in changed.items() if name not in held})

    def for_scenario(self, survey: Survey) -> Self:
        """The same policy with its rows in the order of a scenario's tiers."""
        names = () if survey.mix is None else survey.mix.tier_names
        if not self.tiers or self.tiers == names:
            return self
        if not names or set(names) - set(self.tiers):
            raise InputError(
                f"These parameters are for the tiers {', '.join(self.tiers)}, but this network has "
                f"{', '.join(names) or 'none'}. Give the same names with --tier or --tier-column, or tune again."
            )
        rows = [self.tiers.index(name) for name in names]
        fields = (*self.item_parameters, "offsets")
        tables = {name: np.asarray(getattr(self, name)) for name in fields}
        moved = {name: table[rows] for name, table in tables.items() if table.ndim == 2 and len(table) > 1}
        return dataclasses.replace(self, tiers=names, **moved)  # type: ignore[arg-type]

    def has_independent_items(self) -> bool:
        return not self.evenly and (isinstance(self.marks, Fixed) or not np.any(self.mark_scale))

    def _within_reach(self, network: Network) -> Network:
        """Return the network with its neighbour lists cut to the policy's reach."""
        nodes, items = network.shape
        if nodes * items > _MAX_PAIRS or (self.evenly and items > MOST_EVEN_ITEMS):
            raise InputError(f"AdaptiveGEC cannot place {items:,} items one by one at {nodes:,} nodes. Lower --items.")
        reach = jnp.asarray(self.reach, float)
        return network._replace(neighbours=network.require_reach(reach).neighbours.within(reach), reach=reach)

    def _node_parameters(self, network: Network) -> NodeParameters:
        """Adjust the parameters of each node's tier by the node's own features."""
        nodes, items = network.shape
        traits = network.traits
        tiers = max(1, len(self.tiers))
        size = jnp.ones(nodes) if traits is None else traits.size

        def by_tier(values: ArrayLike, width: int) -> Array:
            return jnp.broadcast_to(jax.vmap(lambda row: per_item(row, width))(jnp.atleast_2d(values)), (tiers, width))

        def own(table: Array) -> Array:
            return table if tiers == 1 or traits is None else rows_at(table, traits.tier)

        # Each node's log factors, in the order of `ADAPTED`.
        slopes = jnp.broadcast_to(jnp.asarray(self.slopes, float), (len(ADAPTED), len(FEATURES)))
        logs = jnp.sum(self._features(network, size)[:, None, :] * slopes[None], axis=2)
        logs += own(by_tier(self.offsets, len(ADAPTED)))
        mean, scale, rate, _ = jnp.split(
            jnp.exp(jnp.clip(logs, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)), len(ADAPTED), axis=1
        )

        # The load is changed by shifting the log-odds of all items alike.
        p0 = by_tier(self.p0, items)
        odds = logit(jnp.clip(p0, jax.nn.sigmoid(-2 * _MAX_LOGIT), jax.nn.sigmoid(_MAX_LOGIT)))
        item_size = jnp.ones(items) if network.sizes is None else network.sizes
        shifts = jax.vmap(_shift_for, (0, None, None))(odds, item_size, logs[:, 3])
        shift = shifts[0] if tiers == 1 or traits is None else jnp.take_along_axis(shifts, traits.tier[None], 0)[0]
        p0 = jnp.where((own(p0) > 0) & (size > 0)[:, None], jax.nn.sigmoid(own(odds) + shift[:, None]), 0)
        return NodeParameters(
            own(by_tier(self.mark_mean, items)) * mean, own(by_tier(self.mark_scale, items)) * scale, rate, p0
        )

    def _features(self, network: Network, size: Array) -> Float[Array, "nodes features"]:
        spans, usual = (jnp.asarray(pair, float)[None, :] for pair in (self.spans, self.usual))
        near, far = (jnp.log1p(sum_over_links(_nearness, network.neighbours, (), size[:, None], spans)) - usual).T
        ratio = jnp.ones_like(size) if network.traits is None else network.traits.range / self.range
        logs = (jnp.log(jnp.maximum(values, 1e-6)) for values in (ratio, size))
        return jnp.stack([*logs, near, far, near * near, far * far, near * far], axis=1)

    def _draw(self, key: PRNGKeyArray, parameters: NodeParameters) -> Draws:
        mark_key, weight_key, other_key = jax.random.split(key, 3)
        p0 = lax.stop_gradient(parameters.p0)
        tiny = jnp.finfo(parameters.p0.dtype).epsneg
        candidacy, uniforms = lattices(weight_key, *p0.shape) if self.evenly else uniform_pair(weight_key, p0.shape)
        margin = logit(jnp.clip(parameters.p0, tiny * tiny, 1 - tiny)) - logit(candidacy)
        margin = jnp.where(p0 > 0, with_fixed_count(other_key, margin, p0) if self.evenly else margin, _EXCLUDED_MARGIN)
        # The draw that made an item a candidate is uniform below p0, so it also gives the candidate's weight.
        weights = candidacy / jnp.maximum(parameters.p0, 1e-12) / parameters.rate
        return Draws(margin, self._marks(mark_key, parameters), weights, uniforms)

    def _marks(self, key: PRNGKeyArray, parameters: NodeParameters) -> Float[Array, "nodes items"]:
        if isinstance(self.marks, Fixed):
            return parameters.mark_mean
        first, second = uniform_pair(key, parameters.p0.shape)
        return self.marks.drawn_from(ndtri(first), second, parameters.mark_mean, parameters.mark_scale)

    def storage_probability(self, network: Network) -> Float[Array, "nodes items"]:
        """The probability that each node stores each item, given only the nodes. Marks must be fixed."""
        network = self._within_reach(network)
        kernel = Kernel.of(self.decay, 0.0)
        parameters = self._node_parameters(network)

        def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
            return total + point[1] * survival(
                network, parameters, parameters.mark_mean, point[0][None, None], kernel
            ), None

        points = jax.tree.map(lambda values: jnp.asarray(values, float), weight_levels(_EXACT_POINTS))
        survives = lax.scan(add, varying(jnp.zeros_like(parameters.p0)), points)[0]
        lengths = parameters.mark_mean, network.neighbours.distance
        return parameters.p0 * unless_hard(survives, lengths, self.decay, 0.0)


def sized_loads(mix: Mix | None) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The offsets and slopes with which a node's load is in proportion to its size, within its tier."""
    offsets = np.zeros((1 if mix is None else mix.tiers, len(ADAPTED)))
    slopes = np.zeros((len(ADAPTED), len(FEATURES)))
    if mix is not None and mix.largest:
        offsets[:, 3] = -np.log(np.maximum(mix.mean_by_tier(mix.kind_size), 1e-6))
        slopes[3, 1] = 1
    return offsets, slopes


def weight_levels(points: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A quadrature over the quantile of a node's own weight.

    Its points are densest near 0, because only a low weight survives many neighbours.
    """
    place, weight = leggauss(points)
    return ((place + 1) / 2) ** 2, weight * (place + 1) / 2


def survival(
    network: Network, parameters: NodeParameters, marks: Array, level: Array, kernel: Kernel
) -> Float[Array, "nodes items"]:
    """The chance that a candidate survives, given all marks and the quantile `level` (1, items) of its weight."""
    own = marks, jnp.broadcast_to(level / parameters.rate, marks.shape)
    return jnp.exp(
        sum_over_links(_log_unrivalled, network.neighbours, own, (marks, parameters.rate, parameters.p0), kernel)
    )


def _log_unrivalled(
    own: tuple[Array, Array], other: tuple[Array, Array, Array], kernel: Kernel, distance: Array
) -> Array:
    mark, weight = own
    other_mark, rate, p0 = other
    return kernel.log_spared(distance, mark + other_mark, p0 * jnp.minimum(rate * weight, 1))


def _log_outweighed(own: tuple[Array, Array], other: tuple[Array, ...], kernel: Kernel, distance: Array) -> Array:
    mark, weight = own
    other_mark, other_weight, candidate = other
    return kernel.log_spared(distance, mark + other_mark, candidate * jax.nn.sigmoid(weight - other_weight))


def _nearness(own: tuple[()], size: Array, spans: Array, distance: Array) -> Array:
    return size * jnp.exp(-jnp.square(jnp.square(jnp.minimum(distance / spans, 3))))


def _shift_for(
    odds: Float[Array, " items"], item_size: Array, log_factor: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    """Return what to add to every log-odds so that the expected load grows by exp(`log_factor`)."""
    shifts = jnp.asarray(_SHIFTS, odds.dtype)
    loads = jnp.sum(item_size[None, :] * jax.nn.sigmoid(odds[None, :] + shifts[:, None]), axis=1)
    # The last term keeps the curve rising where every probability is almost 0 or 1.
    growth = jnp.log(loads + 1e-20) - jnp.log(loads[len(shifts) // 2] + 1e-20) + 1e-4 * shifts
    return jnp.interp(log_factor, growth, shifts)


def lattices(key: PRNGKeyArray, nodes: int, items: int) -> Float[Array, "2 nodes items"]:
    """Draw two sets of uniforms as arithmetic progressions modulo a prime.

    One node's values are evenly spread, and two nodes' values form a lattice. Each node therefore wins its share of
    their conflicts far more exactly than with independent draws.
    """
    prime = prime_above(max(items, 100))
    order_key, shift_key = jax.random.split(key)
    first, stride = jax.random.bits(order_key, (2, 2, nodes, 1), jnp.uint32)
    rank = (first % prime + (1 + stride % (prime - 1)) * jnp.arange(items, dtype=jnp.uint32)[None, None, :]) % prime
    shift = uniform(shift_key, (2, nodes, 1))
    return jnp.minimum((rank.astype(shift.dtype) + shift) / prime, 1 - jnp.finfo(shift.dtype).epsneg)


def with_fixed_count(key: PRNGKeyArray, margin: Array, p0: Array) -> Float[Array, "nodes items"]:
    """Shift each node's margins so that it has its expected number of candidates, rounded at random."""
    count = jnp.floor(p0.sum(axis=1) + jnp.clip(uniform(key, p0.shape[:1]), _ROUNDING, 1 - _ROUNDING))
    odds = jnp.exp(lax.stop_gradient(margin))
    shifted = margin - jnp.log(jnp.maximum(cut_off(odds, count), jnp.finfo(odds.dtype).tiny))[:, None]
    return jnp.where(highest(odds, count), jnp.maximum(shifted, _ROUNDING), jnp.minimum(shifted, -_ROUNDING))
