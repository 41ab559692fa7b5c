"""Figure 1: the chance that a node survives one rival, against the distance between them."""

import math

import jax
import numpy as np

from gec_jax.studies.paper.drawing import Drawing, Job, Rows, rows_of
from gec_jax.studies.style import new_axes, policy_style
from gec_jax.theory.kernel import deletion_probability

_MARK = 2.0
# Decay per km, and the width of its line.
_DECAYS = {10.0: 2.6, 2.0: 1.6, 0.5: 0.8}


def draw(job: Job) -> Drawing:
    distance = np.linspace(0, 10, 501)
    decays = np.array([math.inf, *_DECAYS])
    hard, *soft = 1 - np.asarray(jax.jit(deletion_probability)(distance[None, :], _MARK, _MARK, decays[:, None]))
    curves: list[tuple[str, float | None, np.ndarray]]
    curves = [("independent", None, np.ones_like(distance)), ("hec", None, hard)]
    curves += [("gec", decay, kept) for decay, kept in zip(_DECAYS, soft, strict=True)]
    axes = new_axes()
    rows: Rows = []
    for policy, decay, kept in curves:
        label = policy if decay is None else f"{policy}, decay {decay:g} per km"
        width = 2.0 if decay is None else _DECAYS[decay]
        # Broken lines go on top, where the solid ones show through their gaps.
        style = {**policy_style(policy), "marker": "", "zorder": 3 if decay is None else 2}
        axes.plot(distance, kept, **style, linewidth=width, label=label)
        rows += rows_of(policy=policy, decay_per_km=decay, distance_km=distance, retention=kept)
    axes.set(
        title=f"Surviving one node of lower weight, when both marks are {_MARK:g} km",
        xlabel="distance between the two nodes (km)",
        ylabel="probability of being retained, 1 − f",
    )
    axes.legend(loc="center left", frameon=False)
    return Drawing(axes, [rows])
