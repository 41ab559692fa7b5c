"""Policies that thin the nodes item by item: γ-exclusion caching and the two Matérn rules."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Collection
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpy.typing import NDArray
from scipy import special

from gec_jax.core.errors import InputError
from gec_jax.core.gec import (
    map_item_blocks,
    per_item,
    per_item_on_host,
    retention_probability,
    smoothed_retention,
    whole_vectors,
)
from gec_jax.core.gradients import fail_if, varying
from gec_jax.core.marks import MARKS, Fixed, Gamma, MarkFamily, mark_family, uniform, uniform_pair
from gec_jax.core.network import TOO_SHORT, Exclusion, Network, fold_links
from gec_jax.core.xla import device, rows_at
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Bounds, Option, Policy, StepUnit, kind_marginals, with_fields
from gec_jax.policies.tiled import is_faster_by_tiles, survives_by_tiles
from gec_jax.theory import gec_intensity, matern1_intensity, matern2_intensity
from gec_jax.theory.truncation import gec_node_retention, thinning_neighbourhood

# From rising radii in km to the number of other nodes within each of them, for some nodes: (nodes, radii).
NeighbourCounts = Callable[[NDArray[np.float64]], NDArray[np.int64]]
# From those counts to the probability that each of the nodes stores each item: (nodes, items).
Retention = Callable[[NeighbourCounts], NDArray[np.float64]]

_LENGTH, _DECAY = (0, math.inf), (1e-6, math.inf)
# The paper's recipe: an item's mean mark is this share of its HEC radius.
_RECIPE_SHARE = 0.7
# Without a closed form, a radius stops growing once it holds this many neighbours and twice the range.
_MOST_RIVALS = 256
# Where p0 cannot empty an item's caches, its exclusion may have to span this many spacings.
_WIDE_EXCLUSION = 6.0
# For tuning: the first temperature in typical marks, the tolerance of the reach, and its margin for marks that grow.
_START_TEMPERATURE, _REACH_TOLERANCE, _REACH_MARGIN = 0.12, 1e-3, 1.1
# Tuning starts from this standard deviation of the marks and this 1 / decay, in typical marks.
_FIRST_SPREAD, _FIRST_SOFTNESS = 0.15, 0.03


class Thinning(Policy):
    """A policy under which, given the nodes, each item is stored independently of the others.

    Its `item_parameters` may have a row for each kind of node, and a node then applies its own kind's rule to the
    draws of all its neighbours. A subclass's methods are called for each kind in turn, and never see such rows.
    """

    def __init_subclass__(cls, **options: object) -> None:
        for name, combine in _BY_KIND.items():
            if name in vars(cls):
                setattr(cls, name, functools.wraps(vars(cls)[name])(combine(vars(cls)[name])))
        super().__init_subclass__(**options)

    @abc.abstractmethod
    def retention(self, survey: Survey) -> Retention:
        """`storage_probability` as a NumPy function of the nodes' neighbour counts, so that it needs no lists."""

    def has_independent_items(self) -> bool:
        return True

    def for_scenario(self, survey: Survey) -> Self:
        self.kinds(survey)
        return self

    def kinds(self, survey: Survey) -> list[Self]:
        """The rule of each kind of node, or the one rule of all."""
        rows, kinds = _rows(self), 0 if survey.node_mix.are_alike else survey.node_mix.kinds
        if wrong := {len(values) for values in rows.values()} - {kinds}:
            raise InputError(f"This {type(self).__name__} has rows for {max(wrong)} kinds of node, not for {kinds}.")
        return [with_fields(self, **{name: rows[name][n] for name in rows}) for n in range(kinds)] if rows else [self]

    def _exclusion(self, items: int) -> Exclusion | None:
        """How far nodes compete. With it, a network whose neighbour lists are too short raises."""
        return None


