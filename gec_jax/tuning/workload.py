"""How much network each step looks at."""

import math

import numpy as np

from gec_jax.simulation.random_scenario import RandomScenario, window_for
from gec_jax.simulation.scenario import Scenario

_LEAST_NODES, _MOST_NODES = 160, 1500
LEAST_USERS, SAMPLED_NODES = 384, 256
# Work is counted in pairs of a link and a class of items.
_STEP_WORK, _MOST_STEP_WORK = 6e6, 24e6
_LEAST_CLASSES = 24
_LEAST_BATCH = 2


def small_scenario(scenario: Scenario, reach: float) -> Scenario:
    """A torus of the same density that is just wide enough for exclusion up to `reach` km. Sites stay as they are."""
    if not isinstance(scenario, RandomScenario):
        return scenario
    side = max(scenario.spacing * math.sqrt(_LEAST_NODES), 2.2 * reach, reach + 2 * scenario.range)
    # A clustered pattern needs room for many clusters.
    surplus = scenario.neighbours_within(np.array([side]))[0] - math.pi * (side / scenario.spacing) ** 2
    side = max(side, scenario.spacing * math.sqrt(max(0, 16 * surplus)))
    window = window_for(scenario.process, side, "torus", scenario.range)
    if window.side >= scenario.window.side:
        return scenario
    return RandomScenario(scenario.process, window, scenario.range, scenario.requests, scenario.traffic)


def is_sampled(scenario: Scenario) -> bool:
    """Whether a step looks at only some of the nodes."""
    return scenario.nodes > _MOST_NODES


def affordable_classes(links: float, most: int) -> int:
    """Fewer than `most` only where the network is so large or dense that even the least batch would be slow."""
    return int(np.clip(_MOST_STEP_WORK / (_LEAST_BATCH * links), _LEAST_CLASSES, most))


def batch_size(links: float, classes: int, most: int) -> int:
    """Realizations for each step. The number of devices does not enter, so it cannot change the result."""
    return 1 << int(np.log2(np.clip(_STEP_WORK / (links * classes), _LEAST_BATCH, most)))


def links_of_step(scenario: Scenario, reach: float, heard: float) -> float:
    """A node's own marks and users cost about as much as four links."""
    return 4 * scenario.nodes + _rows(scenario, heard) * _neighbours(scenario, reach)


def _rows(scenario: Scenario, heard: float) -> float:
    return min(scenario.nodes, SAMPLED_NODES + LEAST_USERS * heard) if is_sampled(scenario) else scenario.nodes


def _neighbours(scenario: Scenario, reach: float) -> float:
    return min(scenario.nodes, scenario.neighbours_within(np.array([reach]))[0])
