"""Hard exclusion: the two Matérn rules."""

import math
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.core.gec import map_item_blocks, per_item, per_item_on_host, smoothed_retention, whole_vectors
from gec_jax.core.marks import Gamma, uniform, uniform_pair
from gec_jax.core.network import Exclusion, Links, Network, fold_links
from gec_jax.core.xla import rows_at
from gec_jax.model.survey import Neighbourhood, Survey, room_of
from gec_jax.policies.base import NeighbourCounts, Retention
from gec_jax.policies.marginals import kind_marginals, radii_keeping
from gec_jax.policies.scaling import scaled_exclusion
from gec_jax.policies.thinning import GEC, Thinning
from gec_jax.theory.formulas import matern1_intensity, matern2_intensity
from gec_jax.theory.truncation import thinning_neighbourhood

_FLOAT32_ERROR = 1e-6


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
