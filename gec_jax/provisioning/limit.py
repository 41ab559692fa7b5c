"""The fewest slots with which any policy could reach a hit rate."""

import bisect

from gec_jax.provisioning.certificate import certify_sites
from gec_jax.provisioning.solver import least_budget
from gec_jax.simulation.measures import CountingBound
from gec_jax.simulation.simulator import Effort, Simulator
from gec_jax.simulation.site_scenario import SiteScenario
from gec_jax.simulation.stream import Needs, Purpose
from gec_jax.theory.limit import counting_bound

# float32 sums can fall this far short of a hit rate that is reached exactly, such as 1.
ROUNDING = 1e-6
_BOUND_EFFORT = Effort(realizations=64)


def hit_rate_limit(simulator: Simulator, slots: int) -> float:
    """A bound on the hit rate with that many slots a node: the certificate on a site file, else the counting bound.

    The latter is a closed form for Poisson nodes under one popularity. For other random nodes it is simulated,
    and raised by two standard errors to stay on the safe side.
    """
    scenario = simulator.scenario
    if isinstance(scenario, SiteScenario):
        return certify_sites(simulator, slots, label="limit").bound
    if scenario.poisson_heard is not None and scenario.demand.tilt == "none":
        return counting_bound(scenario.catalogue.popularity, slots, scenario.poisson_heard)
    moments = simulator.run(CountingBound(slots), Needs(), _BOUND_EFFORT, Purpose.SEARCH, label="limit")
    bound = moments.mean("hit")
    return min(1.0, float(bound.value + 2 * bound.se))


def slot_limit(simulator: Simulator, target: float) -> int | None:
    """No policy that holds every node to fewer slots reaches `target`. None if no number of slots does."""
    survey = simulator.survey
    # The survey's own counting bound is free, and is seldom more than a slot or two from the answer.
    start = 1 + bisect.bisect_left(
        range(1, survey.items), target, key=lambda slots: counting_bound(survey.popularity, slots, survey.coverage)
    )

    def bound(slots: float) -> float:
        if isinstance(simulator.scenario, SiteScenario):
            counting = certify_sites(simulator, int(slots), label="limit", work=0).bound
            if counting < target - ROUNDING:
                return counting
        return hit_rate_limit(simulator, int(slots))

    found = least_budget(bound, target - ROUNDING, start=start, most=survey.items, slack=None)
    return None if found.budget is None else int(found.budget)
