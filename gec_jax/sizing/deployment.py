"""Making one placement on real sites."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.sample import Parts
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.steps import Keys, place_once
from gec_jax.engine.stream import FOR_PLACING, Purpose

_DEFAULT_USERS_PER_DISC = 32
# One placement can afford more sample users than each of many realizations. Unless a policy already asks for enough,
# its users are multiplied by the first of these factors that keeps links × items and users × items within limits.
_ENOUGH_USERS_PER_DISC = 512
_USER_MULTIPLES = (16, 8, 4, 2)
_MAX_LINK_ITEMS = 2e8
_MAX_USER_ITEMS = 2e7


class Decision(NamedTuple):
    """What each row of the network stores, after the cut and before it, and a solver's duality gap."""

    stored: NDArray[np.bool_]
    uncut: NDArray[np.bool_]
    gap: float | None


def decide(simulator: Simulator, plan: Plan) -> Decision:
    """Run the policy once. Any sample users that it sees are not those that score it."""
    needs = simulator.needs(plan)[0]
    keys, parts = _parts(simulator, needs, plan.columns.count)
    cut = None if simulator.cut_to is None else plan.columns.under(simulator.cut_to, simulator.survey.mix)
    placed = place_once(plan.policy.for_single_placement(), keys, parts, simulator.offer(plan), needs.reach, cut)
    return Decision(placed.stored, placed.uncut, float(placed.figures["gap"]) if "gap" in placed.figures else None)


def fitting_parts(simulator: Simulator, columns: int) -> Parts:
    """Return the nodes, and the sample users to which a single placement with this many columns is fitted."""
    return _parts(simulator, Needs(0.0, _DEFAULT_USERS_PER_DISC), columns)[1]


def _parts(simulator: Simulator, needs: Needs, columns: int) -> tuple[Keys, Parts]:
    if needs.users_per_disc < _ENOUGH_USERS_PER_DISC:
        needs = needs._replace(users_per_disc=_users_per_disc(simulator, needs.users_per_disc, columns))
    return next(simulator.streams.keyed(needs, Purpose.TUNE, range(1), only=FOR_PLACING))


def _users_per_disc(simulator: Simulator, asked: int, columns: int) -> int:
    for multiple in _USER_MULTIPLES:
        layout = simulator.streams.layout(Needs(0.0, asked * multiple))
        stage = layout.stages.get("fitting")
        links = layout.buffer_sizes.get("fitting links", 0)
        users = 0 if stage is None else stage.user_count
        if links * columns <= _MAX_LINK_ITEMS and users * columns <= _MAX_USER_ITEMS:
            return asked * multiple
    return asked
