"""The settings that say how nodes differ, and who hears whom."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, SupportsFloat

from gec_jax.settings.base import Column, Flag, MaybeName, MaybeReal, Name, Real, Setting, Settings, Whole
from gec_jax.settings.errors import InputError, flag
from gec_jax.settings.kinds import LENGTH, Choice, File, Number, Switch, Text
from gec_jax.settings.running import MaybePath
from gec_jax.settings.tiers import Tier, Tiers

if TYPE_CHECKING:
    from gec_jax.model.coverage.base import Coverage

_SITES = ("sites",)
# The settings that each --radio takes.
RADIOS = {
    "disc": (),
    "snr": ("fading", "shadowing"),
    "sinr": ("fading", "shadowing", "threshold", "no_noise", "reuse"),
}


class Tiering(Settings):
    tier: Setting[str | Iterable[str] | Mapping[str, Mapping[str, SupportsFloat]], tuple[Tier, ...]] = Setting(
        Tiers(),
        (),
        "A tier of nodes, as macro:density=0.02,range=6,size=4; repeat it. size multiplies the capacity.",
        excludes=("density",),
    )
    tier_column: Column = Setting(Text("COLUMN"), None, "Column of --sites that names each one's tier.", needs=_SITES)
    range_column: Column = Setting(Text("COLUMN"), None, "Column of --sites with each one's range.", needs=_SITES)
    range_unit: MaybeName = Setting(
        Choice(("km", "m", "ft")), None, "Unit of that; km unless the header names one.", needs=("range_column",)
    )
    size_column: Column = Setting(
        Text("COLUMN"), None, "Column of --sites that multiplies each one's capacity.", needs=_SITES
    )

    def check(self) -> None:
        super().check()
        has_sites = "sites" in self.given
        if self.tier and has_sites and self.tier_column is None:
            raise InputError("--tier does not apply with --sites, unless --tier-column says which sites are in it.")
        for tier in self.tier:
            if (tier.density is None) != has_sites:
                remedy = "cannot have a density with --sites. Leave it out" if has_sites else "needs density=X"
                raise InputError(f"--tier {tier.name!r:.60} {remedy}.")
        if self.tier and not has_sites and all(tier.size == 0 for tier in self.tier):
            raise InputError("--tier: every size is 0, so no node has a cache. Give one a size above 0.")


class Radio(Settings):
    range: Real = Setting(LENGTH, 3.0, "Communication range in km.")
    outage: Real = Setting(Number(0, 1), 0.0, "Chance that a node is down, after the placement is made.")
    radio: "Setting[str | Coverage, str | Coverage]" = Setting(
        Choice(RADIOS, objects=True), "disc", "Who is heard: all in range, or by noise, or by interference too."
    )
    path_loss: MaybeReal = Setting(
        Number(0, 8), None, "Path-loss exponent: 4 unless given with --radio, else 2, for the multi-hop gain."
    )
    fading: Name = Setting(Choice(("none", "rayleigh")), "none", "Fading of each link (snr, sinr).")
    shadowing: Real = Setting(Number(0, 20), 0.0, "Deviation of each link's lognormal shadowing in dB (snr, sinr).")
    threshold: Real = Setting(Number(-30, 40), 0.0, "SINR in dB at which a node is heard (sinr).")
    no_noise: Flag = Setting(Switch(), False, "Count interference alone (sinr).")
    reuse: Whole = Setting(Number(1, 64, whole=True), 1, "Bands, of which each node takes one at random (sinr).")
    links: MaybePath = Setting(
        File(),
        None,
        "Who hears whom, in place of a radio: columns user, site and optionally probability.",
        excludes=("range_column",),
    )

    @property
    def exponent(self) -> float:
        """The path loss, with its default."""
        return self.given.get("path_loss", 4.0 if self.radio in ("snr", "sinr") else 2.0)

    def check(self) -> None:
        super().check()
        taken = RADIOS[self.radio] if isinstance(self.radio, str) else ()
        for name, value in self.among(RADIOS["sinr"]).items():
            if name not in taken and value != self.table[name].default:
                radios = " or ".join(f"--radio {radio}" for radio, names in RADIOS.items() if name in names)
                raise InputError(f"{flag(name)} has no effect without {radios}. Add that.")
        if self.path_loss is not None and not taken and "hops" not in self.given:
            hops = "--hops, " * ("hops" in self.table)
            raise InputError(f"--path-loss has no effect without {hops}--radio snr or --radio sinr. Add that.")
        is_endless = self.radio == "sinr" and "sites" not in self.given and self.given.get("edge") != "middle"
        if taken and self.exponent <= (2 if is_endless else 0.5):
            reason = "2, or the interference of an endless network is infinite" if is_endless else "0.5"
            raise InputError(f"--path-loss is {self.exponent:g}. With --radio {self.radio} it must be above {reason}.")
        if self.links is not None:
            if len(self.among(["sites", "users"])) < 2:
                raise InputError("--links needs --sites and --users, whose ids or row numbers it names. Add them.")
            self.refuse(["radio"] * (self.radio != "disc"), "with --links")
            if any(tier.range is not None for tier in self.given.get("tier", ())):
                raise InputError("A range in --tier does not apply with --links. Leave one of them out.")
