"""What every policy provides, and the helpers that all of them share."""

import abc
import copy
import inspect
import math
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.network import Network, guarded_rule
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.theory.independent import hit_rate_by_kind, independent_hit_rate, independent_marginals, marginals_by_kind

P = TypeVar("P", bound="Policy")
# A setting that a command passes on to a policy, such as the family of its marks.
Option = Any
Bounds = dict[str, tuple[float, float]]

# At this factor, `Policy.scaled` stores all that it can.
MAX_SCALE = 4.0
_USUAL_BOUNDS = {"capacity": (0.0, math.inf), "reach": (0.0, math.inf)}
# Arithmetic in float32 can pass a bound by this share of it.
_ROUNDING = 1e-6
# These are promises about what `place` does. A subclass may place differently, so it must make them again itself.
_NOT_INHERITED = (
    "starts",
    "fades_with_distance",
    "takes_bundles",
    "takes_all_pairs",
    "exact_marginals",
    "mean_cache_error",
    "place_with_figures",
)


class StepUnit(NamedTuple):
    """`tune` moves a field as `transform`(value) / `size`, which should be of order 1.

    The value stays from `low` to `high`. These and the size may have an entry for each of the field's. If caches are
    `proportional` to the field, it is what meets a capacity exactly.
    """

    size: ArrayLike
    low: ArrayLike = -math.inf
    high: ArrayLike = math.inf
    transform: Literal["none", "sqrt", "inverse", "logit"] = "none"
    proportional: bool = False


