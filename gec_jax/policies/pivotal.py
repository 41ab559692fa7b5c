"""Pivotal sampling (Deville and Tillé, 1998) in which near nodes play first.

It uses only what `gec_jax` exports, as a policy of a user's would.
"""

from collections.abc import Collection
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import without_gradient
from gec_jax.core.network import Links, Network, fold_links
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import Bernoulli

# Groups then have about a thousand nodes. Joining larger ones would change the hit rate of almost no user.
ROUNDS = 31
# Shares are counted in whole units, so that a group's share is exactly the sum of its parts'.
_WHOLE = np.uint32(1 << 31)
# While smoothing, marginals stay this many units away from 0 and 1, where the odds of a game have no derivative.
_MARGIN = 256
# In a dense network, the reach is cut to what gives this share of the nodes so many neighbours.
_MOST_NODES = 0.95
_NEIGHBOURS = 12
# Distances are changed by up to this share, so that the pairs of a lattice or of one mast do not wait for each other.
_TIE_BREAK = 0.02
_EXACT = "At temperature 0 every game is decided, so Pivotal has no gradient. Give a temperature above 0."
_NO_GRADIENT = "Pivotal has no gradient in positions, since who plays whom changes in steps. Use GEC's smoothed rule."


class Tournament(NamedTuple):
    """Who plays whom. There are as many games as nodes, and twice as many players.

    Player x is node x, and player nodes + g is the group that game g forms. Each goes on to play in `next_game`,
    either as the `is_first` of the two or as the second. `first` and `second` count the nodes of each kind on the two
    sides of a game. A game that `is_last` has no first side: it settles what its group has left by a coin.
    """

    next_game: Int[Array, " players"]
    is_first: Bool[Array, " players"]
    first: UInt32[Array, "games kinds"]
    second: UInt32[Array, "games kinds"]
    is_last: Bool[Array, " games"]


