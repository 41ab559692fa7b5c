"""Runs realizations of a scenario until there are enough, and summarises what a policy did in them."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.core.errors import InputError
from gec_jax.core.gec import per_item_on_host
from gec_jax.core.sample import CatalogueArrays, Nodes, Parts
from gec_jax.core.traits import Traits
from gec_jax.engine import devices
from gec_jax.engine.estimates import (
    BASES,
    LEAST_FOR_CONTROLS,
    CacheSizes,
    CacheSizeSummary,
    CacheSizeTotals,
    Estimate,
    Moments,
    size_digits,
    user_hit_sums,
)
from gec_jax.engine.planning import Bundling, Plan, Planner, map_item_parameters, take_survey
from gec_jax.engine.scenario import Needs, Scenario
from gec_jax.engine.steps import KnownRetention, Measure, MultiHop, Score
from gec_jax.engine.stream import Job, NetworkCache, Purpose, Streams
from gec_jax.limits import MAX_REALIZATIONS
from gec_jax.model.grouping import Columns, Values, density
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Policy

# Called with what is being done, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]
# Measured quantities by name, each with a row for every realization.
Samples = dict[str, NDArray]
# The standard error is first checked after this many realizations. With fewer, it is itself too noisy.
_FIRST_LOOK = 32
# Even a rough estimate takes this many realizations, so that it has a standard error.
_MIN_ROUGH_REALIZATIONS = 4
# A hit rate is clearly on one side of a threshold when it is this many standard errors away.
_CLEAR_MARGIN = 6
# Above this many nodes, a rough estimate takes proportionally fewer realizations.
_SMALL_NETWORK = 1500
# Where discs overlap as in a city, a fitted policy gets this many times its usual sample of users, or it would overfit.
_CITY_USERS = 3
# With fewer copies of a typical item, the control is too skewed for a regression's standard error.
_LEAST_COPIES = 10
# A result samples node patterns until the 95th percentile has this relative error, which it checks at intervals.
_PRECISION = 0.002
_CHECK_INTERVAL = 32
_MAX_PATTERNS = 256
# A search only needs a rough answer.
_ROUGH_PATTERNS = 8
# In a large or dense pattern, only a regular subsample of the nodes is used, to bound the pairs of neighbours.
_MAX_PAIRS = 400_000
_MIN_NODES = 64
_MAX_NODES = 4096
# Items are binned by level, and by size in steps of this ratio. Only the bins that vary most are kept apart.
_SIZE_STEP = 2.0
_MAX_SIZE_BINS = 320
# A bin's number is its level times this, plus its step of size. No size needs more steps.
_BINS_PER_LEVEL = 64


class Effort(NamedTuple):
    """A fixed number of `realizations`, or else as many as bring the hit rate's standard error to `precision`.

    The error is first checked after `first_look` realizations. A run also ends once the hit rate is clearly above
    or below `clear_of`.
    """

    realizations: int | None = None
    precision: float = 1e-3
    first_look: int = _FIRST_LOOK
    clear_of: float = math.nan

    def needed_se(self, hit: float) -> float:
        return max(self.precision, abs(hit - self.clear_of) / _CLEAR_MARGIN)

    def is_met_by(self, found: "Evaluation") -> bool:
        if self.realizations:
            return found.moments.count == self.realizations
        return found.hit_se <= self.needed_se(found.hit)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a plan did over many realizations. `moments` holds every measured quantity."""

    plan: Plan
    hit: float
    hit_se: float
    neighbourhood: Neighbourhood
    moments: Moments
    _sizes: Callable[[], CacheSizeSummary]

    @property
    def mean_size(self) -> Estimate:
        """The mean cache size, from the simulated columns. Unlike `caches`, it needs no further sampling."""
        return self.moments.ratio("stored", "nodes")

    @functools.cached_property
    def caches(self) -> CacheSizeSummary:
        return self._sizes()

    @property
    def cache(self) -> CacheSizes:
        return self.caches.all

    @property
    def period_hits(self) -> list[float]:
        """The hit rate in each of the consecutive parts of a log's scored requests."""
        names = itertools.takewhile(self.moments.__contains__, (f"period {number}" for number in itertools.count()))
        return [float(self.moments.mean(name).value) for name in names]

    def figures(self, *names: str) -> dict[str, float]:
        """Return the mean of each named quantity that was measured, and its standard error under `<name>_se`."""
        figures = {}
        for name in names:
            if name in self.moments:
                estimate = self.moments.mean(name)
                figures[name] = float(estimate.value)
                figures[f"{name}_se"] = float(estimate.se)
        return figures


