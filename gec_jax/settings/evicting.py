"""The names of the rules for caches that evict, and the settings of requests in time."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, SupportsFloat

from gec_jax import limits
from gec_jax.settings.base import MaybeReal, MaybeWhole, Real, Setting, Settings
from gec_jax.settings.errors import InputError
from gec_jax.settings.kinds import Choice, Number, NumberOrNone

if TYPE_CHECKING:
    from gec_jax.policies.evicting.order import EvictionOrder

    Order = str | EvictionOrder | type[EvictionOrder]

HOURS = Number(1e-9, 1e9)
# The orders that --evict takes.
ORDERS = ("lru", "fifo", "lfu", "sieve", "s3-fifo")
# Under these policies only the nearest node is asked, and the name is the eviction order.
UNCOOPERATIVE = (*ORDERS, "belady")
# Each rule's own settings.
RULES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(UNCOOPERATIVE, ()),
    "multi-lru-one": (),
    "multi-lru-all": (),
    "qlru-delta": ("q",),
    "ttl": ("ttl",),
    "gec-ttl": ("ttl", "mark_mean", "marks", "mark_scale", "decay", "p0"),
}


def is_rule(policy: object) -> bool:
    """Whether a name, a class or an object is a rule or an order for caches that evict. It does not load JAX."""
    return policy in RULES if isinstance(policy, str) else hasattr(policy, "keeps") or hasattr(policy, "on_insert")


def takes_order(policy: object) -> bool:
    """Whether --evict applies to a policy."""
    return policy in RULES and policy not in UNCOOPERATIVE if isinstance(policy, str) else hasattr(policy, "keeps")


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
