"""One realization of nodes and users, before any policy has acted."""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gec_jax.demand.users import Users
from gec_jax.geometry.links import Links
from gec_jax.network import Network


class Realization(NamedTuple):
    """The `network` that a policy sees, and the `users` and `scored` nodes by which it is judged.

    `controls` have mean zero and serve as control variates. `needed` is the room that each buffer needed.
    """

    network: Network
    users: Users
    scored: Bool[Array, " nodes"]
    controls: Float[Array, " controls"]
    needed: dict[str, Int[Array, ""]]


class Layout(eqx.Module):
    """A sampler of realizations whose buffers have fixed sizes."""

    # The size of each buffer, by name.
    room: tuple[tuple[str, int], ...] = eqx.field(static=True, kw_only=True)

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray) -> Realization:
        """One realization, which is valid only if what it `needed` fits the layout's `room`."""

    def sample(self, key: PRNGKeyArray) -> Realization:
        """One realization: pure, for `jit` and `vmap`. It raises at run time if a buffer was too small."""
        realization = self.draw(key)
        full = jnp.asarray([realization.needed[name] > size for name, size in self.room], bool).any()
        message = "A realization did not fit its buffers. Raise `headroom` in gec_jax.sampler()."
        return eqx.error_if(realization, full, message)

    def shortfall(self, needed: dict[str, np.ndarray]) -> dict[str, int]:
        """What each buffer that was too small would have had to hold."""
        return {name: int(needed[name].max()) for name, size in self.room if needed[name].max() > size}


def no_links(rows: int) -> Links:
    nothing = jnp.zeros(rows, jnp.int32)
    return Links(nothing, nothing, nothing[:1], jnp.full(1, jnp.inf, float))


def bucket(size: float, multiple: int) -> int:
    """Round up to a multiple, and to one of 16 sizes in each doubling, so that like cases share a compilation."""
    step = max(multiple, 2 ** (math.ceil(size).bit_length() - 5))
    return max(1, math.ceil(size / step)) * step
