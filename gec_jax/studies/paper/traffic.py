"""Figure 5: maps of urban and rural traffic."""

import jax
import numpy as np

from gec_jax.model.demand.traffic import TrafficField
from gec_jax.studies.paper.drawing import Drawing, Job, Rows, rows_of
from gec_jax.studies.style import new_axes

_PIXELS = 120
# Urban traffic is correlated over metres, which only the close-up can show.
_MAPS = {"urban": TrafficField.urban(), "rural": TrafficField.rural(), "urban close-up": TrafficField.urban(0.002)}


def draw(job: Job) -> Drawing:
    panels = new_axes(1, len(_MAPS), size=(14.0, 4.0))
    rows: Rows = []
    sample = jax.jit(TrafficField.sample, static_argnums=2)
    keys = jax.random.split(jax.random.key(np.uint32(job.seed)), len(_MAPS))
    for panel, key, (name, field) in zip(panels, keys, _MAPS.items(), strict=True):
        log_traffic, side = np.asarray(sample(field, key, _PIXELS)), _PIXELS * field.pixel
        image = panel.imshow(log_traffic.T, origin="lower", extent=(0, side, 0, side), interpolation="nearest")
        panel.figure.colorbar(image, label="ln of traffic in kB/km²")
        title = f"{name.capitalize()}\nrange {field.correlation_range:g} km, pixel {field.pixel:g} km"
        panel.set_title(title, fontsize="medium")
        panel.set(xlabel="x (km)", ylabel="y (km)")
        x, y = (np.indices(log_traffic.shape) + 0.5) * field.pixel
        rows += rows_of(map=name, x_km=x, y_km=y, ln_kb_per_km2=log_traffic)
    return Drawing(panels[0], [rows])
