"""Policies that thin the nodes item by item: what they all share, and γ-exclusion caching."""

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
from gec_jax.core.marks import Gamma, MarkFamily, uniform_pair
from gec_jax.core.network import TOO_SHORT, Exclusion, Network
from gec_jax.core.xla import device
from gec_jax.model.marks import MARKS, mark_family
from gec_jax.model.survey import Neighbourhood, Survey, room_of
from gec_jax.policies.base import Policy, Retention, with_fields
from gec_jax.policies.marginals import kind_marginals, radii_keeping
from gec_jax.policies.scaling import scaled_exclusion
from gec_jax.policies.tiled import is_faster_by_tiles, survives_by_tiles
from gec_jax.theory.formulas import gec_intensity
from gec_jax.theory.truncation import gec_node_retention, thinning_neighbourhood

# The paper's recipe: an item's mean mark is this share of its HEC radius.
_RECIPE_SHARE = 0.7
_INTENSITY_BATCH = 128
# For tuning: the first temperature in typical marks, the tolerance of the reach, and its margin for marks that grow.
_START_TEMPERATURE, _REACH_TOLERANCE, _REACH_MARGIN = 0.12, 1e-3, 1.1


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
