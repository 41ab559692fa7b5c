"""Sizes of the policies whose nodes ignore each other. Their hit rate follows from how many nodes are heard."""

import functools
from collections.abc import Callable

import numpy as np

from gec_jax.engine.simulator import Effort, Simulator, next_look
from gec_jax.engine.stream import Purpose
from gec_jax.model.demand.columns import Values, density, first_fit
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import Bernoulli, Independent, best_marginals
from gec_jax.policies.most_popular import MostPopular
from gec_jax.settings.units import MANY_IN_DOUBT
from gec_jax.sizing.hearing import Hearing
from gec_jax.sizing.limit import ROUNDING
from gec_jax.sizing.search import Goal, Outcome, Sizing, doubt_of_quantile, independent_budget, outcome_of
from gec_jax.sizing.solver import SATURATING, least_budget

_SIZED_NODES = 32_000


def exact_size(simulator: Simulator, kind: type[Policy], goal: Goal) -> Sizing | None:
    """None unless the policy's hit rate has such a form in this scenario."""
    scenario, catalogue = simulator.scenario, simulator.scenario.requests.catalogue
    has_form = kind in (MostPopular, Bernoulli) or (kind is Independent and catalogue.sizes is None)
    if scenario.requests.tilt != "none" or scenario.mix is not None or not has_form:
        return None
    return _Form(simulator, kind, goal).size()


class _Form:
    def __init__(self, simulator: Simulator, kind: type[Policy], goal: Goal) -> None:
        self._simulator, self._kind, self._goal = simulator, kind, goal
        self._requests = requests = simulator.scenario.requests
        sizes = requests.catalogue.sizes
        self._room = np.ones(len(requests.worth)) if sizes is None else sizes
        self._covered = simulator.scenario.covered if kind is MostPopular else None
        first_look = goal.effort.realizations or goal.effort.first_look
        self._hearing = Hearing(simulator, Purpose.SCORE, first_look) if self._covered is None else None
        self._stored = functools.lru_cache(8)(self._marginals)

    def size(self) -> Sizing:
        goal, total, capped = self._goal, int(self._room.sum()), self._kind.capped
        budget, elasticity = total / 4, SATURATING
        if self._kind is not MostPopular:
            guess = independent_budget(self._simulator, goal.hit)
            budget, elasticity = guess.budget or total, guess.elasticity
        while True:
            search = functools.partial(least_budget, most=total, slack=None if capped else 1e-5, elasticity=elasticity)
            found = search(lambda budget: self._hits(budget)["hit"], goal.hit - ROUNDING, start=budget)
            budget, elasticity, hearing = found.budget or total, found.elasticity, self._hearing
            if hearing is None or not hearing.realizations or goal.effort.realizations:
                break
            enough = next_look(hearing.realizations, self._hits(budget)["hit_se"], goal.effort)
            if enough == hearing.realizations:
                break
            hearing.extend(enough)

        def around(multiple: float) -> Outcome:
            other = min(total, max(1, round(multiple * budget)) if capped else multiple * budget)
            return outcome if other == budget else self._outcome(other, Purpose.SEARCH)[0]

        outcome, doubt = self._outcome(budget, Purpose.SCORE)
        if found.budget is None:
            return Sizing(None, None, None, outcome, around)
        return Sizing(outcome.slots, *doubt(outcome.hit_se / (goal.hit * elasticity)), outcome, around)

    def _outcome(self, budget: float, purpose: Purpose) -> tuple[Outcome, Callable[[float], tuple[float, int | None]]]:
        """With it, what gives the size's error and its unclear neighbour, given the budget's relative error."""
        simulator, goal, hits = self._simulator, self._goal, self._hits(budget)
        hit, hit_se = hits.pop("hit"), hits.pop("hit_se")
        realizations = self._hearing.realizations if self._hearing else 0
        if not self._kind.capped:
            enough = goal.effort.realizations or int(np.clip(_SIZED_NODES / simulator.scenario.nodes, 4, 256))
            sized = simulator.evaluate(
                simulator.planner.sized(self._kind, budget), Effort(enough), purpose, label="bernoulli"
            )
            outcome = outcome_of(sized, goal)._replace(hit=hit, hit_se=hit_se, hits=hits)
            return outcome, lambda drift: doubt_of_quantile(sized.cache, goal, drift)
        slots, used = int(budget), round(float(self._room @ self._stored(budget)[1]))

        def doubt(drift: float) -> tuple[float, int | None]:
            if not 0 < drift * slots < MANY_IN_DOUBT or self._requests.catalogue.sizes is not None:
                return drift * slots, None
            if slots > 1 and goal.hit - self._hits(slots - 1)["hit"] < 2 * hit_se:
                return drift * slots, slots - 1
            return drift * slots, slots + 1 if hit - goal.hit < 2 * hit_se and slots < self._room.sum() else None

        return Outcome(slots, 0.0, hit, hit_se, used, 0.0, used, used, used, hits, realizations), doubt

    def _hits(self, budget: float) -> dict[str, float]:
        requests, hearing, figures = self._requests, self._hearing, dict[str, float]()
        shares, marginals = self._stored(budget)
        for name, weigh in {"hit": requests.weigh, **{name: way for way, name in requests.hit_names.items()}}.items():
            share = shares[weigh]
            if hearing is None:
                value, se = (self._covered or 0) * float(share @ marginals), 0.0
            else:
                value, se = map(float, hearing.mean(hearing.each(_found(share, marginals, len(hearing.rooms)))))
            figures |= {name: min(1.0, max(0.0, value)), f"{name}_se": se}
        return figures

    def _marginals(self, budget: float) -> tuple[dict[str, Values], Values]:
        """The shares of some columns under each way of weighing, and the chance that a node stores each."""
        by_weigh = self._requests.by_weigh
        if self._kind is Independent:
            return by_weigh, best_marginals(self._simulator.survey, budget)
        if self._kind is MostPopular:
            stored = np.zeros(len(self._room))
            stored[self._order[first_fit(self._room[self._order], budget)]] = 1
            return by_weigh, stored
        plan = self._simulator.planner.sized(Bernoulli, budget)
        return {way: plan.columns.total(share) for way, share in by_weigh.items()}, best_marginals(plan.survey, budget)

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(-density(self._requests.worth, self._requests.catalogue.sizes), kind="stable")


def _found(share: Values, marginals: Values, counts: int) -> Values:
    """Σ p_i (1 − (1 − b_i)^k) for each k under `counts`."""
    always, some = share[marginals >= 1].sum(), (marginals > 0) & (marginals < 1)
    missed, absent, found = share[some], 1 - marginals[some], np.zeros(counts)
    offered = always + missed.sum()
    for count in range(1, counts):
        missed = missed * absent
        found[count] = offered - missed.sum()
    return found
