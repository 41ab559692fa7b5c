"""Simulated annealing on top of best response."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from gec_jax.core.gradients import varying
from gec_jax.core.marks import uniform_pair_at
from gec_jax.core.network import Links, Network
from gec_jax.core.xla import device, rows_at
from gec_jax.policies.base import with_fields
from gec_jax.policies.best_response import PlacementProblem, PlacementState, placement_problem
from gec_jax.policies.choice import per_room
from gec_jax.policies.fitted import FittedPolicy, slots_at
from gec_jax.policies.turns import Schedule

# The noise falls geometrically between these shares of a node's least gain.
_FIRST_NOISE = 0.2
_LAST_NOISE = 0.025
# The threshold for a noisy choice is found by bisection in at most this many steps, which is cheaper than sorting.
_BISECTION_STEPS = 14
# By default there are as many rounds as fit this work, counted in pairs of a link and an item, within these bounds.
_WORK = 2.2e9
_MIN_ROUNDS = 30
_DEFAULT_ROUNDS = 300
# Choosing its items costs a node as much work as this many links.
_CHOICE_LINKS = 30
# One placement for deployment can afford more work than each of many realizations.
_SINGLE_PLACEMENT_PATIENCE = 2.0

# The best hit rate so far, and the placement that reached it.
_Best = tuple[Array, Array]


class Annealed(FittedPolicy):
    """`BestResponse`, then `rounds` in which every node adds Gumbel noise to its gains, and then plain rounds again.

    The noise falls from 20% to 2.5% of the least gain among what a node stores. The result is the best
    placement on `network.users` that any round ended with, so it is never worse there than `BestResponse`'s.
    Without `rounds` there are 300, or fewer on a large network. `patience` multiplies the work that they may take.
    """

    rounds: ArrayLike | None = None
    patience: ArrayLike = 1.0

    coordination: ClassVar[str] = "rounds"
    takes_bundles: ClassVar[bool] = True
    users_per_disc: ClassVar[int] = 512
    most_cells: ClassVar[int] = 500_000_000
    merges_users: ClassVar[bool] = True

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        problem = placement_problem(network, self)
        order_key, start_key = jax.random.split(key)
        order = jax.random.permutation(order_key, network.shape[0]).astype(jnp.int32)
        rounds = self._rounds(problem, network)
        noise_key = jax.random.fold_in(key, 2)
        schedule = Schedule.of(problem.served, len(problem.users.weight))

        def better(best: _Best, placement: PlacementState) -> _Best:
            """Keep the better of a (hit rate, placement) pair and this placement."""
            hit = problem.hit_rate(placement)
            return jnp.maximum(hit, best[0]), jnp.where(hit > best[0], placement.stored, best[1])

        # The three phases are one loop, so that they compile once: plain best response from the random start,
        # then noisy rounds followed by plain ones, and last plain rounds from the best placement so far.
        def phase(number: Array, best: _Best) -> _Best:
            placement = problem.state_of(best[1])
            noisy_rounds = jnp.where(number == 1, rounds, 0)
            scale = _marginal_gains(problem, schedule, placement)

            def one_round(done: Array, state: tuple[PlacementState, _Best]) -> tuple[PlacementState, _Best]:
                progress = done.astype(scale.dtype) / jnp.maximum(noisy_rounds - 1, 1).astype(scale.dtype)
                noise = scale * _FIRST_NOISE * (_LAST_NOISE / _FIRST_NOISE) ** progress
                key = jax.random.fold_in(noise_key, done)
                placement = schedule.run(lambda *turn: _noisy_response(problem, key, noise, *turn), state[0])
                return placement, better(state[1], placement)

            placement, best = lax.fori_loop(jnp.zeros_like(noisy_rounds), noisy_rounds, one_round, (placement, best))
            return better(best, problem.settle(placement, order))

        first = jnp.full((), -1, problem.users.weight.dtype), problem.start(start_key, network).stored
        return lax.fori_loop(0, 3, phase, varying(first))[1]

    def for_single_placement(self) -> Self:
        return with_fields(self, patience=np.maximum(self.patience, _SINGLE_PLACEMENT_PATIENCE))

    def _rounds(self, problem: PlacementProblem, network: Network) -> Int[Array, ""]:
        if self.rounds is not None:
            return jnp.asarray(self.rounds).astype(jnp.int32)
        work = (problem.served.length.sum().astype(float) + _CHOICE_LINKS * network.shape[0]) * network.shape[1]
        affordable = self.patience * _WORK / work
        return jnp.clip(affordable, _MIN_ROUNDS, _DEFAULT_ROUNDS * self.patience**3).astype(jnp.int32)


def _marginal_gains(problem: PlacementProblem, schedule: Schedule, placement: PlacementState) -> Array:
    """For each node, return the least positive gain per size among the items that it stores."""

    def record(gains: Array, node: Array, served: Links) -> Array:
        score = per_room(problem.gain(placement, node, served), problem.sizes)
        has_size = True if problem.sizes is None else problem.sizes[None, :] > 0
        counts = rows_at(placement.stored, node) & (score > 0) & has_size
        least = jnp.min(jnp.where(counts, score, score.max(axis=1, keepdims=True)), axis=1)
        return gains.at[node].set(least, mode="drop")

    return schedule.run(record, jnp.zeros(len(placement.stored), problem.users.weight.dtype))


def _noisy_response(
    problem: PlacementProblem, key: PRNGKeyArray, noise: Array, placement: PlacementState, node: Array, served: Links
) -> PlacementState:
    """Let each `node` choose its items by gains to which Gumbel noise of its own scale is added."""
    score = per_room(problem.gain(placement, node, served), problem.sizes)
    items = score.shape[1]
    draws = uniform_pair_at(key, node[:, None], jnp.arange(-(-items // 2))[None, :])
    # Gumbel noise, raised so that it is never negative.
    gumbel = 4 - jnp.log(-jnp.log(jnp.concatenate(draws, axis=1)[:, :items]))
    noisy = score + rows_at(noise, node)[:, None] * gumbel
    held = rows_at(placement.stored, node)
    sizes = jnp.ones_like(noisy) if problem.sizes is None else jnp.broadcast_to(problem.sizes, noisy.shape)
    slots = slots_at(problem.slots, node).astype(sizes.dtype)
    return problem.store(placement, node, served, _highest_by_bisection(held, noisy, sizes, slots))


def _highest_by_bisection(held: Array, score: Array, sizes: Array, slots: Array) -> Array:
    """Choose the highest scores that fit, for caches that change little.

    The threshold lies between the worst item that is held and the best that is not, so a few bisection steps find
    it. Where they do not, some space stays empty until the next round.
    """

    def free_above(level: Array) -> Array:
        return slots - jnp.sum(jnp.where(score > level[:, None], sizes, 0), axis=1)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        halvings, low, high, free = state
        middle = (low + high) / 2
        left = free_above(middle)
        fits = left >= 0
        return halvings + 1, jnp.where(fits, low, middle), jnp.where(fits, middle, high), jnp.where(fits, left, free)

    high = jnp.max(jnp.where(held, 0, score), axis=1)
    is_full = jnp.sum(jnp.where(held, sizes, 0), axis=1) == slots
    worst_held = jnp.min(jnp.where(held & (sizes > 0), score, jnp.inf), axis=1)
    low = jnp.minimum(high, worst_held) * jnp.where(is_full, 0.999, 0)
    first: tuple[Array, ...] = varying((jnp.zeros((), jnp.int32), low, high, free_above(high)))
    if device().sequential:
        level = lax.while_loop(lambda state: (state[0] < _BISECTION_STEPS) & jnp.any(state[3] > 0), halve, first)[2]
    else:
        level = lax.fori_loop(0, _BISECTION_STEPS, lambda _, state: halve(state), first)[2]
    return jnp.where((high > 0)[:, None], (score > level[:, None]) | (sizes == 0), held)
