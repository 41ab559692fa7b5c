"""Best response with noise that fades."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from gec_jax.model.marks.noise import uniform_pair_at
from gec_jax.model.network import Network
from gec_jax.policies.base import with_fields
from gec_jax.policies.choice import per_room
from gec_jax.policies.fitted import FittedPolicy, slots_at
from gec_jax.policies.responses import Caches, Game, game_of
from gec_jax.policies.schedule import Schedule
from gec_jax.space.links import Links, rows_at

_FIRST_NOISE, _LAST_NOISE, _HALVINGS = 0.2, 0.025, 14
# Unless given, rounds are as many as this work pays for, within these bounds. Choosing costs a node so many links.
_WORK, _FEWEST_ROUNDS, _USUAL_ROUNDS, _CHOICE_LINKS = 2.2e9, 30, 300, 30
_SINGLE_PLACEMENT_PATIENCE = 2.0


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
        game = game_of(network, self)
        order_key, start_key = jax.random.split(key)
        order = jax.random.permutation(order_key, network.shape[0]).astype(jnp.int32)
        rounds, noise_key = self._rounds(game, network), jax.random.fold_in(key, 2)
        schedule = Schedule.of(game.served, len(game.users.weight))

        def better(first: tuple[Array, Array], caches: Caches) -> tuple[Array, Array]:
            hit = game.hit_rate(caches)
            return jnp.maximum(hit, first[0]), jnp.where(hit > first[0], caches.stored, first[1])

        # Three phases share one compilation: settle the start; shake that and settle it; settle the best so far.
        def phase(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            caches, shaken = game.caches(best[1]), jnp.where(number == 1, rounds, 0)
            scale = _marginal_gains(game, schedule, caches)

            def one_round(done: Array, state: tuple[Caches, tuple[Array, Array]]) -> tuple[Caches, tuple[Array, Array]]:
                faded = done.astype(scale.dtype) / jnp.maximum(shaken - 1, 1).astype(scale.dtype)
                noise, key = (
                    scale * _FIRST_NOISE * (_LAST_NOISE / _FIRST_NOISE) ** faded,
                    jax.random.fold_in(noise_key, done),
                )
                caches = schedule.run(lambda *turn: _shake(game, key, noise, *turn), state[0])
                return caches, better(state[1], caches)

            caches, best = lax.fori_loop(jnp.zeros_like(shaken), shaken, one_round, (caches, best))
            return better(best, game.settle(caches, order))

        first = jnp.full((), -1, game.users.weight.dtype), game.start(start_key, network).stored
        return lax.fori_loop(0, 3, phase, first)[1]

    def for_single_placement(self) -> Self:
        return with_fields(self, patience=np.maximum(self.patience, _SINGLE_PLACEMENT_PATIENCE))

    def _rounds(self, game: Game, network: Network) -> Int[Array, ""]:
        if self.rounds is not None:
            return jnp.asarray(self.rounds).astype(jnp.int32)
        work = (game.served.length.sum().astype(float) + _CHOICE_LINKS * network.shape[0]) * network.shape[1]
        return jnp.clip(self.patience * _WORK / work, _FEWEST_ROUNDS, _USUAL_ROUNDS * self.patience**3).astype(
            jnp.int32
        )


def _marginal_gains(game: Game, schedule: Schedule, caches: Caches) -> Array:
    """For each node, the least gain for its size among what it stores and has some use for."""

    def note(gains: Array, node: Array, served: Links) -> Array:
        score = per_room(game.gain(caches, node, served), game.sizes)
        counts = rows_at(caches.stored, node) & (score > 0) & (True if game.sizes is None else game.sizes[None, :] > 0)
        least = jnp.min(jnp.where(counts, score, score.max(axis=1, keepdims=True)), axis=1)
        return gains.at[node].set(least, mode="drop")

    return schedule.run(note, jnp.zeros(len(caches.stored), game.users.weight.dtype))


def _shake(game: Game, key: PRNGKeyArray, noise: Array, caches: Caches, node: Array, served: Links) -> Caches:
    score = per_room(game.gain(caches, node, served), game.sizes)
    items = score.shape[1]
    draws = uniform_pair_at(key, node[:, None], jnp.arange(-(-items // 2))[None, :])
    # Gumbel noise, raised so that it is never negative.
    gumbel = 4 - jnp.log(-jnp.log(jnp.concatenate(draws, axis=1)[:, :items]))
    noisy, held = score + rows_at(noise, node)[:, None] * gumbel, rows_at(caches.stored, node)
    room = jnp.ones_like(noisy) if game.sizes is None else jnp.broadcast_to(game.sizes, noisy.shape)
    return game.store(
        caches, node, served, _best_near(held, noisy, room, slots_at(game.slots, node).astype(room.dtype))
    )


def _best_near(held: Array, score: Array, room: Array, slots: Array) -> Array:
    """The highest scores that fit. The cut lies between the worst that is held and the best that is not, so a few
    halvings find it. Where they do not, some room stays empty until the next round.
    """

    def free_above(level: Array) -> Array:
        return slots - jnp.sum(jnp.where(score > level[:, None], room, 0), axis=1)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        halvings, low, high, free = state
        left = free_above(middle := (low + high) / 2)
        fits = left >= 0
        return halvings + 1, jnp.where(fits, low, middle), jnp.where(fits, middle, high), jnp.where(fits, left, free)

    high = jnp.max(jnp.where(held, 0, score), axis=1)
    is_full = jnp.sum(jnp.where(held, room, 0), axis=1) == slots
    low = jnp.minimum(high, jnp.min(jnp.where(held & (room > 0), score, jnp.inf), axis=1)) * jnp.where(
        is_full, 0.999, 0
    )
    first: tuple[Array, ...] = jnp.zeros((), jnp.int32), low, high, free_above(high)
    level = lax.while_loop(lambda state: (state[0] < _HALVINGS) & jnp.any(state[3] > 0), halve, first)[2]
    return jnp.where((high > 0)[:, None], (score > level[:, None]) | (room == 0), held)