# These are functions, since looking up a method of a module takes a tenth of a millisecond.
def _rows(rule: Thinning) -> dict[str, Array]:
    return {name: values for name in rule.item_parameters if np.ndim(values := vars(rule)[name]) == 2}


def _per_item(rule: Thinning, items: int) -> list[Array]:
    return [per_item(vars(rule)[name], items) for name in rule.item_parameters]


def _on_host(rule: Thinning, survey: Survey) -> list[NDArray[np.float64]]:
    return [per_item_on_host(vars(rule)[name], survey.items) for name in rule.item_parameters]


def _own_rows(method: Callable[..., Array]) -> Callable[..., Array]:
    """Each node gets its row of what the method gives for its own kind. A node of size 0 gets zeros."""

    def combined(self: Thinning, key: PRNGKeyArray, network: Network, *more: ArrayLike, **named: ArrayLike) -> Array:
        def checked(rule: Thinning, seen: Network) -> Array:
            stored, check = method(rule, key, seen, *more, **named), network.reach_check
            if check is None or (exclusion := rule._exclusion(network.shape[1])) is None:
                return stored
            return fail_if(stored, check.is_too_short(network.reach, exclusion, network.sizes), TOO_SHORT)

        rows, traits = {name: jnp.asarray(values, float) for name, values in _rows(self).items()}, network.traits
        if not rows:
            stored = checked(self, network)
            return stored if traits is None else jnp.where((traits.size > 0)[:, None], stored, jnp.zeros_like(stored))
        if traits is None:
            raise InputError(f"This {type(self).__name__} has rows for kinds of node, but all nodes are alike.")
        kind = jnp.where(traits.size > 0, traits.kind, -1)

        def add_kind(stored: Array, row: tuple[Array, dict[str, Array]]) -> tuple[Array, None]:
            number, parameters = row
            own_links = network.neighbours.of_rows(kind == number)
            placed = checked(with_fields(self, **parameters), network._replace(neighbours=own_links))
            return jnp.where((kind == number)[:, None], placed, stored), None

        numbers = jnp.arange(len(next(iter(rows.values()))), dtype=kind.dtype)
        # Only `smoothed` takes more than a key and a network.
        nothing = jnp.zeros(network.shape, float if more or named else bool)
        return lax.scan(add_kind, varying(nothing), (numbers, rows))[0]

    return combined


def _widest(method: Callable[..., Neighbourhood]) -> Callable[..., Neighbourhood]:
    def combined(self: Thinning, survey: Survey) -> Neighbourhood:
        reach, missed, bias = np.array([method(rule, survey) for rule in Thinning.kinds(self, survey)], float).T
        return Neighbourhood(float(reach.max()), float(missed.max()), min(1.0, float(bias.sum())))

    return combined


def _mean(method: Callable[..., float | None]) -> Callable[..., float | None]:
    def combined(self: Thinning, survey: Survey) -> float | None:
        means, mix = [method(rule, survey) for rule in Thinning.kinds(self, survey)], survey.node_mix
        return None if None in means else float(mix.kind_share @ (np.array(means) * (mix.kind_size > 0)))

    return combined


_BY_KIND: dict = {"place": _own_rows, "smoothed": _own_rows, "neighbourhood": _widest, "mean_cache": _mean}


