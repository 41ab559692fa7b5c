"""The rules and the eviction orders, by their names in `settings.evicting`."""

from gec_jax.policies.evicting.base import EvictionRule, Order, WithOrder
from gec_jax.policies.evicting.lru import FIFO, LRU, MultiLRUAll, MultiLRUOne, QLRUDelta
from gec_jax.policies.evicting.queued import BeladyOrder, FIFOOrder, LFUOrder, QueuedOrder, S3FIFOOrder, SieveOrder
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
# As a policy, an order stands for caches that do not cooperate: only the nearest node is asked.
ORDERS: dict[str, type[QueuedOrder]] = {
    "fifo": FIFOOrder,
    "lfu": LFUOrder,
    "sieve": SieveOrder,
    "s3-fifo": S3FIFOOrder,
    "belady": BeladyOrder,
}


def rule_name(rule: object) -> str | None:
    """What a rule or an order, its class or its name is called in results; None for a policy that places at once."""
    names = [*RULES.items(), *ORDERS.items()]
    if isinstance(rule, str):
        return rule if rule in dict(names) else None
    if isinstance(rule, WithOrder):
        return rule_name(rule.evict if type(rule.rule) is LRU else rule.rule)
    kind = rule if isinstance(rule, type) else type(rule)
    if not issubclass(kind, EvictionRule | Order):
        return None
    return next((name for name, known in names if known is kind), kind.__name__)
