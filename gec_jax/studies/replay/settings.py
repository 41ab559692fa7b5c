"""What `gec replay` takes."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, SupportsFloat

from gec_jax import limits
from gec_jax.settings import names
from gec_jax.settings.base import Flag, MaybeReal, Setting
from gec_jax.settings.errors import InputError, flag
from gec_jax.settings.evicting import HOURS, RULES, Refitting, Timing, is_rule
from gec_jax.settings.kinds import Amount, Choice, Several, Switch, shown
from gec_jax.settings.policy import POLICY_PARAMETERS, PolicyChoice, check_whole_capacity
from gec_jax.settings.running import Bundling, MaybePath, Plotting, Reporting, Sampling
from gec_jax.settings.scenario import AnySetup
from gec_jax.settings.tracing import Tracing
from gec_jax.settings.units import Bytes
from gec_jax.studies.place.settings import Tables

if TYPE_CHECKING:
    from gec_jax.policies.base import Policy
    from gec_jax.policies.evicting.base import EvictionRule
    from gec_jax.policies.evicting.order import EvictionOrder

    Chosen = str | Policy | type[Policy] | EvictionRule | type[EvictionRule] | EvictionOrder | type[EvictionOrder]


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
            if name in names.POLICIES:
                check_whole_capacity(size, str(name))
        for setting, sizes in {"capacity": [self.capacity or 0], "capacities": self.capacities}.items():
            for size in (size for size in sizes if is_rule(self.policy) and not float(size).is_integer()):
                raise InputError(f"{flag(setting)} has {shown(size)}, but a cache needs a whole number of slots.")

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
