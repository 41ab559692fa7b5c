"""How much network each step looks at."""

from typing import NamedTuple

import numpy as np

from gec_jax.engine.scenario import Scenario

MOST_GROUPS = 128
_LEAST_NODES, _MOST_NODES = 160, 1500
_LEAST_BATCH, _LEAST_OF_A_TIER = 2, 24


class Allowance(NamedTuple):
    """Work is counted in pairs of a link and a group of items. Past `most_work` a step, groups are merged."""

    work: float
    most_work: float
    least_groups: int
    largest_batch: int
    least_users: int


THOROUGH = Allowance(6e6, 24e6, 24, 8, 384)
BRIEF = Allowance(3e6, 1.5e6, 12, 4, 192)


class Workload(NamedTuple):
    """For each step: `batch` realizations of `scenario`, with so many groups, users and, unless None, nodes."""

    scenario: Scenario
    groups: int
    batch: int
    users: int
    nodes: int | None
    work: float


def workload_of(
    scenario: Scenario,
    reach: float,
    horizon: float,
    heard: float,
    allowance: Allowance,
    *,
    every_node: bool,
    columns: int | None,
) -> Workload:
    """For exclusion up to `reach` km. The number of devices does not enter, so it cannot change the result.

    `columns` is given for a policy whose items cannot be grouped.
    """
    small = _small_scenario(scenario, max(reach, horizon))
    users, nodes, rows = max(allowance.least_users, int(1.5 * small.nodes)), None, small.nodes
    if small.nodes > _MOST_NODES and not every_node:
        users = nodes = allowance.least_users
        rows = min(small.nodes, nodes + users * heard)
    # A node's own marks cost about as much as four links.
    links = 4 * small.nodes + rows * min(small.nodes, small.neighbours_within(np.array([reach]))[0]) + users * heard
    groups = int(np.clip(allowance.most_work / (_LEAST_BATCH * links), allowance.least_groups, MOST_GROUPS))
    groups = columns or groups
    batch = 1 << int(np.log2(np.clip(allowance.work / (links * groups), _LEAST_BATCH, allowance.largest_batch)))
    return Workload(small, groups, batch, users, nodes, links * groups * batch)


def _small_scenario(scenario: Scenario, reach: float) -> Scenario:
    """A torus of the same density that is just wide enough. Sites stay as they are."""
    mix = scenario.mix
    nodes = np.clip(_LEAST_OF_A_TIER / mix.share.min() if mix else 0, _LEAST_NODES, _MOST_NODES)
    return scenario.cropped(reach, float(nodes))
