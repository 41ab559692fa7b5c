"""The settings that choose a policy, size it, time its requests and say what to measure of it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, SupportsFloat

from gec_jax import limits
from gec_jax.core.errors import InputError, flag
from gec_jax.limits import MAX_EXCHANGES
from gec_jax.settings import names
from gec_jax.settings.base import MaybeReal, MaybeWhole, Real, Setting, Settings, Size, declared
from gec_jax.settings.kinds import LENGTH_OR_ZERO, Amount, Choice, File, Number, NumberOrNone, shown
from gec_jax.settings.names import ORDERS, RULES, is_rule, takes_order
from gec_jax.settings.running import MaybePath
from gec_jax.settings.scenario import Radio

if TYPE_CHECKING:
    from gec_jax.core.marks import MarkFamily
    from gec_jax.policies.base import Policy
    from gec_jax.replay.orders import EvictionOrder

    Order = str | EvictionOrder | type[EvictionOrder]

HOURS = Number(1e-9, 1e9)


class Marks(Settings):
    marks: "Setting[str | MarkFamily, str | MarkFamily | None]" = Setting(
        Choice(names.MARKS, objects=True), None, "Family of GEC's marks; gamma unless given.", implied="gamma"
    )
    mark_scale: MaybeReal = Setting(
        LENGTH_OR_ZERO, None, "Variance / mean of the marks in km; 1 unless given, 0 is fixed.", implied=1.0
    )
    decay: MaybeReal = Setting(
        Number(1e-6, 1e9, infinite=True), None, "Decay per km of soft exclusion; 10 unless given.", implied=10.0
    )
    p0: MaybeReal = Setting(
        Number(0, 1), None, "Chance that a surviving node stores the item; 1 unless given.", implied=1.0
    )

    def check(self) -> None:
        super().check()
        if self.marks == "fixed" and self.mark_scale:
            self.refuse(["mark_scale"], "to --marks fixed")


class Exchanges(Settings):
    exchanges: MaybeWhole = Setting(
        Number(1, MAX_EXCHANGES, whole=True),
        None,
        "Messages that capped-gec sends to each neighbour; 1 unless given.",
        implied=1,
    )


class Options(Marks, Exchanges):
    """What some policies take besides their size."""

    rounds: MaybeWhole = Setting(
        Number(0, 1e6, whole=True), None, "Noisy rounds of annealed; chosen by the problem's size unless given."
    )


class _Named(Settings, kw_only=False):
    policy: "Setting[str | Policy | type[Policy], str | Policy | type[Policy] | None]" = Setting(
        Choice(names.POLICIES, objects=True), None, "Who stores what."
    )


class PolicyChoice(_Named, Options):
    capacity: Size = Setting(
        Amount(), None, "Items per node, or with sizes bytes such as 500MB: a cap, or else a mean."
    )
    radius: MaybeReal = Setting(LENGTH_OR_ZERO, None, "One exclusion distance in km for all items (hec, matern1).")
    mark_mean: MaybeReal = Setting(LENGTH_OR_ZERO, None, "One mean mark in km for all items (gec).")
    params: MaybePath = Setting(File(), None, "Take the policy and its parameters from a file that `gec tune` wrote.")

    @property
    def has_policy(self) -> bool:
        return self.policy is not None or self.params is not None

    @property
    def needs_policy(self) -> bool:
        return True

    def check(self) -> None:
        super().check()
        self.check_policy()

    def is_default(self, setting: Setting) -> bool:
        # A rule for caches that evict has fixed marks unless they are given.
        if is_rule(self.policy) and setting in (Marks.marks, Marks.mark_scale):
            return not self.is_given(setting)
        return super().is_default(setting)

    def check_policy(self) -> None:
        if self.params is not None:
            self.refuse(POLICY_PARAMETERS, "with --params, which holds the policy's parameters")
        elif self.policy is None:
            if self.needs_policy or self.among(POLICY_PARAMETERS):
                raise InputError(f"Give --policy ({', '.join(names.POLICIES)}), or --params with a tuned policy.")
        elif isinstance(self.policy, str):
            self._check_named(self.policy)
        elif isinstance(self.policy, type):
            self.refuse((name for name in POLICY_PARAMETERS if name != "capacity"), "to a policy class")
            if self.capacity is None:
                raise InputError(f"The class {self.policy.__name__} needs --capacity. Give that, or pass an instance.")
        else:
            has_cap = getattr(self.policy, "capped", False)
            own = (name for name in POLICY_PARAMETERS if name != "capacity" or not has_cap)
            self.refuse(own, "to a policy object, which holds its own parameters")

    def _check_named(self, policy: str) -> None:
        entry = names.POLICIES[policy]
        sizes = ["capacity", *filter(None, [entry.uniform_size])]
        self.refuse((n for n in POLICY_PARAMETERS if n not in (*sizes, *entry.options)), f"to --policy {policy}")
        if not self.among(sizes):
            raise InputError(f"--policy {policy} needs a size. Give {' or '.join(map(flag, sizes))}.")
        if self.capacity is not None:
            self.refuse(sizes[1:], "with --capacity")
            check_whole_capacity(self, self.capacity, policy)


POLICY_PARAMETERS = tuple(name for name in PolicyChoice.table if name not in ("policy", "params"))


def check_whole_capacity(settings: Settings, capacity: float, policy: str) -> None:
    """Only a --size-column can be multiplied by a fraction, since each site's product is rounded down."""
    is_capped = policy not in names.POLICIES or names.POLICIES[policy].capped
    if is_capped and not float(capacity).is_integer() and not settings.among(["size_column"]):
        raise InputError(f"--capacity is {shown(capacity)}, but {policy} needs a whole number of slots.")


