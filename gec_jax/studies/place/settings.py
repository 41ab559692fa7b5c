"""What `gec place` takes."""

from dataclasses import replace

from gec_jax.settings.base import MaybeWhole, Setting, Settings
from gec_jax.settings.errors import InputError
from gec_jax.settings.kinds import File, Number, Output
from gec_jax.settings.nodes import FileOrArray, Sites
from gec_jax.settings.policy import POLICY_PARAMETERS, Cut, PolicyChoice, check_whole_capacity
from gec_jax.settings.running import Bundling, MaybePath, Plotting, Reporting, Seed, Truncation
from gec_jax.settings.tracing import Tracing


class Tables(Settings):
    site_table: MaybePath = Setting(
        Output(),
        None,
        "Write each site's size, contents and load: .csv, .parquet, .geojson or .gpkg.",
        needs=("sites",),
    )
    user_table: MaybePath = Setting(
        Output(), None, "Write each user's hit rate, in the same formats.", needs=("sites",)
    )


class PlaceSettings(PolicyChoice, Cut, Tables, Plotting, Tracing, Bundling, Seed, Truncation, Reporting):
    command = "place"

    out: MaybePath = Setting(Output(), None, "Placement to write: CSV, or by its ending .geojson, .gpkg or .parquet.")
    sites: FileOrArray = replace(Sites.table["sites"], required=True)
    start: MaybePath = Setting(
        File(), None, "Improve this placement, with columns site and item.", excludes=("params", "rounds", "cut_to")
    )
    changes: MaybeWhole = Setting(Number(0, 1e12, whole=True), None, "The most new copies to make.", needs=("start",))
    changes_out: MaybePath = Setting(
        Output(), None, "Write the copies to add and delete: .csv, .parquet, .geojson or .gpkg.", needs=("start",)
    )

    def check_policy(self) -> None:
        if self.start is None:
            super().check_policy()
        else:
            # A deployed placement needs no policy, because there is only one way to improve it.
            if self.policy not in (None, "best-response", "annealed"):
                raise InputError("--start needs --policy best-response or annealed, or no --policy. Change that.")
            self.refuse((name for name in POLICY_PARAMETERS if name != "capacity"), "with --start")
            self.refuse(["bundles"] * (self.bundles != "none"), "with --start")
            check_whole_capacity(self.capacity or 0, "best-response")
