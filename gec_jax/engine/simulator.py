"""Running realizations until there are enough, and summing up what a policy did."""

import copy
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.cache_size_sampler import CacheSizeSampler
from gec_jax.engine.estimators.cache_size import BASES, Caches, CacheSizes, Tally
from gec_jax.engine.estimators.moments import LEAST_FOR_CONTROLS, Estimate, Moments
from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.engine.estimators.retention import known_retention
from gec_jax.engine.estimators.user_hits import user_hit_sums
from gec_jax.engine.layout import CatalogueArrays
from gec_jax.engine.measures import Score
from gec_jax.engine.planning import Bundling, Plan, Planner, map_item_parameters
from gec_jax.engine.scenarios.base import Needs, Scenario
from gec_jax.engine.steps import Measure
from gec_jax.engine.stream import Job, NetworkCache, Purpose, Streams
from gec_jax.engine.survey import take_survey
from gec_jax.limits import MAX_REALIZATIONS
from gec_jax.model.network import Neighbourhood, Survey
from gec_jax.policies.items import per_item_on_host
from gec_jax.settings.errors import InputError

# Called with what is being done, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]

_FIRST_LOOK = 32
_FEWEST = 4
_CLEAR = 6
_SMALL_NETWORK = 1500
# Where discs overlap as in a city, a fitted policy would fit the noise of its usual sample.
_CITY_USERS = 3


