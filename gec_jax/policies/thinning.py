"""Policies that decide item by item, and whose parameters may have a row for each kind of node."""

import abc
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from gec_jax.model.network import Neighbourhood, Network, Survey
from gec_jax.model.reach import TOO_SHORT, Exclusion
from gec_jax.policies.base import Policy, Retention, with_fields
from gec_jax.settings.errors import InputError
from gec_jax.space.derivatives import fail_if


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
            own_links = network.neighbours._replace(length=jnp.where(kind == number, network.neighbours.length, 0))
            placed = checked(with_fields(self, **parameters), network._replace(neighbours=own_links))
            return jnp.where((kind == number)[:, None], placed, stored), None

        numbers = jnp.arange(len(next(iter(stacked.values()))), dtype=kind.dtype)
        return lax.scan(add_kind, nothing, (numbers, stacked))[0]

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
