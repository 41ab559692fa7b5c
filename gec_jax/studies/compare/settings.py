"""What `gec compare` takes."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from gec_jax.settings import names
from gec_jax.settings.base import Flag, Real, Setting, Whole
from gec_jax.settings.errors import InputError
from gec_jax.settings.evicting import RULES, Refitting, Timing, is_rule
from gec_jax.settings.kinds import SHARE, Choice, File, Number, Object, Output, Several, Switch
from gec_jax.settings.policy import Options
from gec_jax.settings.running import Bundling, MaybePath, Plotting, Reporting, Sampling
from gec_jax.settings.scenario import AnySetup
from gec_jax.settings.tracing import Tracing

if TYPE_CHECKING:
    from gec_jax.policies.base import Policy
    from gec_jax.policies.evicting.base import EvictionRule
    from gec_jax.studies.compare.result import PolicySize

    Row = str | Policy | type[Policy] | type[EvictionRule] | EvictionRule

ROWS = {**names.POLICIES, "gec-tuned": names.Entry(), "gec-adaptive": names.Entry()}
ROWS |= {name: names.Entry(options, capped=True) for name, options in RULES.items()}
_USUAL_ROWS = (
    "most-popular",
    "independent",
    "bernoulli",
    "hec",
    "gec",
    "gec-tuned",
    "capped-gec",
    "best-response",
    "multi-lru-one",
)
# Placing again and again takes long, so fewer rows are usual then.
_USUAL_REFITTED_ROWS = ("most-popular", "independent", "best-response", "multi-lru-one")
# The usual points of a curve, as multiples of the size that reaches the target.
_CURVE_MULTIPLES = (0.25, 0.45, 0.7, 1.0, 1.3, 1.7, 2.2, 3.0)


class _Folder(File):
    """A folder to write files into."""


class CompareSettings(Plotting, Options, Timing, Refitting, AnySetup, Tracing, Bundling, Sampling, Reporting):
    command = "compare"

    hit: Real = Setting(SHARE, 0.7, "Hit rate to reach.")
    quantile: Real = Setting(SHARE, 0.95, "Share of the nodes whose items must fit the cache.")
    policies: "Setting[Row | Iterable[Row], tuple[Row, ...]]" = Setting(
        Several(Choice(ROWS, objects=True), "A,B,..."), _USUAL_ROWS, "Policies to size."
    )
    params: MaybePath = Setting(File(), None, "Also size the policy in this file, as `gec tune` wrote it.")
    save_rules: MaybePath = Setting(
        _Folder(metavar="DIR"), None, "Write each row's policy, at its size, as DIR/NAME.json for --params."
    )
    curves: Flag = Setting(Switch(), False, "Also measure cache size against hit rate, as --plot does.")
    points: Whole = Setting(Number(3, 100, whole=True), len(_CURVE_MULTIPLES), "Sizes to measure for each curve.")
    bands: Flag = Setting(Switch(), False, "Plot the band of cache sizes, as the paper does.", needs=("plot",))
    report: MaybePath = Setting(Output(), None, "Write the answer, its figures and its inputs as one .html page.")
    certify: Flag = Setting(Switch(), False, "Tighten the lower bound for random nodes, as is done for real sites.")
    on_row: "Setting[Callable[[PolicySize], object], Callable[[PolicySize], object] | None]" = Setting(
        Object(), None, "Called with each policy's row when it is ready."
    )

    @property
    def rows(self) -> "tuple[Row, ...]":
        """The policies to size. With a log, plain LRU stands beside the usual ones, as what most caches run today."""
        is_usual = not self.is_given(CompareSettings.policies)
        if is_usual and self.is_refitted:
            return (*_USUAL_REFITTED_ROWS, "lru")
        return (*self.policies, "lru") if is_usual and self.trace is not None else self.policies

    @property
    def is_refitted(self) -> bool:
        """Whether policies that place ahead are replayed, and not scored on one placement from plain counts."""
        return self.refit is not None or self.memory is not None

    @property
    def wants_curves(self) -> bool:
        return self.curves or self.plot is not None or self.report is not None

    @property
    def curve_multiples(self) -> list[float]:
        """`points` multiples that are spaced like the usual ones. One of them is 1."""
        usual = np.arange(len(_CURVE_MULTIPLES))
        multiples = np.interp(np.linspace(0, usual[-1], self.points), usual, _CURVE_MULTIPLES)
        multiples[np.argmin(np.abs(multiples - 1))] = 1
        return multiples.tolist()

    def check(self) -> None:
        super().check()
        if not self.wants_curves:
            self.refuse(["points"], "without --curves, --plot or --report")
        if self.report is not None and self.report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report {self.report.name!r:.80} must end in .html.")
        named = [policy for policy in self.policies if isinstance(policy, str)]
        for policy in named:
            if named.count(policy) > 1:
                raise InputError(f"--policies lists {policy} twice. List it once.")
        options = {option for entry in ROWS.values() for option in entry.options}
        used = {option for policy in named for option in ROWS[policy].options}
        self.refuse((name for name in self.table if name in options - used), "to any of these --policies")
        self.check_timing(self.policies, "to any of these --policies")
        if self.trace is None:
            self.refuse(["refit", "memory"], "without --trace")
        elif all(map(is_rule, self.policies)):
            self.refuse(["refit", "memory"], "to --policies whose caches evict")
        if self.trace is not None:
            self.refuse(["requests", "rate"], "with --trace, which gives the requests")
        elif not any(map(is_rule, self.policies)):
            self.refuse(["requests", *["warmup"] * (self.popularity is None)], "to --policies that place at once")
        if self.warmup == 0 and (not self.among(["trace", "popularity"]) or (self.memory and not self.refit)):
            raise InputError("--warmup is 0, so compare would size cold caches. Give a share above 0.")