class _Trial(NamedTuple):
    """A plan on its way to an `Evaluation`: what to run, and how to `add` each batch to its `moments`."""

    job: Job
    needs: Needs
    moments: Moments
    add: Callable[[Samples], None]
    finish: Callable[[], Evaluation]

    def runs_beside(self, other: "_Trial") -> bool:
        """Whether one program can place both policies, and all else but their reach is the same."""
        own, theirs = (devices.signature(devices.as_arrays(trial.job.policy)) for trial in (self, other))
        rest = [(trial.needs._replace(reach=0), *trial.job[1:]) for trial in (self, other)]
        return own == theirs and bool(eqx.tree_equal(*rest))


@dataclass(eq=False)
class Simulator:
    """Evaluates policies on one scenario and seed. All see the same realizations, so differences are precise.

    `tolerance` bounds the bias of truncated neighbour lists. A `bank` keeps networks between runs. `bundles`,
    `cut_to` and `allowance` are as for `Planner`. With `later`, policies learn from this scenario's requests, and
    are scored on those of that simulator, which has the same nodes and items.
    """

    scenario: Scenario
    seed: int = 0
    tolerance: float = 1e-4
    bank: NetworkCache | None = None
    progress: Progress = lambda label, done, total: None
    bundles: Bundling = None
    cut_to: float | None = None
    allowance: float = 1.0
    later: "Simulator | None" = None

    def __post_init__(self) -> None:
        self.streams = self._scoring_streams = Streams(self.scenario, self.seed, self.bank)
        if self.later is not None and self.later.scenario.users is not self.scenario.users:
            self._scoring_streams = Streams(self.scenario, self.seed, self.bank, scored_in=self.later.scenario)

    @property
    def scored(self) -> "Simulator":
        """The simulator of the requests on which results are scored and bounded."""
        return self.later or self

    def without_later(self) -> Self:
        """A simulator that knows only the requests to learn from."""
        other = copy.copy(self)
        other.later = None
        other._scoring_streams = self.streams
        return other

    @functools.cached_property
    def survey(self) -> Survey:
        return take_survey(self.streams, self.tolerance)

    @functools.cached_property
    def planner(self) -> Planner:
        return Planner(self.scenario, self.survey, self.bundles, self.cut_to, self.allowance)

    def fork(self, progress: Progress) -> Self:
        """Return a copy for another thread. It has its own buffers, so that no result depends on timing."""
        other = copy.copy(self)
        other.progress = progress
        other.later = self.later and self.later.fork(progress)
        other.__post_init__()
        return other

    def again(self, seed: int, cut_to: float | None) -> Self:
        """A copy for another run on this scenario. All such copies share the survey and the networks that they draw."""
        other = self.cutting_to(cut_to)
        other.survey, other.seed = self.survey, seed
        other.later = self.later and self.later.again(seed, cut_to)
        other.streams = other._scoring_streams = self.streams.again(seed)
        if self._scoring_streams is not self.streams:
            other._scoring_streams = self._scoring_streams.again(seed)
        return other

    def cutting_to(self, size: float | None) -> Self:
        """A copy whose results have every cache cut to that size."""
        other = copy.copy(self)
        other.cut_to = size
        vars(other).pop("planner", None)
        return other

    def few(self, most: int, fewest: int = _MIN_ROUGH_REALIZATIONS) -> Effort:
        """The effort for a rough estimate: `most` realizations, or fewer of a large network, which varies less."""
        scaled = math.ceil(most * _SMALL_NETWORK / self.scenario.effective_node_count)
        return Effort(min(most, max(fewest, scaled)))

    def needs(self, plan: Plan) -> tuple[Needs, Neighbourhood]:
        """Return the parts of a network that a plan needs, and bounds on the bias from truncated neighbour lists."""
        policy = plan.policy
        scenario = self.scenario
        neighbourhood = policy.neighbourhood(plan.survey)
        reach = min(float(neighbourhood.reach), scenario.diameter)
        if policy.takes_all_pairs and reach > 0 and scenario.prefers_all_pairs(reach):
            return Needs(scenario.diameter, all_pairs=True), Neighbourhood(scenario.diameter)
        # A size search keeps its lists for all policies and sizes, so there they cost little.
        may_skip_lists = policy.takes_all_pairs and scenario.window is not None and self.bank is None
        if may_skip_lists and reach > 0 and policy.finds_own_neighbours(plan.survey, reach):
            return Needs(reach, all_pairs=True), neighbourhood
        city_users = round(_CITY_USERS * scenario.city_share * policy.users_per_disc)
        if plan.bundled and city_users > policy.users_per_disc and not policy.merges_users:
            return Needs(reach, city_users, merged=True), neighbourhood
        return Needs(reach, policy.users_per_disc, merged=policy.merges_users), neighbourhood

    def offer(self, plan: Plan) -> CatalogueArrays:
        requests = self.scenario.requests
        shares = requests.shares(plan.columns, requests.weigh)
        return CatalogueArrays(plan.survey.popularity, plan.survey.sizes, shares, plan.rounding)

    def job(self, plan: Plan, measure: Measure) -> Job:
        policy = plan.policy
        if policy.takes_bundles:  # Broadcast, so that scalar and per-item parameters share a compilation.
            policy = map_item_parameters(policy, lambda values: per_item_on_host(values, plan.columns.count))
        return Job(policy, self.offer(plan), measure)

    def evaluate(
        self,
        plan: Plan,
        effort: Effort,
        purpose: Purpose = Purpose.SCORE,
        *,
        label: str = "",
        multi_hop: MultiHop | None = None,
        is_result: bool = False,
        by_user: bool = False,
    ) -> Evaluation:
        """Score a plan by its exact rule. With `is_result`, caches are first cut to the simulator's `cut_to`."""
        label = label or type(plan.policy).__name__
        return self._run(
            [self._trial(plan, effort, purpose, label, multi_hop, is_result, by_user)], effort, purpose, label
        )[0]

    def evaluate_beside(self, plans: Sequence[Plan], effort: Effort, purpose: Purpose, label: str) -> list[Evaluation]:
        """`evaluate` the first plan, and side by side with it the others, if all differ only in their parameters."""
        trials = [self._trial(plan, effort, purpose, label) for plan in plans]
        first = trials[0]
        if not all(first.runs_beside(trial) for trial in trials[1:]):
            trials = [first]
        return self._run(trials, effort, purpose, label)

    def _trial(
        self,
        plan: Plan,
        effort: Effort,
        purpose: Purpose,
        label: str,
        multi_hop: MultiHop | None = None,
        is_result: bool = False,
        by_user: bool = False,
    ) -> _Trial:
        cut_to = self.cut_to if is_result else None
        needs, neighbourhood = self.needs(plan)

        # Size searches skip the retention control variate: it costs more compile time than it saves.
        is_search = not is_result and self.bank is not None
        may_control = not is_search and (effort.realizations or math.inf) >= LEAST_FOR_CONTROLS
        retention = known_retention(plan, self.scenario, neighbourhood.reach) if may_control else None
        job = self._scoring_job(plan, cut_to, multi_hop, retention, by_user)

        # Where columns only sample the items, they do not show a cache's size, which must be sampled separately.
        totals = None if plan.columns.sampled else CacheSizeTotals(self.survey.total, self.survey.mix)
        size_sampler = functools.cache(
            lambda: CacheSizeSampler(self.streams, plan, self.offer(plan), needs, purpose, self.seed, cut_to)
        )
        if cut_to is not None and plan.columns.sampled:
            job = job._replace(spared=size_sampler().spared)

        moments = Moments(BASES)

        def add(samples: Samples) -> None:
            samples = self._summarise_caches(samples, plan, totals, label)
            if by_user:
                samples |= user_hit_sums(samples.pop("user_hit"), samples.pop("user_weight"))
            if retention is not None:  # Added last, so that the cache sizes remain a check on the closed form.
                samples["controls"] = np.column_stack([samples["controls"], samples.pop("retention")])
            moments.add(samples)

        def cache_sizes() -> CacheSizeSummary:
            if totals is not None:
                return totals.summary()
            return size_sampler().sizes(lambda done, total: self.progress(f"{label} sizes", done, total))

        def finish() -> Evaluation:
            hit = moments.mean("hit")
            return Evaluation(plan, float(np.clip(hit.value, 0, 1)), float(hit.se), neighbourhood, moments, cache_sizes)

        return _Trial(job, needs, moments, add, finish)

    def _scoring_job(
        self,
        plan: Plan,
        cut_to: float | None,
        multi_hop: MultiHop | None,
        retention: KnownRetention | None,
        by_user: bool,
    ) -> Job:
        """Build the job that places by a plan and measures the result on the scored requests."""
        columns = plan.columns
        requests = self.scored.scenario.requests
        other_shares = {name: requests.shares(columns, weigh) for weigh, name in requests.hit_names.items()}
        for number, period in enumerate(requests.periods):
            other_shares[f"period {number}"] = period.shares(columns, requests.weigh)
        cap = None if cut_to is None or columns.sampled else columns.under(cut_to, self.survey.mix)
        digits = None if columns.sizes is None else size_digits(columns.sizes)[0]
        job = self.job(plan, Score(cap, multi_hop, other_shares, digits, retention, by_user))
        if self.later is None:
            return job
        return job._replace(catalogue=job.catalogue._replace(later_shares=requests.shares(columns, requests.weigh)))

    def _summarise_caches(self, samples: Samples, plan: Plan, totals: CacheSizeTotals | None, label: str) -> Samples:
        """Check each node's load, add it to `totals`, and replace the per-node samples by sums for each realization."""
        nodes = samples.pop("nodes")
        if "held" not in samples:
            load = np.broadcast_to(np.arange(nodes.shape[1], dtype=float), nodes.shape)
        else:
            places = np.ones(1) if plan.columns.sizes is None else size_digits(plan.columns.sizes)[1]
            load = np.einsum("rdn,d->rn", samples.pop("held"), places)
        self.check_cap(label, plan, load * (nodes > 0), samples.get("size"))
        # Where all nodes are alike there are no tiers or sizes, and `totals` ignores what stands in for them.
        tier, node_size = samples.pop("tier", load), samples.pop("size", load)
        if totals is not None:
            totals.add(load, nodes, tier, node_size, samples["controls"])
        return samples | {"nodes": nodes.sum(axis=1), "stored": np.sum(load * nodes, axis=1)}

    def check_cap(self, label: str, plan: Plan, held: NDArray, node_size: NDArray | None) -> None:
        """Refuse a placement over its cap."""
        own = getattr(plan.policy, "capacity", None) if plan.policy.capped else None
        capacity = own if plan.capacity is None else plan.capacity
        if capacity is None or not held.size:
            return
        allowed = np.max(capacity) * (np.ones(held.shape) if node_size is None else node_size.astype(float))
        worst = np.unravel_index(np.argmax(held - allowed), held.shape)
        if held[worst] > allowed[worst] * (1 if node_size is None else 1 + 1e-6):
            raise InputError(
                f"{label} stored {held[worst]:,.0f} {self.scenario.requests.catalogue.unit} in a cache of "
                f"{allowed[worst]:,.0f}. A policy with a cap must keep to `network.slots(capacity)`, counting any "
                "`network.sizes`, as `policies.fill_caches` does."
            )

    def _run(self, trials: Sequence[_Trial], effort: Effort, purpose: Purpose, label: str) -> list[Evaluation]:
        """Accumulate the samples of the trials until the first meets the effort.

        Under a `precision`, the error is checked only a few times, each at the count that the last check predicted.
        Checking after every realization would stop at a chance dip, and understate the error.
        """
        moments, jobs = trials[0].moments, [trial.job for trial in trials]
        needs = max((trial.needs for trial in trials), key=lambda needs: needs.reach)
        target = effort.realizations or effort.first_look
        while moments.count < target:
            self.progress(label, moments.count, target)
            for batch in self._scoring_streams.measure(jobs, needs, purpose, range(moments.count, target)):
                for trial, samples in zip(trials, batch, strict=True):
                    trial.add(cast(Samples, samples))
                self.progress(label, moments.count, target)
            if effort.realizations is None:
                hit, se = map(float, moments.mean("hit"))
                target = next_look(moments.count, se, effort, hit)
        return [trial.finish() for trial in trials]


