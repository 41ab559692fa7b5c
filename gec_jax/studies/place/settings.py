"""What `gec place` takes."""

from dataclasses import replace

from gec_jax.settings.base import Setting
from gec_jax.settings.kinds import Output
from gec_jax.settings.policy import Cut, PolicyChoice
from gec_jax.settings.running import Bundling, MaybePath, Plotting, Reporting, Seed, Truncation
from gec_jax.settings.scenario import FileOrArray, Setup, Sites


class PlaceSettings(PolicyChoice, Cut, Plotting, Setup, Bundling, Seed, Truncation, Reporting):
    command = "place"

    out: MaybePath = Setting(Output(), None, "Placement to write: CSV, or by its ending .geojson, .gpkg or .parquet.")
    sites: FileOrArray = replace(Sites.table["sites"], required=True)
