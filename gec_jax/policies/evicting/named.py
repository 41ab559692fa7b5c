"""The rules, by their names in `settings.evicting`."""

from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.policies.evicting.lru import FIFO, LRU, MultiLRUAll, MultiLRUOne, QLRUDelta
from gec_jax.policies.evicting.timers import GECTTL, TTL

RULES: dict[str, type[EvictionRule]] = {
    "lru": LRU,
    "fifo": FIFO,
    "multi-lru-one": MultiLRUOne,
    "multi-lru-all": MultiLRUAll,
    "qlru-delta": QLRUDelta,
    "ttl": TTL,
    "gec-ttl": GECTTL,
}


def rule_name(rule: object) -> str | None:
    """What a rule, its class or its name is called in results; None for a policy that places at once."""
    if isinstance(rule, str):
        return rule if rule in RULES else None
    kind = rule if isinstance(rule, type) else type(rule)
    if not issubclass(kind, EvictionRule):
        return None
    return next((name for name, known in RULES.items() if known is kind), kind.__name__)
