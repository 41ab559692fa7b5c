"""Figure 3: the contact distance of one user, and its distribution under three thinnings of equal intensity."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from numpy.typing import NDArray
from scipy.optimize import brentq

from gec_jax import theory
from gec_jax.policies import GEC, HEC, Independent
from gec_jax.studies.paper.drawing import DENSITY, Drawing, Job, Rows, rows_of
from gec_jax.studies.request import prepare
from gec_jax.studies.stats.result import PooledStats
from gec_jax.studies.stats.run import run as stats
from gec_jax.studies.stats.settings import StatsSettings
from gec_jax.studies.style import new_axes, policy_style

_RADIUS = 3.0
_REALIZATIONS = 256
_DISTANCES = np.linspace(0, 7, 29)
# The left panel shows this many km on each side of a user at the window's centre.
_VIEW = 12.0


def draw(job: Job) -> Drawing:
    r, intensity = _DISTANCES, float(jax.jit(theory.matern2_intensity)(DENSITY, _RADIUS))
    gec_intensity = jax.jit(theory.gec_intensity)
    mark = brentq(lambda mean: float(gec_intensity(DENSITY, mean)) - intensity, 0.0, _RADIUS, xtol=1e-5)
    kept = intensity / DENSITY
    cases = {
        "independent": (Independent(kept), "exact", jax.jit(theory.poisson_contact)(DENSITY, r, kept)),
        "hec": (HEC(_RADIUS), "approximate", jax.jit(theory.approximate_matern2_contact)(DENSITY, _RADIUS, r)),
        "gec": (GEC(mark), "approximate", jax.jit(theory.approximate_gec_contact)(DENSITY, mark, r)),
    }
    effort = job.effort if "precision" in job.effort else {"realizations": _REALIZATIONS, **job.effort}
    picture, curves, errors = new_axes(1, 3, size=(14.0, 4.7))
    rows: Rows = []
    for name, (policy, kind, values) in cases.items():
        asked = StatsSettings(
            policy=policy, density=DENSITY, items=1, r=r, seed=job.seed, progress=job.progress, **effort
        )
        pooled = stats(prepare(asked))
        assert isinstance(pooled, PooledStats)
        style, formula = policy_style(name), np.asarray(values)
        curves.plot(r, formula, **{**style, "marker": ""}, label=f"{name}, {kind} formula")
        curves.plot(r, pooled.f, **{**style, "linestyle": ""}, markersize=4, label=f"{name}, simulated")
        errors.errorbar(r, formula - pooled.f, 2 * pooled.f_se, **style, markersize=4, elinewidth=0.7, label=name)
        rows += rows_of(
            policy=name, distance_km=r, contact=pooled.f, contact_se=pooled.f_se, formula=formula, formula_is=kind
        )
    curves.set(title=f"Contact distribution, with {kept:.1%} of nodes kept", ylabel="H(r): share of users served")
    errors.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    errors.set(title="Error of the formula, ± 2 standard errors", ylabel="formula − simulated")
    for panel in (curves, errors):
        panel.set_xlabel("distance r (km)")
        panel.legend(frameon=False, fontsize="small", loc="lower right")
    return Drawing(picture, [rows, _one_user(picture, pooled.points - pooled.rectangle.sides / 2, mark)])


def _one_user(panel: Axes, nodes: NDArray, mark: float) -> Rows:
    distance = np.hypot(*nodes.T)
    shown, style = np.abs(nodes).max(axis=1) <= _VIEW, policy_style("gec")
    panel.scatter(*nodes[shown].T, color=style["color"], marker=style["marker"], label="node with the item")
    panel.scatter(0, 0, color="black", marker="+", s=80, label="user")
    label = f"contact distance, {distance.min():.2f} km"
    panel.add_patch(Circle((0, 0), distance.min(), fill=False, linestyle="--", label=label))
    panel.set(title=f"One user under GEC (mean mark {mark:.2f} km)", xlabel="x (km)", ylabel="y (km)")
    panel.set(xlim=(-_VIEW, _VIEW), ylim=(-_VIEW, _VIEW), aspect="equal")
    panel.legend(fontsize="small", loc="upper right", framealpha=0.95)
    return rows_of(x_km=nodes[shown, 0], y_km=nodes[shown, 1], distance_km=distance[shown])
