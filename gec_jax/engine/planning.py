"""Choosing the columns on which a policy is simulated: items, bundles of them, or samples of their levels."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.gec import per_item_on_host
from gec_jax.core.sample import Parts
from gec_jax.core.traits import Rounding
from gec_jax.engine.scenario import Needs, Scenario
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.model.grouping import Bundler, Cap, Columns, density, grouped, level_of_items, levels_of, padded_count
from gec_jax.model.places import Floats, alike_mix, node_capacities
from gec_jax.model.survey import HeardByKind, HeardSizes, Survey, count_shares, link_matrix, sizes_of_counts
from gec_jax.model.tastes import LocalBundler
from gec_jax.policies.base import Policy, with_fields

P = TypeVar("P", bound=Policy)
Bundles = int | Literal["none"] | None
# A problem is small, and is placed item by item, up to this many items or this many pairs of an item and a link.
_FEW_ITEMS, _SMALL_WORK = 256, 4e6
# With local popularity from a log, a small problem also has at most this many pairs of a place and an item.
_SMALL_TASTE_TABLE = 4e6
# Packing items of unequal size takes about this many times the work of equal ones.
_PACKING_COST = 4
# A large catalogue is simulated in this many levels by default. Past the maximum, levels save too little.
_DEFAULT_LEVELS, _MAX_LEVELS = 64, 1024
# If so many bundles still differ from single items, the items that could be of use are placed one by one.
_MOST_BUNDLES = 4096
# A bound has more levels, because coarse levels loosen it.
_BOUNDING_LEVELS = 128
# Where caches are cut, items above this share of a cache share a level only with those within this ratio of size.
_MAX_ITEM_SHARE, _SIZE_RATIO = 0.01, 1.5
# A survey takes so many pilot realizations, neighbours of a node, users, and combinations of kinds that those hear.
_PILOTS, _NEAREST_NEIGHBOURS = 16, 1024
_SAMPLED_USERS, _MOST_ROWS = 16_384, 256


@dataclass(frozen=True, eq=False)
class PreparedPolicy:
    """A `policy` whose parameters are for `columns`, with the `survey` of those columns.

    `rule()` returns the same policy with parameters for the single items. `capacity` is its cap in items or bytes,
    where that is known, and `rounding` lets it fill that exactly.
    """

    policy: Policy
    columns: Columns
    survey: Survey
    rule: Callable[[], Policy]
    capacity: float | None = None
    rounding: Rounding | None = None

    @property
    def bundled(self) -> int | None:
        """The number of bundles or levels that stand for the items, or None if the items are placed one by one."""
        return None if self.columns.member is None else int(np.count_nonzero(self.survey.popularity))

    def exact_mean(self) -> float | None:
        return self.policy.mean_cache(self.survey)


def uncapped_plan(policy: Policy, columns: Columns, survey: Survey) -> PreparedPolicy:
    def rule() -> Policy:
        return policy if columns.member is None else map_item_parameters(policy, columns.for_items)

    return PreparedPolicy(policy, columns, survey, rule)


class Planner:
    """Makes plans for one scenario. `bundles` is the setting of that name, and caches will be cut to `cut_to`.

    `allowance` multiplies the size up to which a problem is placed item by item.
    """

    def __init__(
        self, scenario: Scenario, survey: Survey, bundles: Bundles, cut_to: float | None, allowance: float
    ) -> None:
        self._scenario, self._survey, self._mix, self._cut_to = scenario, survey, survey.node_mix, cut_to
        self._per_cache = bundles if isinstance(bundles, int) else None
        work = scenario.nodes * (survey.mean_heard + 4) * survey.items * (1 if survey.sizes is None else _PACKING_COST)
        if scenario.requests.tastes is not None:
            work = max(work, scenario.listed_users * survey.items * allowance * _SMALL_WORK / _SMALL_TASTE_TABLE)
        is_small = survey.items <= _FEW_ITEMS or work <= allowance * _SMALL_WORK
        self._by_item = bundles == "none" or (bundles is None and is_small)
        self._items = Columns(survey.items, sizes=survey.sizes)
        self._expected_capacity: float | None = None
        self._count_for = functools.cache(lambda capacity: self._bundler.count_for(capacity))

    def expect(self, capacity: Callable[[], float]) -> None:
        """Fix the number of bundles at what suits this capacity, so that a size search compiles only once."""
        if not self._by_item and self._expected_capacity is None:
            self._expected_capacity = capacity()

    def sized(self, kind: type[Policy], budget: float, **options: object) -> PreparedPolicy:
        """Plan the policy that `kind.from_budget` makes for a budget in items or bytes."""
        if not kind.capped:
            columns = self._levels(kind, [])
            survey = self._survey_of(columns)
            policy = kind.from_budget(survey, budget, **options)
            return uncapped_plan(policy, _sampled_if_independent(columns, policy), survey)
        budget = self._usable(budget)
        columns, survey, cap = self._under_cap(kind, budget)
        policy = kind.from_budget(survey, cap.budget, **options)

        def rule() -> Policy:
            return policy if survey is self._survey else kind.from_budget(self.within(budget), budget, **options)

        return PreparedPolicy(policy, columns, survey, rule, budget, cap.rounding)

    def given(self, policy: Policy) -> PreparedPolicy:
        """Plan a policy whose parameters are for the items, and whose capacity is in items or bytes."""
        policy = policy.for_scenario(self._survey)
        kind, capacity = type(policy), getattr(policy, "capacity", None)
        if not policy.takes_bundles or (policy.capped and capacity is None):
            return self._of_items(policy)
        for_items = map_item_parameters(policy, lambda values: per_item_on_host(values, self._survey.items))
        if capacity is not None and policy.capped:  # Under a cap, items are bundled. Otherwise they go into levels.
            capacity = self._usable(capacity)
            columns, survey, cap = self._under_cap(kind, capacity, by_item=not policy.averages_parameters)
            for_columns = for_items if columns.member is None else map_item_parameters(for_items, columns.mean)
            for_columns = with_fields(for_columns, capacity=cap.budget)
            return PreparedPolicy(for_columns, columns, survey, lambda: policy, capacity, cap.rounding)
        rows = [row for name in policy.item_parameters for row in np.atleast_2d(getattr(for_items, name))]
        levels = _sampled_if_independent(self._levels(kind, rows), policy)
        if levels.member is None or not (levels.sampled or policy.averages_parameters):
            return self._of_items(policy)
        for_levels = map_item_parameters(for_items, lambda values: levels.extremes(values)[0])
        return PreparedPolicy(for_levels, levels, self._survey_of(levels), lambda: policy)

    def item_by_item(self, plan: PreparedPolicy) -> PreparedPolicy:
        """Turn a plan that only samples the items into one that places every item. Other plans are unchanged."""
        return self._of_items(plan.rule()) if plan.columns.sampled else plan

    def _of_items(self, policy: Policy) -> PreparedPolicy:
        return PreparedPolicy(policy, self._items, self._survey_of(self._items), lambda: policy)

    def _usable(self, capacity: float) -> float:
        """A fraction of a slot is of use only where the nodes' sizes multiply it."""
        return float(capacity) if self._mix.has_sizes and capacity % 1 else int(capacity)

    def within(self, capacity: float) -> Survey:
        """Return the survey with popularity 0 for every item that is too large for any cache."""
        return dataclasses.replace(self._survey, popularity=self._survey.popularity * self._fits(capacity))

    def bounding(self, capacity: float, levels: int | None = None) -> Columns:
        """Return the columns for a bound on all placements: at most `levels` of them, if that is given.

        An item that is too large for any cache is in no level.
        """
        survey, fits, requests = self.within(capacity), self._fits(capacity), self._scenario.requests
        most = levels or _BOUNDING_LEVELS
        # Under local tastes the items of a level differ so much that a bound on levels is loose.
        pairs = math.inf if requests.tastes is None else len(requests.tastes.weight) * survey.items
        if ((self._by_item or pairs <= _SMALL_TASTE_TABLE) and levels is None) or survey.items <= most:
            return self._items
        level = level_of_items(survey.popularity, density(requests.popularity, survey.sizes) * fits, most)
        return grouped(np.where(fits, level, most).astype(np.int32), most, survey.sizes)

    def _fits(self, capacity: float) -> NDArray[np.bool_]:
        largest = math.inf if self._survey.sizes is None else node_capacities(np.array(self._mix.max_size), capacity)
        return self._survey.item_sizes <= largest

    def _under_cap(self, kind: type[Policy], capacity: float, by_item: bool = False) -> tuple[Columns, Survey, Cap]:
        """Return the columns, their survey and the cap in their units, for a policy with a hard cap."""
        if not kind.takes_bundles:
            return self._items, self._survey_of(self._items), Cap(self._survey.sizes, capacity, None)
        columns = self._items
        if not (by_item or self._by_item):
            follows_tastes = kind.users_per_disc > 0 and self._scenario.requests.tastes is not None
            columns = self._local_bundles(capacity) if follows_tastes else self._bundles(capacity)
        survey, cap = self._survey_of(columns), columns.under(capacity, self._mix)
        if cap.sizes is not None:
            # A column that cannot fit the largest cache is at least two units too large.
            may_fit = cap.sizes <= 1 + (cap.budget if cap.rounding is None else cap.rounding.slots[-1])
            survey = dataclasses.replace(survey, popularity=survey.popularity * may_fit, sizes=cap.sizes)
        return columns, survey, cap

    def _bundles(self, capacity: float) -> Columns:
        """Unless their number was asked for, there are ever more of them until they agree with single items."""
        count = self._count_for(self._expected_capacity or capacity)
        cut_to = None if self._cut_to is None else self._usable(self._cut_to)
        while self._per_cache is not None or count < min(self._survey.items, _MOST_BUNDLES):
            columns = self._bundler.pack(capacity, count, cut_to)
            if self._per_cache is not None or self._bundler.agrees(columns, capacity):
                return columns
            count *= 2
        return self._bundler.single_items(capacity)

    def _local_bundles(self, capacity: float) -> Columns:
        """With a column for the items of size 0, and empty ones so that like capacities share a compilation."""
        bundler, node_sizes = self._local_bundler
        if self._expected_capacity and self._per_cache is None:
            bundler.expect(self._expected_capacity * node_sizes)
        columns, sizes = bundler.columns(capacity * node_sizes, are_fixed=self._cut_to is None), self._survey.item_sizes
        assert columns.member is not None
        count = padded_count(columns.count + 1)
        member = np.where(columns.member == columns.count, count, columns.member)
        return grouped(np.where(sizes == 0, columns.count, member).astype(np.int32), count, sizes)

    def _levels(self, kind: type[Policy], parameters: list[Floats]) -> Columns:
        """Group the items into levels within which these parameters are equal, unless that takes too many levels."""
        sizes, cut_to = self._survey.sizes, self._cut_to
        if self._by_item or not kind.takes_bundles:
            return self._items
        if cut_to and sizes is not None:
            shares = np.clip(sizes / (cut_to * self._mix.smallest), _MAX_ITEM_SHARE, None)
            fitting = np.where(self._fits(cut_to), np.ceil(np.log(shares) / np.log(_SIZE_RATIO)), np.inf)
            parameters = [*parameters, fitting]
        if all(np.array_equal(*self._usual_levels.extremes(values)) for values in parameters):
            return self._usual_levels
        level = np.asarray(self._usual_levels.member, np.int64)
        for values in parameters:
            distinct, which = np.unique(values, return_inverse=True)
            level = np.unique(level * len(distinct) + which, return_inverse=True)[1]
        count = int(level.max()) + 1
        return grouped(level.astype(np.int32), count, sizes, sampled=True) if count <= _MAX_LEVELS else self._items

    @functools.cached_property
    def _usual_levels(self) -> Columns:
        most = _DEFAULT_LEVELS if self._per_cache is None else min(4 * self._per_cache, _MAX_LEVELS)
        return levels_of(self._survey.popularity, self._survey.sizes, most)

    @functools.cached_property
    def _bundler(self) -> Bundler:
        survey, by_rank = self._survey, self._scenario.requests.tilt != "none"
        return Bundler(survey.popularity, survey.sizes, survey.heard_sizes, self._mix, self._per_cache, by_rank)

    @functools.cached_property
    def _local_bundler(self) -> tuple[LocalBundler, Floats]:
        """The bundler, and the size of each of its nodes."""
        scenario = self._scenario
        if (hears := scenario.listed_links()) is not None:
            return scenario.requests.local_bundler(hears, self._per_cache), scenario.node_mix.rows.size
        smallest, (heard, share) = self._mix.smallest, self._survey.heard_sizes
        bundler = scenario.requests.local_bundler(1 + float(heard @ share) / smallest, self._per_cache)
        return bundler, np.full(bundler.sites, smallest)

    def _survey_of(self, columns: Columns) -> Survey:
        if (pairs := self._scenario.nodes * columns.count) > limits.MAX_NODE_ITEMS:
            raise InputError(
                f"Placing {columns.count:,} items one by one at {self._scenario.nodes:,.0f} nodes is {pairs:,.0f} "
                f"pairs, and the limit is {limits.MAX_NODE_ITEMS:,}. Lower --items, or take fewer nodes."
            )
        if columns.member is None:
            return self._survey
        popularity = columns.total(self._survey.popularity)
        return dataclasses.replace(self._survey, popularity=popularity, sizes=columns.sizes, grouped=True)


