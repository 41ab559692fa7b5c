"""What `gec place` and `gec plan` take."""

from dataclasses import replace
from typing import TYPE_CHECKING

from gec_jax import limits
from gec_jax.core.errors import InputError, flag
from gec_jax.settings.base import MaybeReal, MaybeWhole, Setting, Settings, Size
from gec_jax.settings.kinds import SHARE, Amount, Choice, File, Number, Output, shown
from gec_jax.settings.names import RULES, is_rule
from gec_jax.settings.nodes import FileOrArray, Sites
from gec_jax.settings.policy import POLICY_PARAMETERS, Cut, Marks, PolicyChoice, Timing, check_whole_capacity
from gec_jax.settings.running import Bundling, MaybePath, Plotting, Reporting, Seed, Truncation
from gec_jax.settings.scenario import Tracing

if TYPE_CHECKING:
    from gec_jax.replay.rules import EvictionRule


class Tables(Settings):
    site_table: MaybePath = Setting(
        Output(), None, "Write each site's size and load: .csv, .parquet, .geojson or .gpkg.", needs=("sites",)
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
            check_whole_capacity(self, self.capacity or 0, "best-response")


class PlanSettings(Tables, Plotting, Tracing, Timing, Marks, Bundling, Seed, Truncation, Reporting):
    command = "plan"
    chooses_size = True

    sites: FileOrArray = replace(Sites.table["sites"], required=True)
    total: Size = Setting(
        Amount(whole=True), None, "Storage to share among the sites: items, or bytes such as 40TB.", excludes=("hit",)
    )
    hit: MaybeReal = Setting(SHARE, None, "Or the hit rate to reach with the least total.")
    policy: "Setting[str | EvictionRule | type[EvictionRule], str | EvictionRule | type[EvictionRule] | None]" = (
        Setting(Choice(RULES, objects=True), None, "Size caches that evict by this rule; filled ahead unless given.")
    )
    mark_mean: MaybeReal = replace(PolicyChoice.table["mark_mean"], help="One mean mark in km for gec-ttl.")
    max_load: MaybeReal = Setting(SHARE, None, "No site serves more than this share of all requests, or bytes.")
    max_size: Size = Setting(Amount(whole=True), None, "No site gets more than this.")
    step: Size = Setting(Amount(whole=True), None, "Sizes are multiples of this, such as one disk.")
    max_sites: MaybeWhole = Setting(Number(1, limits.MAX_NODES, whole=True), None, "At most this many get a cache.")
    candidates: FileOrArray = Setting(
        File(arrays=True), None, "Sites that could be built, with the same columns as --sites.", needs=("add",)
    )
    add: MaybeWhole = Setting(
        Number(0, limits.MAX_NODES, whole=True), None, "Build up to this many of them.", needs=("candidates",)
    )
    out: MaybePath = replace(PlaceSettings.table["out"])
    report: MaybePath = Setting(Output(), None, "Write the plan, its figures and its inputs as one .html page.")

    @property
    def serves_in_order(self) -> bool:
        return self.policy is not None

    def check(self) -> None:
        super().check()
        self._check_policy()
        if self.total is None and self.hit is None:
            raise InputError("plan needs --total, the storage to share out, or --hit, the hit rate to reach.")
        if self.report is not None and self.report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report {self.report.name!r:.80} must end in .html.")
        for name, size in self.among(["total", "max_size", "step"]).items():
            if size == 0:
                raise InputError(f"{flag(name)} is 0, so no site could have a cache. Give a size above 0.")
        for name, size in self.among(["max_size", "total"]).items():
            if self.step is not None and self.step > size:
                raise InputError(
                    f"--step {shown(self.step)} is more than {flag(name)} {shown(size)}, so no site could have a "
                    f"cache. Lower --step or raise {flag(name)}."
                )
        if self.candidates is not None and (self.radio == "sinr" or self.serve == "nearest"):
            setting = "--radio sinr" if self.radio == "sinr" else "--serve nearest"
            raise InputError(
                f"--candidates does not apply with {setting}, under which a site that is not built would still affect "
                f"its users. Leave {setting} out, or add the new sites to --sites."
            )

    def _check_policy(self) -> None:
        name = self.policy if isinstance(self.policy, str) else ""
        context = "without --policy" if self.policy is None else f"to --policy {name or 'with a rule of your own'}"
        if self.policy is not None and not is_rule(self.policy):
            raise InputError("plan takes as its policy only a rule that evicts. Leave it out to place items ahead.")
        self.check_timing([self.policy], context)
        self.refuse((mark for mark in ("mark_mean", *Marks.table) if mark not in RULES.get(name, ())), context)
        self.refuse(["requests"] if self.policy is None else ["out", "bundles"], context)
        if self.trace is not None:
            self.refuse(["requests", "rate"], "with --trace")
