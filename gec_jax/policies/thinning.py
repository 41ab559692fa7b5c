"""Policies that thin the nodes item by item: γ-exclusion caching and the two Matérn rules."""

import abc
import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any, ClassVar, Self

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
from gec_jax.core.marks import Gamma, MarkFamily, uniform, uniform_pair
from gec_jax.core.network import TOO_SHORT, Exclusion, Links, Network, fold_links
from gec_jax.core.xla import device, rows_at
from gec_jax.model.marks import MARKS, mark_family
from gec_jax.model.survey import Neighbourhood, Survey, room_of
from gec_jax.policies.base import (
    NeighbourCounts,
    P,
    Policy,
    Retention,
    filled_share,
    kind_marginals,
    with_fields,
)
from gec_jax.policies.tiled import is_faster_by_tiles, survives_by_tiles
from gec_jax.theory import gec_intensity, matern1_intensity, matern2_intensity
from gec_jax.theory.truncation import gec_node_retention, thinning_neighbourhood

# The paper's recipe: an item's mean mark is this share of its HEC radius.
_RECIPE_SHARE = 0.7
_INTENSITY_BATCH = 128
# For tuning: the first temperature in typical marks, the tolerance of the reach, and its margin for marks that grow.
_START_TEMPERATURE, _REACH_TOLERANCE, _REACH_MARGIN = 0.12, 1e-3, 1.1
_FLOAT32_ERROR = 1e-6
# Without a closed form, a radius stops growing once it holds this many neighbours and twice the range.
_MOST_RIVALS = 256
# From this factor on, items that were stored nowhere come in too.
_FILLING_FROM = 2.0
# Where p0 is about 1, longer marks alone make the caches smaller, down to this factor.
_NEARLY_ALL, _MARKS_ALONE = 0.99, 0.95
# Below this factor marks stop growing if p0 can fall, since long marks are slow to simulate.
_LONGEST_MARKS_AT = 0.5