class Policy(eqx.Module):
    """A rule that decides which node stores what. Its annotated fields are its parameters, and it is a pytree.

    Subclass it and write `place`. Add `neighbourhood` if it looks at other nodes, `from_budget` if `compare` is to
    size it, and `smoothed` if `tune` is to fit it. Methods that take a `Survey` are called outside `jit`.
    """

    # True if `from_budget(survey, N)` never stores more than N items at a node.
    capped: ClassVar[bool] = False
    # What nodes need to run it: "none", "one exchange", "two exchanges", "rounds" or "central planner".
    coordination: ClassVar[str] = "none"
    # How many sample users `place` wants in `network.users` for each radio disc; 0 for none.
    users_per_disc: ClassVar[int] = 0
    # True if it may be shown bundles in place of items, with their `sizes`. Not inherited.
    takes_bundles: ClassVar[bool] = False
    # The fields that may hold a value for each item.
    item_parameters: ClassVar[tuple[str, ...]] = ()
    # True if a neighbour's part in `smoothed` has faded to nothing at the lists' reach. The rule then has a gradient
    # in density. Not inherited.
    fades_with_distance: ClassVar[bool] = False
    # The least and the greatest value of some fields, and the fields that `tune` must leave alone.
    parameter_bounds: ClassVar[Bounds] = {}
    fixed_parameters: ClassVar[tuple[str, ...]] = ()
    _asks_for_neighbours: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name in _NOT_INHERITED:
            if name not in vars(cls) and inspect.getattr_static(cls, name) is not vars(Policy)[name]:
                setattr(cls, name, vars(Policy)[name])
        if "_asks_for_neighbours" not in vars(cls):
            cls._asks_for_neighbours = cls.neighbourhood is not Policy.neighbourhood
        for name in ("place", "smoothed"):
            if inspect.isfunction(rule := vars(cls).get(name)):
                setattr(cls, name, guarded_rule(rule, is_exact=name == "place"))

    def __check_init__(self) -> None:
        for name, (low, high) in (_USUAL_BOUNDS | self.parameter_bounds).items():
            for leaf in jax.tree.leaves(vars(self).get(name)):
                if isinstance(leaf, jax.core.Tracer) or not eqx.is_array_like(leaf):
                    continue
                values = np.ravel(np.asarray(leaf, float))
                is_inside = (values >= low - _ROUNDING * abs(low)) & (values <= high + _ROUNDING * abs(high))
                if not is_inside.all():
                    found = f"{name} of {type(self).__name__} is {values[~is_inside][0]:g}"
                    raise InputError(f"{found}. Give a number from {low:g} to {high:g}.")

    @abc.abstractmethod
    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        """Whether each node stores each item. It must be pure, since it is jitted and vmapped."""

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        """How far `network.neighbours` must reach."""
        return Neighbourhood(0.0)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: Option) -> "Policy":
        """The policy for a budget between 0 and the number of items; more budget must not lower the hit rate.

        The budget is the number of slots for a capped policy, and about the mean cache for any other. Where the survey
        has `sizes`, it is in their unit, up to `survey.total`. Where nodes differ, the budget is that of size 1, and
        `network.slots` gives each node its own.
        """
        raise InputError(f"{cls.__name__} cannot be sized: give it a class method from_budget(survey, budget).")

    def scaled(self, factor: float) -> "Policy | None":
        """A policy of the same class that stores more or less, or None if there is no rule for that.

        Caches must grow with the `factor`: 1 changes nothing, and at 4 they hold all that they can.
        """
        return None

    def for_scenario(self, survey: Survey) -> Self:
        """The same policy, checked against a scenario and made ready for it."""
        return self

    def mean_cache(self, survey: Survey) -> float | None:
        """The exact mean size of a node's cache, or None where only simulation can tell."""
        return None

    # What `tune` asks for.

    def smoothed(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> Float[Array, "nodes items"]:
        """The probability that each node stores each item, differentiable in the policy's fields.

        Given what is drawn from the `key`, nodes must decide independently. As the `temperature` falls to 0, this
        must become the chance with which `place` stores the item.
        """
        raise InputError(
            f"{type(self).__name__} has no smoothed rule, so it cannot be tuned or differentiated. "
            "Give it a method smoothed(key, network, temperature), or choose a policy that has one."
        )

    @classmethod
    def starts(cls, survey: Survey, budget: float, quantile: float | None, **options: Option) -> "list[Policy]":
        """Without a cap: policies of one structure with about that mean cache, whose arrays are tuned. Not inherited.

        The descent leaves from the first, and must beat all. The cost is that `quantile` of cache size, or the mean.
        """
        return [cls.from_budget(survey, budget, **options)]

    def step_units(self, survey: Survey) -> dict[str, StepUnit]:
        """The units in which `tune` moves some fields. It measures the others by their effect on the cache size."""
        return {}

    def start_temperature(self, survey: Survey) -> float:
        """The temperature of the first step of `tune`, which lowers it to 15% of this."""
        return 0.25

    def smoothed_reach(self, survey: Survey, temperature: float) -> float:
        """How far in km `network.neighbours` must reach for the next few steps of `tune`."""
        return self.neighbourhood(survey).reach

    def smoothed_moments(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> tuple | None:
        """Given the nodes alone, the mean and the variance that each item adds to the count in each cache.

        Where a policy knows them, `tune` takes a quantile of the cache size from these, and not from a noisy draw.
        """
        return None

    # Shortcuts, with which the engine works faster or on larger problems.

    # True if sample users who hear the same nodes may be merged into one.
    merges_users: ClassVar[bool] = False
    # True if parameters that were made for the items still serve when a bundle is given their mean.
    averages_parameters: ClassVar[bool] = True
    # True if it can find its far neighbours itself, from `network.space`, where lists would be too long. Not inherited.
    takes_all_pairs: ClassVar[bool] = False
    # True if `place` is many small loops, which gain nothing from full optimisation. It halves the compile time.
    has_small_loops: ClassVar[bool] = False

    def finds_own_neighbours(self, survey: Survey, reach: float) -> bool:
        """With `takes_all_pairs`: whether random nodes should come with `network.window` in place of lists."""
        return False

    def for_single_placement(self) -> Self:
        """The same policy as `gec place` runs it. One placement can afford more work than many realizations."""
        return self

    def place_with_figures(self, key: PRNGKeyArray, network: Network) -> tuple[Array, dict[str, Array]]:
        """`place`, and named numbers about the placement, such as a solver's duality "gap". Not inherited."""
        return self.place(key, network), {}

    def mean_cache_error(self) -> float:
        """A bound on the relative error of `mean_cache`. If it is small, fewer realizations do. Not inherited."""
        return math.inf

    def exact_marginals(self, survey: Survey) -> NDArray[np.float64] | None:
        """If all nodes choose alike and independently, the probability that a node stores each item. Else None.

        The hit rate then has a closed form, which `compare` uses. Not inherited.
        """
        return None

    def has_independent_items(self) -> bool:
        """True if, given the nodes, each item is stored independently, so that a few can stand for a catalogue."""
        return False

    def storage_probability(self, network: Network) -> Float[Array, "nodes items"]:
        """The exact probability that each node stores each item, given only where the nodes are."""
        raise InputError(f"{type(self).__name__} has independent items, so it must define storage_probability.")


def with_fields(policy: P, /, **fields: object) -> P:
    """A copy with other values. `dataclasses.replace` would call a constructor, which a user may have rewritten."""
    changed = copy.copy(policy)
    vars(changed).update(fields)
    return changed


def named_leaves(policy: Policy | None, whole: tuple[type, ...] = ()) -> dict[str, PyTree]:
    """By their dotted names, such as "net.layers.0.weight". Objects of the `whole` types count as leaves."""
    leaves = jax.tree_util.tree_leaves_with_path(policy, is_leaf=lambda node: isinstance(node, whole))
    return {dotted(path): leaf for path, leaf in leaves}


def with_leaves(policy: P, leaves: dict[str, PyTree]) -> P:
    """A copy in which those leaves have other values."""
    return jax.tree_util.tree_map_with_path(lambda path, leaf: leaves.get(dotted(path), leaf), policy)


def dotted(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def with_capacity(policy: P, capacity: float) -> P:
    """A policy that has a cap, with another."""
    if "capacity" not in vars(policy):
        raise InputError(f"{type(policy).__name__} has a cap, so it needs a field `capacity` by which to resize it.")
    # In a class of the user's, an `int` is a constant of the program and a `float` is traced.
    is_float = isinstance(vars(policy)["capacity"], float) or capacity % 1
    return with_fields(policy, capacity=float(capacity) if is_float else int(capacity))


def kind_marginals(survey: Survey, budget: float, *, whole: bool = False) -> NDArray[np.float64]:
    """The best independent marginals for the survey's demand and coverage; where nodes differ, a row for each kind.

    With `whole`, each kind's budget is rounded down to its slots.
    """
    if survey.heard_by_kind is None:
        heard = survey.coverage if survey.poisson_density is None or survey.couples_links else survey.mean_heard
        return independent_marginals(survey.popularity, budget, heard, survey.sizes)
    budgets = survey.node_mix.kind_size * budget
    budgets = np.floor(budgets * (1 + 1e-12)) if whole else budgets
    return marginals_by_kind(survey.popularity, budgets, survey.heard_by_kind, survey.sizes)


def best_marginals(survey: Survey, budget: float) -> NDArray[np.float64]:
    """The share of all nodes that store each item under `kind_marginals`."""
    return survey.node_mix.kind_share @ np.atleast_2d(kind_marginals(survey, budget))


def hit_rate_of(survey: Survey, marginals: NDArray[np.float64]) -> float:
    if survey.heard_by_kind is None:
        return independent_hit_rate(survey.popularity, marginals, survey.coverage)
    return hit_rate_by_kind(survey.popularity, marginals, survey.heard_by_kind)
