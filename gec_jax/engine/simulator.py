"""Runs realizations of a scenario until there are enough, and summarises what a policy did in them."""

import collections
import copy
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.core.errors import InputError
from gec_jax.core.gec import per_item_on_host
from gec_jax.core.sample import CatalogueArrays, Parts
from gec_jax.core.traits import Traits
from gec_jax.engine import devices
from gec_jax.engine.estimates import (
    LEAST_FOR_CONTROLS,
    CacheSizes,
    CacheTotals,
    Estimate,
    Moments,
    size_digits,
    user_hit_sums,
)
from gec_jax.engine.hosts import Progress
from gec_jax.engine.planning import Bundles, Planner, PreparedPolicy, map_item_parameters, take_survey
from gec_jax.engine.scenario import Needs, Scenario
from gec_jax.engine.steps import Job, Measure, MultiHop, Score
from gec_jax.engine.stream import Purpose, Streams
from gec_jax.limits import MAX_REALIZATIONS
from gec_jax.model.grouping import Columns, density
from gec_jax.model.places import Floats
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Policy
from gec_jax.policies.thinning import Thinning

# A hit rate is clearly on one side of a threshold when it is this many standard errors away.
_CLEAR_MARGIN = 6
# Above this many nodes, a rough estimate takes proportionally fewer realizations.
_SMALL_NETWORK = 1500
# Where discs overlap as in a city, a fitted policy gets this many times its usual sample of users, or it would overfit.
_CITY_USERS = 3
# With fewer copies of a typical item, their number is too skewed to serve as a control variate.
_LEAST_COPIES = 10
# Sampled cache sizes take up to so many node patterns, until the 95th percentile has this relative error, which is
# checked at intervals. A search takes a rough few.
_MOST_PATTERNS, _SIZE_PRECISION, _CHECK_INTERVAL, _ROUGH_PATTERNS = 256, 0.002, 32, 8
# Of a large or dense pattern they take only a regular subsample of the nodes, to bound the pairs of neighbours.
_MOST_PAIRS, _FEWEST_NODES, _MOST_NODES = 400_000, 64, 4096
# Items are binned by level, and by doublings of size, of which none needs more than the second number. Only so many
# bins, those that vary most, are kept apart.
_MOST_SIZE_BINS, _BINS_PER_LEVEL = 320, 64


class Effort(NamedTuple):
    """A fixed number of `realizations`, or else as many as bring the hit rate's standard error to `precision`.

    The error is first checked after `first_look` realizations; with too few, it is itself too noisy. A run also ends
    once the hit rate is clearly above or below `clear_of`.
    """

    realizations: int | None = None
    precision: float = 1e-3
    first_look: int = 32
    clear_of: float = math.nan

    def needed_se(self, hit: float) -> float:
        return max(self.precision, abs(hit - self.clear_of) / _CLEAR_MARGIN)

    def is_met_by(self, found: "Evaluation") -> bool:
        if self.realizations:
            return found.moments.count == self.realizations
        return found.hit_se <= self.needed_se(found.hit)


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


