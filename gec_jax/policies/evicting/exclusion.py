"""γ-exclusion between copies that come and go."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int

from gec_jax.core.marks import MarkFamily
from gec_jax.model.survey import Survey
from gec_jax.policies.thinning import GEC


class Exclusion(eqx.Module):
    """The parameters of `GEC`. In place of the copy of least weight, the one that came first prevails."""

    mark_mean: ArrayLike
    mark_scale: ArrayLike
    decay: ArrayLike
    p0: ArrayLike
    marks: MarkFamily

    def draw(self, first: Array, second: Array, rank: Int[Array, " requests"]) -> Float[Array, " requests"]:
        """The mark that a copy would get, from two uniforms."""
        return self.marks.from_noise(ndtri(first), second, _of(self.mark_mean, rank), _of(self.mark_scale, rank))

    def allowed(self, rank: Int[Array, " requests"]) -> Float[Array, " requests"]:
        """The chance of an insertion that no copy forbids."""
        return _of(self.p0, rank)

    def spared(self, marks: Array, distance: Array) -> Array:
        """The chance that a copy that far away does not forbid another, where their two `marks` add up to that."""
        gap = distance - marks
        return jnp.where(gap > 0, 1 - jnp.exp(-gap * self.decay), (marks == 0) & jnp.isinf(self.decay))

    def reach(self, survey: Survey) -> float:
        """That of the same marks placed at once, where a node also meets the copies that are later deleted."""
        return GEC(self.mark_mean, self.mark_scale, self.decay, self.p0, self.marks).neighbourhood(survey).reach


def _of(values: ArrayLike, rank: Array) -> Array:
    return jnp.take(jnp.atleast_1d(jnp.asarray(values, float)), rank, mode="clip")