class Cut(Settings):
    cut_to: Size = Setting(
        Amount(whole=True), None, "Cut every cache to this many slots or bytes, least popular items first."
    )


class Hops(Settings):
    hops: MaybeWhole = Setting(Number(1, 64, whole=True), None, "Add the multi-hop gain over this many nearest nodes.")

    def check(self) -> None:
        super().check()
        if self.hops is not None and self.part(Radio).outage:
            raise InputError(
                "--outage does not apply with --hops, whose paths know no failures. Leave one of them out."
            )


class Refitting(Settings):
    refit: MaybeReal = Setting(HOURS, None, "Place a static policy again this often, in hours, from past requests.")
    memory: MaybeReal = Setting(HOURS, None, "Hours in which a past request loses half its weight in a placement.")


class Timing(Settings):
    requests: MaybeWhole = Setting(
        Number(1, limits.MAX_REQUESTS, whole=True),
        None,
        "Requests in each realization; unless given, enough for caches that evict to settle.",
    )
    warmup: Real = Setting(Number(0, 1), 0.5, "Share of the requests that fills the caches and is not scored.")
    rate: MaybeReal = Setting(
        Number(1e-6, 1e12), None, "Requests an hour in the whole network; 100 for each node unless given."
    )
    q: Real = Setting(Number(1e-6, 1), 0.1, "Chance that a node inserts on a miss (qlru-delta).")
    ttl: MaybeReal = Setting(
        Number(1e-9, 1e9, infinite=True), None, "Hours that an unused copy lives (ttl, gec-ttl); fitted unless given."
    )
    evict: "Setting[Order, Order]" = Setting(
        Choice(ORDERS, objects=True, metavar="ORDER"), "lru", "Which copy a full cache evicts under a cooperating rule."
    )
    shards: Setting[SupportsFloat | Literal["none"], int | Literal["none"] | None] = Setting(
        NumberOrNone(Number(1, limits.MAX_SHARDS, whole=True)),
        None,
        "Split the items into this many parts, each with its share of every cache that evicts, which is approximate. "
        "Unless given, only long runs of drawn requests use shards, to replay one of them; none never does.",
    )

    def check(self) -> None:
        super().check()
        if self.warmup == 1:
            raise InputError("--warmup is 1, which leaves no request to score. Give a share under 1.")

    def check_timing(self, policies: Iterable[object], context: str, *, has_clock: bool = False) -> None:
        """Refuse what none of these policies has a use for."""
        policies = list(policies)
        used = {option for policy in policies if isinstance(policy, str) for option in RULES.get(policy, ())}
        if has_clock or "ttl" in used or any(is_rule(policy) and not isinstance(policy, str) for policy in policies):
            used.add("rate")
        if any(map(takes_order, policies)):
            used.add("evict")
        if any(map(is_rule, policies)):
            used.add("shards")
        self.refuse([name for name in ("q", "ttl", "rate", "evict", "shards") if name not in used], context)


for _entry in names.POLICIES.values():
    declared(*_entry.options, *filter(None, [_entry.uniform_size]))
for _options in RULES.values():
    declared(*_options)
