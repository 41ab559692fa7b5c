"""From the nodes that each user hears to the users that each node serves."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from gec_jax.space.device import device
from gec_jax.space.links import Links, rows_at

_LINKS_AT_ONCE = 128


def reverse_links(links: Links, targets: int) -> Links:
    """The same links with a row for each of the `targets` that they lead to; `node` then holds the old rows.

    Entries that are not links are dropped, so rows have no gaps. On a CPU it is a counting sort, because a
    comparison sort would also pay for the table's unused entries.
    """
    size = links.node.shape[0]
    entry = jnp.arange(size, dtype=jnp.int32)
    row = jnp.cumsum(jnp.zeros(size, jnp.int32).at[links.start].add(1, mode="drop"), dtype=jnp.int32) - 1
    real = jnp.isfinite(links.distance) & (entry < rows_at(links.start + links.length, row))
    length = jnp.zeros(targets, jnp.int32).at[jnp.where(real, links.node, targets)].add(1, mode="drop")
    start = jnp.cumsum(length, dtype=jnp.int32) - length
    if not device().sequential:
        old = jnp.argsort(jnp.where(real, links.node, targets), stable=True)
        return Links(start, length, rows_at(row, old), rows_at(jnp.where(real, links.distance, jnp.inf), old))
    total, place = real.sum(dtype=jnp.int32), jnp.arange(_LINKS_AT_ONCE, dtype=jnp.int32)
    listed = jnp.zeros(size, jnp.int32).at[jnp.where(real, jnp.cumsum(real) - 1, size)].set(entry, mode="drop")

    def deal(batch: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        free, source, distance = state
        number = batch * len(place) + place
        old = rows_at(listed, number)
        target = jnp.where(number < total, rows_at(links.node, old), targets)
        ahead = jnp.sum((target[:, None] == target[None, :]) & (place[None, :] < place[:, None]), 1, jnp.int32)
        new = jnp.where(number < total, rows_at(free, target) + ahead, size)
        return (
            free.at[target].max(new + 1, mode="drop"),
            source.at[new].set(rows_at(row, old), mode="drop"),
            distance.at[new].set(rows_at(links.distance, old), mode="drop"),
        )

    empty = (start, jnp.zeros(size, jnp.int32), jnp.full_like(links.distance, jnp.inf))
    _, source, distance = lax.fori_loop(jnp.zeros_like(total), -(-total // len(place)), deal, empty)
    return Links(start, length, source, distance)
