"""Boolean arrays packed into 32-bit words along their last axis."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, UInt32

WORD_BITS = 32


def pack_bits(flags: Bool[Array, "rows flags"]) -> UInt32[Array, "rows words"]:
    padded = jnp.pad(flags, ((0, 0), (0, -flags.shape[1] % WORD_BITS)))
    bits = padded.reshape(flags.shape[0], -1, WORD_BITS).astype(jnp.uint32)
    return jnp.sum(bits << _shifts(), axis=2, dtype=jnp.uint32)


def unpack_bits(words: UInt32[Array, "rows words"], count: int) -> Bool[Array, "rows flags"]:
    bits = (words[:, :, None] >> _shifts()) & 1
    return bits.reshape(words.shape[0], -1)[:, :count].astype(bool)


def _shifts() -> UInt32[Array, "1 1 32"]:
    return jnp.arange(WORD_BITS, dtype=jnp.uint32)[None, None, :]