def _sampled_if_independent(levels: Columns, policy: Policy) -> Columns:
    """A policy whose items depend on each other stores a level whole or not at all."""
    is_whole = levels.sampled and not policy.has_independent_items()
    return dataclasses.replace(levels, sampled=False) if is_whole else levels


def map_item_parameters(policy: P, change: Callable[[Floats], Floats]) -> P:
    """Apply `change` to each per-item parameter, row by row where it has a row for each kind or tier."""
    given = {name: getattr(policy, name) for name in policy.item_parameters}
    changed = {
        name: np.stack(list(map(change, values))) if np.ndim(values) == 2 else change(values)
        for name, values in given.items()
    }
    return with_fields(policy, **changed)


def take_survey(streams: Streams) -> Survey:
    """By closed forms where they hold, and by a few pilot realizations elsewhere."""
    scenario = streams.scenario
    requests, coverage, mix = scenario.requests, scenario.exact_coverage(), scenario.node_mix
    by_kind = None if mix.are_alike else scenario.exact_by_kind()
    popularity, count = requests.popularity, _PILOTS if requests.tilt != "none" or coverage is None else 1
    needs_pilot = count > 1 or not (mix.are_alike or by_kind)
    drawn = list(streams.each(Needs(), Purpose.SURVEY, 0, count, columns=len(popularity))) if needs_pilot else []
    pilot = [parts.scoring.users for parts in drawn if parts.scoring]
    if coverage is None:
        each = list(map(count_shares, pilot))
        coverage = np.mean([np.pad(shares, (0, max(map(len, each)) - len(shares))) for shares in each], axis=0)
    if not (mix.are_alike or by_kind):
        by_kind = _by_kind(drawn, mix.kinds)
    if requests.tilt != "none":
        taste = np.concatenate([np.broadcast_to(np.asarray(users.taste, float), len(users.weight)) for users in pilot])
        popularity = requests.mean_popularity(taste, np.concatenate([users.weight for users in pilot], dtype=float))
    neighbours = int(min(_NEAREST_NEIGHBOURS, 2 * scenario.nodes + 8))
    return Survey(
        range=scenario.range,
        popularity=popularity,
        coverage=coverage,
        spacing=scenario.spacing,
        poisson_density=scenario.poisson_density,
        neighbours_within=scenario.neighbours_within,
        nearest_distances=functools.cache(lambda: scenario.nearest_distances(neighbours)),
        diameter=scenario.diameter,
        true_reach=scenario.true_reach,
        copy_gain=scenario.copy_gain or float(coverage @ np.arange(len(coverage))),
        tolerance=scenario.tolerance,
        sizes=requests.catalogue.sizes,
        node_mix=alike_mix(scenario.range) if mix.are_alike else mix,
        heard_sizes=by_kind[1] if by_kind and mix.has_sizes else sizes_of_counts(coverage),
        heard_by_kind=by_kind[0] if by_kind else None,
        couples_links=scenario.couples_links or scenario.nearest_only,
    )


