"""Choosing the timer and the marks of copies that expire, by replaying candidates and comparing them.

A smooth model of the steady state of `gec-ttl` proposes a mark for each item. Whether those are used is decided by
replay, and none of the model's figures is shown.

For one item, let x be the share of the nodes that hold it, h its hit rate, c the share of the users in range of a node,
and p its requests for each node in unit time. A copy is dropped after a time T without a hit (Che's approximation).
Copies are written at the rate p (c − h) a, where a is the chance that no copy forbids a new one. Each is hit at the
rate s = p h / x, and so lives for (exp(s T) − 1) / s. The two balance where p T = (x / h) log(1 + h / ((c − h) a)).
T is the time with which the caches are full. The hit rate follows from the first two moments of the number of holders
that a user hears, and the second of those from how seldom a copy is written near another.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from gec_jax.core.errors import InputError, flag
from gec_jax.engine.simulator import Effort
from gec_jax.engine.stream import Purpose
from gec_jax.model.grouping import levels_of
from gec_jax.model.survey import Survey
from gec_jax.policies.choice import rising_root
from gec_jax.replay.orders import Order
from gec_jax.replay.requests import Drawn, Logged
from gec_jax.replay.rules import GECTTL, TTL, EvictionRule, MultiLRUOne, with_order
from gec_jax.replay.run import Replayer
from gec_jax.settings.base import Values

# Timers, as multiples of the time in which a node is asked as often as it has slots.
_TIMERS = (math.inf, 64.0, 16.0, 4.0, 2.0)
# One mean mark for all items, in ranges.
_MARKS = (0.0, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0)
# The model's marks for each item are tried at these multiples, and replace one mark for all if they gain this much.
_MULTIPLES, _LEAST_GAIN = (0.6, 0.8, 1.0), 1e-3
# The model counts a node's neighbours in rings, which end at these many ranges.
_RING_EDGES = np.linspace(0, 3, 49)
_RADIUS = (_RING_EDGES[1:] + _RING_EDGES[:-1]) / 2
_LEVELS, _STEPS, _LEARNING_RATE = 32, 150, 0.05
# Exclusion is taken to fall off no faster than this, in 1 / range, so that the model stays smooth.
_SHARPEST_DECAY = 12.0
# Copies that are written at random, each forbidding n nodes, jam at a share of about 1 / (1 + this × n) of the nodes.
# That joins 1 − n / 2 for few neighbours to the 2.19 / n of random sequential adsorption of discs.
_PACKING = 0.47


def fitted_timers(
    replayer: Replayer, kind: type[TTL], order: Order | None, capacity: float, given: Values, *, label: str
) -> EvictionRule:
    """The rule whose `ttl` and `mark_mean`, where not given, have the best hit rate.

    Fitted marks are fixed unless a `mark_scale` is given. Of a log only the warm-up is used, and any other source has
    realizations that are not scored.
    """
    free = [name for name in ("mark_mean", "ttl") if name not in given and (name == "ttl" or kind is GECTTL)]
    if not free:
        return with_order(kind(**given), order)
    pilot = replayer.long_enough(MultiLRUOne(), capacity, capacity)
    source, survey = pilot.source, replayer.simulator.survey
    count = round(source.count * replayer.warmup) if isinstance(source, Logged) else source.count
    if count < 2:
        raise InputError(f"There is no warm-up from which to fit {' and '.join(map(flag, free))}. Give a value.")
    pilot = pilot.fixed(count, warmup=0.5)
    slots = max(1, replayer.slots_in(capacity) / source.sampled_shards)
    turnover = (source.hours_at(count) or 0.0) / count * replayer.simulator.scenario.nodes * slots
    timers = [float(f"{multiple * turnover:.2g}") for multiple in _TIMERS] if turnover else [math.inf]
    values: Values = {"ttl": timers[len(timers) // 2]} | ({"mark_scale": 0.0} if "mark_mean" in free else {}) | given

    def best_of(name: str, candidates: list) -> tuple[float, object]:
        rules = (with_order(kind(**values | {name: candidate}), order) for candidate in candidates)
        policies = (pilot.policy(rule, np.array([capacity])) for rule in rules)
        hits = [pilot.run(policy, Effort(2), Purpose.TUNE, label=label).hit.value[0] for policy in policies]
        return max(hits), candidates[int(np.argmax(hits))]

    if "mark_mean" in free:
        hit, values["mark_mean"] = best_of("mark_mean", [float(f"{share * survey.range:.3g}") for share in _MARKS])
        # Marks for each item need items that are known beforehand, and caches that are too small for them all.
        mean_capacity = survey.mean_budget(capacity)
        if isinstance(source, Drawn) and source.lifetime is None and 0 < mean_capacity < survey.total:
            decay = float(np.min(kind(**values).decay))  # type: ignore[attr-defined]
            marks = _marks_for_each_item(survey, source.catalogue.popularity, mean_capacity, decay, values["mark_mean"])
            better_hit, better = best_of("mark_mean", [multiple * marks for multiple in _MULTIPLES])
            if better_hit > hit + _LEAST_GAIN:
                values["mark_mean"] = better
    if "ttl" in free:
        values["ttl"] = best_of("ttl", timers)[1]
    return with_order(kind(**values), order)


class SteadyState(NamedTuple):
    """Distances are in ranges. A node has `neighbours` in each ring, and `heard` nodes cover a user.

    `heard_instead` is the chance that a user whose nearest node is one node also hears another that far from it.
    Items come in levels, each with its `popularity` for one item, its `utility` in all and its `space` in all.
    """

    neighbours: Float[ArrayLike, " rings"]
    heard_instead: Float[ArrayLike, " rings"]
    heard: float
    covered: float
    decay: float
    popularity: Float[ArrayLike, " levels"]
    utility: Float[ArrayLike, " levels"]
    space: Float[ArrayLike, " levels"]
    capacity: float

    def hit_rate(self, marks: Float[Array, " levels"]) -> Float[Array, ""]:
        neighbours, unheard, half = jnp.asarray(self.neighbours), 1 - self.heard_instead, np.minimum(_RADIUS / 2, 1)
        forbids = jax.nn.sigmoid((2 * marks[:, None] - _RADIUS[None, :]) * 2 * self.decay + 2)
        shared_area = 2 / math.pi * (np.arccos(half) - half * np.sqrt(1 - half**2))
        # The nodes whose copies would forbid a new one; and the pairs of holders that a user hears, against Poisson.
        rivals = forbids @ (neighbours * unheard)
        pairs = (1 - forbids) @ (neighbours * unheard * shared_area) / self.heard
        evenness = jnp.clip(1 - pairs * self.covered, 0.05, 1)
        most_held = 1 / (1 + _PACKING * forbids @ neighbours)

        def missed(held: Array) -> Array:
            """The share of covered users who hear no holder, by a binomial law with those two moments."""
            return jnp.maximum(1 - held * self.heard / self.covered * evenness, 1e-4) ** (1 / evenness)

        def log_demand(fullness: Array) -> Array:
            """log(p T) at which an item is held that often."""
            held = most_held * jax.nn.sigmoid(fullness)
            hit = jnp.maximum(1 - missed(held), 1e-6)
            log_allowed = -rivals * most_held * jax.nn.softplus(fullness) / jnp.maximum(1 - self.covered * hit, 0.05)
            odds = jnp.log(hit) - jnp.log(missed(held) + 1e-20) - log_allowed
            return jnp.log(held / (self.covered * hit) * jax.nn.softplus(odds))

        def held_with(log_time: Array) -> Array:
            wanted = jnp.log(jnp.asarray(self.popularity)) + log_time
            fullness = _root(lambda fullness: log_demand(fullness) - wanted, jnp.full_like(marks, -11))
            return most_held * jax.nn.sigmoid(fullness)

        log_time = _root(lambda each: jnp.log(held_with(each) @ self.space / self.capacity), jnp.full((), -10, float))
        return self.covered * (1 - missed(held_with(log_time))) @ self.utility


def _marks_for_each_item(survey: Survey, popularity: NDArray, capacity: float, decay: float, first: float) -> NDArray:
    """Marks in km, by gradient ascent from the `first` mark for all items. `capacity` is that of the mean node."""
    levels = levels_of(popularity, survey.sizes, _LEVELS)
    # A user is about half a spacing from its nearest node, in any direction.
    blur = min(0.5 * survey.spacing / survey.range, 0.6) / 2.4
    model = SteadyState(
        neighbours=np.diff(survey.neighbours_within(_RING_EDGES[1:] * survey.range), prepend=0),
        heard_instead=1 / (1 + np.exp(np.clip((_RADIUS - 1) / blur, -30, 30))),
        heard=survey.mean_heard,
        covered=float(1 - survey.coverage[0]),
        decay=min(decay * survey.range, _SHARPEST_DECAY),
        popularity=np.maximum(levels.mean(popularity), 1e-15),
        utility=levels.total(survey.popularity),
        space=levels.total(survey.item_sizes),
        capacity=capacity,
    )
    marks = _ascended(model, jnp.full(levels.count, np.clip(first / survey.range, 0.1, 0.9)))
    return levels.for_items(np.nan_to_num(np.asarray(marks, float))) * survey.range


@jax.jit
def _ascended(model: SteadyState, marks: Array) -> Array:
    """Marks stay between 0 and 1, since nodes that are over two ranges apart share no user."""
    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS), eps=1e-12)

    def step(_: Array, state: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        marks, moments = state
        updates, moments = optimizer.update(-jax.grad(model.hit_rate)(marks), moments)
        return jnp.clip(marks + updates, 0, 1), moments

    return lax.fori_loop(0, _STEPS, step, (marks, optimizer.init(marks)))[0]


def _root(rising: Callable[[Array], Array], low: Array) -> Array:
    """A root up to 30. One that lies at either end has no derivative."""
    return jnp.clip(rising_root(rising, low - 1, jnp.full_like(low, 31), 1e-6), low, 30)
