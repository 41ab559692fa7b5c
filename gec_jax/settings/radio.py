"""The settings that say who hears whom."""

from typing import TYPE_CHECKING

from gec_jax.settings.base import Flag, MaybeReal, Name, Pairing, Real, Setting, Settings, Whole, declared
from gec_jax.settings.errors import InputError, NoEffectError
from gec_jax.settings.kinds import LENGTH, Choice, File, Number, Pairs, Switch
from gec_jax.settings.nodes import RandomNodes, Sites, Tiering
from gec_jax.settings.running import MaybePath

if TYPE_CHECKING:
    from gec_jax.model.coverage.base import Coverage

# The settings that each --radio takes.
RADIOS = {
    "disc": (),
    "snr": ("fading", "shadowing"),
    "sinr": ("fading", "shadowing", "threshold", "no_noise", "reuse"),
}
_SINR_THRESHOLD = Number(-30, 40)


class Radio(Settings):
    range: Real = Setting(LENGTH, 3.0, "Communication range in km.", default_depends_on=("links",))
    outage: Real = Setting(Number(0, 1), 0.0, "Chance that a node is down, after the placement is made.")
    radio: "Setting[str | Coverage, str | Coverage]" = Setting(
        Choice(RADIOS, objects=True), "disc", "Who is heard: all in range, or by noise, or by interference too."
    )
    path_loss: MaybeReal = Setting(
        Number(0, 8),
        None,
        "Path-loss exponent: 4 unless given with --radio, else 2, for the multi-hop gain.",
        implied=2.0,
        default_depends_on=("radio",),
    )
    fading: Name = Setting(Choice(("none", "rayleigh")), "none", "Fading of each link (snr, sinr).")
    shadowing: Real = Setting(Number(0, 20), 0.0, "Deviation of each link's lognormal shadowing in dB (snr, sinr).")
    threshold: Real = Setting(
        Number(-400, 400),
        0.0,
        "Level in dB at which a node is heard: the SINR under --radio sinr, or the strength in --links, which has no "
        "default.",
        default_depends_on=("links",),
    )
    no_noise: Flag = Setting(Switch(), False, "Count interference alone (sinr).")
    reuse: Whole = Setting(Number(1, 64, whole=True), 1, "Bands, of which each node takes one at random (sinr).")
    links: MaybePath = Setting(
        File(),
        None,
        "Who hears whom, in place of a radio: columns user, site and optionally a probability or a strength.",
        excludes=("range_column",),
    )
    link_columns: Pairing = Setting(
        Pairs("user=A,site=B,db=C", ("user", "site", "probability", "db", "gain", "loss")),
        (),
        "Columns of --links: user, site, probability, and a strength as db, as a linear gain or as a loss in dB.",
        needs=("links",),
    )

    @property
    def exponent(self) -> float:
        """The path loss, with its default."""
        if self.path_loss is not None:
            return self.path_loss
        return 4.0 if self.radio in ("snr", "sinr") else 2.0

    def check(self) -> None:
        super().check()
        if self.links is not None:
            self._check_links()
        if self.radio == "sinr":
            _SINR_THRESHOLD.clean("--threshold", self.threshold)
        taken = RADIOS[self.radio] if isinstance(self.radio, str) else ()
        for name, value in self.among(RADIOS["sinr"]).items():
            if name in taken or value == self.table[name].default or (name == "threshold" and self.links is not None):
                continue
            if self.links is not None:
                self.refuse([name], "with --links")
            radios = " or ".join(f"--radio {radio}" for radio, names in RADIOS.items() if name in names)
            raise NoEffectError(name, f"has no effect without {radios}. Add that.")
        hops_setting = self.table.keys() & {"hops"}
        if self.path_loss is not None and not taken and not self.among(hops_setting):
            flags = ["--hops"] if hops_setting else []
            flags += ["--radio snr", "--radio sinr"] if self.links is None else []
            if not flags:
                self.refuse(["path_loss"], "with --links")
            raise NoEffectError("path_loss", f"has no effect without {' or '.join(flags)}. Add that.")
        pattern = self.part(RandomNodes)
        has_edges = self.is_given(Sites.sites) or (pattern.edge == "middle" and hasattr(pattern.nodes, "shape"))
        is_endless = self.radio == "sinr" and not has_edges
        if taken and self.exponent <= (2 if is_endless else 0.5):
            reason = "2, or the interference of an endless network is infinite" if is_endless else "0.5"
            raise InputError(f"--path-loss is {self.exponent:g}. With --radio {self.radio} it must be above {reason}.")

    def _check_links(self) -> None:
        if len(self.among(["sites", "users"])) < 2:
            raise InputError("--links needs --sites and --users, whose ids or row numbers it names. Add them.")
        if self.radio != "disc":
            raise InputError("--radio does not apply with --links. Leave one of them out.")
        if any(tier.range is not None for tier in self.part(Tiering).tier):
            raise InputError("A range in --tier does not apply with --links. Leave one of them out.")
        if sum(pair.startswith(("db=", "gain=", "loss=")) for pair in self.link_columns) > 1:
            raise InputError("--link-columns names two strengths. Keep one of db, gain and loss.")


for _options in RADIOS.values():
    declared(*_options)
