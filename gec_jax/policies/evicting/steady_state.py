"""A smooth model of `gec-ttl` in its steady state, and the marks for each item that are best in that model.

The model only proposes marks. Whether they are used is decided by replay, and none of its figures is shown.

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

from gec_jax.model.demand.columns import Values
from gec_jax.model.demand.levels import levels_of
from gec_jax.model.survey import Survey

_RINGS = 48
_LEVELS = 32
_BISECTIONS = 30
_STEPS = 150
_LEARNING_RATE = 0.05
# Exclusion is taken to fall off no faster than this, in 1 / range, so that the model stays smooth.
_SHARPEST_DECAY = 12.0
# Copies that are written at random, each forbidding n nodes, jam at a share of about 1 / (1 + this × n) of the nodes.
# That joins 1 − n / 2 for few neighbours to the 2.19 / n of random sequential adsorption of discs.
_PACKING = 0.47


class SteadyState(NamedTuple):
    """Distances are in ranges. A node has `neighbours` in the ring of each `radius`, and `heard` nodes cover a user.

    `heard_instead` is the chance that a user whose nearest node is one node also hears another that far from it.
    Items come in levels, each with its `popularity` for one item, its `utility` in all and its `space` in all.
    """

    radius: Float[ArrayLike, " rings"]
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
        radius, neighbours = jnp.asarray(self.radius), jnp.asarray(self.neighbours)
        forbids = jax.nn.sigmoid((2 * marks[:, None] - radius[None, :]) * 2 * self.decay + 2)
        unheard = 1 - jnp.asarray(self.heard_instead)
        half = jnp.minimum(radius / 2, 1)
        shared_area = 2 / math.pi * (jnp.arccos(half) - half * jnp.sqrt(1 - half**2))
        # The nodes whose copies would forbid a new one; and the pairs of holders that a user hears, against Poisson.
        rivals = forbids @ (neighbours * unheard)
        pairs = (1 - forbids) @ (neighbours * unheard * shared_area) / self.heard
        evenness = jnp.clip(1 - pairs * self.covered, 0.05, 1)
        most_held = 1 / (1 + _PACKING * forbids @ neighbours)

        def missed(held: Array) -> Array:
            """The share of covered users who hear no holder, by a binomial law with those two moments."""
            return jnp.maximum(1 - held * self.heard / self.covered * evenness, 1e-4) ** (1 / evenness)

        def held_at(fullness: Array) -> Array:
            return most_held * jax.nn.sigmoid(fullness)

        def log_demand(fullness: Array) -> Array:
            """log(p T) at which an item is held that often."""
            held = held_at(fullness)
            hit = jnp.maximum(1 - missed(held), 1e-6)
            log_allowed = -rivals * most_held * jax.nn.softplus(fullness) / jnp.maximum(1 - self.covered * hit, 0.05)
            odds = jnp.log(hit) - jnp.log(missed(held) + 1e-20) - log_allowed
            return jnp.log(held / (self.covered * hit) * jax.nn.softplus(odds))

        def held_with(log_time: Array) -> Array:
            wanted = jnp.log(jnp.asarray(self.popularity)) + log_time
            return held_at(_root(lambda fullness: log_demand(fullness) - wanted, jnp.full(marks.shape, -11.0), 30.0))

        log_time = _root(lambda each: jnp.log(held_with(each) @ self.space / self.capacity), jnp.array(-10.0), 30.0)
        return self.covered * (1 - missed(held_with(log_time))) @ self.utility


def marks_for_each_item(survey: Survey, popularity: Values, capacity: float, decay: float, first: float) -> Values:
    """Marks in km, by gradient ascent from the `first` mark for all items. `capacity` is that of the mean node."""
    levels = levels_of(popularity, survey.sizes, _LEVELS)
    edges = np.linspace(0, 3, _RINGS + 1)
    radius = (edges[1:] + edges[:-1]) / 2
    # A user is about half a spacing from its nearest node, in any direction.
    blur = min(0.5 * survey.spacing / survey.range, 0.6) / 2.4
    model = SteadyState(
        radius=radius,
        neighbours=np.diff(survey.neighbours_within(edges[1:] * survey.range), prepend=0),
        heard_instead=1 / (1 + np.exp(np.clip((radius - 1) / blur, -30, 30))),
        heard=survey.mean_heard,
        covered=float(1 - survey.coverage[0]),
        decay=min(decay * survey.range, _SHARPEST_DECAY),
        popularity=np.maximum(levels.mean(popularity), 1e-15),
        utility=levels.total(survey.popularity),
        space=levels.total(np.ones(survey.items) if survey.sizes is None else survey.sizes),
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


def _root(rising: Callable[[Array], Array], low: Array, high: float) -> Array:
    """Where an elementwise rising function is 0, by bisection. Its derivative is that of the implicit function."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_under = lax.stop_gradient(rising(middle)) < 0
        return jnp.where(is_under, middle, ends[0]), jnp.where(is_under, ends[1], middle)

    under, over = lax.fori_loop(0, _BISECTIONS, halve, (low, jnp.full_like(low, high)))
    value, slope = jax.jvp(rising, (under,), (jnp.ones_like(under),))
    is_inside = (under > low) & (over < high) & (slope > 0)
    change = (value - lax.stop_gradient(value)) / lax.stop_gradient(jnp.where(is_inside, slope, 1))
    return under - jnp.where(is_inside, change, 0)
