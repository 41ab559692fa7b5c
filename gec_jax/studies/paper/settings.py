"""What `gec paper` takes."""

from gec_jax.settings.running import Folder, Reporting, Sampling


class PaperSettings(Folder, Sampling, Reporting):
    command = "paper"