class Evaluation:
    """What a plan did over the realizations so far, with its caches cut to `cut_to`. `moments` has every quantity."""

    def __init__(
        self, simulator: "Simulator", plan: PreparedPolicy, purpose: Purpose, label: str, cut_to: float | None
    ) -> None:
        self.plan, self.purpose, self.label, self.cut_to, self._simulator = plan, purpose, label, cut_to, simulator
        self.needs, self.neighbourhood = simulator.needs(plan)
        self.is_cut_on_host = cut_to is not None and plan.columns.sampled
        self.moments = Moments(("nodes",))
        self._totals = CacheTotals.empty(simulator.survey.total, simulator.survey.node_mix)

    def add(self, samples: dict[str, NDArray]) -> None:
        """Take in what `Score` measured of a batch, and check each node's load."""
        nodes, sizes = samples.pop("nodes"), self.plan.columns.sizes
        load = np.broadcast_to(np.arange(nodes.shape[1], dtype=float), nodes.shape)
        if "held" in samples:
            load = np.einsum("rdn,d->rn", samples.pop("held"), np.ones(1) if sizes is None else size_digits(sizes)[1])
        tier, node_size = samples.pop("tier", np.zeros(1)), samples.pop("size", np.ones(1))
        self._simulator.check_cap(self.label, self.plan, load * (nodes > 0), node_size)
        if not self.plan.columns.sampled:
            self._totals.add(load, nodes, tier, node_size, samples["controls"])
        if "user_hit" in samples:
            samples |= user_hit_sums(samples.pop("user_hit"), samples.pop("user_weight"))
        if "retention" in samples:  # Added last, so that the cache sizes remain a check on the closed form.
            samples["controls"] = np.column_stack([samples["controls"], samples.pop("retention")])
        self.moments.add(samples | {"nodes": nodes.sum(axis=1), "stored": np.sum(load * nodes, axis=1)})

    @property
    def hit(self) -> float:
        return min(1.0, max(0.0, float(self.moments.mean("hit").value)))

    @property
    def hit_se(self) -> float:
        return float(self.moments.mean("hit").se)

    @property
    def mean_size(self) -> Estimate:
        """The mean cache size, from the simulated columns. Unlike `caches`, it needs no further sampling."""
        return self.moments.ratio("stored", "nodes")

    @functools.cached_property
    def caches(self) -> CacheTotals:
        """Where columns only sample the items, they do not show a cache's size, which is then sampled separately."""
        if self.plan.columns.sampled:
            _CacheSampler(self._simulator, self).add_sizes(self._totals)
        for sizes in {self._totals.all, self._totals.relative, *self._totals.tiers}:
            sizes.summarise()
        return self._totals

    @property
    def cache(self) -> CacheSizes:
        return self.caches.all

    @property
    def period_hits(self) -> list[float]:
        """The hit rate in each of the consecutive parts of a log's scored requests."""
        periods = range(len(self._simulator.scored.scenario.requests.periods))
        return [float(self.moments.mean(f"period {number}").value) for number in periods]

    def figures(self, *names: str) -> dict[str, float]:
        """Return the mean of each named quantity that was measured, and its standard error under `<name>_se`."""
        figures: dict[str, float] = {}
        for name in filter(self.moments.__contains__, names):
            figures[name], figures[f"{name}_se"] = self.moments.mean(name).as_floats()
        return figures


