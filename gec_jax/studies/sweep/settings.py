"""What `gec sweep` takes."""

from pathlib import Path

from gec_jax.settings.base import Setting, Settings
from gec_jax.settings.kinds import File
from gec_jax.settings.running import Bundling, Folder, Plotting, Reporting, RequiredPath, Sampling
from gec_jax.settings.scenario import AnySetup


class _Study(Settings, kw_only=False):
    study: RequiredPath = Setting(File(), Path(), "TOML file of settings.", required=True)


class Everywhere(AnySetup, Bundling, Sampling):
    """The settings that replace a study's own at every point."""


class SweepSettings(_Study, Folder, Plotting, Everywhere, Reporting):
    command = "sweep"

    def check(self) -> None:
        """The study may supply what these need, so each point is checked in their place."""