class Pivotal(Policy):
    """Every node stores item i with probability `marginals[i]`, and near nodes seldom store the same.

    Two nodes with shares a and b of an item play for them. If a + b < 1, one takes both shares and the other stores
    nothing. Otherwise one stores the item and the other keeps a + b − 1. The odds keep the mean share of each, and
    whoever has a share left plays on for both. `marginals` may have a row for each kind of node.
    """

    marginals: ArrayLike

    coordination: ClassVar[str] = "rounds"
    takes_bundles: ClassVar[bool] = True
    item_parameters: ClassVar[tuple[str, ...]] = ("marginals",)
    parameter_bounds: ClassVar[dict[str, tuple[float, float]]] = {"marginals": (0, 1)}

    def place(self, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
        marginals, members = self._by_kind(network)
        games = tournament(network.neighbours, members)
        units = _in_units(marginals)
        fills, odds = _odds(games, units)
        first_wins = jax.random.uniform(key, network.shape) < odds
        won = _hand_down(games, fills, first_wins.astype(jnp.uint8))
        return (won > 0) | (_total(members, units) == _WHOLE)

    def smoothed(self, key: PRNGKeyArray, network: Network, temperature: ArrayLike) -> Float[Array, "nodes items"]:
        """The same games, with close results split between the players. The marginals hold at every temperature."""
        marginals, members = self._by_kind(network)
        games = tournament(network.neighbours, members)
        marginals = without_gradient(marginals, marginals, _EXACT, when=temperature == 0)
        temperature = jnp.minimum(jnp.asarray(temperature, float), 1)
        margin = jnp.where(temperature > 0, _MARGIN, 0).astype(jnp.uint32)
        units = jnp.clip(_in_units(marginals), margin, _WHOLE - margin)
        fills, odds = _odds(games, units, marginals - lax.stop_gradient(marginals))
        width = jnp.maximum(2 * temperature * odds * (1 - odds), 1e-12)
        result = jnp.clip(0.5 + (odds - jax.random.uniform(key, network.shape)) / width, 0, 1)
        # A game of large groups adds much noise to the gradient and matters to few users, so it goes by its odds.
        copies = _total(games.first + games.second, marginals)
        decided = 1 / (1 + temperature * copies / 4)
        decided = jnp.where(games.is_last[:, None] & (temperature > 0), 0, decided)
        won = _hand_down(games, fills, decided * result + (1 - decided) * odds)
        stored = jnp.where(_total(members, units) == _WHOLE, 1, won)
        return without_gradient(stored, network.neighbours.distance, _NO_GRADIENT)

    @classmethod
    def from_budget(cls, survey: Survey, budget: float, **options: object) -> "Pivotal":
        """With the marginals that are best for independent placement. `tune` finds better ones."""
        return cls(Bernoulli.from_budget(survey, budget).marginals)

    def neighbourhood(self, survey: Survey) -> Neighbourhood:
        """Nodes that are more than two ranges apart share no user, so they need not meet. No marginal depends on it."""
        reach = 2 * float(survey.node_mix.rows.range.max())
        if survey.neighbours_within(np.array([reach]))[0] <= 2 * _NEIGHBOURS:
            return Neighbourhood(reach)
        enough = np.quantile(survey.nearest_distances()[:, _NEIGHBOURS - 1], _MOST_NODES, method="higher")
        return Neighbourhood(float(min(reach, max(enough, survey.spacing))))

    def for_scenario(self, survey: Survey) -> "Pivotal":
        _check_shape(np.shape(np.atleast_2d(self.marginals)), survey.items, survey.node_mix.kinds)
        return self

    def mean_cache(self, survey: Survey) -> float:
        by_kind, mix = np.sum(np.atleast_2d(self.marginals) * survey.item_sizes, axis=1), survey.node_mix
        return float(np.sum(mix.kind_share * (mix.kind_size > 0) * by_kind))

    def has_independent_items(self) -> bool:
        return True

    def storage_probability(self, network: Network) -> Float[Array, "nodes items"]:
        marginals, members = self._by_kind(network)
        return _total(members, marginals)

    def start_temperature(self, survey: Survey) -> float:
        return 0.5

    def scaled(self, factor: float, held: Collection[str] = ()) -> "Pivotal":
        marginals = np.minimum(factor * np.asarray(self.marginals, float), 1)
        # Items that were stored nowhere come in from a factor of 2, so that at 4 every node stores everything.
        marginals = marginals + np.clip(factor / 2 - 1, 0, 1) * (1 - marginals)
        return eqx.tree_at(lambda policy: policy.marginals, self, marginals)

    def _by_kind(self, network: Network) -> tuple[Float[Array, "kinds items"], UInt32[Array, "nodes kinds"]]:
        """The marginals with a row for each kind, and for each node a 1 at its kind, unless it has no cache."""
        nodes, items = network.shape
        marginals = jnp.atleast_2d(jnp.asarray(self.marginals, float))
        _check_shape(marginals.shape, items, 1 if network.traits is None else len(marginals))
        traits = network.traits
        has_cache = network.present if traits is None else network.present & (traits.size > 0)
        kind = jnp.zeros(nodes, jnp.int32) if traits is None or len(marginals) == 1 else traits.kind
        members = (kind[:, None] == jnp.arange(len(marginals), dtype=kind.dtype)[None, :]) & has_cache[:, None]
        return jnp.broadcast_to(marginals, (len(marginals), items)), members.astype(jnp.uint32)


def _check_shape(shape: tuple[int, ...], items: int, kinds: int) -> None:
    if shape[0] not in (1, kinds) or shape[1:] not in ((1,), (items,)):
        raise InputError(
            f"Pivotal's marginals have shape {shape}, but (kinds of node, items) is {kinds, items}. "
            "Give one value for all, one for each item, or a row of those for each kind."
        )


def tournament(links: Links, members: UInt32[Array, "nodes kinds"]) -> Tournament:
    """In each round, any two groups that are each other's nearest play and become one.

    A group bears the number of its first node. A game bears that of its second side, which plays no other as such.
    """
    nodes = len(members)
    # Under `shard_map`, a loop must start from arrays that differ between devices as its results do.
    number = jnp.arange(nodes, dtype=jnp.int32) + jnp.zeros_like(links.length)
    links = links._replace(distance=lax.stop_gradient(links.distance))

    def one_round(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        group, counts, player, next_game, first = state
        nearest = _nearest_group(links, group, counts.sum(axis=1))
        mutual = nearest.at[nearest].get(mode="fill", fill_value=nodes) == number
        plays_first = mutual & (number < nearest)
        plays_second = mutual & (number > nearest)
        opponents = counts[jnp.where(mutual, nearest, number)]
        return (
            jnp.where(plays_second, nearest, number)[group],
            jnp.where(plays_first[:, None], counts + opponents, counts),
            jnp.where(plays_first, nodes + nearest, player),
            next_game.at[player].set(jnp.where(plays_first, nearest, number)),
            jnp.where(plays_second[:, None], opponents, first),
        )

    start = number, members, number, jnp.tile(number, 2), jnp.zeros_like(members)
    group, counts, player, next_game, first = lax.fori_loop(0, ROUNDS, one_round, start)
    is_first = jnp.ones(2 * nodes, bool).at[player].set(False)
    return Tournament(next_game.at[player].set(number), is_first, first, counts, group == number)


def _nearest_group(links: Links, group: Int[Array, " nodes"], size: UInt32[Array, " nodes"]) -> Int[Array, " nodes"]:
    """For each group the nearest other one, or a number past the last if it has no link to any.

    Two groups are as far apart as their shortest link times the geometric mean of their sizes, so small ones go first.
    """
    nodes = len(group)
    root_size = jnp.where(size > 0, jnp.sqrt(size.astype(links.distance.dtype)), jnp.inf)[group]

    def closer(best: tuple[Array, Array], own: tuple[Array, Array], node: Array, km: Array) -> tuple[Array, Array]:
        own_group, own_root_size = own
        other = group.at[node].get(mode="clip")
        # Both groups must get the same number, and so the same distance to the last bit.
        scrambled = (own_group ^ other).astype(jnp.uint32) * jnp.uint32(2654435761) >> 8
        tie_break = 1 + _TIE_BREAK * 2.0**-24 * scrambled.astype(km.dtype)
        apart = (km + 1e-6) * (own_root_size * root_size.at[node].get(mode="clip")) * tie_break
        is_closer = (other != own_group) & (apart < best[0])
        return jnp.where(is_closer, apart, best[0]), jnp.where(is_closer, other, best[1])

    none = jnp.full_like(root_size, jnp.inf), jnp.full_like(group, nodes)
    apart, other = fold_links(links, closer, none, (group, root_size))
    least = jax.ops.segment_min(apart, group, nodes)
    return jax.ops.segment_min(jnp.where(apart == least[group], other, nodes), group, nodes)


def _in_units(marginals: Float[Array, "kinds items"]) -> UInt32[Array, "kinds items"]:
    return jnp.round(jnp.clip(lax.stop_gradient(marginals), 0, 1) * float(_WHOLE)).astype(jnp.uint32)


def _total(counts: UInt32[Array, "rows kinds"], values: Array) -> Array:
    """The sum of `values` over so many nodes of each kind. Units wrap round, which drops only whole copies."""
    counts = counts.astype(values.dtype)
    total = counts[:, :1] * values[:1]
    for kind in range(1, len(values)):
        total += counts[:, kind, None] * values[kind, None]
    return total


def _odds(games: Tournament, units: UInt32[Array, "kinds items"], change: Array | None = None) -> tuple[Array, Array]:
    """For each game and item: whether the two shares make a whole copy, and the chance that the first side wins.

    A group's share is the fractional part of the sum of its marginals, whichever of its nodes holds it.
    `change` is zero, and carries the gradient of the marginals, which whole units cannot.
    """

    def share(counts: Array) -> tuple[Array, Array, Array]:
        held = _total(counts, units) & (_WHOLE - 1)
        growth = 0.0 if change is None else _total(counts, change)
        return held, held.astype(float) / float(_WHOLE) + growth, (_WHOLE - held).astype(float) / float(_WHOLE) - growth

    first_units, first, first_lacks = share(games.first)
    second_units, second, second_lacks = share(games.second)
    fills = first_units + second_units >= _WHOLE
    for_first = jnp.where(fills, second_lacks, first)
    for_second = jnp.where(fills, first_lacks, second)
    both = for_first + for_second
    odds = for_first / jnp.where(both > 0, both, 1)
    is_last = games.is_last[:, None]
    return fills | is_last, jnp.where(is_last, second_lacks, odds)


def _hand_down(games: Tournament, fills: Bool[Array, "games items"], first_wins: Array) -> Array:
    """Whether each node's own share becomes a copy, given the results of all games, which may be fractions.

    A player gets `sure` + `passed` × what the group of its next game gets: the winner of a game that fills is sure of a
    copy and the loser gets the rest, and otherwise the winner gets all. Doubling the jumps sums this up the tree.
    """
    nodes = len(fills)

    def one_game(players: slice) -> tuple[Array, Array, Array]:
        game = games.next_game[players]
        wins = jnp.where(games.is_first[players, None], first_wins[game], 1 - first_wins[game])
        return game, jnp.where(fills[game], wins, 0), jnp.where(fills[game], 1 - wins, wins)

    def double(_: int, jump: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        game, sure, passed = jump
        return game[game], sure + passed * sure[game], passed * passed[game]

    game, sure, passed = one_game(slice(nodes, None))
    plays_on = ~games.is_last[:, None]
    jump = game, jnp.where(plays_on, sure, 0), jnp.where(plays_on, passed, 0)
    group_gets = lax.fori_loop(0, ROUNDS.bit_length(), double, jump)[1]
    game, sure, passed = one_game(slice(nodes))
    return sure + passed * group_gets[game]
