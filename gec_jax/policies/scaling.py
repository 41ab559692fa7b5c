"""Making a given policy store more or less, so that it can be calibrated or sized."""

import math
from collections.abc import Collection
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from gec_jax.core.errors import InputError
from gec_jax.core.gec import per_item
from gec_jax.core.marks import uniform
from gec_jax.core.network import Network
from gec_jax.core.xla import rows_at
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import MAX_SCALE, P, Policy, with_fields
from gec_jax.policies.marginals import kind_marginals

# From this factor on, items that were stored nowhere come in too.
_FILLING_FROM = 2.0
# Where p0 is about 1, longer marks alone make the caches smaller, down to this factor.
_NEARLY_ALL, _MARKS_ALONE = 0.99, 0.95
# Below this factor marks stop growing if p0 can fall, since long marks are slow to simulate.
_LONGEST_MARKS_AT = 0.5
# Copies of an item that independent placement would not store are dropped as if it stored this share of it.
_LEAST_SHARE = 1e-6


def with_capacity(policy: P, capacity: float) -> P:
    """A policy that has a cap, with another."""
    name = type(policy).__name__
    if "capacity" not in vars(policy):
        raise InputError(f"{name} has a cap, so it needs a field `capacity` by which it can be resized.")
    if capacity != int(capacity):
        raise InputError(f"--capacity is {capacity:g}, but {name} needs a whole number of slots.")
    # In a class of the user's, an `int` is a constant of the program and a `float` is traced.
    is_float = isinstance(vars(policy)["capacity"], float)
    return with_fields(policy, capacity=float(capacity) if is_float else int(capacity))


def filled_share(factor: float, start: float) -> float:
    """It rises from 0 at the factor `start` to 1 at `MAX_SCALE`."""
    return max(0.0, (factor - start) / (MAX_SCALE - start))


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


class Rescaled(Policy):
    """Any `policy`, after which each node keeps a copy with chance `keep` and adds a missing one with chance `add`.

    Both have a value for each item, or a row of those for each kind of node.
    """

    policy: Policy
    keep: ArrayLike
    add: ArrayLike

    @classmethod
    def between(cls, policy: Policy, survey: Survey, budget: float, new_budget: float) -> "Rescaled":
        """Change each item's copies as the best independent placement changes them between the two budgets."""
        old, new = kind_marginals(survey, budget), kind_marginals(survey, new_budget)
        keep = (new + _LEAST_SHARE * new_budget / budget) / (old + _LEAST_SHARE)
        add = (new - old + _LEAST_SHARE * new * (1 - budget / new_budget)) / (1 - old + _LEAST_SHARE)
        if new_budget >= survey.ample:
            add = np.ones_like(add)
        return cls(policy, np.minimum(keep, 1), np.clip(add, 0, 1))

    @property
    def coordination(self) -> str:  # type: ignore[override]
        return self.policy.coordination

    @property
    def users_per_disc(self) -> int:  # type: ignore[override]
        return self.policy.users_per_disc

    @property
    def merges_users(self) -> bool:  # type: ignore[override]
        return self.policy.merges_users

    @property
    def _asks_for_neighbours(self) -> bool:
        return self.policy._asks_for_neighbours

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        stored = self.policy.place(key, network)
        coins = uniform(jax.random.fold_in(key, 0x5CA1E), network.shape)
        keep, add = (_for_each_node(chances, network) for chances in (self.keep, self.add))
        return coins < jnp.where(stored, keep, add)

    def for_scenario(self, survey: Survey) -> Self:
        return with_fields(self, policy=self.policy.for_scenario(survey))

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        kinds = 0 if survey.mix is None else len(survey.mix.kind_share)
        if np.ndim(self.keep) == 2 and (rows := np.shape(self.keep)[0]) != kinds:
            raise InputError(f"This policy was rescaled for {rows} kinds of node, not for {kinds}. Size it again.")
        return self.policy.neighbourhood(survey)


def _for_each_node(chances: ArrayLike, network: Network) -> Array:
    if np.ndim(chances) < 2 or network.traits is None:
        return per_item(chances, network.shape[1])[None, :]
    return rows_at(jnp.asarray(chances, float), network.traits.kind)
