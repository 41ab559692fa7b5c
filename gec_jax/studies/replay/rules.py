"""From settings to a source of requests and a rule, for `gec replay` and the rows of `gec compare`."""

from typing import TypeVar

from gec_jax.core.errors import InputError
from gec_jax.engine.replay.replayer import Replayer
from gec_jax.engine.simulator import Simulator
from gec_jax.model.demand.arrivals import Drawn, Logged, Source
from gec_jax.policies.evicting.base import EvictionRule, Order, with_order
from gec_jax.policies.evicting.lru import LRU
from gec_jax.policies.evicting.named import ORDERS, RULES, rule_name
from gec_jax.policies.evicting.order import EvictionOrder
from gec_jax.policies.evicting.queued import QueuedOrder
from gec_jax.policies.evicting.timers import TTL
from gec_jax.settings import names
from gec_jax.settings.base import Values
from gec_jax.settings.policy import Timing
from gec_jax.settings.running import Sampling
from gec_jax.tuning.timers import fitted_timers

_RATE_PER_NODE = 100

Kind = TypeVar("Kind")


def build_replayer(
    simulator: Simulator,
    settings: Timing,
    trace: Logged | None,
    *,
    least_requests: int,
    lifetime: float | None = None,
    primed: float = 0.0,
) -> Replayer:
    """One for the trace, or else for requests that are drawn: those of --requests, or else as many as caches need."""
    source: Source | None = trace
    if source is None:
        requests = simulator.scenario.requests
        rate = settings.rate or _RATE_PER_NODE * simulator.scenario.nodes
        source = Drawn(requests.catalogue, settings.requests or least_requests, rate, lifetime, requests.tilt, primed)
    return Replayer(
        simulator,
        source,
        settings.warmup,
        may_grow=trace is None and settings.requests is None,
        is_binding=settings.is_given(Sampling.precision),
        shards=settings.shards,
    )


def build_rule(
    chosen: object, settings: Timing, replayer: Replayer, capacity: float, marks: Values | None = None
) -> EvictionRule:
    """`chosen` is a name, a class or an object. A timer or `marks` that are not given are fitted at the `capacity`."""
    order = _order(settings.evict) if names.takes_order(chosen) else None
    if isinstance(chosen, str) and chosen in RULES:
        kind, given = RULES[chosen], settings.among(names.RULES[chosen]) | (marks or {})
        if issubclass(kind, TTL):
            return fitted_timers(replayer, kind, order, capacity, given, label=f"fitting {chosen}")
        rule = with_order(kind(**given), order)
    elif isinstance(chosen, str) or not hasattr(chosen, "keeps"):
        rule = with_order(LRU(), _order(chosen))
    else:
        rule = _instance(chosen, EvictionRule)  # type: ignore[type-abstract]
        if rule.order is not None and settings.is_given(Timing.evict):
            raise InputError(f"{rule_name(rule)} has an eviction order of its own. Leave --evict out.")
        rule = with_order(rule, order)
    if chosen == "belady" and replayer.source.catalogue.sizes is not None:
        raise InputError("belady is a bound only for items of one size. Leave out --bytes-column, or the sizes.")
    return rule


def _order(chosen: object) -> Order | None:
    if isinstance(chosen, str):
        return None if chosen == "lru" else ORDERS[chosen]()
    return chosen if isinstance(chosen, QueuedOrder) else _instance(chosen, EvictionOrder)  # type: ignore[type-abstract]


def _instance(chosen: object, base: type[Kind]) -> Kind:
    if isinstance(chosen, type) and issubclass(chosen, base):
        try:
            return chosen()
        except TypeError as error:
            raise InputError(f"{chosen.__name__} cannot be made as it is: {error}. Pass an instance.") from None
    if not isinstance(chosen, base):
        raise InputError(f"{chosen!r:.60} is not a known name or a subclass of gec_jax.{base.__name__}.")
    return chosen