class GEC(Thinning):
    """Soft exclusion with random marks.

    For each item, every node draws a mark m (mean `mark_mean` km, variance `mark_mean × mark_scale`) and a
    uniform weight. Each node of no greater weight, r km away with mark n, deletes it with probability
    exp(−`decay` · max(0, r − m − n)), and a survivor stores the item with probability `p0`. `mark_mean`,
    `mark_scale` and `p0` are each one value for all items or one for each; `marks` names the family.
    """

    mark_mean: ArrayLike
    mark_scale: ArrayLike = 1.0
    decay: ArrayLike = 10.0
    p0: ArrayLike = 1.0
    marks: MarkFamily = eqx.field(default=Gamma(), converter=mark_family)

    coordination: ClassVar[str] = "one exchange"
    takes_bundles: ClassVar[bool] = True
    takes_all_pairs: ClassVar[bool] = True
    fades_with_distance: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("mark_mean", "mark_scale", "p0")
    parameter_bounds: ClassVar[Bounds] = {"mark_mean": _LENGTH, "mark_scale": _LENGTH, "decay": _DECAY, "p0": (0, 1)}

    def draw(self, key: PRNGKeyArray, nodes: int, mean: Array, scale: Array, items: int | None = None) -> tuple:
        """The marks, weights and retention coins, each (nodes, items). Columns after the first `items` are padding."""
        mark_key, weight_key = jax.random.split(key)
        weights, coins = uniform_pair(weight_key, (nodes, len(mean)), items)
        return self.marks._sample_padded(mark_key, mean, scale, nodes, items), weights, coins

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        def thin(key: PRNGKeyArray, mean: Array, scale: Array, p0: Array) -> Array:
            items, (mean, scale, p0) = len(mean), whole_vectors(mean, scale, p0)
            marks, weights, coins = self.draw(key, network.shape[0], mean, scale, items)
            if network.window is not None or network.space is not None:
                return survives_by_tiles(network, marks, weights, coins / p0[None, :], self.decay)[:, :items]
            return (coins < p0[None, :] * retention_probability(network, marks, weights, self.decay))[:, :items]

        return map_item_blocks(thin, key, *_per_item(self, network.shape[1]))

    def smoothed(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> Float[Array, "nodes items"]:
        """p0 × `smoothed_retention`, with the `temperature` in km."""

        def thin(key: PRNGKeyArray, mean: Array, scale: Array, p0: Array) -> Array:
            marks, weights, _ = self.draw(key, network.shape[0], mean, scale)
            return p0[None, :] * smoothed_retention(network, marks, weights, self.decay, temperature)

        return map_item_blocks(thin, key, *_per_item(self, network.shape[1]))

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        mean, scale, p0 = _on_host(self, survey)
        return thinning_neighbourhood(survey, self.marks, mean, scale, np.asarray(self.decay, float).item(), p0)

    def finds_own_neighbours(self, survey: Survey, reach: float) -> bool:
        """Where lists would be long and few copies survive, a CPU goes faster by tiles. The result is the same."""
        if not (survey.node_mix.are_alike and device().sequential):
            return False
        mean, _, p0 = _on_host(self, survey)
        return is_faster_by_tiles(survey, reach, mean, p0, np.asarray(self.decay, float).item())

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Option) -> "GEC":
        """The paper's recipe: mean marks of 0.7 times the HEC radii for that budget."""
        radius, cached = _radii_keeping(survey, kind_marginals(survey, budget), by_weight=True)
        return cls(_RECIPE_SHARE * radius, **{**options, "p0": options.get("p0", 1.0) * cached})

    def scaled(self, factor: float) -> Self:
        shrinking, p0 = _scaled_exclusion(factor, self.p0)
        decay = self.decay if factor <= 1 else np.asarray(self.decay).item() / shrinking if shrinking else math.inf
        return with_fields(self, mark_mean=np.asarray(self.mark_mean, float) * shrinking, p0=p0, decay=decay)

    def mean_cache(self, survey: Survey) -> float | None:
        if survey.poisson_density is None:
            return None
        mean, scale, p0 = _on_host(self, survey)
        intensity = _intensity_by_item(survey.poisson_density, mean, scale, self.decay, self.marks)
        return float((p0 * survey.item_sizes) @ np.asarray(intensity) / survey.poisson_density)

    def mean_cache_error(self) -> float:
        if type(self.marks) not in MARKS.values():  # The quadrature was checked for the package's families only.
            return math.inf
        return 1e-5 if np.all(np.asarray(self.mark_scale) <= 10 * np.asarray(self.mark_mean)) else 1e-4

    def retention(self, survey: Survey) -> Retention:
        (mean, scale, p0), decay = _on_host(self, survey), np.asarray(self.decay, float).item()
        return gec_node_retention(survey, self.marks, mean, scale, decay, p0, self.neighbourhood(survey).reach)

    @classmethod
    def starts(cls, survey: Survey, budget: float, quantile: float | None, **options: Option) -> list[Policy]:
        """Slightly softened exclusion, then HEC itself and independent coins.

        `options` may hold some fields at a value, and name the `shared` ones, which have one value for all items.
        """
        shared, share = options.pop("shared", ()), kind_marginals(survey, budget)
        if isinstance(mark_family(options.get("marks", "gamma")), Fixed):
            options["mark_scale"] = 0.0

        # Exclusion spreads the cache sizes, so for a quantile it pays only for a few items, the least popular tenth.
        stored = np.atleast_2d(share).mean(axis=0) * survey.item_sizes
        is_last = np.cumsum(stored[survey.best_first])[np.argsort(survey.best_first)] > 0.9 * stored.sum()
        first = np.where(is_last | (quantile is None), 1, 0.5 if "mark_mean" in shared else 0.2)
        shapes = (first, True), (1, False), (0, False)
        return [cls(**exclusion_keeping(survey, share, shape, shared, options) | options) for shape in shapes]

    def step_units(self, survey: Survey) -> dict[str, StepUnit]:
        length, p0 = typical_mark(survey, self.mark_mean, self.p0), np.asarray(self.p0, float)
        return {
            "mark_mean": StepUnit(length, high=0.75 * _widest_exclusion(survey, p0.size > 1)),
            "mark_scale": StepUnit(math.sqrt(length), high=length, transform="sqrt"),
            "decay": StepUnit(length, low=1 / length, transform="inverse"),
            "p0": StepUnit(np.clip(2 * p0, max(0.2 * p0.max(), 1e-9), 1), proportional=True),
        }

    def start_temperature(self, survey: Survey) -> float:
        return _START_TEMPERATURE * typical_mark(survey, self.mark_mean, self.p0)

    def smoothed_reach(self, survey: Survey, temperature: float) -> float:
        p0, decay = np.asarray(self.p0, float), np.asarray(self.decay, float).item()
        # An item that is stored nowhere must still see its neighbours, or its gradient would be wrong.
        p0 = np.maximum(p0, 0.02 * p0.max() + 1e-9)
        softer = with_fields(self, p0=p0, decay=1 / max(1 / decay + temperature, 1e-300))
        rough = dataclasses.replace(survey, tolerance=_REACH_TOLERANCE, true_reach=np.inf)
        return _REACH_MARGIN * softer.neighbourhood(rough).reach

    def _exclusion(self, items: int) -> Exclusion:
        mean, scale, p0 = _per_item(self, items)
        return Exclusion.with_random_marks(self.marks, mean, scale, 1 / jnp.asarray(self.decay, float), p0)


