"""Policies that decide item by item, and whose parameters may have a row for each kind of node."""

import abc
import copy
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.model.network import Neighbourhood, Network, Survey
from gec_jax.policies.base import Policy
from gec_jax.settings.errors import InputError

# For some nodes, how many other nodes lie within each of the given rising radii: (nodes, radii).
Crowds = Callable[[NDArray[np.float64]], NDArray[np.int64]]


class Thinning(Policy):
    """A policy under which, given the nodes, each item is stored independently of the others.

    With a row of parameters for each kind, a node applies its own kind's rule to the draws of all its neighbours.
    """

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        if not (rows := self._rows()):
            stored = self._place(key, network)
            return stored if network.traits is None else stored & (network.traits.size > 0)[:, None]
        if network.traits is None:
            raise InputError(f"This {type(self).__name__} has rows for kinds of node, but all nodes are alike.")
        stacked = {name: jnp.asarray(values, float) for name, values in rows.items()}
        kind = network.traits.kind[:, None]

        def add(stored: Array, one: tuple[Array, dict[str, Array]]) -> tuple[Array, None]:
            own = network.neighbours._replace(length=jnp.where(kind[:, 0] == one[0], network.neighbours.length, 0))
            placed = self._with(one[1])._place(key, network._replace(neighbours=own))
            return jnp.where(kind == one[0], placed, stored), None

        numbers = jnp.arange(len(next(iter(stacked.values()))), dtype=kind.dtype)
        return lax.scan(add, jnp.zeros(network.shape, bool), (numbers, stacked))[0]

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        each = np.array([rule._neighbourhood(survey) for rule in self._by_kind(survey)], float)
        return Neighbourhood(float(each[:, 0].max()), float(each[:, 1].max()), min(1.0, float(each[:, 2].sum())))

    def mean_cache(self, survey: Survey) -> float | None:
        means = [rule._mean_cache(survey) for rule in self._by_kind(survey)]
        if survey.mix is None or None in means:
            return means[0]
        return float(survey.mix.kind_share @ (np.array(means) * (survey.mix.kind_size > 0)))

    @abc.abstractmethod
    def _place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        """`place` for parameters without rows, as are the other methods of this kind."""

    def _neighbourhood(self, survey: Survey) -> Neighbourhood:
        return Neighbourhood(0.0)

    @abc.abstractmethod
    def _mean_cache(self, survey: Survey) -> float | None: ...

    @abc.abstractmethod
    def _retention(self, survey: Survey) -> Callable[[Crowds], NDArray[np.float64]]:
        """From the surroundings of some nodes to the chance that each stores each item, in NumPy."""

    def _by_kind(self, survey: Survey | None = None) -> list[Self]:
        """The rule of each kind, or the one rule of all."""
        if not (rows := self._rows()):
            return [self]
        counts = {len(values) for values in rows.values()}
        if survey is not None and counts != {kinds := 0 if survey.mix is None else len(survey.mix.kind_share)}:
            raise InputError(f"This {type(self).__name__} has rows for {max(counts)} kinds of node, not for {kinds}.")
        return [self._with({name: values[kind] for name, values in rows.items()}) for kind in range(max(counts))]

    def _rows(self) -> dict[str, Array]:
        return {name: values for name in self.item_parameters if np.ndim(values := getattr(self, name)) == 2}

    def _with(self, parameters: dict[str, Array]) -> Self:
        changed = copy.copy(self)
        vars(changed).update(parameters)
        return changed