class Effort(NamedTuple):
    """A fixed number of `realizations`, or else as many as bring the hit rate's standard error to `precision`.

    The error is first looked at after `first_look` realizations. A run also ends once the hit rate is clearly on
    one side of `clear_of`.
    """

    realizations: int | None = None
    precision: float = 1e-3
    first_look: int = _FIRST_LOOK
    clear_of: float = math.nan

    def is_met_by(self, realizations: int, se: float) -> bool:
        return realizations == self.realizations if self.realizations else se <= self.precision


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a plan did over many realizations. `moments` holds every measured quantity."""

    plan: Plan
    hit: float
    hit_se: float
    neighbourhood: Neighbourhood
    moments: Moments
    _sizes: Callable[[], Caches]

    @property
    def mean_size(self) -> Estimate:
        """The mean cache as the columns show it, which costs nothing more."""
        return self.moments.ratio("stored", "nodes")

    @functools.cached_property
    def caches(self) -> Caches:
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
        """Those of the names that were measured, each with its standard error."""
        estimates = {name: self.moments.mean(name) for name in names if name in self.moments}
        return {
            name + end: float(part)
            for name, both in estimates.items()
            for end, part in zip(("", "_se"), both, strict=True)
        }


@dataclass(eq=False)
class Simulator:
    """One scenario and seed. Every policy meets the same realizations, so that differences are quiet.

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
        other.later, other._scoring_streams = None, self.streams
        return other

    @functools.cached_property
    def survey(self) -> Survey:
        return take_survey(self.streams, self.tolerance)

    @functools.cached_property
    def planner(self) -> Planner:
        return Planner(self.scenario, self.survey, self.bundles, self.cut_to, self.allowance)

    def fork(self, progress: Progress) -> Self:
        """A simulator for another thread. Its buffers grow by themselves, so that no result depends on timing."""
        other = copy.copy(self)
        other.progress = progress
        other.later = self.later and self.later.fork(progress)
        other.__post_init__()
        return other

    def few(self, most: int, fewest: int = _FEWEST) -> Effort:
        """That many realizations for a rough look, or fewer of a large network, where each tells more."""
        return Effort(min(most, max(fewest, math.ceil(most * _SMALL_NETWORK / self.scenario.effective_node_count))))

    def needs(self, plan: Plan) -> tuple[Needs, Neighbourhood]:
        """What must be drawn for a plan, and bounds on what it loses by that."""
        policy, scenario = plan.policy, self.scenario
        neighbourhood = policy.neighbourhood(plan.survey)
        reach = min(float(neighbourhood.reach), scenario.diameter)
        if policy.takes_all_pairs and reach > 0 and scenario.prefers_all_pairs(reach):
            return Needs(scenario.diameter, all_pairs=True), Neighbourhood(scenario.diameter)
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
        if policy.takes_bundles:  # One value for all and one for each then share a compilation.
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
        """Score a plan by its exact rule. If that `is_result`, caches are first cut to the simulator's `cut_to`."""
        columns, requests, label = plan.columns, self.scored.scenario.requests, label or type(plan.policy).__name__
        (needs, neighbourhood), cut_to = self.needs(plan), self.cut_to if is_result else None
        also = {name: requests.shares(columns, weigh) for weigh, name in requests.hit_names.items()}
        also |= {f"period {n}": period.shares(columns, requests.weigh) for n, period in enumerate(requests.periods)}
        cut_columns = None if cut_to is None or columns.sampled else columns.under(cut_to, self.survey.mix)
        # Size searches skip the retention control variate: it costs more compile time than it saves.
        may_control = (is_result or self.bank is None) and (effort.realizations or math.inf) >= LEAST_FOR_CONTROLS
        retention = known_retention(plan, self.scenario, neighbourhood.reach) if may_control else None
        job = self.job(plan, Score(cut_columns, multi_hop, also, columns.sizes is not None, retention, by_user))
        if self.later is not None:
            job = job._replace(catalogue=job.catalogue._replace(later_shares=requests.shares(columns, requests.weigh)))
        size_sampler = functools.cache(
            lambda: CacheSizeSampler(self.streams, plan, self.offer(plan), needs, purpose, self.seed, cut_to)
        )
        if cut_to is not None and columns.sampled:
            job = job._replace(spared=size_sampler().spared)
        tally = None if columns.sampled else Tally(self.survey.total, self.survey.mix)

        def on_host(samples: dict[str, NDArray]) -> dict[str, NDArray]:
            held, scored = samples.pop("held"), samples.pop("scored")
            sizes = held if columns.sizes is None else np.einsum("rnc,c->rn", held, columns.sizes)
            self.check_cap(label, plan, sizes * scored, samples.get("size"))
            if tally is not None:
                each = sizes, samples.get("tier", sizes), samples.get("size", sizes)
                kept_held, tier, size = ([row[kept] for row, kept in zip(rows, scored, strict=True)] for rows in each)
                tally.add(kept_held, tier, size, samples["controls"])
            if by_user:
                samples |= user_hit_sums(samples.pop("user_hit"), samples.pop("user_weight"))
            if retention is not None:  # Not for the sizes of caches, which remain a check on the closed form.
                samples["controls"] = np.column_stack([samples["controls"], samples.pop("retention")])
            sums = {"nodes": scored.sum(axis=1), "stored": np.sum(sizes * scored, axis=1, dtype=float)}
            return {name: values for name, values in samples.items() if name not in ("tier", "size")} | sums

        moments = self._run(job, on_host, needs, effort, purpose, label)

        def sizes() -> Caches:
            if tally is not None:
                return tally.caches()
            return size_sampler().sizes(lambda done, total: self.progress(f"{label} sizes", done, total))

        hit = moments.mean("hit")
        return Evaluation(plan, float(np.clip(hit.value, 0, 1)), float(hit.se), neighbourhood, moments, sizes)

    def check_cap(self, label: str, plan: Plan, held: NDArray, node_size: NDArray | None) -> None:
        """A policy that was written for equal items or equal nodes would pass a cap in bytes, or a small node's."""
        if plan.capacity is None or (self.survey.sizes is None and node_size is None):
            return
        allowed = plan.capacity * (np.ones(held.shape) if node_size is None else node_size.astype(float))
        worst = np.unravel_index(np.argmax(held - allowed), held.shape)
        if held[worst] > allowed[worst] * (1 if node_size is None else 1 + 1e-6):
            raise InputError(
                f"{label} stored {held[worst]:,.0f} {self.scenario.requests.catalogue.unit} in a cache of "
                f"{allowed[worst]:,.0f}. A policy with a cap must add up `network.sizes` within `network.slots`."
            )

    def _run(
        self,
        job: Job,
        on_host: Callable[[dict[str, NDArray]], dict[str, NDArray]],
        needs: Needs,
        effort: Effort,
        purpose: Purpose,
        label: str,
    ) -> Moments:
        """Under a `precision`, the error is looked at only a few times, each after the count that the last look
        predicted. Stopping at the first lucky dip would make the error look smaller than it is."""
        moments, target = Moments(BASES), effort.realizations or effort.first_look
        while moments.count < target:
            self.progress(label, moments.count, target)
            for samples in self._scoring_streams.measure(job, needs, purpose, moments.count, target):
                moments.add(on_host(samples))
                self.progress(label, moments.count, target)
            if effort.realizations is None:
                hit, se = map(float, moments.mean("hit"))
                target = next_look(moments.count, se, effort, hit)
        return moments


def next_look(realizations: int, se: float, effort: Effort, hit: float = math.nan) -> int:
    """How many realizations should meet the effort's precision; as many as there are, if they do."""
    precision = max(effort.precision, abs(hit - effort.clear_of) / _CLEAR)
    if not se > precision:
        return realizations
    predicted = 1.1 * realizations * (se / precision) * (se / precision)
    if predicted > MAX_REALIZATIONS:
        raise InputError(
            f"--precision {precision:g} needs about {predicted:.2g} realizations, and the limit is "
            f"{MAX_REALIZATIONS:,}. Raise --precision or --side."
        )
    if realizations < LEAST_FOR_CONTROLS:  # Control variates may then do the rest.
        predicted = min(predicted, LEAST_FOR_CONTROLS)
    multiple = max(2, effort.first_look // 4 * 2)
    return math.ceil(predicted / multiple) * multiple
