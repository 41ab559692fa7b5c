"""What `gec example` takes."""

from pathlib import Path

from gec_jax.settings.base import Setting, Settings
from gec_jax.settings.kinds import Output
from gec_jax.settings.running import Reporting, RequiredPath, Seed


class _Where(Settings, kw_only=False):
    folder: RequiredPath = Setting(Output(metavar="DIR"), Path(), "Folder to write the town to.", required=True)


class ExampleSettings(_Where, Seed, Reporting):
    command = "example"