def next_look(realizations: int, se: float, effort: Effort, hit: float = math.nan) -> int:
    """Predict how many realizations meet the effort's precision. Return `realizations` if they already do."""
    precision = effort.needed_se(hit)
    if not se > precision:
        return realizations
    predicted = 1.1 * realizations * (se / precision) * (se / precision)
    if predicted > MAX_REALIZATIONS:
        raise InputError(
            f"--precision {precision:g} needs about {predicted:.2g} realizations, and the limit is "
            f"{MAX_REALIZATIONS:,}. Raise --precision or --side."
        )
    if realizations < LEAST_FOR_CONTROLS:  # Control variates start there, and may make more unnecessary.
        predicted = min(predicted, LEAST_FOR_CONTROLS)
    multiple = max(2, effort.first_look // 4 * 2)
    return math.ceil(predicted / multiple) * multiple


def known_retention(plan: Plan, scenario: Scenario, reach: float) -> KnownRetention | None:
    """None unless the closed form holds to within the bias that is allowed."""
    policy = plan.policy
    survey = plan.survey
    if policy.mean_cache_error() > survey.tolerance or scenario.mix is not None or reach > scenario.true_reach:
        return None
    share = policy.mean_cache(dataclasses.replace(survey, sizes=survey.popularity))
    if share is None or share * scenario.nodes < _LEAST_COPIES:
        return None
    return KnownRetention(share, share * scenario.nodes)


class _Bins(NamedTuple):
    """Bins of items of one level and about one size: their number, and the mean and deviation of their sizes."""

    level: NDArray[np.intp]
    items: NDArray[np.int64]
    mean: Values
    sd: Values


class CacheSizeSampler:
    """Draws the sizes of caches under a plan, cut to `cut_to`. `needs` says which parts of a network to draw."""

    def __init__(
        self,
        streams: Streams,
        plan: Plan,
        catalogue: CatalogueArrays,
        needs: Needs,
        purpose: Purpose,
        seed: int,
        cut_to: float | None,
    ) -> None:
        self._streams = streams
        self._plan = plan
        self._purpose = purpose
        self._seed = seed
        self._cut_to = cut_to
        self._catalogue = catalogue
        self._chances_by_offset = dict[int, Values]()
        self._needs = needs
        self._stride = 1
        self._retention = plan.policy.retention_by_kind(plan.survey)
        if self._retention is not None:
            scenario = streams.scenario
            reach = plan.policy.neighbourhood(plan.survey).reach
            neighbours = min(scenario.nodes, scenario.neighbours_within(np.array([float(reach)]))[0])
            sampled_nodes = np.clip(_MAX_PAIRS / (1 + neighbours), _MIN_NODES, _MAX_NODES)
            self._needs = Needs()
            self._stride = math.ceil(scenario.nodes / sampled_nodes)

    def sizes(self, progress: Callable[[int, int], None]) -> CacheSizeSummary:
        """Sample node patterns until the 95th percentile is precise, or the limit on patterns is reached."""
        patterns = _ROUGH_PATTERNS
        if self._purpose is Purpose.SCORE:
            patterns = _MAX_PATTERNS if self._stride == 1 else 2 * _CHECK_INTERVAL
        total = self._plan.survey.total
        totals = CacheSizeTotals(total, self._plan.survey.mix)
        bins = None
        offsets = np.random.default_rng(self._seed).permutation(self._stride)
        for number, parts in enumerate(self._streams.each(self._needs, self._purpose, 0, patterns)):
            assert parts.nodes is not None and parts.scoring is not None
            progress(number, patterns)
            offset = offsets[number % self._stride]
            chance = self._chances(parts, offset)
            rows = self._rows(parts.nodes, offset)
            bins = bins or _bin_items(self._plan.columns, self._streams.scenario.requests.catalogue.sizes, chance)
            held = _draw_stored(self._random(number), bins, chance)
            tier, _, _, size = _traits(parts.nodes, rows)
            if self._cut_to is not None:
                held = self._cut(held, bins, np.floor(self._cut_to * size))[0]
            held = np.minimum(held.sum(axis=1).round(), total)
            totals.add(
                held[None], np.ones((1, len(held))), tier[None], size[None], np.asarray(parts.scoring.controls)[None]
            )
            if (number + 1) % _CHECK_INTERVAL == 0:
                so_far = totals.summary().relative
                if so_far.smooth_quantile_se(0.95) <= _PRECISION * so_far.quantile(0.95):
                    break
        progress(patterns, patterns)
        return totals.summary()

    def spared(self, numbers: NDArray[np.uint32]) -> NDArray[np.bool_]:
        """For the numbered realizations, whether each level's sampled item survives the cut at each node.

        It survives if it fits after everything that the node stores of greater popularity for its size.
        """
        survey = self._plan.survey
        spared = []
        first = int(numbers[0])
        cut_to = math.inf if self._cut_to is None else self._cut_to
        bins = _bin_items(self._plan.columns, self._streams.scenario.requests.catalogue.sizes, None)
        drawn = self._streams.each(self._needs, self._purpose, first, first + len(numbers))
        for number, parts in enumerate(drawn, first):
            assert parts.nodes is not None
            random = self._random(number)
            present = np.asarray(parts.nodes.present)
            chance = self._chances(parts)
            capacity = cut_to * _traits(parts.nodes, self._rows(parts.nodes, -1)).size
            free = self._cut(_draw_stored(random, bins, chance), bins, capacity)[1]
            ahead = _draw_stored(random, bins._replace(items=random.integers(bins.items)), chance)
            spared.append(np.zeros((len(present), survey.items), bool))
            spared[-1][present] = ahead + bins.mean <= free
        return np.array(spared)

    def _cut(self, held: Values, bins: _Bins, capacity: Values) -> tuple[Values, Values]:
        """What each node keeps of each bin, and what is free before that bin. What does not fit is passed over."""
        survey = self._plan.survey
        kept, free = np.zeros_like(held), np.zeros_like(held)
        for number in np.argsort(-density(survey.popularity, survey.sizes)[bins.level], kind="stable"):
            size, free[:, number] = max(bins.mean[number], 1), capacity
            kept[:, number] = np.where(held[:, number] <= capacity, held[:, number], capacity // size * size)
            capacity = capacity - kept[:, number]
        return kept, free

    def _random(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, self._purpose, number])

    def _rows(self, nodes: Nodes, offset: int) -> NDArray[np.intp]:
        """Return a regular subsample of the scored nodes that starts at `offset`, or all nodes if that is −1."""
        return np.flatnonzero(nodes.present) if offset < 0 else np.flatnonzero(nodes.scored)[offset :: self._stride]

    def _chances(self, parts: Parts, offset: int = -1) -> Values:
        """Return the probability that each node of `_rows` stores an item of each level: (nodes, levels)."""
        if offset in self._chances_by_offset:
            return self._chances_by_offset[offset]
        assert parts.nodes is not None
        rows = self._rows(parts.nodes, offset)
        if self._retention is None:
            seen = parts.only("nodes", "neighbours")
            chance = np.asarray(_storage_probability(self._plan.policy, seen, self._catalogue), float)[rows]
        else:
            tree = self._streams.scenario.tree(parts.nodes)
            chance = np.zeros((len(rows), self._plan.columns.count))
            kind = np.minimum(_traits(parts.nodes, rows).kind, len(self._retention) - 1)
            for number, retention in enumerate(self._retention):
                for block in np.array_split(np.flatnonzero(kind == number), self._stride if offset < 0 else 1):
                    if block.size:
                        chance[block] = retention(functools.partial(_neighbour_counts, tree, rows[block]))
            chance[_traits(parts.nodes, rows).size == 0] = 0
        if self._streams.layout(Needs()).fixed.nodes is not None:
            self._chances_by_offset[offset] = chance
        return chance


def _traits(nodes: Nodes, rows: NDArray[np.intp]) -> Traits[NDArray]:
    if nodes.traits is None:
        zeros = np.zeros(len(rows), int)
        return Traits(tier=zeros, kind=zeros, range=zeros, size=zeros + 1.0)
    return Traits(*(np.asarray(values)[rows] for values in nodes.traits))


@eqx.filter_jit
def _storage_probability(policy: Policy, parts: Parts, catalogue: CatalogueArrays) -> Array:
    return policy.storage_probability(parts.network(catalogue, None))


def _neighbour_counts(tree: cKDTree, rows: NDArray[np.intp], radii: Values) -> NDArray[np.int64]:
    # Widen the radii slightly, so that rounding positions to float32 loses no pair at exactly a radius.
    radii = radii + (radii > 0) * (0 if tree.boxsize is None else 4e-7 * tree.boxsize.max()) + 1e-9 * radii
    pairs = cKDTree(tree.data[rows], boxsize=tree.boxsize).sparse_distance_matrix(
        tree, radii[-1], output_type="ndarray"
    )
    cell = pairs["i"] * len(radii) + np.minimum(np.searchsorted(radii, pairs["v"]), len(radii) - 1)
    return np.cumsum(np.bincount(cell, minlength=len(rows) * len(radii)).reshape(-1, len(radii)), axis=1) - 1


def _bin_items(columns: Columns, sizes: Values | None, chance: Values | None) -> _Bins:
    """Bin the items by level. Given the storage `chance`, also split off the sizes that add most to the variance."""
    assert columns.member is not None and columns.sizes is not None
    levels = np.arange(columns.count)
    if sizes is None:
        return _Bins(levels, columns.sizes.astype(np.int64), np.ones(columns.count), np.zeros(columns.count))
    bin_of_item = columns.member.astype(np.intp) * _BINS_PER_LEVEL
    if chance is not None:
        fine = bin_of_item + 1 + (np.log(np.maximum(sizes, 1)) / np.log(_SIZE_STEP)).astype(np.intp)
        variance = np.sum(chance * (1 - chance), axis=0) + 1e-9
        spread = np.bincount(fine, sizes**2 * variance[columns.member])
        bin_of_item = np.where(np.isin(fine, np.argsort(-spread)[:_MAX_SIZE_BINS]), fine, bin_of_item)
    numbers, bin_of_item, items = np.unique(bin_of_item, return_inverse=True, return_counts=True)
    mean = np.bincount(bin_of_item, sizes) / items
    return _Bins(
        numbers // _BINS_PER_LEVEL,
        items,
        mean,
        np.sqrt(np.bincount(bin_of_item, (sizes - mean[bin_of_item]) ** 2) / items),
    )


def _draw_stored(random: np.random.Generator, bins: _Bins, chance: Values) -> Values:
    """Draw the total size that each node stores from each bin. A normal term stands for the bin's unequal sizes."""
    held = random.binomial(bins.items, np.clip(chance[:, bins.level], 0, 1))
    if not bins.sd.any():
        return held * bins.mean
    spread = bins.sd * np.sqrt(held * (bins.items - held) / np.maximum(bins.items - 1, 1))
    return np.maximum(held * bins.mean + spread * random.standard_normal(held.shape), 0)
