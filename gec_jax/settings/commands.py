"""What the commands take that work on random nodes as well as on real sites."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, SupportsFloat

from gec_jax import limits
from gec_jax.core.errors import InputError, flag
from gec_jax.settings import names
from gec_jax.settings.base import Flag, MaybeName, MaybeReal, MaybeWhole, Real, Setting, Settings, Size, Whole
from gec_jax.settings.kinds import (
    COORDINATE,
    LENGTH_OR_ZERO,
    SHARE,
    Amount,
    Choice,
    File,
    Number,
    Object,
    Output,
    Several,
    Switch,
)
from gec_jax.settings.names import RULES, is_rule
from gec_jax.settings.planning import Tables
from gec_jax.settings.policy import (
    HOURS,
    POLICY_PARAMETERS,
    Cut,
    Exchanges,
    Hops,
    Marks,
    Options,
    PolicyChoice,
    Refitting,
    Timing,
    check_whole_capacity,
)
from gec_jax.settings.running import (
    Bundling,
    Folder,
    MaybePath,
    Plotting,
    Reporting,
    RequiredPath,
    Sampling,
    Seed,
    Truncation,
)
from gec_jax.settings.scenario import AnySetup, Tracing
from gec_jax.settings.units import Bytes

if TYPE_CHECKING:
    from optax import GradientTransformation

    from gec_jax.policies.base import Policy
    from gec_jax.replay.orders import EvictionOrder
    from gec_jax.replay.rules import EvictionRule
    from gec_jax.studies.compare_result import PolicySize
    from gec_jax.tuning.objective import Loss

    Row = str | Policy | type[Policy] | type[EvictionRule] | EvictionRule
    Chosen = str | Policy | type[Policy] | EvictionRule | type[EvictionRule] | EvictionOrder | type[EvictionOrder]

_Numbers = Setting[str | SupportsFloat | Iterable[SupportsFloat], tuple[float, ...] | None]
ROWS = {**names.POLICIES, "gec-tuned": names.Entry(), "gec-adaptive": names.Entry()}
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
_SHAREABLE = {"gec": ("mark-mean", "mark-scale", "p0"), "hec": ("radius",), "capped-gec": (), "pivotal": ()}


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


ROWS |= {name: names.Entry(options, capped=True) for name, options in RULES.items()}


class _OutputFolder(File):
    """A folder to write files into."""


class CompareSettings(Plotting, Options, Timing, Refitting, AnySetup, Tracing, Bundling, Sampling, Reporting):
    command = "compare"
    chooses_size = True

    hit: Real = Setting(SHARE, 0.7, "Hit rate to reach.")
    quantile: Real = Setting(SHARE, 0.95, "Share of the nodes whose items must fit the cache.")
    policies: "Setting[Row | Iterable[Row], tuple[Row, ...]]" = Setting(
        Several(Choice(ROWS, objects=True), "A,B,..."), _USUAL_ROWS, "Policies to size."
    )
    params: MaybePath = Setting(File(), None, "Also size the policy in this file, as `gec tune` wrote it.")
    save_rules: MaybePath = Setting(
        _OutputFolder(metavar="DIR"), None, "Write each row's policy, at its size, as DIR/NAME.json for --params."
    )
    curves: Flag = Setting(Switch(), False, "Also measure cache size against hit rate, as --plot does.")
    points: MaybeWhole = Setting(
        Number(3, 100, whole=True), None, "Sizes to measure for each curve; as many as its bends need unless given."
    )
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


class _Tunable(Settings, kw_only=False):
    policy: "Setting[str | Policy | type[Policy], str | Policy | type[Policy]]" = Setting(
        Choice(_SHAREABLE, objects=True), "gec", "Whose parameters to tune."
    )


class TuneSettings(_Tunable, Marks, Exchanges, Plotting, Scoring):
    command = "tune"

    out: MaybePath = Setting(Output(), None, "Parameter file to write.")
    hit: MaybeReal = Setting(SHARE, None, "Find the least cache that reaches this hit rate.")
    capacity: Size = Setting(Amount(), None, "Or find the best hit rate within this many items or bytes per node.")
    objective: MaybeName = Setting(
        Choice(("mean", "p95", "hit", "gain")),
        None,
        "With --hit: mean (unless given) or p95. With --capacity: hit (unless given) or gain, the multi-hop gain.",
    )
    mark_mean: MaybeReal = Setting(LENGTH_OR_ZERO, None, "Hold the mean mark at this many km.")
    mark_scale: MaybeReal = replace(Marks.table["mark_scale"], help="Hold the marks' scale at this many km.")
    decay: MaybeReal = replace(Marks.table["decay"], help="Hold the decay at this value per km.")
    p0: MaybeReal = replace(Marks.table["p0"], help="Hold p0 at this value.")
    shared: Setting[Iterable[str], tuple[str, ...]] = Setting(
        Several(Choice(sum(_SHAREABLE.values(), ())), "A,B,..."), (), "Parameters that have one value for all items."
    )
    adapt: MaybeName = Setting(Choice(("crowding",)), None, "Let a node's marks, weights and p0 depend on this.")
    steps: MaybeWhole = Setting(Number(1, 1e6, whole=True), None, "Gradient steps; 300 unless given.")
    batch: MaybeWhole = Setting(
        Number(2, 4096, whole=True), None, "Realizations for each step. Raise it for many devices."
    )
    optimizer: "Setting[GradientTransformation, GradientTransformation | None]" = Setting(
        Object(), None, "An Optax optimiser."
    )
    loss: "Setting[Loss, Loss | None]" = Setting(
        Object(),
        None,
        "A function of (policy, stored, drawn) to make small, in place of the objective.",
        excludes=("objective",),
    )

    def check(self) -> None:
        super().check()
        self._check_target()
        name = self.policy if isinstance(self.policy, str) else None
        context = "to a policy object or class" if name is None else f"to --policy {name}"
        if self.capacity is not None and name is not None:
            check_whole_capacity(self, self.capacity, name)
        if name != "gec":
            self.refuse(["mark_mean", *Marks.table], context)
        if name not in ("gec", "hec"):
            self.refuse(["adapt"], context)
        if name != "capped-gec":
            self.refuse(["exchanges"], context)
        for shared in self.shared:
            if name is None or shared not in _SHAREABLE[name]:
                raise InputError(f"--shared {shared} does not apply {context}. Leave it out.")

    def _check_target(self) -> None:
        if self.loss is not None and not callable(self.loss):
            raise InputError(f"loss is {self.loss!r:.60}. Give a function of (policy, stored, drawn).")
        # An object can be tuned on a loss alone. A name or a class needs a size from which to start.
        needs_target = self.loss is None or isinstance(self.policy, str | type)
        if len(targets := self.among(["hit", "capacity"])) > 1 or (needs_target and not targets):
            raise InputError(
                "Give either --hit, for the least cache that reaches it, or --capacity, for the best hit rate."
            )
        goal, allowed = ("hit", ("mean", "p95")) if self.capacity is None else ("capacity", ("hit", "gain"))
        if self.objective not in (None, *allowed):
            raise InputError(f"--objective {self.objective} does not go with {flag(goal)}. Use {' or '.join(allowed)}.")
        if self.objective == "gain" and self.hops is None:
            raise InputError("--objective gain needs --hops, the number of nearest nodes that a request may try.")

    def check_catalogue(self, items: int) -> None:
        if self.out is not None and items > limits.MAX_SAVED_ITEMS:
            raise InputError(
                f"--out can hold the parameters of {limits.MAX_SAVED_ITEMS:,} items at most. Lower --items."
            )


class ReplaySettings(
    Timing, Refitting, PolicyChoice, Tables, Plotting, AnySetup, Tracing, Bundling, Sampling, Reporting
):
    command = "replay"

    policy: "Setting[Chosen, Chosen | None]" = Setting(  # type: ignore[assignment]
        Choice([*RULES, *names.POLICIES], objects=True),
        None,
        "A rule that evicts, or a policy that places ahead.",
    )
    trace: MaybePath = dataclasses.replace(
        Tracing.trace,
        help="A log of requests, to be served in its order.",
        excludes=("requests", "rate", "lifetime", *Tracing.trace.excludes),
    )
    lifetime: MaybeReal = Setting(HOURS, None, "Items appear and fade, each in demand for about this many hours.")
    capacities: Setting[str | Iterable[SupportsFloat | str], tuple[float, ...]] = Setting(
        Several(Amount(), "A,B,..."), (), "More capacities, served side by side with --capacity.", needs=("capacity",)
    )
    curves: Flag = Setting(Switch(), False, "Also give the hit rate over time and against capacity, as --plot does.")

    @property
    def serves_in_order(self) -> bool:
        return True

    @property
    def wants_curves(self) -> bool:
        return self.curves or self.plot is not None

    @property
    def wants_tables(self) -> bool:
        return self.site_table is not None or self.user_table is not None

    @property
    def is_changing(self) -> bool:
        """Whether the catalogue is not known beforehand."""
        return self.trace is not None or self.lifetime is not None

    @property
    def learns(self) -> bool:
        """Whether a static policy is placed from the requests so far."""
        return not is_rule(self.policy) and (self.is_changing or self.refit is not None)

    def check(self) -> None:
        super().check()
        name = self.policy if isinstance(self.policy, str) else None
        context = f"to --policy {name}" if name else "to this policy"
        self.check_timing([self.policy], context, has_clock=bool(self.among(["lifetime", "refit"])))
        if is_rule(self.policy):
            self.refuse(["refit", "memory", "bundles"], f"{context}, whose caches evict")
        elif not self.learns:
            self.refuse(["memory"], "without --refit, --trace or --lifetime")
        elif self.refit is None and self.warmup == 0:
            raise InputError("With --warmup 0 there is no request to place from. Give --refit, or a longer --warmup.")
        if self.learns or self.is_changing:
            self.refuse(["params"], "where the items are not known beforehand, as under --trace, --lifetime or --refit")
        self._check_capacities(name)

    def _check_capacities(self, name: str | None) -> None:
        if len(self.capacities) >= limits.MAX_CAPACITIES:
            raise InputError(
                f"--capacities has {len(self.capacities)} values, and the limit is {limits.MAX_CAPACITIES - 1}. "
                "Give fewer. For one LRU cache, --curves gives them all."
            )
        for size in self.capacities:
            if isinstance(size, Bytes) and self.bytes_column is None and self.sizes is None:
                raise InputError("--capacities is in bytes, but the items have no sizes. Add --bytes-column.")
        for size in (self.capacity or 0, *self.capacities) if name or is_rule(self.policy) else ():
            check_whole_capacity(self, size, name or "a cache")

    def check_policy(self) -> None:
        if self.policy is None and self.params is None:
            raise InputError(f"Give --policy ({', '.join(self.table['policy'].choices)}), or --params.")
        if not is_rule(self.policy):
            super().check_policy()
            return
        name = self.policy if isinstance(self.policy, str) else None
        taken = ("capacity", *RULES.get(name or "", ()))
        context = f"to --policy {name}" if name else "to a rule of your own, which holds its parameters"
        self.refuse((other for other in POLICY_PARAMETERS if other not in taken), context)
        if self.params is not None:
            self.refuse(["params"] * (name != "gec-ttl"), context)
            self.refuse((other for other in POLICY_PARAMETERS if other != "capacity"), "with --params")
        if self.capacity is None and not (self.ttl is not None and self.ttl < float("inf")):
            raise InputError(f"{f'--policy {name}' if name else 'The rule'} needs a size. Give --capacity.")


class StatsSettings(Plotting, PolicyChoice, AnySetup, Sampling, Reporting):
    command = "stats"

    window: _Numbers = Setting(
        Several(COORDINATE, "X0,X1,Y0,Y1", 4), None, "Rectangle in which the sites were observed.", needs=("sites",)
    )
    r: _Numbers = Setting(Several(LENGTH_OR_ZERO, "R,R,..."), None, "Distances in km.")
    envelopes: MaybeWhole = Setting(
        Number(0, 9999, whole=True), None, "Poisson patterns to compare with; --plot uses 99."
    )
    item: Whole = Setting(
        Number(1, limits.MAX_ITEMS, whole=True), 1, "With a policy: describe the nodes that store this rank's item."
    )
    realizations: MaybeWhole = replace(
        Sampling.table["realizations"], help="Simulated patterns to pool; 32 unless given."
    )
    precision: Real = replace(
        Sampling.table["precision"],
        default=None,
        help="Or run until F's standard error is this small at every distance.",
    )

    @property
    def needs_policy(self) -> bool:
        return False

    @property
    def is_served(self) -> bool:
        return self.has_policy


class PaperSettings(Folder, Sampling, Reporting):
    command = "paper"


class _Where(Settings, kw_only=False):
    folder: RequiredPath = Setting(Output(metavar="DIR"), Path(), "Folder to write the town to.", required=True)


class ExampleSettings(_Where, Seed, Reporting):
    command = "example"
