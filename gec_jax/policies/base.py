"""What every policy provides."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, PRNGKeyArray

from gec_jax.model.network import Neighbourhood, Network, Survey
from gec_jax.settings.errors import InputError


class Policy(eqx.Module):
    """A rule that decides which node stores what. Its annotated fields are its parameters, and it is a pytree.

    Subclass it and write `place`. Add `neighbourhood` if it looks at other nodes, and `from_budget` if
    `compare` is to size it.
    """

    # True if `from_budget(survey, N)` never stores more than N items at a node.
    capped: ClassVar[bool] = False
    # What nodes need to run it: "none", "one exchange", "two exchanges", "rounds" or "central planner".
    coordination: ClassVar[str] = "none"
    # How many sample users `place` wants in `network.users` for each radio disc; 0 for none.
    users_per_disc: ClassVar[int] = 0
    # True if it may be shown bundles in place of items, with their `sizes`. A subclass must say so for itself.
    takes_bundles: ClassVar[bool] = False
    # The fields that may hold a value for each item.
    item_parameters: ClassVar[tuple[str, ...]] = ()
    # True if sample users who hear the same nodes may be merged into one.
    _merges_users: ClassVar[bool] = False

    @abc.abstractmethod
    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        """Whether each node stores each item. It must be pure, since it is jitted and vmapped."""

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        """How far `network.neighbours` must reach. Called outside `jit`."""
        return Neighbourhood(0.0)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Any) -> "Policy":
        """The policy for a budget between 0 and the number of items; more budget must not lower the hit rate.

        The budget is the whole number of slots for a capped policy, and about the mean cache for any other.
        Where the survey has `sizes`, it is in their unit, up to `survey.total`. Where nodes differ, the budget is
        that of size 1, and `network.slots` gives each node its own. Called outside `jit`.
        """
        raise InputError(f"{cls.__name__} cannot be sized: give it a class method from_budget(survey, budget).")

    def mean_cache(self, survey: Survey) -> float | None:
        """The exact mean size of a node's cache, or None where only simulation can tell."""
        return None
