"""One placement on real sites, and what its users get."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.estimators.exact_demand import ExactDemand
from gec_jax.network import Network
from gec_jax.policies.base import Policy
from gec_jax.policies.most_popular import keep_most_popular
from gec_jax.policies.pipage import Pipage
from gec_jax.provisioning.certificate import mean_and_error
from gec_jax.simulation.compiling import compiler_options
from gec_jax.simulation.measures import checked_placement
from gec_jax.simulation.simulator import Simulator
from gec_jax.simulation.site_draws import demand_samples, draw_each, sample_count, site_layout
from gec_jax.simulation.stream import Needs, Purpose

# One placement can afford more sample users than each of many realizations, up to this many links × items.
_USER_MULTIPLES = (16, 8, 4, 2)
_MOST_LINK_ITEMS = 2e8
_MOST_USER_ITEMS = 2e7
_MAPPED_USERS = 30_000
# Sampled hit rates aim at this standard error.
_PRECISION = 1e-3
_MOST_SAMPLES = 512


class Decision(NamedTuple):
    """What each row of the network stores, after the cut and before it, and the duality gap of `Pipage`."""

    stored: NDArray[np.bool_]
    uncut: NDArray[np.bool_]
    gap: float | None


class Service(NamedTuple):
    """The hit rate with its standard error, and that of each user at `position` (km from the origin)."""

    hit: float
    hit_se: float
    user_hit: NDArray[np.float64]
    position: NDArray[np.float64]


def decide(simulator: Simulator, policy: Policy, cut_to: int | None) -> Decision:
    """Run the policy once. Any sample users that it sees are not those of `serve`."""
    reach = min(float(policy.neighbourhood(simulator.survey).reach), simulator.scenario.diameter)
    needs = Needs(reach, _users_per_disc(simulator, policy.users_per_disc))
    key, drawn = next(draw_each(simulator, needs, Purpose.TUNE, range(1)))
    place = jax.jit(_place, compiler_options=compiler_options())
    slots = None if cut_to is None else min(cut_to, simulator.survey.items)
    stored, uncut, gap = jax.device_get(place(policy, key, drawn.network, slots))
    return Decision(stored, uncut, None if gap is None else float(gap))


def serve(simulator: Simulator, stored: NDArray[np.bool_]) -> Service:
    """Score a placement in float64: exactly on a file of users, and otherwise on samples of the covered area."""
    hits: list[float] = []
    user_hits: list[NDArray] = []
    positions = []

    def score_until(count: int) -> None:
        for users in demand_samples(simulator, range(len(hits), count)):
            simulator.progress("hit rate", len(hits), count)
            demand = ExactDemand.of(users, len(stored))
            user_hit = np.minimum(demand.user_hit(stored), 1)
            hits.append(min(1.0, float(demand.weight @ user_hit)))
            if len(user_hits) * len(user_hit) < _MAPPED_USERS:
                user_hits.append(user_hit)
                positions.append(np.asarray(users.position, float))

    score_until(sample_count(simulator))
    score_until(min(_MOST_SAMPLES, math.ceil(1.1 * len(hits) * (mean_and_error(hits)[1] / _PRECISION) ** 2)))
    return Service(*mean_and_error(hits), np.concatenate(user_hits), np.concatenate(positions))


def _place(
    policy: Policy, key: PRNGKeyArray, network: Network, cut_to: int | None
) -> tuple[Array, Array, Array | None]:
    if type(policy) is Pipage:
        uncut, relaxation = policy.solve(key, network)
        gap = relaxation.gap
    else:
        uncut, gap = checked_placement(policy, key, network), None
    return uncut if cut_to is None else keep_most_popular(uncut, network.popularity, cut_to), uncut, gap


def _users_per_disc(simulator: Simulator, asked: int) -> int:
    items = simulator.survey.items
    for multiple in _USER_MULTIPLES:
        layout = site_layout(simulator, Needs(0.0, asked * multiple))
        links = dict(layout.room).get("fitting links", 0)
        if links * items <= _MOST_LINK_ITEMS and layout.fitting_users * items <= _MOST_USER_ITEMS:
            return asked * multiple
    return asked