@jax.jit
def _intensity_by_item(density: float, mean: Array, scale: Array, decay: ArrayLike, marks: MarkFamily) -> Array:
    of_item = functools.partial(gec_intensity, density, decay=decay, marks=marks)
    return lax.map(lambda item: of_item(*item), (mean, scale), batch_size=128)


class _Matern(Thinning):
    """Hard exclusion within `radius` km. If it goes `_by_weight`, the lowest weight wins, and otherwise nobody does."""

    radius: ArrayLike
    p0: ArrayLike = 1.0

    coordination: ClassVar[str] = "one exchange"
    item_parameters: ClassVar[tuple[str, ...]] = ("radius", "p0")
    parameter_bounds: ClassVar[Bounds] = {"radius": _LENGTH, "p0": (0, 1)}
    _by_weight: ClassVar[bool]

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Option) -> Self:
        """The radii whose retention equals the best independent marginals."""
        return cls(*_radii_keeping(survey, kind_marginals(survey, budget), by_weight=cls._by_weight))

    def mean_cache(self, survey: Survey) -> float | None:
        if survey.poisson_density is None:
            return None
        (radius, p0), intensity = _on_host(self, survey), matern2_intensity if self._by_weight else matern1_intensity
        kept = np.asarray(jax.jit(intensity)(survey.poisson_density, radius)) / survey.poisson_density
        return float((p0 * survey.item_sizes) @ kept)

    def retention(self, survey: Survey) -> Retention:
        radius, p0 = _on_host(self, survey)
        radii, of_item = np.unique(radius, return_inverse=True)

        def chance(counts: NeighbourCounts) -> NDArray[np.float64]:
            rivals = (counts(radii) * (radii > 0))[:, of_item]
            return p0 / (1 + rivals) if self._by_weight else p0 * (rivals == 0)

        return chance

    def _exclusion(self, items: int) -> Exclusion:
        radius, p0 = _per_item(self, items)
        return Exclusion(radius[:, None] / 2, 0.0, p0)


