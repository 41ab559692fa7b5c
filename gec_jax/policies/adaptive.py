"""GEC whose marks, weights and p0 follow each node's tier, range, size and local density of nodes."""

import math
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpy.polynomial.legendre import leggauss

from gec_jax.core.errors import InputError
from gec_jax.core.gec import Kernel, per_item, retention_probability, unless_hard
from gec_jax.core.gradients import at_temperature_0, is_descending, varying, without_gradient
from gec_jax.core.marks import Fixed, MarkFamily, mark_family, uniform, uniform_pair
from gec_jax.core.network import Network
from gec_jax.core.sums import sum_over_links
from gec_jax.core.xla import rows_at
from gec_jax.model.grouping import density
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import MAX_SCALE, Bounds, Option, Policy, StepUnit, kind_marginals, with_fields
from gec_jax.policies.capped_gec import even_uniforms, reach_within
from gec_jax.policies.choice import cut_off, highest
from gec_jax.policies.thinning import GEC, exclusion_keeping, typical_mark

# The rows of `slopes` and the columns of `offsets` are for the mean mark, the marks' scale, the weights' rate and the
# load. The columns of `slopes` are for these features, whose slopes tuning moves in these units.
_ADAPTED, _LOAD = 4, 3
_FEATURE_UNITS = {"range": 0.5, "size": 0.5, "near": 0.5, "far": 0.5, "near²": 0.2, "far²": 0.2, "near × far": 0.2}
_SIZE, _NEAR = 1, 2
# Arrays of (nodes, items) are held whole, so their size is limited.
_MAX_PAIRS = 200_000_000
# A node's adjustments are clipped to this size in the logarithm, so that extreme features cannot overflow them.
_MAX_LOG_FACTOR = 4.0
# Log-odds are clipped, since a probability of 0 or 1 would make them infinite.
_MAX_LOGIT = 16.0
# The margin of an item with p0 = 0, which is never a candidate, and one that is safe from rounding errors.
_EXCLUDED_MARGIN, _SAFE_MARGIN = -100.0, 1e-3
# A span in km that holds no neighbour, not even one on the same mast.
_NO_SPAN = 1e-6
# The shifts of log-odds at which the expected load is tabulated. They are densest near 0.
_SHIFTS = np.sinh(np.linspace(-4, 4, 81))
# Quadrature points over a node's own weight: many for exact probabilities, and few for each step of tuning.
_EXACT_POINTS, _SMOOTHED_POINTS = 24, 4
# The first temperature as a share of the reach, and the blur in log-odds that goes with it.
_START_TEMPERATURE, _START_BLUR = 1 / 36, 0.5
# Weights on a lattice leave this share of the variance that independent conflicts would have, as measured.
_EVEN_VARIANCE = 0.3
_NO_EVEN_GRADIENT = (
    "With even draws a node's number of candidates moves in steps, so AdaptiveGEC has no gradient in p0 or in what "
    "adapts it. Give evenly=False."
)


