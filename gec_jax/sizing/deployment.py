"""One placement on real sites, and what its users get."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.engine.estimators.exact_demand import ExactDemand
from gec_jax.engine.layout import Parts
from gec_jax.engine.planning import Plan
from gec_jax.engine.scenarios.base import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.steps import Keys, place_once
from gec_jax.engine.stream import Purpose
from gec_jax.settings.errors import InputError
from gec_jax.sizing.certificate import mean_and_error

# One placement can afford more sample users than each of many realizations, up to this many links × items.
_USER_MULTIPLES = (16, 8, 4, 2)
_USUAL_USERS_PER_DISC = 32
_ENOUGH_USERS_PER_DISC = 512
_MOST_LINK_ITEMS = 2e8
_MOST_USER_ITEMS = 2e7
_MAPPED_USERS = 30_000
# Sampled hit rates aim at this standard error.
_PRECISION = 1e-3
_MOST_SAMPLES = 512


class Decision(NamedTuple):
    """What each row of the network stores, after the cut and before it, and a solver's duality gap."""

    stored: NDArray[np.bool_]
    uncut: NDArray[np.bool_]
    gap: float | None


class Service(NamedTuple):
    """The hit rate with its standard error, and that of each user at `position` (km from the origin).

    `hits` has the hit rate by requests and by bytes, with their errors.
    """

    hit: float
    hit_se: float
    user_hit: NDArray[np.float64]
    position: NDArray[np.float64]
    hits: dict[str, float]


def decide(simulator: Simulator, plan: Plan) -> Decision:
    """Run the policy once. Any sample users that it sees are not those of `serve`."""
    needs = simulator.needs(plan)[0]
    keys, parts = _parts(simulator, needs, plan.columns.count)
    cut = None if simulator.cut_to is None else plan.columns.under(simulator.cut_to, simulator.survey.mix)
    placed = place_once(plan.policy.for_single_placement(), keys, parts, simulator.offer(plan), needs.reach, cut)
    return Decision(placed.stored, placed.uncut, float(placed.figures["gap"]) if "gap" in placed.figures else None)


def fitting_parts(simulator: Simulator, columns: int) -> Parts:
    """The nodes, and the users to which one placement of so many columns is fitted."""
    return _parts(simulator, Needs(0.0, _USUAL_USERS_PER_DISC), columns)[1]


def _parts(simulator: Simulator, needs: Needs, columns: int) -> tuple[Keys, Parts]:
    if needs.users_per_disc < _ENOUGH_USERS_PER_DISC:
        needs = needs._replace(users_per_disc=_users_per_disc(simulator, needs.users_per_disc, columns))
    keys, parts = next(simulator.streams.keyed(needs, Purpose.TUNE, 0, 1))
    return keys, parts.joined(simulator.streams.layout(needs).fixed).only("nodes", "fitting", "neighbours")


def serve(simulator: Simulator, plan: Plan, stored: NDArray[np.bool_]) -> Service:
    """Score a placement in float64: exactly on a file of users, and otherwise on samples of the covered area."""
    scenario, requests = simulator.scenario, simulator.scenario.requests
    shares = {weigh: requests.shares(plan.columns, weigh) for weigh in requests.by_weigh}
    hits: dict[str, list[float]] = {weigh: [] for weigh in shares}
    aimed, user_hits, positions = hits[requests.weigh], list[NDArray](), []

    def score_until(count: int) -> None:
        for parts in simulator.streams.each(Needs(), Purpose.SCORE, len(aimed), count):
            assert parts.scoring is not None
            simulator.progress("hit rate", len(aimed), count)
            users = parts.scoring.users
            shown = slice(None) if scenario.users is not None else np.asarray(users.weight) > 0
            if users.taste is not None and len(users.taste) * plan.columns.count > limits.MAX_NODE_ITEMS / 10:
                raise InputError("--tilt gives too many pairs of a user and an item to score. Lower --items.")
            for weigh, share in shares.items():
                demand = ExactDemand.of(users._replace(popularity=share.of(users, np)), len(stored))
                user_hit = demand.user_hit(stored)
                hits[weigh].append(min(1.0, float(demand.weight @ user_hit)))
                is_wanted = scenario.users is not None or len(user_hits) * len(user_hit) < _MAPPED_USERS
                if weigh == requests.weigh and is_wanted:
                    user_hits.append(np.minimum(user_hit / share.asked(users), 1)[shown])
                    positions.append(np.asarray(users.position, float)[shown])

    score_until(scenario.samples)
    score_until(min(_MOST_SAMPLES, math.ceil(1.1 * len(aimed) * (mean_and_error(aimed)[1] / _PRECISION) ** 2)))
    named = {
        name + end: figure
        for weigh, name in requests.hit_names.items()
        for end, figure in zip(("", "_se"), mean_and_error(hits[weigh]), strict=True)
    }
    if scenario.users is not None:  # The same users, under other draws of their links.
        user_hits, positions = [np.mean(user_hits, axis=0)], positions[:1]
    return Service(*mean_and_error(aimed), np.concatenate(user_hits), np.concatenate(positions), named)


def _users_per_disc(simulator: Simulator, asked: int, columns: int) -> int:
    for multiple in _USER_MULTIPLES:
        layout = simulator.streams.layout(Needs(0.0, asked * multiple))
        stage, links = layout.stages.get("fitting"), layout.buffer_sizes.get("fitting links", 0)
        users = 0 if stage is None else stage.user_count
        if links * columns <= _MOST_LINK_ITEMS and users * columns <= _MOST_USER_ITEMS:
            return asked * multiple
    return asked
