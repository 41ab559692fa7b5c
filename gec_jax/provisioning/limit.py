"""The fewest slots with which any policy could reach a hit rate."""

import functools

from gec_jax.provisioning.solver import least_budget
from gec_jax.simulation.measures import CountingBound
from gec_jax.simulation.simulator import Effort, Simulator
from gec_jax.simulation.stream import Needs, Purpose
from gec_jax.theory.limit import counting_bound

# float32 sums can fall this far short of a hit rate that is reached exactly, such as 1.
ROUNDING = 1e-6
_BOUND_EFFORT = Effort(realizations=64)


def hit_rate_limit(simulator: Simulator, slots: int) -> float:
    """The counting bound on the hit rate with that many slots a node.

    It is a closed form for Poisson nodes under one popularity. Elsewhere it is simulated, and raised by two
    standard errors to stay on the safe side.
    """
    scenario = simulator.scenario
    if scenario.poisson_heard is not None and scenario.demand.tilt == "none":
        return counting_bound(scenario.catalogue.popularity, slots, scenario.poisson_heard)
    moments = simulator.run(CountingBound(slots), Needs(), _BOUND_EFFORT, Purpose.SEARCH, label="limit")
    bound = moments.mean("hit")
    return min(1.0, float(bound.value + 2 * bound.se))


def slot_limit(simulator: Simulator, target: float) -> int | None:
    """No policy that holds every node to fewer slots reaches `target`. None if no number of slots does."""
    survey = simulator.survey
    start = target * survey.items / max(1.0, survey.mean_heard)
    bound = functools.partial(hit_rate_limit, simulator)
    found = least_budget(lambda slots: bound(int(slots)), target - ROUNDING, start=start, most=survey.items, slack=None)
    return None if found.budget is None else int(found.budget)