def _by_kind(pilot: list[Parts], kinds: int) -> tuple[HeardByKind, HeardSizes]:
    """A sample of users, each with one draw of its links. It only guides the choice of parameters."""
    random, each = np.random.default_rng(0), _SAMPLED_USERS // len(pilot)
    counts, sizes = [], []
    for nodes, scoring, _, _ in pilot:
        assert nodes and nodes.traits and scoring
        users, traits = scoring.users, nodes.traits
        total = np.cumsum(np.asarray(users.weight, float))
        chosen = np.searchsorted(total, (np.arange(each) + 0.5) / each * total[-1])
        hears = link_matrix(users, len(traits.kind))[chosen]
        hears.data = (random.random(hears.nnz) < hears.data).astype(float)
        counts.append(hears @ np.eye(kinds)[np.asarray(traits.kind)])
        sizes.append(hears @ np.asarray(traits.size, float))
    rows, weight = np.unique(np.concatenate(counts), axis=0, return_counts=True)
    if len(rows) > _MOST_ROWS:
        rows, weight = np.repeat(rows, weight, axis=0)[:: weight.sum() // _MOST_ROWS], np.ones(_MOST_ROWS, int)
    size, share = np.unique(np.concatenate(sizes), return_counts=True)
    return HeardByKind(rows[: len(weight)], weight / weight.sum()), HeardSizes(size, share / share.sum())
