"""Sample users who hear the same nodes, merged into one, so that a dense sample costs no more than a thin one."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, UInt32

from gec_jax.core.marks import uniform_pair_at
from gec_jax.core.network import Links, PaddedLinks, Users, fold_links
from gec_jax.core.sample import Audience, Needed, Nodes, Stage, bucket
from gec_jax.core.xla import rows_at
from gec_jax.engine.scenarios.base import BufferSize

# Far from the small numbers that a stage folds into its key.
_NEAREST_STREAMS = {"scoring": 1 << 30, "fitting": (1 << 30) + 1}


class Merged(Stage):
    """The users of a `source`, whose links must be certain. The last two buffers are for the merged users and links."""

    source: Stage

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        audience, needed = self.source.draw(keys, nodes)
        assert isinstance(audience, Audience)
        users, (names, (most, entries)) = audience.users, zip(*self.buffer_sizes[-2:], strict=True)
        *fingerprints, order = lax.sort((*_fingerprints(users.coverage), jnp.arange(len(users.weight))), num_keys=2)
        is_new = jnp.append(True, (jnp.diff(fingerprints[0]) != 0) | (jnp.diff(fingerprints[1]) != 0))
        group = jnp.cumsum(is_new, dtype=jnp.int32) - 1
        weight = _sum_of_runs(users.weight[order], group, most)
        first = jnp.zeros(most, order.dtype).at[jnp.where(is_new, group, most)].set(order, mode="drop")
        exists = jnp.arange(most) <= group[-1]
        length, heard = (jnp.where(exists, each[first], 0) for each in (users.coverage.length, users.heard))
        start = jnp.cumsum(length, dtype=jnp.int32) - length
        entry = jnp.arange(entries, dtype=jnp.int32)
        source = entry + jnp.repeat(users.coverage.start[first] - start, length, total_repeat_length=entries)
        distance = jnp.where(entry < length.sum(), rows_at(users.coverage.distance, source), jnp.inf)
        links = Links(start, length, rows_at(users.coverage.node, source), distance)
        sizes = group[-1] + 1, jnp.sum(jnp.where(is_new, users.coverage.length[order], 0))
        merged = Users(users.position[first], weight, links, heard)
        return Audience(merged, audience.controls), needed | dict(zip(names, sizes, strict=True))


class Nearest(Stage):
    """The users of a `source`, each with only its link to the nearest node that it hears. Uncertain links are drawn."""

    source: Stage
    role: str = eqx.field(static=True)

    @property
    def user_count(self) -> int:
        return self.source.user_count

    def draw(self, keys: PRNGKeyArray, nodes: Nodes | None) -> tuple[Audience, Needed]:
        audience, needed = self.source.draw(keys, nodes)
        assert isinstance(audience, Audience)
        users, links = audience.users, audience.users.coverage
        key = jax.random.fold_in(keys[-1], _NEAREST_STREAMS[self.role])

        def nearer(best: tuple[Array, Array], user: Array, entry: Array, distance: Array) -> tuple[Array, Array]:
            node = rows_at(links.node, entry)
            is_nearer = distance < best[1]
            if users.chance is not None:
                is_nearer &= uniform_pair_at(key, user, node)[0] < rows_at(users.chance, entry)
            return jnp.where(is_nearer, node, best[0]), jnp.where(is_nearer, distance, best[1])

        user = jnp.arange(len(users.weight), dtype=jnp.int32)
        entries = links._replace(node=jnp.arange(len(links.node), dtype=jnp.int32))
        node, distance = fold_links(entries, nearer, (0 * user, jnp.full(len(user), jnp.inf, float)), user)
        heard = jnp.isfinite(distance).astype(jnp.int32)
        users = users._replace(coverage=PaddedLinks(user, heard, node, distance), heard=heard, chance=None)
        return audience._replace(users=users), needed


def nearest(source: Stage, role: str) -> Nearest:
    return Nearest(source, role, buffer_sizes=source.buffer_sizes)


def merged(source: Stage, users: float, links: float, buffer_size: BufferSize) -> Merged:
    """With buffers for about that many distinct users and their links."""
    sizes = (
        ("merged users", bucket(buffer_size("merged users", users), 256)),
        ("merged links", bucket(buffer_size("merged links", links), 1024)),
    )
    return Merged(source, buffer_sizes=(*source.buffer_sizes, *sizes))


def _sum_of_runs(values: Array, group: Array, groups: int) -> Array:
    """`segment_sum` of groups that come in order. A GPU would add what that scatters in no fixed order."""

    def join(before: tuple[Array, Array], after: tuple[Array, Array]) -> tuple[Array, Array]:
        return after[0], after[1] + jnp.where(before[0] == after[0], before[1], 0)

    is_last, totals = jnp.append(jnp.diff(group) != 0, True), lax.associative_scan(join, (group, values))[1]
    return jnp.zeros(groups, values.dtype).at[jnp.where(is_last, group, groups)].set(totals, mode="drop")


def _fingerprints(links: Links) -> tuple[UInt32[Array, " rows"], ...]:
    """64 bits for each row's set of nodes."""

    def add(sums: tuple[Array, ...], own: tuple[()], node: Array, distance: Array) -> tuple[Array, ...]:
        words = (_scrambled(2 * node.astype(jnp.uint32) + salt) for salt in (1, 2))
        return tuple(
            total + jnp.where(jnp.isfinite(distance), word, 0) for total, word in zip(sums, words, strict=True)
        )

    return fold_links(links, add, (jnp.zeros(len(links.length), jnp.uint32),) * 2)


def _scrambled(word: Array) -> Array:
    """The finaliser of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * jnp.uint32(factor)
    return word ^ (word >> 16)
