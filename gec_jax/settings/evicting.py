"""The names of the rules for caches that evict, and the settings of requests in time."""

from collections.abc import Iterable

from gec_jax import limits
from gec_jax.settings.base import MaybeReal, MaybeWhole, Real, Setting, Settings
from gec_jax.settings.errors import InputError
from gec_jax.settings.kinds import Number

HOURS = Number(1e-9, 1e9)
# Each rule's own settings.
RULES = {
    "lru": (),
    "fifo": (),
    "multi-lru-one": (),
    "multi-lru-all": (),
    "qlru-delta": ("q",),
    "ttl": ("ttl",),
    "gec-ttl": ("ttl", "mark_mean", "marks", "mark_scale", "decay", "p0"),
}


def is_rule(policy: object) -> bool:
    """Whether a name, a class or an object is a rule for caches that evict. It does not load JAX."""
    return policy in RULES if isinstance(policy, str) else hasattr(policy, "keeps")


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

    def check(self) -> None:
        super().check()
        if self.warmup == 1:
            raise InputError("--warmup is 1, which leaves no request to score. Give a share under 1.")

    def check_timing(self, policies: Iterable[object], context: str, *, has_clock: bool = False) -> None:
        """Refuse what none of these policies has a use for."""
        used = {option for policy in policies if isinstance(policy, str) for option in RULES.get(policy, ())}
        has_clock |= "ttl" in used or any(is_rule(policy) and not isinstance(policy, str) for policy in policies)
        self.refuse([*{"q", "ttl"} - used, *["rate"] * (not has_clock)], context)