class Thinning(Policy):
    """A policy under which, given the nodes, each item is stored independently of the others.

    Its `item_parameters` may have a row for each kind of node, and a node then applies its own kind's rule to the
    draws of all its neighbours. A subclass writes the methods that end in `_of_kind`, which never see such rows.
    """

    @abc.abstractmethod
    def placement_of_kind(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        """`place`, as if all nodes were of one kind."""

    def smoothed_of_kind(
        self, key: PRNGKeyArray, network: Network, temperature: ArrayLike
    ) -> Float[Array, "nodes items"]:
        """`smoothed` for one kind."""
        return Policy.smoothed(self, key, network, temperature)

    def neighbourhood_of_kind(self, survey: Survey) -> Neighbourhood:
        """`neighbourhood` for one kind."""
        return Neighbourhood(0.0)

    def exclusion_of_kind(self, items: int) -> Exclusion | None:
        """How far nodes compete, in JAX. With it, a network whose neighbour lists are too short raises."""
        return None

    def mean_cache_of_kind(self, survey: Survey) -> float | None:
        """`mean_cache` for one kind."""
        return None

    @abc.abstractmethod
    def retention_of_kind(self, survey: Survey) -> Retention:
        """A NumPy function from the neighbour counts of some nodes to the probability that each stores each item."""

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        return self._for_each_kind(network, lambda rule, seen: rule.placement_of_kind(key, seen), bool)

    def smoothed(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> Float[Array, "nodes items"]:
        return self._for_each_kind(network, lambda rule, seen: rule.smoothed_of_kind(key, seen, temperature), float)

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        reach, missed, bias = np.array([rule.neighbourhood_of_kind(survey) for rule in self._kinds(survey)], float).T
        return Neighbourhood(float(reach.max()), float(missed.max()), min(1.0, float(bias.sum())))

    @property
    def _asks_for_neighbours(self) -> bool:
        own = type(self).neighbourhood, type(self).neighbourhood_of_kind
        return own != (Thinning.neighbourhood, Thinning.neighbourhood_of_kind)

    def mean_cache(self, survey: Survey) -> float | None:
        means = [rule.mean_cache_of_kind(survey) for rule in self._kinds(survey)]
        if survey.mix is None or None in means:
            return means[0]
        return float(survey.mix.kind_share @ (np.array(means) * (survey.mix.kind_size > 0)))

    def has_independent_items(self) -> bool:
        return True

    def retention_by_kind(self, survey: Survey) -> list[Retention]:
        return [rule.retention_of_kind(survey) for rule in self._kinds(survey)]

    def _for_each_kind(self, network: Network, apply: Callable[[Self, Network], Array], dtype: type) -> Array:
        """Each node's row of `apply(rule, network)` under the rule of its own kind. A node of size 0 gets zeros."""
        rows, nothing = self._rows(), jnp.zeros(network.shape, dtype)

        def checked(rule: Self, seen: Network) -> Array:
            stored, check = apply(rule, seen), network.reach_check
            if check is None or (exclusion := rule.exclusion_of_kind(network.shape[1])) is None:
                return stored
            return fail_if(stored, check.is_too_short(network.reach, exclusion, network.sizes), TOO_SHORT)

        if not rows:
            stored = checked(self, network)
            return stored if network.traits is None else jnp.where((network.traits.size > 0)[:, None], stored, nothing)
        if network.traits is None:
            raise InputError(f"This {type(self).__name__} has rows for kinds of node, but all nodes are alike.")
        stacked = {name: jnp.asarray(values, float) for name, values in rows.items()}
        kind = jnp.where(network.traits.size > 0, network.traits.kind, -1)

        def add_kind(stored: Array, row: tuple[Array, dict[str, Array]]) -> tuple[Array, None]:
            number, parameters = row
            own_links = network.neighbours.of_rows(kind == number)
            placed = checked(with_fields(self, **parameters), network._replace(neighbours=own_links))
            return jnp.where((kind == number)[:, None], placed, stored), None

        numbers = jnp.arange(len(next(iter(stacked.values()))), dtype=kind.dtype)
        return lax.scan(add_kind, varying(nothing), (numbers, stacked))[0]

    def _kinds(self, survey: Survey) -> list[Self]:
        """The rule of each kind, or the one rule of all."""
        rows = self._rows()
        if not rows:
            return [self]
        kinds = 0 if survey.mix is None else len(survey.mix.kind_share)
        counts = {len(values) for values in rows.values()}
        if counts != {kinds}:
            raise InputError(f"This {type(self).__name__} has rows for {max(counts)} kinds of node, not for {kinds}.")
        return [with_fields(self, **{name: values[kind] for name, values in rows.items()}) for kind in range(kinds)]

    def _rows(self) -> dict[str, Array]:
        return {name: values for name in self.item_parameters if np.ndim(values := getattr(self, name)) == 2}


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
    parameter_bounds: ClassVar[dict[str, tuple[float, float]]] = {
        "mark_mean": (0, math.inf),
        "mark_scale": (0, math.inf),
        "decay": (1e-6, math.inf),
        "p0": (0, 1),
    }

    def draw(
        self,
        key: PRNGKeyArray,
        nodes: int,
        mean: Float[Array, " items"],
        scale: Float[Array, " items"],
        real: int | None = None,
    ) -> tuple[Array, Array, Array]:
        """The marks, weights and retention coins of some items, each (nodes, items). Past the `real`, padding."""
        mark_key, weight_key = jax.random.split(key)
        weights, coins = uniform_pair(weight_key, (nodes, len(mean)), real)
        return self.marks._sample_padded(mark_key, mean, scale, nodes, real), weights, coins

    def placement_of_kind(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        nodes, items = network.shape

        def thin(key: PRNGKeyArray, mean: Array, scale: Array, p0: Array) -> Array:
            real, (mean, scale, p0) = len(mean), whole_vectors(mean, scale, p0)
            marks, weights, coins = self.draw(key, nodes, mean, scale, real)
            if network.window is not None or network.space is not None:
                return survives_by_tiles(network, marks, weights, coins / p0[None, :], self.decay)[:, :real]
            return (coins < p0[None, :] * retention_probability(network, marks, weights, self.decay))[:, :real]

        return map_item_blocks(thin, key, *(per_item(values, items) for values in self._per_item()))

    def finds_own_neighbours(self, survey: Survey, reach: float) -> bool:
        """Where lists would be long and few copies survive, a CPU goes faster by tiles. The result is the same."""
        if survey.mix is not None or not device().sequential:
            return False
        mean, _, p0 = (per_item_on_host(values, survey.items) for values in self._per_item())
        return is_faster_by_tiles(survey, reach, mean, p0, np.asarray(self.decay, float).item())

    def neighbourhood_of_kind(self, survey: Survey) -> Neighbourhood:
        mean, scale, p0 = (per_item_on_host(values, survey.items) for values in self._per_item())
        return thinning_neighbourhood(survey, self.marks, mean, scale, np.asarray(self.decay, float).item(), p0)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> "GEC":
        """The paper's recipe: mean marks of 0.7 times the HEC radii for that budget."""
        radius, cached = radii_keeping(survey, kind_marginals(survey, budget), by_weight=True)
        return cls(_RECIPE_SHARE * radius, **{**options, "p0": options.get("p0", 1.0) * cached})

    def exclusion_of_kind(self, items: int) -> Exclusion:
        mean, scale, p0 = (per_item(values, items) for values in (self.mark_mean, self.mark_scale, self.p0))
        return Exclusion.with_random_marks(self.marks, mean, scale, 1 / jnp.asarray(self.decay, float), p0)

    def mean_cache_of_kind(self, survey: Survey) -> float | None:
        if survey.poisson_density is None:
            return None
        mean, scale, p0 = (per_item_on_host(values, survey.items) for values in self._per_item())
        intensity = _intensity_by_item(survey.poisson_density, mean, scale, self.decay, self.marks)
        return float((p0 * room_of(survey)) @ np.asarray(intensity) / survey.poisson_density)

    def mean_cache_error(self) -> float:
        if type(self.marks) not in MARKS.values():  # The quadrature was checked for the package's families only.
            return math.inf
        return 1e-5 if np.all(np.asarray(self.mark_scale) <= 10 * np.asarray(self.mark_mean)) else 1e-4

    def retention_of_kind(self, survey: Survey) -> Retention:
        mean, scale, p0 = (per_item_on_host(values, survey.items) for values in self._per_item())
        reach, decay = self.neighbourhood_of_kind(survey).reach, np.asarray(self.decay, float).item()
        return gec_node_retention(survey, self.marks, mean, scale, decay, p0, reach)

    def smoothed_of_kind(
        self, key: PRNGKeyArray, network: Network, temperature: ArrayLike
    ) -> Float[Array, "nodes items"]:
        """p0 × `smoothed_retention`, with the `temperature` in km."""
        nodes, items = network.shape

        def thin(key: PRNGKeyArray, mean: Array, scale: Array, p0: Array) -> Array:
            marks, weights, _ = self.draw(key, nodes, mean, scale)
            return p0[None, :] * smoothed_retention(network, marks, weights, self.decay, temperature)

        return map_item_blocks(thin, key, *(per_item(values, items) for values in self._per_item()))

    def start_temperature(self, survey: Survey) -> float:
        mean, p0 = np.broadcast_arrays(np.asarray(self.mark_mean, float), np.asarray(self.p0, float))
        typical = float(np.average(mean, weights=p0 + 1e-300))
        return _START_TEMPERATURE * max(typical, 0.25 * min(2 * survey.range, survey.spacing))

    def smoothed_reach(self, survey: Survey, temperature: float) -> float:
        p0, decay = np.asarray(self.p0, float), np.asarray(self.decay, float).item()
        # An item that is stored nowhere must still see its neighbours, or its gradient would be wrong.
        p0 = np.maximum(p0, 0.02 * p0.max() + 1e-9)
        softer = with_fields(self, p0=p0, decay=1 / max(1 / decay + temperature, 1e-300))
        rough = dataclasses.replace(survey, tolerance=_REACH_TOLERANCE, true_reach=np.inf)
        return _REACH_MARGIN * softer.neighbourhood(rough).reach

    def scaled(self, factor: float, held: Collection[str] = ()) -> "GEC":
        return scaled_exclusion(self, factor, held, "mark_mean")

    def _per_item(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return self.mark_mean, self.mark_scale, self.p0


@jax.jit
def _intensity_by_item(density: float, mean: Array, scale: Array, decay: ArrayLike, marks: MarkFamily) -> Array:
    def one_item(item: tuple[Array, Array]) -> Array:
        return gec_intensity(density, *item, decay, marks=marks)

    return jax.lax.map(one_item, (mean, scale), batch_size=_INTENSITY_BATCH)


def has_lowest_weight(
    neighbours: Links, weights: Float[Array, "nodes items"], radius: Float[Array, " items"]
) -> Bool[Array, "nodes items"]:
    """Matérn II: no other node within `radius` km has a weight as low. Radius 0 excludes nobody."""
    limit = jnp.where(radius > 0, radius, -1)[None, :]

    def step(lowest: Array, own: tuple[()], other: Array, distance: Array) -> Array:
        rival = rows_at(weights, other)
        return jnp.where((distance[:, None] <= limit) & (rival < lowest), rival, lowest)

    return weights < fold_links(neighbours, step, jnp.full_like(weights, jnp.inf))


class HEC(Thinning):
    """Hard exclusion caching (Matérn II).

    For each item, nodes draw uniform weights. A node stores the item with probability `p0` if it has the lowest
    weight within `radius` km. Each parameter is one value for all items or one for each.
    """

    radius: ArrayLike
    p0: ArrayLike = 1.0

    coordination: ClassVar[str] = "one exchange"
    takes_bundles: ClassVar[bool] = True
    fades_with_distance: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("radius", "p0")
    parameter_bounds: ClassVar[dict[str, tuple[float, float]]] = {"radius": (0, math.inf), "p0": (0, 1)}

    def placement_of_kind(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        nodes, items = network.shape

        def thin(key: PRNGKeyArray, radius: Array, p0: Array) -> Array:
            real, (radius, p0) = len(radius), whole_vectors(radius, p0)
            weights, coins = uniform_pair(key, (nodes, len(radius)), real)
            return (has_lowest_weight(network.neighbours, weights, radius) & (coins < p0[None, :]))[:, :real]

        return map_item_blocks(thin, key, per_item(self.radius, items), per_item(self.p0, items))

    def neighbourhood_of_kind(self, survey: Survey) -> Neighbourhood:
        radius, p0 = (per_item_on_host(values, survey.items) for values in (self.radius, self.p0))
        return thinning_neighbourhood(survey, Gamma(), radius / 2, np.zeros_like(radius), np.inf, p0)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> "HEC":
        """The radii whose retention equals the best independent marginals."""
        return cls(*radii_keeping(survey, kind_marginals(survey, budget), by_weight=True))

    def exclusion_of_kind(self, items: int) -> Exclusion:
        return Exclusion(per_item(self.radius, items)[:, None] / 2, 0.0, per_item(self.p0, items))

    def mean_cache_of_kind(self, survey: Survey) -> float | None:
        return _poisson_mean_cache(matern2_intensity, self, survey)

    def mean_cache_error(self) -> float:
        return _FLOAT32_ERROR

    def retention_of_kind(self, survey: Survey) -> Retention:
        return lambda counts: per_item_on_host(self.p0, survey.items) / (1 + _rivals(self, survey, counts))

    def smoothed_of_kind(
        self, key: PRNGKeyArray, network: Network, temperature: ArrayLike
    ) -> Float[Array, "nodes items"]:
        """p0 × `smoothed_retention` for fixed marks of half the radius, with the `temperature` in km."""
        nodes, items = network.shape

        def thin(key: PRNGKeyArray, radius: Array, p0: Array) -> Array:
            weights, _ = uniform_pair(key, (nodes, len(radius)))
            marks = jnp.broadcast_to(radius[None, :] / 2, weights.shape)
            return p0[None, :] * smoothed_retention(network, marks, weights, jnp.inf, temperature)

        return map_item_blocks(thin, key, per_item(self.radius, items), per_item(self.p0, items))

    def start_temperature(self, survey: Survey) -> float:
        return self._as_gec().start_temperature(survey)

    def smoothed_reach(self, survey: Survey, temperature: float) -> float:
        return self._as_gec().smoothed_reach(survey, temperature)

    def scaled(self, factor: float, held: Collection[str] = ()) -> "HEC":
        return scaled_exclusion(self, factor, held, "radius")

    def _as_gec(self) -> GEC:
        return GEC(np.asarray(self.radius) / 2, 0.0, math.inf, self.p0)


class MaternI(Thinning):
    """Matérn I: a node stores an item with probability `p0` if no other node is within `radius` km."""

    radius: ArrayLike
    p0: ArrayLike = 1.0

    coordination: ClassVar[str] = "one exchange"
    takes_bundles: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("radius", "p0")
    parameter_bounds: ClassVar[dict[str, tuple[float, float]]] = HEC.parameter_bounds

    def placement_of_kind(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        nodes, items = network.shape
        nearest = fold_links(
            network.neighbours,
            lambda least, own, other, distance: jnp.minimum(least, distance),
            jnp.full(nodes, jnp.inf, float),
        )

        def thin(key: PRNGKeyArray, radius: Array, p0: Array) -> Array:
            alone = nearest[:, None] > jnp.where(radius > 0, radius, -1)[None, :]
            return alone & (uniform(key, alone.shape) < p0[None, :])

        return map_item_blocks(thin, key, per_item(self.radius, items), per_item(self.p0, items))

    def neighbourhood_of_kind(self, survey: Survey) -> Neighbourhood:
        radius, p0 = (per_item_on_host(values, survey.items) for values in (self.radius, self.p0))
        reach = min(float(radius.max()), survey.diameter)
        if survey.true_reach >= min(reach, survey.diameter):
            return Neighbourhood(reach)
        inside, outside = survey.neighbours_within(np.array([survey.true_reach, radius.max()]))
        missed = p0 * (radius > survey.true_reach) * min(1.0, outside - inside)
        hit_bias = min(1.0, float(missed @ survey.popularity) * survey.copy_gain)
        return Neighbourhood(reach, float(missed @ room_of(survey)), hit_bias)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> "MaternI":
        """The radii whose retention equals the best independent marginals."""
        return cls(*radii_keeping(survey, kind_marginals(survey, budget), by_weight=False))

    def exclusion_of_kind(self, items: int) -> Exclusion:
        return Exclusion(per_item(self.radius, items)[:, None] / 2, 0.0, per_item(self.p0, items))

    def mean_cache_of_kind(self, survey: Survey) -> float | None:
        return _poisson_mean_cache(matern1_intensity, self, survey)

    def mean_cache_error(self) -> float:
        return _FLOAT32_ERROR

    def retention_of_kind(self, survey: Survey) -> Retention:
        return lambda counts: per_item_on_host(self.p0, survey.items) * (_rivals(self, survey, counts) == 0)


def _rivals(policy: HEC | MaternI, survey: Survey, counts: NeighbourCounts) -> NDArray[np.int64]:
    radii, of_item = np.unique(per_item_on_host(policy.radius, survey.items), return_inverse=True)
    return (counts(radii) * (radii > 0))[:, of_item]


def _poisson_mean_cache(intensity: Callable[..., Array], policy: HEC | MaternI, survey: Survey) -> float | None:
    if survey.poisson_density is None:
        return None
    radius, p0 = (per_item_on_host(values, survey.items) for values in (policy.radius, policy.p0))
    kept = np.asarray(jax.jit(intensity)(survey.poisson_density, radius)) / survey.poisson_density
    return float((p0 * room_of(survey)) @ kept)


def radii_keeping(survey: Survey, share: NDArray[np.float64], *, by_weight: bool) -> tuple[NDArray, NDArray]:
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
    inverse = 1 / np.minimum(share, 0.999)
    lost = 1 - share
    exact = inverse + special.lambertw(-inverse * np.exp(-inverse)).real
    return np.where(share > 0.999, 2 * lost + 4 / 3 * lost**2, exact)


def _measured_radii(survey: Survey, share: NDArray, by_weight: bool) -> tuple[NDArray, NDArray]:
    """The largest radius that keeps at least `share` of the surveyed nodes, and the share that it keeps."""
    distances = survey.nearest_distances()
    nodes, neighbours = distances.shape
    rank = np.arange(1, neighbours + 1)
    loss = np.broadcast_to(1 / (rank * (rank + 1)) if by_weight else rank == 1, distances.shape) / max(nodes, 1)
    known = np.isfinite(distances)
    steps, step = np.unique(distances[known], return_inverse=True)
    kept = 1 - np.cumsum(np.bincount(step, loss[known], len(steps)))
    rivals = np.cumsum(np.bincount(step, minlength=len(steps))) / max(nodes, 1)
    # Radii lie halfway between two distances, where rounding cannot change who is within them.
    radius = (steps + np.append(steps[1:], steps[-1:] * 1.01)) / 2
    usable = ((rivals <= _MOST_RIVALS) | (radius <= 2 * survey.range)) & (radius <= survey.true_reach) & (radius > 0)
    radius = np.append(0.0, radius[usable])
    kept = np.append(1.0, kept[usable])
    chosen = np.searchsorted(-kept, -share, side="right") - 1
    return radius[chosen], np.maximum(kept[chosen], 1e-300)


def scaled_exclusion(policy: P, factor: float, held: Collection[str], length: str) -> P:
    """`Policy.scaled` for a policy with `p0`, an exclusion distance in the field `length`, and perhaps a `decay`."""
    distance, p0 = (np.asarray(getattr(policy, name), float) for name in (length, "p0"))
    filling = filled_share(factor, _FILLING_FROM)
    shrinking = (1 - filling) / math.sqrt(factor if "p0" in held else max(factor, _LONGEST_MARKS_AT))
    thinning = np.where((p0 > _NEARLY_ALL) & (factor < 1) & (length not in held), min(1, factor / _MARKS_ALONE), factor)
    changed: dict[str, Any] = {length: distance * shrinking, "p0": np.minimum(p0 * thinning + filling, 1)}
    if (decay := getattr(policy, "decay", None)) is not None and factor > 1:
        changed["decay"] = float(decay) / shrinking if shrinking > 0 else math.inf
    return with_fields(policy, **{name: value for name, value in changed.items() if name not in held})
