"""Sizes that need no simulation: those of the two capped policies whose nodes ignore each other."""

import functools
from collections.abc import Callable

import numpy as np

from gec_jax.demand.columns import density, first_fit
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import Independent, best_marginals
from gec_jax.policies.most_popular import MostPopular
from gec_jax.provisioning.limit import ROUNDING
from gec_jax.provisioning.search import Goal, Outcome, Sizing, independent_budget
from gec_jax.provisioning.solver import SATURATING, least_budget
from gec_jax.simulation.simulator import Simulator
from gec_jax.theory.independent import independent_hit_rate


def exact_size(simulator: Simulator, kind: type[Policy], goal: Goal) -> Sizing | None:
    """None unless the policy's hit rate has a closed form in this scenario."""
    scenario, catalogue = simulator.scenario, simulator.scenario.requests.catalogue
    if scenario.requests.tilt != "none":
        return None
    total = len(catalogue) if catalogue.sizes is None else int(catalogue.sizes.sum())
    if kind is MostPopular and scenario.covered is not None:
        outcome_at, start, elasticity = _most_popular(simulator, scenario.covered), total / 4, SATURATING
    elif kind is Independent and catalogue.sizes is None and scenario.exact_coverage() is not None:
        guess = independent_budget(simulator, goal.hit)
        outcome_at, start, elasticity = _independent(simulator), guess.budget or total, guess.elasticity
    else:
        return None
    outcome_at = functools.cache(outcome_at)
    search = {"start": start, "most": total, "slack": None, "elasticity": elasticity}
    found = least_budget(lambda slots: outcome_at(int(slots)).hit, goal.hit - ROUNDING, **search).budget
    slots = int(found or total)

    def around(multiple: float) -> Outcome:
        return outcome_at(min(total, max(1, round(multiple * slots))))

    return Sizing(*((None, None) if found is None else (slots, 0.0)), None, outcome_at(slots), around)


def _most_popular(simulator: Simulator, covered: float) -> Callable[[int], Outcome]:
    requests = simulator.scenario.requests
    sizes = requests.catalogue.sizes
    order = np.argsort(-density(requests.worth, sizes), kind="stable")
    room, worth = np.ones(len(order)) if sizes is None else sizes[order], requests.worth[order]
    shares = {name: requests.by_weigh[weigh][order] for weigh, name in requests.hit_names.items()}

    def outcome(slots: int) -> Outcome:
        taken = first_fit(room, slots)
        used, hits = int(room[taken].sum()), {name: covered * share[taken].sum() for name, share in shares.items()}
        hits |= {f"{name}_se": 0.0 for name in shares}
        return Outcome(slots, 0.0, min(1.0, covered * worth[taken].sum()), 0.0, used, 0.0, used, used, used, hits)

    return outcome


def _independent(simulator: Simulator) -> Callable[[int], Outcome]:
    survey = simulator.survey
    heard = simulator.scenario.poisson_heard or survey.coverage

    def outcome(slots: int) -> Outcome:
        hit = independent_hit_rate(survey.popularity, best_marginals(survey, slots), heard)
        return Outcome(slots, 0.0, min(1.0, hit), 0.0, slots, 0.0, slots, slots, slots, {})

    return outcome
