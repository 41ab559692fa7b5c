"""The parameters of capped GEC."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.model.network import Network, Survey
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.tuning.classes import ItemClasses
from gec_jax.tuning.space import Point, Space

_TEMPERATURE = 0.05  # At heat 1, in units of score.
# Scores this close count as tied in a check, where a class of items may have to be split.
_COLDEST = 1e-4
# Each item's own corrections have the noisiest gradients, so they move slowest.
_BIAS_UNIT, _PRIOR_UNIT, _KEENNESS_UNIT, _OFFSET_UNIT = 0.05, 1.0, 0.02, 3.0
_REVISION_UNITS = np.array([0.2, 0.1, 0.05, 0.02, *[1.0] * 12, *[0.3] * 8, 0.5, 0.02])
_FARTHEST = 20.0


class CappedSpace(Space):
    """Corrections to the `untuned` policy, whose `bias` and `prior` are given for each class; 0 is no change.

    Scaling every score changes no choice, so the sum of `overlap` is held.
    """

    untuned: CappedGEC

    capped: ClassVar[bool] = True

    def stored(self, point: Point, key: PRNGKeyArray, network: Network, heat: Array) -> Array:
        in_classes = network._replace(sizes=jnp.asarray(self.classes.copies))
        return self._corrected(point, self.untuned, jnp).smoothed(key, in_classes, heat * _TEMPERATURE + _COLDEST)

    def starts(self, survey: Survey, budget: float) -> list[Point]:
        classes = len(self.classes.copies)
        sizes: dict[str, int | tuple[int, ...]] = {"steepness": (), "keenness": (), "bias": classes, "prior": classes}
        sizes |= {} if self.untuned.revisions is None else {"revisions": np.shape(self.untuned.revisions)}
        return [{name: np.zeros(sizes.get(name, 4)) for name in (*sizes, "overlap", "theirs", "mine", "offset")}]

    def clip(self, point: Point) -> Point:
        return {
            name: np.clip(value, -_FARTHEST, _FARTHEST if name != "steepness" else 4) for name, value in point.items()
        }

    def reach(self, survey: Survey, point: Point, heat: float) -> float:
        return self.untuned.neighbourhood(survey).reach

    def policy(self, point: Point, untuned: CappedGEC, for_items: Callable[[NDArray], NDArray]) -> CappedGEC:
        """The corrections, spread `for_items` from the classes, to the `untuned` policy of the whole catalogue."""
        return self._corrected(point | {name: for_items(point[name]) for name in ("bias", "prior")}, untuned, np)

    def _corrected(self, point: Point, start: Any, xp: ModuleType) -> CappedGEC:
        """`xp` is NumPy on the host and `jax.numpy` under `jit`."""
        overlap = start.overlap * xp.exp(point["overlap"])
        return CappedGEC(
            start.capacity,
            start.reach,
            start.bias * xp.exp(point["steepness"]) + _BIAS_UNIT * point["bias"],
            start.prior + _PRIOR_UNIT * point["prior"],
            start.keenness + _KEENNESS_UNIT * point["keenness"],
            overlap * (start.overlap.sum() / overlap.sum()),
            start.theirs * xp.exp(point["theirs"]),
            start.mine * xp.exp(point["mine"]),
            start.offset + _OFFSET_UNIT * point["offset"],
            revisions=None
            if start.revisions is None
            else start.revisions + _REVISION_UNITS[None, :] * point["revisions"],
        )


def capped_space(untuned: CappedGEC, classes: ItemClasses) -> CappedSpace:
    fields = vars(untuned)
    return CappedSpace(classes, CappedGEC(**fields | {name: classes.mean(fields[name]) for name in ("bias", "prior")}))
