"""Copies that expire."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from gec_jax.core.marks import Gamma, MarkFamily
from gec_jax.model.marks import mark_family
from gec_jax.policies.evicting.exclusion import Exclusion
from gec_jax.policies.evicting.lru import MultiLRUOne


class TTL(MultiLRUOne):
    """A copy lives for `ttl` hours after it was written or last served. A full cache drops the next to expire."""

    ttl: ArrayLike

    @property
    def lifetime(self) -> float | None:
        hours = np.asarray(self.ttl, float).item()
        return hours if np.isfinite(hours) else None


class GECTTL(TTL):
    """`TTL` in which each copy has a mark, and a node declines an item that a live copy's exclusion forbids.

    A copy r km away with mark n forbids one with mark m with probability exp(−`decay` · max(0, r − m − n)).
    The parameters are those of `GEC`.
    """

    mark_mean: ArrayLike
    mark_scale: ArrayLike = 1.0
    decay: ArrayLike = 10.0
    p0: ArrayLike = 1.0
    marks: MarkFamily = eqx.field(default=Gamma(), converter=mark_family)

    @property
    def exclusion(self) -> Exclusion:
        return Exclusion(self.mark_mean, self.mark_scale, self.decay, self.p0, self.marks)
