"""The names of policies, rules, mark families, radios and node processes, and the settings that each takes.

Their classes need JAX, so other modules hold them under the same names.
"""

from typing import NamedTuple


class Entry(NamedTuple):
    """A policy's own settings, the one that may stand in for --capacity, and whether capacity is a hard cap."""

    options: tuple[str, ...] = ()
    uniform_size: str | None = None
    capped: bool = False


POLICIES = {
    "most-popular": Entry(capped=True),
    "independent": Entry(capped=True),
    "bernoulli": Entry(),
    "matern1": Entry(uniform_size="radius"),
    "hec": Entry(uniform_size="radius"),
    "gec": Entry(("marks", "mark_scale", "decay", "p0"), uniform_size="mark_mean"),
    "pivotal": Entry(),
    "capped-gec": Entry(("exchanges",), capped=True),
    "best-response": Entry(capped=True),
    "annealed": Entry(("rounds",), capped=True),
    "pipage": Entry(capped=True),
}

MARKS = ("gamma", "fixed", "lognormal", "weibull", "uniform")

# The settings that each --radio takes.
RADIOS = {
    "disc": (),
    "snr": ("fading", "shadowing"),
    "sinr": ("fading", "shadowing", "threshold", "no_noise", "reuse"),
}

PROCESSES: dict[str, tuple[str, ...]] = {
    "poisson": (),
    "binomial": (),
    "thomas": ("cluster_size", "cluster_radius"),
    "matern-cluster": ("cluster_size", "cluster_radius"),
    "ginibre": ("repulsion",),
    "lattice": ("jitter",),
}
PROCESS_OPTIONS = {option for options in PROCESSES.values() for option in options}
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
