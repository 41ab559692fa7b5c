"""What `gec tune` takes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from gec_jax import limits
from gec_jax.settings.base import MaybeName, MaybeReal, MaybeWhole, Setting, Settings, Size
from gec_jax.settings.errors import InputError, flag
from gec_jax.settings.kinds import LENGTH_OR_ZERO, SHARE, Amount, Choice, Number, Object, Output, Several
from gec_jax.settings.policy import Exchanges, Marks, check_whole_capacity
from gec_jax.settings.running import MaybePath, Plotting
from gec_jax.studies.simulate.settings import Scoring

if TYPE_CHECKING:
    from optax import GradientTransformation

    from gec_jax.policies.base import Policy
    from gec_jax.tuning.objective import Loss

_SHAREABLE = {"gec": ("mark-mean", "mark-scale", "p0"), "hec": ("radius",), "capped-gec": (), "pivotal": ()}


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
            check_whole_capacity(self.capacity, name)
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