class HEC(_Matern):
    """Hard exclusion caching (Matérn II).

    For each item, nodes draw uniform weights. A node stores the item with probability `p0` if it has the lowest
    weight within `radius` km. Each parameter is one value for all items or one for each. Radius 0 excludes nobody.
    """

    takes_bundles: ClassVar[bool] = True
    fades_with_distance: ClassVar[bool] = True
    _by_weight: ClassVar[bool] = True

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        def thin(key: PRNGKeyArray, radius: Array, p0: Array) -> Array:
            items, (radius, p0) = len(radius), whole_vectors(radius, p0)
            weights, coins = uniform_pair(key, (network.shape[0], len(radius)), items)
            limit = jnp.where(radius > 0, radius, -1)[None, :]

            def lower(lowest: Array, own: tuple[()], other: Array, distance: Array) -> Array:
                rival = rows_at(weights, other)
                return jnp.where((distance[:, None] <= limit) & (rival < lowest), rival, lowest)

            lowest = fold_links(network.neighbours, lower, jnp.full_like(weights, jnp.inf))
            return ((weights < lowest) & (coins < p0[None, :]))[:, :items]

        return map_item_blocks(thin, key, *_per_item(self, network.shape[1]))

    def smoothed(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> Float[Array, "nodes items"]:
        """p0 × `smoothed_retention` for fixed marks of half the radius, with the `temperature` in km."""

        def thin(key: PRNGKeyArray, radius: Array, p0: Array) -> Array:
            weights, _ = uniform_pair(key, (network.shape[0], len(radius)))
            marks = jnp.broadcast_to(radius[None, :] / 2, weights.shape)
            return p0[None, :] * smoothed_retention(network, marks, weights, jnp.inf, temperature)

        return map_item_blocks(thin, key, *_per_item(self, network.shape[1]))

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        return self.as_gec().neighbourhood(survey)

    def scaled(self, factor: float) -> Self:
        shrinking, p0 = _scaled_exclusion(factor, self.p0)
        return with_fields(self, radius=np.asarray(self.radius, float) * shrinking, p0=p0)

    def mean_cache_error(self) -> float:
        return 1e-6

    @classmethod
    def starts(cls, survey: Survey, budget: float, quantile: float | None, **options: Option) -> list[Policy]:
        starts = GEC.starts(survey, budget, quantile, shared=("mark_mean",) if options.get("shared") else ())
        return [cls(2 * vars(start)["mark_mean"], vars(start)["p0"]) for start in starts]

    def step_units(self, survey: Survey) -> dict[str, StepUnit]:
        units = self.as_gec().step_units(survey)
        return {"radius": StepUnit(2 * units["mark_mean"].size, high=2 * units["mark_mean"].high), "p0": units["p0"]}

    def start_temperature(self, survey: Survey) -> float:
        return self.as_gec().start_temperature(survey)

    def smoothed_reach(self, survey: Survey, temperature: float) -> float:
        return self.as_gec().smoothed_reach(survey, temperature)

    def as_gec(self) -> GEC:
        """The same rule: fixed marks of half the radius, and a hard kernel."""
        return GEC(np.asarray(self.radius) / 2, 0.0, math.inf, self.p0)


class MaternI(_Matern):
    """Matérn I: a node stores an item with probability `p0` if no other node is within `radius` km."""

    takes_bundles: ClassVar[bool] = True
    _by_weight: ClassVar[bool] = False

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        far = jnp.full(network.shape[0], jnp.inf, float)
        nearest = fold_links(network.neighbours, lambda least, own, other, km: jnp.minimum(least, km), far)

        def thin(key: PRNGKeyArray, radius: Array, p0: Array) -> Array:
            alone = nearest[:, None] > jnp.where(radius > 0, radius, -1)[None, :]
            return alone & (uniform(key, alone.shape) < p0[None, :])

        return map_item_blocks(thin, key, *_per_item(self, network.shape[1]))

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        radius, p0 = _on_host(self, survey)
        reach = min(float(radius.max()), survey.diameter)
        if survey.true_reach >= reach:
            return Neighbourhood(reach)
        inside, outside = survey.neighbours_within(np.array([survey.true_reach, radius.max()]))
        missed = p0 * (radius > survey.true_reach) * min(1.0, outside - inside)
        hit_bias = min(1.0, float(missed @ survey.popularity) * survey.copy_gain)
        return Neighbourhood(reach, float(missed @ survey.item_sizes), hit_bias)

    def mean_cache_error(self) -> float:
        return 1e-6


def typical_mark(survey: Survey, mark_mean: ArrayLike, p0: ArrayLike) -> float:
    """The length in km by which tuning measures marks. It stays above 0 where they vanish."""
    mean, weight = np.broadcast_arrays(np.asarray(mark_mean, float), np.asarray(p0, float) + 1e-300)
    return max(float(np.average(mean, weights=weight)), 0.4 * min(2 * survey.range, survey.spacing))


def exclusion_keeping(survey: Survey, share: NDArray, shape: tuple, shared: Collection[str], held: dict) -> dict:
    """Fields of GEC that keep about that `share` of the nodes for each item, given the `held` ones.

    The `shape` is a strength and whether to soften. Marks have that part of the length that would keep the share
    alone, and p0 does the rest. Unless they are softened, marks are fixed and the kernel is hard.
    """
    (strength, is_soft), is_p0_free = shape, "p0" not in (*held, *shared)
    rivals = _rivals_for_survival(np.clip(share / max(held.get("p0", 1), 1e-9), 1e-9, 1))
    rivals = np.minimum(rivals, survey.neighbours_within(np.array([_widest_exclusion(survey, is_p0_free)]))[0])
    if is_p0_free:  # An item that is stored nowhere gets the longest mark of those that are.
        rivals = np.square(strength) * np.minimum(rivals, rivals[share > 0].max(initial=0))
    amount = survey.item_sizes * share + 1e-300
    if "mark_mean" in shared:
        rivals = np.average(np.sqrt(rivals), -1, amount, keepdims=True) ** 2
    if "mark_mean" in held:
        rivals = survey.neighbours_within(np.array([2.0 * held["mark_mean"]]))
    survival = special.exprel(-rivals)
    radius, thinning = _radii_keeping(survey, survival, by_weight=True)
    p0 = np.minimum(share * thinning / survival, 1)
    if "p0" in shared:
        p0 = np.minimum(amount.sum(-1, keepdims=True) / (survey.item_sizes * survival).sum(-1, keepdims=True), 1)
    length = typical_mark(survey, radius / 2, p0)
    return {
        "mark_mean": radius / 2,
        "mark_scale": np.full(1 if "mark_scale" in shared else survey.items, is_soft * _FIRST_SPREAD**2 * length),
        "decay": np.array(1 / (_FIRST_SOFTNESS * length) if is_soft else np.inf),
        "p0": p0,
    }


def _widest_exclusion(survey: Survey, is_p0_free: bool) -> float:
    """A user's nodes lie within its range, so exclusion beyond twice that does no more than a lower p0."""
    wanted = max(2 * survey.range, 0 if is_p0_free else _WIDE_EXCLUSION * survey.spacing)
    return min(wanted, survey.true_reach, 1.01 * survey.diameter or math.inf)


def _scaled_exclusion(factor: float, p0: ArrayLike) -> tuple[float, NDArray[np.float64]]:
    """The factor on the lengths, and the p0, with which caches are about `factor` times as large."""
    # From a factor of 2, items that were stored nowhere come in too.
    p0, filling = np.asarray(p0, float), max(0.0, factor / 2 - 1)
    # Where p0 is about 1, longer marks alone make the caches a little smaller.
    thinning = np.where((p0 > 0.99) & (factor < 1), min(1, factor / 0.95), factor)
    # Under a factor of 1/2 marks stop growing, since long marks are slow to simulate.
    return (1 - filling) / math.sqrt(max(factor, 0.5)), np.minimum(p0 * thinning + filling, 1)


def _radii_keeping(survey: Survey, share: NDArray[np.float64], *, by_weight: bool) -> tuple[NDArray, NDArray]:
    """Radii in km and thinning probabilities p0 with which a node is kept with probability `share`.

    Among k nodes within the radius, a node survives with chance 1 / (1 + k) if the lowest weight wins (Matérn
    II), and only if k = 0 otherwise (Matérn I). p0 is 0 for a share of 0, and otherwise 1 wherever a radius
    alone can give the share.
    """
    wanted = (share > 0) & (share < 1)
    if survey.poisson_density is None:
        radius, kept = _measured_radii(survey, share, by_weight)
        return np.where(wanted, radius, 0), np.where(wanted, np.minimum(1, share / kept), share)
    safe = np.where(wanted, share, 0.5)
    rivals = _rivals_for_survival(safe) if by_weight else -np.log(safe)
    return np.where(wanted, np.sqrt(rivals / (np.pi * survey.poisson_density)), 0), (share > 0).astype(float)


def _rivals_for_survival(share: NDArray) -> NDArray:
    """The q with (1 − e^−q) / q = share. Lambert's W loses its digits near share = 1, where a series takes over."""
    inverse, lost = 1 / np.minimum(share, 0.999), 1 - share
    exact = inverse + special.lambertw(-inverse * np.exp(-inverse)).real
    return np.where(share > 0.999, 2 * lost + 4 / 3 * lost**2, exact)


def _measured_radii(survey: Survey, share: NDArray, by_weight: bool) -> tuple[NDArray, NDArray]:
    """The largest radius that keeps at least `share` of the surveyed nodes, and the share that it keeps."""
    distances = survey.nearest_distances()
    nodes, rank = max(len(distances), 1), np.arange(1, distances.shape[1] + 1)
    loss = np.broadcast_to(1 / (rank * (rank + 1)) if by_weight else rank == 1, distances.shape) / nodes
    known = np.isfinite(distances)
    steps, step = np.unique(distances[known], return_inverse=True)
    kept = 1 - np.cumsum(np.bincount(step, loss[known], len(steps)))
    rivals = np.cumsum(np.bincount(step, minlength=len(steps))) / nodes
    # Radii lie halfway between two distances, where rounding cannot change who is within them.
    radius = (steps + np.append(steps[1:], steps[-1:] * 1.01)) / 2
    usable = ((rivals <= _MOST_RIVALS) | (radius <= 2 * survey.range)) & (radius <= survey.true_reach) & (radius > 0)
    radius, kept = np.append(0.0, radius[usable]), np.append(1.0, kept[usable])
    chosen = np.searchsorted(-kept, -share, side="right") - 1
    return radius[chosen], np.maximum(kept[chosen], 1e-300)
