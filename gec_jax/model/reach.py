"""Telling, under `jit`, whether neighbour lists reach far enough for a policy that they were not built for."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from scipy import special

from gec_jax.model.marks.base import MarkFamily

# Lists are too short once they leave this share of the copies undeleted, or this many times the truncation asked for.
_ALLOWED_SHARE = 0.02
_ALLOWED_TRUNCATIONS = 20
_ITEMS_AT_ONCE = 256
_MARK_POINTS, _LATTICE_STEP = 32, 13
TOO_SHORT = (
    "The network's neighbour lists do not reach as far as this policy looks, so it would miss neighbours. Build the "
    "sampler for the policy that looks farthest, as in gec_jax.sampler(policy), or give realize() a longer `reach`."
)


class Exclusion(NamedTuple):
    """How far a policy excludes: two nodes compete for an item within the sum of their marks and the `margin`, in km.

    An item's mark is equally likely to be each of its `marks`. A survivor stores the item with probability `p0`.
    """

    marks: Float[Array, "items points"]
    margin: ArrayLike
    p0: Float[Array, " items"]

    @classmethod
    def with_random_marks(cls, family: MarkFamily, mean: Array, scale: Array, margin: ArrayLike, p0: Array) -> Self:
        """A fixed, even sample stands for the marks, so that the check cannot fail by chance."""
        level = (np.arange(_MARK_POINTS) + 0.5) / _MARK_POINTS
        noise = special.ndtri(level), level[np.arange(_MARK_POINTS) * _LATTICE_STEP % _MARK_POINTS]
        normal, uniform = (jnp.broadcast_to(jnp.asarray(each)[:, None], (_MARK_POINTS, len(mean))) for each in noise)
        return cls(family.from_noise(normal, uniform, mean[None, :], scale[None, :]).T, margin, p0)


class ReachCheck(NamedTuple):
    """The mean number of other nodes within each of the rising `radii` of a node, and the truncation asked for."""

    radii: Float[Array, " radii"]
    counts: Float[Array, " radii"]
    truncation: ArrayLike = 0.0

    @jax.jit
    def is_too_short(self, reach: Array, exclusion: Exclusion, sizes: Array | None) -> Array:
        """Whether lists of that `reach` leave too many copies undeleted. A node with k rivals wins 1 time in 1 + k."""
        marks, margin, p0 = lax.stop_gradient(exclusion)
        listed = self._within(reach)

        def shares_kept(marks: Array) -> Array:
            rivals = self._within(marks[:, None] + marks[None, :] + margin)
            means = [each.mean() for each in (jnp.minimum(rivals, listed), rivals)]
            return 1 / (1 + jnp.stack(means))

        kept = lax.map(shares_kept, marks, batch_size=min(len(marks), _ITEMS_AT_ONCE))
        with_lists, truly = jnp.sum((p0 if sizes is None else p0 * sizes)[:, None] * kept, axis=0)
        return with_lists > truly * (1 + jnp.maximum(_ALLOWED_SHARE, _ALLOWED_TRUNCATIONS * self.truncation))

    def _within(self, radius: Array) -> Array:
        """The count at the next smaller radius, so that lists which are long enough never look too short."""
        return jnp.append(0, self.counts)[jnp.searchsorted(self.radii, radius, side="right")]


def radii_to_check(reach: Array | float, spacing: Array | float, diameter: Array | float) -> Float[Array, " radii"]:
    """Radii up to the `reach`, and beyond it ones that lie closest together where lists begin to fall short."""
    beyond = jnp.clip(diameter - reach, 0, 8 * reach + 16 * spacing)
    return jnp.concatenate([reach * np.linspace(0, 1, 17), reach + beyond * np.geomspace(1e-4, 1, 64)])
