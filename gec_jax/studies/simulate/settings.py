"""What `gec simulate` and `gec_jax.sampler` take."""

from gec_jax.settings.base import Flag, Real, Setting
from gec_jax.settings.kinds import Number, Switch
from gec_jax.settings.policy import Cut, Hops, PolicyChoice
from gec_jax.settings.running import Bundling, Reporting, Sampling, Truncation
from gec_jax.settings.scenario import AnySetup
from gec_jax.settings.tracing import Tracing


class Scoring(Hops, AnySetup, Tracing, Bundling, Sampling, Reporting):
    """All that is needed to score a policy."""

    by_user: Flag = Setting(Switch(), False, "Add how the hit rate is spread over users, such as their worst tenth.")


class _Details(Cut):
    details: Flag = Setting(Switch(), False, "Add each item's hit rate and every overflow probability to the JSON.")


class SimulateSettings(PolicyChoice, _Details, Scoring):
    command = "simulate"


class SamplerSettings(PolicyChoice, AnySetup, Truncation):
    command = "sampler"

    headroom: Real = Setting(Number(1, 1000), 1.25, "Factor on the usual size of each buffer.")

    @property
    def needs_policy(self) -> bool:
        return False
