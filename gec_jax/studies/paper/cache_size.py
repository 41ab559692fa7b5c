"""Figures 4 and 6: cache size against hit rate, under even and under tilted demand."""

from gec_jax.settings.base import Values
from gec_jax.studies.compare.plot import plot_comparison
from gec_jax.studies.compare.run import run as compare
from gec_jax.studies.compare.settings import CompareSettings
from gec_jax.studies.paper.drawing import DENSITY, Drawing, Job
from gec_jax.studies.request import prepare
from gec_jax.studies.style import new_axes

_SETUP = {"hit": 0.7, "density": DENSITY, "side": 100.0, "items": 100, "zipf": 0.1}
_POLICIES = ("independent", "bernoulli", "hec", "gec")
_SIZE_COLUMNS = ("policy", "slots", "also", "hit", "hit_se", "cache_mean", "cache_mean_se", "hit_bias", "realizations")


def draw_even(job: Job) -> Drawing:
    return _side_by_side(job, {f"Range {reach:g} km": {"range": reach} for reach in (3.0, 10.0)})


def draw_tilted(job: Job) -> Drawing:
    urban = {"range": 3.0, "traffic": "urban"}
    tilts = ("two-level", "exponential")
    return _side_by_side(job, {f"Urban traffic, {tilt} tilt, range 3 km": {**urban, "tilt": tilt} for tilt in tilts})


def _side_by_side(job: Job, scenarios: dict[str, Values]) -> Drawing:
    panels, curves, sizes = new_axes(1, len(scenarios), size=(14.0, 4.9)), [], []
    for panel, (title, scenario) in zip(panels, scenarios.items(), strict=True):
        settings = {**_SETUP, **scenario, **job.effort}
        asked = CompareSettings(policies=_POLICIES, curves=True, seed=job.seed, progress=job.progress, **settings)
        comparison = compare(prepare(asked))
        plot_comparison(comparison, panel, bands=True).set_title(title)
        for row in comparison.policies:
            curves += [{**scenario, "policy": row.policy, **point} for point in row.curve or ()]
            sizes.append({**scenario, **{name: getattr(row, name) for name in _SIZE_COLUMNS}})
        sizes.append({**scenario, "policy": "limit", "slots": comparison.limit})
    return Drawing(panels[0], [curves, sizes])
