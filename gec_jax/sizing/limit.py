"""Bounds on every placement: the hit rate for a size, and the least size for a hit rate."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gec_jax.core.network import Users
from gec_jax.core.sample import Audience, Nodes
from gec_jax.engine.estimators.moments import Moments
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.columns import Columns
from gec_jax.model.survey import Survey
from gec_jax.settings.base import Values
from gec_jax.sizing.certificate import EXACT_GAP, ROUNDED_UP, WORK, Bound, affordable_steps, dual_bound, mean_and_error
from gec_jax.sizing.score import ExactDemand, Hearing
from gec_jax.sizing.solver import least_budget
from gec_jax.theory.independent import best_found

# float32 sums can fall this far short of a hit rate that is reached exactly, such as 1.
ROUNDING = 1e-6
# A bound that is costly to compute is searched for only to this relative precision in the size.
_SIZE_TOLERANCE = 0.004
# The dual is solved for the items that fit a cache this many times larger, so that it also holds for nearby sizes.
_SIZE_HEADROOM = 1.15
# For exact demand, the dual is solved again at each improved limit, at most this many times.
_MAX_SOLUTIONS = 6
# Items are merged into ever fewer levels until the solver can afford this many steps.
_LEVELS = (None, 128, 64, 32)
_ENOUGH_STEPS = 100


class _SampledDual(NamedTuple):
    """How much effort goes into the dual where demand is sampled. It is solved once for each sample."""

    samples: int
    users_per_disc: int
    work: float
    # It is solved at this multiple of the counting limit, which is about where the final limit will be.
    expected_gain: float


_SAMPLED = _SampledDual(samples=4, users_per_disc=64, work=1e10, expected_gain=1.05)


def _margin_in_errors(samples: int) -> float:
    """Return the number of standard errors by which a mean of so many samples falls short one time in 200."""
    return float(special.stdtrit(samples - 1, 0.995)) if samples > 1 else 0.0


def rough_bound(survey: Survey, slots: float) -> float:
    """Return the counting bound from the survey alone, which may rest on a small sample."""
    heard, share = survey.rooms
    return float(share @ best_found(survey.popularity, slots, heard, survey.sizes, survey.largest))


class Certificate(NamedTuple):
    """No placement within the slots passes `bound`. `counting` is the counting bound alone.

    For sampled demand, both include a margin for the sampling, and `se` is the standard error of `bound`.
    `solved` is false if the problem was too large for the dual, which leaves the counting bound.
    """

    bound: float
    counting: float
    se: float
    solved: bool


class _Duals(NamedTuple):
    """The dual bound and the counting bound of each sample. They hold for up to `most` slots."""

    samples: list[tuple[Bound, Bound]]
    most: float


class Limit:
    """Bounds every placement: by the dual on a site file or with `certify`, and otherwise by the counting bound.

    The counting bound is a closed form for Poisson nodes under one popularity. For other random nodes it is
    simulated, and raised by two standard errors to stay on the safe side. With a log, the limit bounds placements
    of the items that were learnt, on the later requests.
    """

    def __init__(self, simulator: Simulator, label: str = "limit", *, certify: bool = False) -> None:
        simulator = simulator.scored
        self._simulator = simulator
        self._label = label
        self._scenario = simulator.scenario
        self._requests = simulator.scenario.requests
        self._samples = self._scenario.samples
        self._purpose = Purpose.SCORE if self._scenario.has_fixed_nodes else Purpose.SEARCH
        self._certifies = certify or self._scenario.has_fixed_nodes
        self._duals: list[_Duals] = []

    def hit_rate(self, slots: int) -> float:
        """Bound the hit rate with caches of that size. The dual is solved again only if the problem is small."""
        is_cheap = self._samples == 1 and self._simulator.planner.bounding(slots).member is None
        return (self.certificate(slots) if is_cheap else self._best_known(slots)).bound

    def certificate(self, slots: int) -> Certificate:
        is_trivial = not 0 < slots < self._simulator.survey.max_budget
        solved = is_trivial or self._solve(slots, slots)
        return self._best_known(slots)._replace(solved=solved)

    def counting(self, slots: int) -> float:
        requests = self._requests
        hearing = self._hearing
        if requests.is_same_everywhere:
            largest = self._simulator.survey.largest
            bounds = hearing.each(
                best_found(requests.popularity, slots, hearing.rooms, requests.catalogue.sizes, largest)
            )
        else:
            columns = self._simulator.planner.bounding(slots)
            demands = (self._demand(audience.users, nodes, columns, slots) for audience, nodes in self._audiences)
            bounds = np.array([demand.when_covered().counting_bound(slots) for demand in demands])
        if len(bounds) == 1 or self._scenario.has_fixed_nodes:
            mean, se = mean_and_error(bounds.tolist())
            errors = _margin_in_errors(len(bounds))
        else:
            moments = Moments()
            errors = 2.0
            moments.add({"hit": bounds, "controls": [audience.controls for audience, _ in self._audiences]})
            mean, se = map(float, moments.mean("hit"))
        return min(1.0, ROUNDED_UP * mean + errors * se + self._scenario.coverage_bias)

    def slots(self, target: float) -> int | None:
        """Return the size below which no policy with a hard cap reaches `target`, or None if no size reaches it."""
        survey = self._simulator.survey
        target = target - ROUNDING
        rough = least_budget(
            lambda slots: rough_bound(survey, int(slots)),
            target,
            start=survey.total / (1 + survey.mean_heard),
            most=survey.max_budget,
            slack=1e-4 * target,
            whole=True,
        )

        def least(start: float) -> int | None:
            options: Values = {"most": survey.max_budget, "slack": None, "elasticity": rough.elasticity}
            narrow = 0 if self._requests.is_same_everywhere and not self._duals else _SIZE_TOLERANCE / 4
            found = least_budget(
                lambda n: self._best_known(int(n)).bound, target, start=start, narrow=narrow, **options
            )
            return None if found.budget is None else int(found.short + 1)

        # The multipliers for one size give a bound at every size. Each solution raises the limit or confirms it.
        slots = least(rough.budget or survey.max_budget)
        tried = 0.0
        for _ in range(_MAX_SOLUTIONS if self._samples == 1 else 1):
            if (
                slots is None
                or not self._certifies
                or slots <= (1 + _SIZE_TOLERANCE) * tried
                or slots >= survey.max_budget
            ):
                break
            tried = slots if self._samples == 1 else max(slots, round(_SAMPLED.expected_gain * slots))
            if not self._solve(int(tried), math.ceil(_SIZE_HEADROOM * tried)):
                break
            slots = max(slots, least(slots) or slots)
        return slots

    def _best_known(self, slots: int) -> Certificate:
        """Return the tightest of the counting bound and the dual bounds that have been solved so far.

        The best placement for a sample does at least as well on it as any fixed one, so the mean of the samples'
        bounds errs high. Where nodes or traffic are random, only what the dual gains on the counting bound is sampled.
        """
        counting = self.counting(slots)
        best = Certificate(counting, counting, 0.0, True)
        for samples, most in self._duals:
            if slots <= most or self._requests.catalogue.sizes is None:
                if self._scenario.has_fixed_nodes and (self._scenario.traffic is None or len(samples) == 1):
                    bounds = [dual(slots) + self._scenario.coverage_bias for dual, _ in samples]
                else:
                    bounds = [counting + dual(slots) - own(slots) for dual, own in samples]
                mean, se = mean_and_error(bounds)
                best = min(best, Certificate(mean + _margin_in_errors(len(bounds)) * se, counting, se, True))
        return best

    def _solve(self, slots: int, most: int) -> bool:
        """Solve the dual at `slots`, for the items that fit `most` slots. Return False if the problem is too large."""
        samples = list[tuple[Bound, Bound]]()
        work = WORK if self._samples == 1 else _SAMPLED.work
        for users, nodes in self._dense_samples:
            self._simulator.progress(self._label, len(samples), len(self._dense_samples))
            links = ExactDemand.of(users, len(nodes.present))._replace(popularity=np.ones((1, 1)))
            hears = (links.merged() if self._requests.is_same_everywhere else links).hears
            for levels in _LEVELS:
                columns = self._simulator.planner.bounding(most, levels)
                if affordable_steps(hears.shape[0], hears.shape[1], hears.nnz, columns.count, work) >= _ENOUGH_STEPS:
                    break
            demand = self._demand(users, nodes, columns, most)
            if (dual := dual_bound(demand, slots, gap=EXACT_GAP, work=work)) is None:
                return False
            samples.append((dual, functools.cache(demand.when_covered().merged().counting_bound)))
        self._duals.append(_Duals(samples, most))
        return True

    @functools.cached_property
    def _audiences(self) -> list[tuple[Audience, Nodes]]:
        drawn = self._simulator.streams.each(Needs(), self._purpose, 0, self._samples)
        return [(parts.scoring, parts.nodes) for parts in drawn if parts.scoring and parts.nodes]

    @functools.cached_property
    def _dense_samples(self) -> list[tuple[Users, Nodes]]:
        """Draw a few samples with many users each, since the dual is tighter only where users share nodes."""
        if self._samples == 1:
            return [(audience.users, nodes) for audience, nodes in self._audiences]
        needs = Needs(users_per_disc=_SAMPLED.users_per_disc, with_faint_links=True)
        drawn = self._simulator.streams.each(needs, Purpose.CALIBRATE, 0, _SAMPLED.samples)
        return [(audience.users, parts.nodes) for parts in drawn if (audience := parts.fitting) and parts.nodes]

    @functools.cached_property
    def _hearing(self) -> Hearing:
        return Hearing(self._simulator, self._purpose, self._samples)

    def _demand(self, users: Users, nodes: Nodes, columns: Columns, slots: int) -> ExactDemand:
        users = users._replace(popularity=self._requests.shares(columns, self._requests.weigh).of(users, np))
        demand = ExactDemand.of(users, len(nodes.present))
        largest = self._simulator.survey.largest
        if largest and nodes.traits is not None:
            demand = demand._replace(node_size=np.asarray(nodes.traits.size, float))
        if columns.sizes is None:
            return demand
        if columns.member is None:
            fits = columns.sizes <= slots * (largest or 1)
            return demand._replace(popularity=demand.popularity * fits, sizes=columns.sizes)
        is_mixed = (demand.popularity > 0) & (columns.sizes > 0)
        with np.errstate(all="ignore"):
            low, high = (
                each * columns.sizes / demand.popularity for each in self._requests.density_range(columns, users)
            )
        spread = np.where(is_mixed, np.minimum(low, 1), 1), np.where(is_mixed, np.clip(high, 1, 1e100), 1)
        return demand._replace(sizes=columns.sizes, spread=spread)
