"""Sizes of the policies whose nodes ignore each other. Their hit rate follows from how many nodes are heard."""

import functools
from collections.abc import Mapping

import numpy as np

from gec_jax.engine.estimates import Estimate
from gec_jax.engine.simulator import Effort, Simulator, next_look
from gec_jax.engine.stream import Purpose
from gec_jax.model.grouping import Columns
from gec_jax.model.places import Floats
from gec_jax.policies.base import Policy
from gec_jax.sizing.score import Hearing
from gec_jax.sizing.search import Goal, HitCurve, Outcome, Sizing, independent_budget, least_size, outcome_of

# The cache sizes of a policy without a cap are simulated on about this many nodes.
_SIZED_NODES = 32_000


def exact_size(simulator: Simulator, kind: type[Policy], goal: Goal, options: Mapping[str, object]) -> Sizing | None:
    """None unless the policy has `exact_marginals`, all nodes are alike and all users have the same tastes."""
    scenario = simulator.scenario
    are_all_alike = scenario.requests.is_same_everywhere and scenario.node_mix.are_alike
    if kind.exact_marginals is Policy.exact_marginals or not are_all_alike:
        return None
    curve = _ClosedFormCurve(simulator, kind, goal, options)
    guess = independent_budget(simulator, goal.hit)
    start = np.ceil(guess.budget or simulator.survey.max_budget)
    return least_size(curve, start, guess.elasticity) if curve.has_marginals(start) else None


class _ClosedFormCurve(HitCurve):
    def __init__(self, simulator: Simulator, kind: type[Policy], goal: Goal, options: Mapping[str, object]) -> None:
        super().__init__(simulator.survey, goal, capped=kind.capped, slack=None if kind.capped else 1e-5)
        self._simulator, self._kind, self._options = simulator, kind, options
        self._requests = simulator.scored.scenario.requests
        self._marginals = functools.lru_cache(8)(self._find_marginals)
        self._realizations = 0

    def has_marginals(self, budget: float) -> bool:
        return self._marginals(budget)[1] is not None

    def rough_hit(self, budget: float) -> float:
        return self._hit_rate(budget, self._requests.popularity).value

    def hit(self, budget: float) -> Estimate[float]:
        hit = self._hit_rate(budget, self._requests.popularity)
        while self._realizations and not self.goal.effort.realizations:
            enough = next_look(self._realizations, hit.se, self.goal.effort)
            if enough == self._realizations:
                break
            self._hearing.extend(enough)
            hit = self._hit_rate(budget, self._requests.popularity)
        return hit

    def outcome(self, budget: float, *, rough: bool = False) -> Outcome:
        hit, hit_se = self._hit_rate(budget, self._requests.popularity) if rough else self.hit(budget)
        hits: dict[str, float] = {}
        for weigh, name in self._requests.hit_names.items():
            hits[name], hits[f"{name}_se"] = self._hit_rate(budget, self._requests.by_weigh[weigh])
        periods = [self._hit_rate(budget, period.popularity).value for period in self._requests.periods]
        if not self.capped:
            simulator = self._simulator
            count = self.goal.effort.realizations or int(np.clip(_SIZED_NODES / simulator.scenario.nodes, 4, 256))
            plan = simulator.planner.sized(self._kind, budget, **self._options)
            sized = simulator.evaluate(plan, Effort(count), Purpose.SEARCH if rough else Purpose.SCORE)
            return outcome_of(sized, self.goal)._replace(hit=hit, hit_se=hit_se, hits=hits, periods=periods)
        used = round(float(self.survey.item_sizes @ np.asarray(self._marginals(budget)[1])))
        outcome = Outcome(int(budget), 0.0, hit, hit_se, used, 0.0, used, used, used, hits, self._realizations)
        rule = functools.partial(self._kind.from_budget, self.survey, int(budget), **self._options)
        return outcome._replace(rule=rule, periods=periods)

    def _hit_rate(self, budget: float, popularity: Floats) -> Estimate[float]:
        columns, marginals = self._marginals(budget)
        assert marginals is not None
        share, covered = columns.total(popularity), self._simulator.scenario.covered
        if covered is not None and np.all((marginals == 0) | (marginals == 1)):
            value, se = covered * float(share @ marginals), 0.0
        else:
            hearing = self._hearing
            value, se = hearing.mean(hearing.each(_found(share, marginals, len(hearing.sizes)))).as_floats()
            self._realizations = hearing.realizations
        return Estimate(min(1.0, max(0.0, value)), se)

    def _find_marginals(self, budget: float) -> tuple[Columns, Floats | None]:
        """Some columns, and the probability that a node stores each. A cap is filled item by item."""
        if self.capped:
            policy = self._kind.from_budget(self.survey, budget, **self._options)
            return Columns(self.survey.items), policy.exact_marginals(self.survey)
        plan = self._simulator.planner.sized(self._kind, budget, **self._options)
        return plan.columns, plan.policy.exact_marginals(plan.survey)

    @functools.cached_property
    def _hearing(self) -> Hearing:
        effort = self.goal.effort
        return Hearing(self._simulator, Purpose.SCORE, effort.realizations or effort.first_look)


def _found(share: Floats, marginals: Floats, counts: int) -> Floats:
    """Σ p_i (1 − (1 − b_i)^k) for each k under `counts`."""
    is_random = (marginals > 0) & (marginals < 1)
    missed, absent = share[is_random], 1 - marginals[is_random]
    offered = share[marginals >= 1].sum() + missed.sum()
    found = np.zeros(counts)
    for count in range(1, counts):
        missed = missed * absent
        found[count] = offered - missed.sum()
    return found