@dataclass(eq=False)
class Simulator:
    """Evaluates policies on the `streams` of one scenario and seed. All see the same realizations, so differences are
    precise.

    `bundles`, `cut_to` and `allowance` are as for `Planner`. With `later`, policies learn from this scenario's
    requests, and are scored on those of that simulator, which has the same nodes and items.
    """

    streams: Streams
    progress: Progress
    bundles: Bundles
    cut_to: float | None
    allowance: float
    later: "Simulator | None"

    def __post_init__(self) -> None:
        self.scenario, self.seed = self.streams.scenario, self.streams.seed
        self.tolerance = self.scenario.tolerance

    @property
    def scored(self) -> "Simulator":
        """The simulator of the requests on which results are scored and bounded."""
        return self.later or self

    @functools.cached_property
    def survey(self) -> Survey:
        return take_survey(self.streams)

    @functools.cached_property
    def planner(self) -> Planner:
        return Planner(self.scenario, self.survey, self.bundles, self.cut_to, self.allowance)

    def _with(self, **changes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def without_later(self) -> Self:
        """A simulator that knows only the requests to learn from."""
        return self._with(later=None)

    def fork(self, progress: Progress) -> Self:
        """A copy for another thread. It has its own buffers, so that no result depends on timing."""
        later = self.later and self.later.fork(progress)
        return self._with(progress=progress, later=later, streams=dataclasses.replace(self.streams))

    def again(self, seed: int, cut_to: float | None) -> Self:
        """A copy for another run on this scenario. All such copies share the survey and the networks that they draw.

        Their buffers start afresh, so that no result depends on the runs before.
        """
        streams = self.streams.again(seed)
        later = self.later and self.later.again(seed, cut_to)
        return self.cutting_to(cut_to)._with(survey=self.survey, seed=seed, later=later, streams=streams)

    def cutting_to(self, size: float | None) -> Self:
        """A copy whose results have every cache cut to that size."""
        return self._with(cut_to=size, planner=Planner(self.scenario, self.survey, self.bundles, size, self.allowance))

    def rough_effort(self, most: int, fewest: int = 4) -> Effort:
        """The effort for a rough estimate: `most` realizations, or fewer of a large network, which varies less.

        A network in which a few nodes cover most of the users is as noisy as a small one.
        """
        share, area = self.survey.node_mix.share, self.survey.node_mix.rows.range**2
        equal_nodes = self.scenario.nodes * ((share @ area) ** 2 / (share @ area**2))
        return Effort(min(most, max(fewest, math.ceil(most * _SMALL_NETWORK / equal_nodes))))

    def needs(self, plan: PreparedPolicy) -> tuple[Needs, Neighbourhood]:
        """Return the parts of a network that a plan needs, and bounds on the bias from truncated neighbour lists."""
        policy, scenario = plan.policy, self.scenario
        neighbourhood = policy.neighbourhood(plan.survey)
        reach = min(float(neighbourhood.reach), scenario.diameter)
        if policy.takes_all_pairs and reach > 0:
            if scenario.prefers_all_pairs(reach):
                return Needs(scenario.diameter, all_pairs=True), Neighbourhood(scenario.diameter)
            # A size search keeps its lists for all policies and sizes, so there they cost little.
            if scenario.window and not self.streams.is_search and policy.finds_own_neighbours(plan.survey, reach):
                return Needs(reach, all_pairs=True), neighbourhood
        city_users = round(_CITY_USERS * scenario.city_share * policy.users_per_disc)
        if plan.bundled and city_users > policy.users_per_disc and not policy.merges_users:
            return Needs(reach, city_users, merged=True), neighbourhood
        return Needs(reach, policy.users_per_disc, merged=policy.merges_users), neighbourhood

    def catalogue_arrays(self, plan: PreparedPolicy) -> CatalogueArrays:
        shares = self.scenario.requests.shares(plan.columns, self.scenario.requests.weigh)
        return CatalogueArrays(plan.survey.popularity, plan.survey.sizes, shares, plan.rounding)

    def job(self, plan: PreparedPolicy, measure: Measure) -> Job:
        policy = plan.policy
        if policy.takes_bundles:  # Broadcast, so that scalar and per-item parameters share a compilation.
            policy = map_item_parameters(policy, lambda values: per_item_on_host(values, plan.columns.count))
        return Job(policy, self.catalogue_arrays(plan), measure)

    def evaluate(
        self,
        plan: PreparedPolicy,
        effort: Effort,
        purpose: Purpose = Purpose.SCORE,
        *,
        label: str = "",
        multi_hop: MultiHop | None = None,
        is_result: bool = False,
        by_user: bool = False,
    ) -> Evaluation:
        """Score a plan by its exact rule. With `is_result`, caches are first cut to the simulator's `cut_to`."""
        trial = self._trial(plan, effort, purpose, label or type(plan.policy).__name__, is_result, multi_hop, by_user)
        return self._run([trial], effort)[0]

    def evaluate_beside(
        self, plans: Sequence[PreparedPolicy], effort: Effort, purpose: Purpose, label: str
    ) -> list[Evaluation]:
        """`evaluate` the first plan, and on as many realizations the others, if all can run in one call."""
        trials = [self._trial(plan, effort, purpose, label) for plan in plans]
        return self._run(trials if len(_by_program(trials)) == 1 else trials[:1], effort)

    def evaluate_each(self, plans: Sequence[PreparedPolicy], effort: Effort, label: str) -> list[Evaluation]:
        """`evaluate` each plan as a result. Those that can run in one call take their first realizations together."""
        trials = [self._trial(plan, effort, Purpose.SCORE, label, is_result=True) for plan in plans]
        for group in _by_program(trials):
            self._run(group, Effort(effort.realizations or effort.first_look))
        return [self._run([trial], effort)[0] for trial in trials]

    def _trial(
        self,
        plan: PreparedPolicy,
        effort: Effort,
        purpose: Purpose,
        label: str,
        is_result: bool = False,
        multi_hop: MultiHop | None = None,
        by_user: bool = False,
    ) -> tuple[Evaluation, Job]:
        """An evaluation without any realization yet, and the job that measures the plan on the scored requests."""
        found = Evaluation(self, plan, purpose, label, self.cut_to if is_result else None)
        columns, requests = plan.columns, self.scored.scenario.requests
        also = {name: requests.shares(columns, weigh) for weigh, name in requests.hit_names.items()}
        also |= {f"period {n}": period.shares(columns, requests.weigh) for n, period in enumerate(requests.periods)}
        cut = None if found.cut_to is None or columns.sampled else columns.under(found.cut_to, self.survey.node_mix)
        digits = None if columns.sizes is None else size_digits(columns.sizes)[0]
        # Size searches skip this control variate: it costs more compile time than it saves.
        is_worth = (is_result or not self.streams.is_search) and (effort.realizations or math.inf) >= LEAST_FOR_CONTROLS
        retention = known_retention(plan, self.scenario, found.neighbourhood.reach) if is_worth else None
        job = self.job(plan, Score(cut, multi_hop, also, digits, retention, by_user))
        later_shares = None if self.later is None else requests.shares(columns, requests.weigh)
        return found, job._replace(catalogue=job.catalogue._replace(later_shares=later_shares), reach=found.needs.reach)

    def _run(self, trials: Sequence[tuple[Evaluation, Job]], effort: Effort) -> list[Evaluation]:
        """Add realizations to all the trials until the first meets the effort.

        Under a `precision`, the error is checked only a few times, each at the count that the last check predicted.
        Checking after every realization would stop at a chance dip, and understate the error.
        """
        found, jobs = map(list, zip(*trials, strict=True))
        first, needs = found[0], max((each.needs for each in found), key=lambda needs: needs.reach)
        if self.later is not None and self.later.scenario.users is not self.scenario.users:
            needs = needs._replace(scored_in=self.later.scenario)
        spared = _CacheSampler(self, first).spared if first.is_cut_on_host else None
        moments, target = first.moments, effort.realizations or effort.first_look
        while True:
            if moments.count and effort.realizations is None:
                target = next_look(moments.count, first.hit_se, effort, first.hit)
            if moments.count >= target:
                return found
            self.progress(first.label, moments.count, target)
            for batch in self.streams.measure(jobs, needs, first.purpose, range(moments.count, target), spared):
                for each, samples in zip(found, batch, strict=True):
                    each.add(samples)
                self.progress(first.label, moments.count, target)

    def check_cap(self, label: str, plan: PreparedPolicy, held: NDArray, node_size: NDArray | None) -> None:
        """Refuse a placement over its cap."""
        own = getattr(plan.policy, "capacity", None) if plan.policy.capped else None
        capacity = own if plan.capacity is None else plan.capacity
        if capacity is None or not held.size:
            return
        allowed = np.max(capacity) * np.ones(held.shape) * (1 if node_size is None else node_size)
        worst = np.unravel_index(np.argmax(held - allowed), held.shape)
        if held[worst] > allowed[worst] * (1 + 1e-6 * self.survey.node_mix.has_sizes):
            raise InputError(
                f"{label} stored {held[worst]:,.0f} {self.scenario.requests.catalogue.unit} in a cache of "
                f"{allowed[worst]:,.0f}. A policy with a cap must keep to `network.slots(capacity)`, counting any "
                "`network.sizes`, as `policies.fill_caches` does."
            )


def _by_program(trials: list[tuple[Evaluation, Job]]) -> list[list[tuple[Evaluation, Job]]]:
    """The trials in groups that one call can run: all else but their numbers is the same."""
    groups = collections.defaultdict(list)
    for found, job in trials:
        is_alone = len(trials) == 1 or found.is_cut_on_host
        shapes = found if is_alone else devices.signature(devices.as_arrays(job))
        groups[found.needs._replace(reach=0), shapes].append((found, job))
    return list(groups.values())


def known_retention(plan: PreparedPolicy, scenario: Scenario, reach: float) -> tuple[float, float] | None:
    """`Score.retention`, or None unless the closed form holds to within the bias that is allowed."""
    is_undistorted = scenario.node_mix.are_alike and reach <= scenario.true_reach
    if plan.policy.mean_cache_error() > scenario.tolerance or not is_undistorted:
        return None
    share = plan.policy.mean_cache(dataclasses.replace(plan.survey, sizes=plan.survey.popularity))
    return None if share is None or share * scenario.nodes < _LEAST_COPIES else (share, share * scenario.nodes)


class _Bins(NamedTuple):
    """Bins of items of one level and about one size: their number, and the mean and deviation of their sizes."""

    level: NDArray[np.intp]
    items: NDArray[np.int64]
    mean: Floats
    sd: Floats


class _CacheSampler:
    """Draws the sizes of caches on the host, for a plan whose columns are only a sample of the items.

    Given the nodes, items are stored independently, so a node's count of a level's items is binomial.
    """

    def __init__(self, simulator: Simulator, found: Evaluation) -> None:
        self._simulator, self._found, self._plan = simulator, found, found.plan
        policy, survey = found.plan.policy, found.plan.survey
        kinds = policy.kinds(survey) if isinstance(policy, Thinning) else []
        self._retention = [rule.retention(survey) for rule in kinds]
        self._needs, self._stride, self._of_sites = found.needs, 1, dict[int | None, tuple[Floats, Traits]]()
        if self._retention:
            scenario = simulator.scenario
            neighbours = min(scenario.nodes, scenario.neighbours_within(np.array([found.needs.reach]))[0])
            sampled_nodes = np.clip(_MOST_PAIRS / (1 + neighbours), _FEWEST_NODES, _MOST_NODES)
            self._needs, self._stride = Needs(), math.ceil(scenario.nodes / sampled_nodes)

    def add_sizes(self, totals: CacheTotals) -> None:
        """Sample node patterns until the 95th percentile is precise, or the limit on patterns is reached."""
        found, most = self._found, _MOST_PATTERNS if self._stride == 1 else 2 * _CHECK_INTERVAL
        patterns, bins = most if found.purpose is Purpose.SCORE else _ROUGH_PATTERNS, None
        offsets = np.random.default_rng(self._simulator.seed).permutation(self._stride)
        for number, (random, parts) in enumerate(self._patterns(0, patterns)):
            assert parts.scoring is not None
            self._simulator.progress(f"{found.label} sizes", number, patterns)
            chance, (tier, _, _, size) = self._chances(parts, offsets[number % self._stride])
            bins = bins or _bin_items(self._plan.columns, self._simulator.survey.sizes, chance)
            held = _draw_stored(random, bins, chance)
            held = held if found.cut_to is None else self._cut(held, bins, np.floor(found.cut_to * size))[0]
            held = np.minimum(held.sum(axis=1).round(), self._plan.survey.total)[None]
            totals.add(held, np.ones_like(held), tier, size, np.asarray(parts.scoring.controls)[None])
            so_far = totals.relative.summarise() if (number + 1) % _CHECK_INTERVAL == 0 else None
            if so_far and so_far.smooth_quantile_se(0.95) <= _SIZE_PRECISION * so_far.quantile(0.95):
                break
        self._simulator.progress(f"{found.label} sizes", patterns, patterns)

    def spared(self, numbers: NDArray[np.uint32]) -> NDArray[np.bool_]:
        """For the numbered realizations, whether each level's sampled item survives the cut at each node.

        It survives if it fits after everything that the node stores of greater popularity for its size.
        """
        spared, bins = [], _bin_items(self._plan.columns, self._simulator.survey.sizes, None)
        for random, parts in self._patterns(int(numbers[0]), int(numbers[-1]) + 1):
            assert parts.nodes is not None
            chance, traits = self._chances(parts, None)
            free = self._cut(_draw_stored(random, bins, chance), bins, self._found.cut_to * traits.size)[1]
            ahead = _draw_stored(random, bins._replace(items=random.integers(bins.items)), chance)
            spared.append(np.pad(ahead + bins.mean <= free, ((0, len(parts.nodes.present) - len(free)), (0, 0))))
        return np.array(spared)

    def _patterns(self, first: int, stop: int) -> Iterator[tuple[np.random.Generator, Parts]]:
        streams, purpose = self._simulator.streams, self._found.purpose
        for number, parts in enumerate(streams.each(self._needs, purpose, first, stop), first):
            yield np.random.default_rng([streams.seed, purpose, number]), parts

    def _cut(self, held: Floats, bins: _Bins, capacity: Floats) -> tuple[Floats, Floats]:
        """What each node keeps of each bin, and what is free before that bin. What does not fit is passed over."""
        survey, kept, free = self._plan.survey, np.zeros_like(held), np.zeros_like(held)
        for number in np.argsort(-density(survey.popularity, survey.sizes)[bins.level], kind="stable"):
            size, free[:, number] = max(bins.mean[number], 1), capacity
            kept[:, number] = np.where(held[:, number] <= capacity, held[:, number], capacity // size * size)
            capacity = capacity - kept[:, number]
        return kept, free

    def _chances(self, parts: Parts, offset: int | None) -> tuple[Floats, Traits]:
        """The probability that some nodes store an item of each level, and their traits.

        They are a regular subsample of the scored nodes that starts at `offset`, or without one all the nodes.
        """
        if offset in self._of_sites:
            return self._of_sites[offset]
        scenario, nodes = self._simulator.scenario, parts.nodes
        assert nodes is not None
        rows = np.flatnonzero(nodes.present) if offset is None else np.flatnonzero(nodes.scored)[offset :: self._stride]
        traits = Traits(*(np.take(values, rows, mode="clip") for values in nodes.traits or scenario.node_mix.rows))
        if not self._retention:
            seen, catalogue = parts.only("nodes", "neighbours"), self._simulator.catalogue_arrays(self._plan)
            chance = np.asarray(_storage_probability(self._plan.policy, seen, catalogue), float)[rows]
        else:
            tree, chance = scenario.tree(nodes), np.zeros((len(rows), self._plan.columns.count))
            kind = np.where(traits.size > 0, np.minimum(traits.kind, len(self._retention) - 1), -1)
            for number, retention in enumerate(self._retention):
                blocks = np.array_split(np.flatnonzero(kind == number), self._stride if offset is None else 1)
                for block in filter(len, blocks):
                    chance[block] = retention(functools.partial(_neighbour_counts, tree, rows[block]))
        if scenario.has_fixed_nodes:
            self._of_sites[offset] = chance, traits
        return chance, traits


@eqx.filter_jit
def _storage_probability(policy: Policy, parts: Parts, catalogue: CatalogueArrays) -> Array:
    return policy.storage_probability(parts.network(catalogue, None))


def _neighbour_counts(tree: cKDTree, rows: NDArray[np.intp], radii: Floats) -> NDArray[np.int64]:
    # Widen the radii slightly, so that rounding positions to float32 loses no pair at exactly a radius.
    radii = radii + (radii > 0) * (0 if tree.boxsize is None else 4e-7 * tree.boxsize.max()) + 1e-9 * radii
    some = cKDTree(tree.data[rows], boxsize=tree.boxsize)
    pairs = some.sparse_distance_matrix(tree, radii[-1], output_type="ndarray")
    cell = pairs["i"] * len(radii) + np.minimum(np.searchsorted(radii, pairs["v"]), len(radii) - 1)
    return np.cumsum(np.bincount(cell, minlength=len(rows) * len(radii)).reshape(-1, len(radii)), axis=1) - 1


def _bin_items(columns: Columns, sizes: Floats | None, chance: Floats | None) -> _Bins:
    """Bin the items by level. Given the storage `chance`, also split off the sizes that add most to the variance."""
    assert columns.member is not None
    if sizes is None:
        ones = np.ones(columns.count)
        return _Bins(np.arange(columns.count), columns.column_sizes.astype(int), ones, 0 * ones)
    bin_of_item = columns.member.astype(np.intp) * _BINS_PER_LEVEL
    if chance is not None:
        fine = bin_of_item + 1 + np.log2(np.maximum(sizes, 1)).astype(np.intp)
        variance = np.sum(chance * (1 - chance), axis=0) + 1e-9
        spread = np.bincount(fine, sizes**2 * variance[columns.member])
        bin_of_item = np.where(np.isin(fine, np.argsort(-spread)[:_MOST_SIZE_BINS]), fine, bin_of_item)
    numbers, bin_of_item, items = np.unique(bin_of_item, return_inverse=True, return_counts=True)
    mean = np.bincount(bin_of_item, sizes) / items
    sd = np.sqrt(np.bincount(bin_of_item, (sizes - mean[bin_of_item]) ** 2) / items)
    return _Bins(numbers // _BINS_PER_LEVEL, items, mean, sd)


def _draw_stored(random: np.random.Generator, bins: _Bins, chance: Floats) -> Floats:
    """Draw the total size that each node stores from each bin. A normal term stands for the bin's unequal sizes."""
    held = random.binomial(bins.items, np.clip(chance[:, bins.level], 0, 1))
    if not bins.sd.any():
        return held * bins.mean
    spread = bins.sd * np.sqrt(held * (bins.items - held) / np.maximum(bins.items - 1, 1))
    return np.maximum(held * bins.mean + spread * random.standard_normal(held.shape), 0)
