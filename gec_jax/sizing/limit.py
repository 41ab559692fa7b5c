"""Bounds on every placement: the hit rate for a size, and the least size for a hit rate."""

import functools

import numpy as np

from gec_jax.engine.estimators.exact_demand import ExactDemand
from gec_jax.engine.estimators.moments import Moments
from gec_jax.engine.layout import Audience, Nodes
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.scenarios.sites import SiteScenario
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.columns import Columns
from gec_jax.model.demand.users import Users
from gec_jax.model.network import Survey
from gec_jax.sizing.certificate import ROUNDED_UP, SAFETY, WORK, Certificate, certify_samples, mean_and_error
from gec_jax.sizing.hearing import Hearing
from gec_jax.sizing.solver import least_budget
from gec_jax.theory.limit import best_found

# float32 sums can fall this far short of a hit rate that is reached exactly, such as 1.
ROUNDING = 1e-6
_RANDOM_SAMPLES = 64
# A bound that is dear to compute is searched to this share of the size.
_CLOSE = 0.004


def rough_bound(survey: Survey, slots: float) -> float:
    """The counting bound by the survey alone, which may rest on a small sample."""
    room, share = survey.rooms
    return float(share @ best_found(survey.popularity, slots, room, survey.sizes, survey.largest))


class Limit:
    """The certificate on a site file, and otherwise the counting bound.

    The latter is a closed form for Poisson nodes under one popularity. For other random nodes it is simulated,
    and raised by two standard errors to stay on the safe side.
    """

    def __init__(self, simulator: Simulator, label: str = "limit") -> None:
        self._simulator, self._label = simulator, label
        self._scenario, self._requests = simulator.scenario, simulator.scenario.requests
        self._samples, self._purpose = _RANDOM_SAMPLES, Purpose.SEARCH
        if isinstance(self._scenario, SiteScenario):
            self._samples, self._purpose = self._scenario.samples, Purpose.SCORE

    def hit_rate(self, slots: int) -> float:
        """No placement with caches of that size passes this."""
        return self.certificate(slots).bound if isinstance(self._scenario, SiteScenario) else self.counting(slots)

    def certificate(self, slots: int, work: float = WORK) -> Certificate:
        samples = list(zip((audience.users for audience, _ in self._audiences), self._demands(slots), strict=True))
        found = certify_samples(
            samples, slots, work, lambda done: self._simulator.progress(self._label, done, len(samples))
        )
        counting = min(found.counting + self._scenario.coverage_bias, self.counting(slots))
        return found._replace(bound=min(found.bound + self._scenario.coverage_bias, counting), counting=counting)

    def counting(self, slots: int) -> float:
        requests, hearing = self._requests, self._hearing
        if requests.tilt == "none":
            largest = self._simulator.survey.largest
            bounds = hearing.each(best_found(requests.worth, slots, hearing.rooms, requests.catalogue.sizes, largest))
        else:
            bounds = np.array([demand.when_covered().counting_bound(slots) for demand in self._demands(slots)])
        if len(bounds) == 1 or isinstance(self._scenario, SiteScenario):
            (mean, se), errors = mean_and_error(bounds.tolist()), SAFETY
        else:
            moments, errors = Moments(), 2
            moments.add({"hit": bounds, "controls": [audience.controls for audience, _ in self._audiences]})
            mean, se = map(float, moments.mean("hit"))
        return min(1.0, ROUNDED_UP * mean + errors * se + self._scenario.coverage_bias)

    def slots(self, target: float) -> int | None:
        """No policy that holds every node to a smaller size reaches `target`. None if no size does."""
        survey, target = self._simulator.survey, target - ROUNDING
        rough = least_budget(
            lambda slots: rough_bound(survey, int(slots)),
            target,
            start=survey.total / (1 + survey.mean_heard),
            most=survey.ample,
            slack=1e-4 * target,
            whole=True,
        )
        search = functools.partial(least_budget, most=survey.ample, slack=None, elasticity=rough.elasticity)
        narrow = 0 if self._requests.tilt == "none" else _CLOSE
        found = search(lambda n: self.counting(int(n)), target, start=rough.budget or survey.ample, narrow=narrow)
        if found.budget is not None and isinstance(self._scenario, SiteScenario):
            least = found.short + 1

            def certified(slots: float) -> float:
                return self.certificate(int(slots)).bound if slots >= least else self.counting(int(slots))

            found = search(certified, target, start=found.budget, narrow=_CLOSE)
            return None if found.budget is None else int(max(least, found.short + 1))
        return None if found.budget is None else int(found.short + 1)

    @functools.cached_property
    def _audiences(self) -> list[tuple[Audience, Nodes]]:
        drawn = self._simulator.streams.each(Needs(), self._purpose, 0, self._samples)
        return [(parts.scoring, parts.nodes) for parts in drawn if parts.scoring and parts.nodes]

    @functools.cached_property
    def _hearing(self) -> Hearing:
        return Hearing(self._simulator, self._purpose, self._samples)

    def _demands(self, slots: int) -> list[ExactDemand]:
        columns = self._simulator.planner.bounding(slots)
        shares = self._requests.shares(columns, self._requests.weigh)
        return [
            self._demand(users._replace(popularity=shares.of(users, np)), nodes, columns, slots)
            for (users, _), nodes in self._audiences
        ]

    def _demand(self, users: Users, nodes: Nodes, columns: Columns, slots: int) -> ExactDemand:
        demand, largest = ExactDemand.of(users, len(nodes.present)), self._simulator.survey.largest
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
