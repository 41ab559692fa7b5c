"""Boolean arrays packed into 32-bit words along their last axis."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from gec_jax.space.device import device
from gec_jax.space.fusion import unfused
from gec_jax.space.links import rows_at

WORD_BITS = 32
_FEW_WORDS = 12


def pack_bits(flags: Bool[Array, "rows flags"]) -> UInt32[Array, "rows words"]:
    padded = jnp.pad(flags, ((0, 0), (0, -flags.shape[1] % WORD_BITS)))
    bits = padded.reshape(flags.shape[0], -1, WORD_BITS).astype(jnp.uint32)
    return jnp.sum(bits << _shifts(), axis=2, dtype=jnp.uint32)


def unpack_bits(words: UInt32[Array, "rows words"], count: int) -> Bool[Array, "rows flags"]:
    bits = (words[:, :, None] >> _shifts()) & 1
    return bits.reshape(words.shape[0], -1)[:, :count].astype(bool)


def set_bits(words: UInt32[Array, "rows words"], slots: int) -> tuple[Int[Array, " rows"], Int[Array, "rows slots"]]:
    """How many bits each row has set, and the places of the first `slots` of them. Further entries mean nothing."""
    count = jnp.sum(_ones(words.T), axis=0, dtype=jnp.int32)
    if words.shape[1] <= _FEW_WORDS:
        return count, unfused(functools.partial(_word_by_word, slots), words)
    places = _slot_by_slot(words.T, slots, count.max()) if device().sequential else _all_at_once(words.T, slots)
    return count, places.T


def _word_by_word(slots: int, words: UInt32[Array, "rows words"]) -> Int[Array, "rows slots"]:
    """Each slot selects its word from the few that there are, which needs neither a loop nor a gather."""
    slot = jnp.arange(slots, dtype=jnp.int32)[None, :]
    bits, word = words[:, :1], jnp.zeros((1, 1), jnp.int32)
    end = total = _ones(bits)
    for number in range(1, words.shape[1]):
        is_later, next_bits = total <= slot, words[:, number : number + 1]
        total = total + _ones(next_bits)
        bits = jnp.where(is_later, next_bits, bits)
        word = jnp.where(is_later, number, word)
        end = jnp.where(is_later, total, end)
    return word * WORD_BITS + _place_from_top(bits, end - slot)


def _all_at_once(words: UInt32[Array, "words rows"], slots: int) -> Int[Array, "slots rows"]:
    return nth_set_bit(words, jnp.cumsum(_ones(words), axis=0), jnp.arange(slots, dtype=jnp.int32)[:, None])


def nth_set_bit(
    words: UInt32[Array, "words rows"], ends: Int[Array, "words rows"], slot: Int[Array, "slots 1"]
) -> Int[Array, "slots rows"]:
    """The place of each row's `slot`-th set bit. `ends` counts the bits that are set up to the end of each word."""
    word = jnp.sum(ends[:, None] <= slot[None], axis=0, dtype=jnp.int32)
    bits, end = (jnp.take_along_axis(each, word, axis=0, mode="clip") for each in (words, ends))
    return word * WORD_BITS + _place_from_top(bits, end - slot)


def _place_from_top(bits: Array, rank: Array) -> Array:
    """The place in a word of its set bit of that `rank`, where the highest has rank 1."""
    place = jnp.zeros_like(bits)
    for step in (16, 8, 4, 2, 1):
        place = jnp.where(_ones(bits >> (place + step)) >= rank, place + step, place)
    return place.astype(jnp.int32)


def _slot_by_slot(words: UInt32[Array, "words rows"], slots: int, used: Array) -> Int[Array, "slots rows"]:
    row = jnp.arange(words.shape[1], dtype=jnp.int32)

    def look_back(later: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(numbered[1] != 0, numbered[0], later), later

    # For each word, the next that has a set bit.
    first, following = lax.scan(look_back, 0 * row, (jnp.arange(len(words), dtype=jnp.int32), words), reverse=True)

    def at(table: Array, word: Array) -> Array:
        return rows_at(table.ravel(), word * len(row) + row)

    def take(slot: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        word, left, places = state
        places = lax.dynamic_update_index_in_dim(places, word * WORD_BITS + _ones(~left & (left - 1)), slot, 0)
        left &= left - 1
        word = jnp.where(left == 0, at(following, word), word)
        return word, jnp.where(left == 0, at(words, word), left), places

    start = first, at(words, first), jnp.zeros((slots, len(row)), jnp.int32)
    return lax.fori_loop(jnp.zeros_like(used), jnp.minimum(used, slots), take, start)[2]


def _ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def _shifts() -> UInt32[Array, "1 1 32"]:
    return jnp.arange(WORD_BITS, dtype=jnp.uint32)[None, None, :]