class NodeParameters(NamedTuple):
    """The parameters of each node's distributions. `rate` is (nodes, 1), and the others are (nodes, items)."""

    mark_mean: Array
    mark_scale: Array
    rate: Array
    p0: Array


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
    parameter_bounds: ClassVar[Bounds] = GEC.parameter_bounds | dict.fromkeys(("spans", "range"), (_NO_SPAN, math.inf))
    fixed_parameters: ClassVar[tuple[str, ...]] = ("reach", "range", "usual")
    # A node fixes its number of candidates, and would count a whole bundle as one.
    averages_parameters: ClassVar[bool] = False

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        network, parameters = self._adapted_to(network)
        margin, marks, weights, coins = self._draw(key, parameters, self.evenly)
        weights = jnp.where(margin > 0, weights, jnp.inf)
        return (margin > 0) & (coins < retention_probability(network, marks, weights, self.decay))

    def smoothed(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> Float[Array, "nodes items"]:
        """The `temperature` is in km. Candidacies and comparisons of weights are blurred in proportion to it."""
        network, parameters = self._adapted_to(network)
        # A descent needs a gradient, so it tosses coins in place of even draws. They have the same marginals.
        evenly = self.evenly and not is_descending.get()
        margin, marks, weights, _ = self._draw(key, parameters, evenly)
        margin = without_gradient(margin, parameters.p0, _NO_EVEN_GRADIENT, evenly)
        blur = _START_BLUR * temperature / jnp.where(network.reach > 0, _START_TEMPERATURE * network.reach, 1)
        sharpness, kernel = 1 / jnp.maximum(blur, 1e-6), Kernel.of(self.decay, temperature)
        candidate = jax.nn.sigmoid(sharpness * margin)
        own = marks, sharpness * jnp.log(jnp.maximum(weights, jnp.finfo(margin.dtype).epsneg ** 2))
        spared = jnp.exp(sum_over_links(_log_outweighed, network.neighbours, own, (*own, candidate), kernel))
        spared = unless_hard(spared, (marks, network.neighbours.distance), self.decay, temperature)
        return at_temperature_0(candidate * spared, (margin, weights), temperature)

    def smoothed_moments(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> tuple[Array, Array]:
        p0, survives = self._survival(key, network, temperature, _SMOOTHED_POINTS)
        kept = p0 * survives
        # With even draws the number of candidates is fixed, and only their conflicts vary.
        return kept, _EVEN_VARIANCE * kept * (1 - survives) if self.evenly else kept * (1 - kept)

    def storage_probability(self, network: Network) -> Float[Array, "nodes items"]:
        """Marks must be fixed."""
        p0, survives = with_fields(self, marks=Fixed())._survival(jax.random.key(0), network, 0.0, _EXACT_POINTS)
        return p0 * survives

    def has_independent_items(self) -> bool:
        return not self.evenly and (isinstance(self.marks, Fixed) or not np.any(self.mark_scale))

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        return Neighbourhood(np.asarray(self.reach, float).item())

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Option) -> "AdaptiveGEC":
        """The untuned policy, which excludes nothing and so is independent placement."""
        mix = survey.node_mix
        offsets, slopes = np.zeros((mix.tiers, _ADAPTED)), np.zeros((_ADAPTED, len(_FEATURE_UNITS)))
        if mix.has_sizes:  # Within its tier, a node's load is in proportion to its size.
            offsets[:, _LOAD] = -np.log(np.maximum(mix.mean_by_tier(mix.kind_size), 1e-6))
            slopes[_LOAD, _SIZE] = 1
        p0 = mix.mean_by_tier(np.atleast_2d(kind_marginals(survey, budget, whole=True))).clip(0, 1)
        options.setdefault("evenly", not survey.grouped)
        return cls(0.0, p0, 0.0, offsets=offsets, slopes=slopes, tiers=mix.tier_names, **options)

    @classmethod
    def starts(cls, survey: Survey, budget: float, quantile: float | None, **options: Option) -> list[Policy]:
        """Mild exclusion among a few more candidates than independent placement stores, and then that placement.

        The `options` are GEC's, and `exchanges`. With only one, a node does not learn how crowded it is.
        """
        shared, follows_crowding = (*options.pop("shared", ()), "mark_scale"), options.pop("exchanges", 2) > 1
        marks = mark_family(options.pop("marks", "gamma"))
        # Only with fixed marks does a node's chance of storing an item follow from the nodes alone, as bundles need.
        if survey.grouped and options.get("mark_scale"):
            raise InputError(
                "Marks that follow the node must be fixed in bundles. Drop --mark-scale, or add --bundles none."
            )
        if survey.grouped or isinstance(marks, Fixed) or options.get("mark_scale") == 0:
            marks, options["mark_scale"] = Fixed(), 0.0
        mix, strength = survey.node_mix, 1.0 if quantile is None else 0.6
        share = mix.mean_by_tier(np.atleast_2d(kind_marginals(survey, budget)))
        excluding = exclusion_keeping(survey, share, (strength, True), shared, options)
        coins = exclusion_keeping(survey, share, (0, False), shared, options)
        if "p0" not in shared:  # Items that only just miss being stored get a small chance, and so a gradient.
            worth = density(survey.popularity, survey.sizes)
            nearness = np.minimum(1, worth / max(worth[share.max(axis=0) > 0].min(initial=1), 1e-300))
            excluding["p0"] = np.clip(excluding["p0"], 0.02 * nearness**4, 0.98)

        length = typical_mark(survey, excluding["mark_mean"] / strength, excluding["p0"])
        core = max(min(2 * survey.range, 5 * length), 2 * options.get("mark_mean", 0))
        reach = reach_within(survey, core + 4 * options.get("mark_scale", 0) + 5 / options.get("decay", math.inf))
        spans = np.minimum(np.array([1.6, 2.8]) * length, 0.8 * reach)
        usual = np.log1p(survey.neighbours_within(spans) * mix.mean_size)
        crowding = {"spans": spans, "usual": usual} if follows_crowding else {"spans": (_NO_SPAN, _NO_SPAN)}
        untuned = cls.from_budget(survey, budget, marks=marks, range=survey.range, evenly=survey.sizes is None)
        loads = {name: vars(untuned)[name] * ("p0" not in options) for name in ("offsets", "slopes")}
        untuned = with_fields(untuned, reach=reach, **crowding, **loads)
        # A crowded node takes more candidates, since it loses more of them.
        slopes = loads["slopes"].copy()
        slopes[_LOAD, _NEAR] = 0.5 * (follows_crowding and quantile is not None and "p0" not in options)
        return [with_fields(untuned, slopes=slopes, **excluding | options), with_fields(untuned, **coins | options)]

    def step_units(self, survey: Survey) -> dict[str, StepUnit]:
        """An item's own values have the noisiest gradients, so they move slowest. What is held is not adapted."""
        units = GEC(self.mark_mean, p0=self.p0).step_units(survey)
        is_adapted = np.array([*map(eqx.is_array, (self.mark_mean, self.mark_scale)), True, eqx.is_array(self.p0)])
        free, offsets, slopes = _MAX_LOG_FACTOR * is_adapted, np.asarray(self.offsets), np.asarray(self.slopes)
        units["mark_mean"] = StepUnit(0.4 * units["mark_mean"].size, high=np.asarray(self.reach) / 2)
        units["p0"] = StepUnit(2.0, transform="logit")
        units["spans"] = StepUnit(0.5 * np.asarray(self.spans), 0.1 * np.asarray(self.spans), self.reach)
        if offsets.ndim == slopes.ndim == 2:
            units["offsets"] = StepUnit(1.0, offsets - free, offsets + free)
            sizes = np.array([list(_FEATURE_UNITS.values())])
            units["slopes"] = StepUnit(sizes, slopes - sizes * free[:, None], slopes + sizes * free[:, None])
        return units

    def start_temperature(self, survey: Survey) -> float:
        return _START_TEMPERATURE * np.asarray(self.reach, float).item() or 1.0

    def scaled(self, factor: float) -> Self:
        filling, p0 = max(0.0, (factor - 1.5) / (MAX_SCALE - 1.5)), np.asarray(self.p0, float)
        more_load = (math.log(factor) + 8 * filling**2) * (np.arange(_ADAPTED) == _LOAD)
        # Where few items are left out as candidates, only shorter marks store more.
        mean, p0 = np.asarray(self.mark_mean, float) * (1 - filling) * factor**-0.25, p0 + filling**2 * (1 - p0)
        decay = np.asarray(self.decay, float).item() / (1 - filling) if filling < 1 else math.inf
        return with_fields(self, mark_mean=mean, decay=decay, p0=p0, offsets=np.atleast_2d(self.offsets) + more_load)

    def for_scenario(self, survey: Survey) -> Self:
        """The same policy with its rows in the order of a scenario's tiers."""
        names = survey.node_mix.tier_names
        tables = {name: np.asarray(getattr(self, name)) for name in (*self.item_parameters, "offsets")}
        tables = {name: table for name, table in tables.items() if table.ndim == 2 and len(table) > 1}
        if any(len(table) != len(self.tiers) for table in tables.values()):
            raise InputError(f"AdaptiveGEC names {len(self.tiers)} tiers. Give one row for each, or one for all.")
        if self.tiers and (not names or set(names) - set(self.tiers)):
            raise InputError(
                f"These parameters are for the tiers {', '.join(self.tiers)}, but this network has "
                f"{', '.join(names) or 'none'}. Give the same names with --tier or --tier-column, or tune again."
            )
        moved = {field: table[list(map(self.tiers.index, names))] for field, table in tables.items()}
        return with_fields(self, tiers=names, **moved) if self.tiers else self

    def _adapted_to(self, network: Network) -> tuple[Network, NodeParameters]:
        """The network with lists cut to the policy's reach, and each tier's parameters as each node adjusts them."""
        (nodes, items), traits, tiers = network.shape, network.traits, max(1, len(self.tiers))
        if nodes * items > _MAX_PAIRS:
            raise InputError(f"AdaptiveGEC cannot place {items:,} items one by one at {nodes:,} nodes. Lower --items.")
        reach = jnp.asarray(self.reach, float)
        network = network._replace(neighbours=network.require_reach(reach).neighbours.within(reach), reach=reach)
        size = jnp.ones(nodes) if traits is None else traits.size

        def by_tier(values: ArrayLike, width: int = items) -> Array:
            return jnp.broadcast_to(jax.vmap(lambda row: per_item(row, width))(jnp.atleast_2d(values)), (tiers, width))

        def own(table: Array) -> Array:
            return table if tiers == 1 or traits is None else rows_at(table, traits.tier)

        slopes = jnp.broadcast_to(jnp.asarray(self.slopes, float), (_ADAPTED, len(_FEATURE_UNITS)))
        logs = jnp.sum(self._features(network, size)[:, None, :] * slopes[None], axis=2)
        logs += own(by_tier(self.offsets, _ADAPTED))
        mean, scale, rate, _ = jnp.split(jnp.exp(jnp.clip(logs, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)), _ADAPTED, axis=1)

        # The load is changed by shifting the log-odds of all items alike.
        p0 = by_tier(self.p0)
        odds = logit(jnp.clip(p0, jax.nn.sigmoid(-2 * _MAX_LOGIT), jax.nn.sigmoid(_MAX_LOGIT)))
        item_size = jnp.ones(items) if network.sizes is None else network.sizes
        shifts = jax.vmap(_shift_for, (0, None, None))(odds, item_size, logs[:, _LOAD])
        shift = shifts[0] if tiers == 1 or traits is None else jnp.take_along_axis(shifts, traits.tier[None], 0)[0]
        p0 = jnp.where((own(p0) > 0) & (size > 0)[:, None], jax.nn.sigmoid(own(odds) + shift[:, None]), 0)
        mean, scale = own(by_tier(self.mark_mean)) * mean, own(by_tier(self.mark_scale)) * scale
        return network, NodeParameters(mean, scale, rate, p0)

    def _features(self, network: Network, size: Array) -> Float[Array, "nodes features"]:
        spans, usual = (jnp.asarray(pair, float)[None, :] for pair in (self.spans, self.usual))
        near, far = (jnp.log1p(sum_over_links(_nearness, network.neighbours, (), size[:, None], spans)) - usual).T
        ratio = jnp.ones_like(size) if network.traits is None else network.traits.range / self.range
        logs = (jnp.log(jnp.maximum(values, 1e-6)) for values in (ratio, size))
        return jnp.stack([*logs, near, far, near * near, far * far, near * far], axis=1)

    def _draw(self, key: PRNGKeyArray, parameters: NodeParameters, evenly: bool) -> tuple[Array, Array, Array, Array]:
        """Margins, marks, weights and coins. An item is a candidate where its margin, in log-odds, is above 0."""
        mark_key, weight_key, coin_key, count_key = jax.random.split(key, 4)
        p0, tiny = lax.stop_gradient(parameters.p0), jnp.finfo(parameters.p0.dtype).epsneg
        draw = (lambda key: even_uniforms(key, *p0.shape)) if evenly else (lambda key: uniform(key, p0.shape))
        candidacy = draw(weight_key)
        margin = logit(jnp.clip(parameters.p0, tiny * tiny, 1 - tiny)) - logit(candidacy)
        margin = jnp.where(p0 > 0, _with_fixed_count(count_key, margin, p0) if evenly else margin, _EXCLUDED_MARGIN)
        # The draw that made an item a candidate is uniform below p0, so it also gives the candidate's weight.
        weights = candidacy / jnp.maximum(parameters.p0, 1e-12) / parameters.rate
        return margin, self._marks(mark_key, parameters), weights, draw(coin_key)

    def _marks(self, key: PRNGKeyArray, parameters: NodeParameters) -> Float[Array, "nodes items"]:
        if isinstance(self.marks, Fixed):
            return parameters.mark_mean
        first, second = uniform_pair(key, parameters.p0.shape)
        return self.marks.drawn_from(ndtri(first), second, parameters.mark_mean, parameters.mark_scale)

    def _survival(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike, points: int) -> tuple:
        """The chance of being a candidate, and that a candidate survives, by a quadrature over its own weight.

        The points are densest near 0, because only a low weight survives many neighbours.
        """
        (network, parameters), kernel = self._adapted_to(network), Kernel.of(self.decay, temperature)
        place, weight = leggauss(points)
        levels, shares = jnp.asarray([((place + 1) / 2) ** 2, weight * (place + 1) / 2], float)

        def add(total: Array, point: tuple[Array, Array, Array]) -> tuple[Array, None]:
            level, share, key = point
            marks = self._marks(key, parameters)
            own, others = (marks, level / parameters.rate), (marks, parameters.rate, parameters.p0)
            logs = sum_over_links(_log_unrivalled, network.neighbours, own, others, kernel)
            return total + share * jnp.exp(logs), None

        nothing = varying(jnp.zeros_like(parameters.p0))
        survives = lax.scan(add, nothing, (levels, shares, jax.random.split(key, points)))[0]
        lengths = parameters.mark_mean, network.neighbours.distance
        return parameters.p0, unless_hard(survives, lengths, self.decay, temperature)


def _with_fixed_count(key: PRNGKeyArray, margin: Array, p0: Array) -> Float[Array, "nodes items"]:
    """Shift each node's margins so that it has its expected number of candidates, rounded at random."""
    count = jnp.floor(p0.sum(axis=1) + jnp.clip(uniform(key, p0.shape[:1]), _SAFE_MARGIN, 1 - _SAFE_MARGIN))
    odds = jnp.exp(lax.stop_gradient(margin))
    shifted = margin - jnp.log(jnp.maximum(cut_off(odds, count), jnp.finfo(odds.dtype).tiny))[:, None]
    return jnp.where(highest(odds, count), jnp.maximum(shifted, _SAFE_MARGIN), jnp.minimum(shifted, -_SAFE_MARGIN))


def _log_unrivalled(own: tuple[Array, Array], other: tuple[Array, ...], kernel: Kernel, distance: Array) -> Array:
    (mark, weight), (other_mark, rate, p0) = own, other
    return kernel.log_spared(distance, mark + other_mark, p0 * jnp.minimum(rate * weight, 1))


def _log_outweighed(own: tuple[Array, Array], other: tuple[Array, ...], kernel: Kernel, distance: Array) -> Array:
    (mark, weight), (other_mark, other_weight, candidate) = own, other
    return kernel.log_spared(distance, mark + other_mark, candidate * jax.nn.sigmoid(weight - other_weight))


def _nearness(own: tuple[()], size: Array, spans: Array, distance: Array) -> Array:
    return size * jnp.exp(-jnp.square(jnp.square(jnp.minimum(jnp.maximum(distance, 3 * _NO_SPAN) / spans, 3))))


def _shift_for(odds: Float[Array, " items"], item_size: Array, log_factor: Float[Array, " nodes"]) -> Array:
    """What each node must add to every log-odds so that its expected load grows by exp(`log_factor`)."""
    shifts = jnp.asarray(_SHIFTS, odds.dtype)
    loads = jnp.sum(item_size[None, :] * jax.nn.sigmoid(odds[None, :] + shifts[:, None]), axis=1)
    # The last term keeps the curve rising where every probability is almost 0 or 1.
    growth = jnp.log(loads + 1e-20) - jnp.log(loads[len(shifts) // 2] + 1e-20) + 1e-4 * shifts
    return jnp.interp(log_factor, growth, shifts)
