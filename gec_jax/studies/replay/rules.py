"""From settings to a source of requests and a rule, for `gec replay` and the rows of `gec compare`."""

from gec_jax.engine.replay.replayer import Replayer
from gec_jax.engine.simulator import Simulator
from gec_jax.model.demand.arrivals import Drawn
from gec_jax.policies.evicting.base import EvictionRule
from gec_jax.policies.evicting.named import RULES
from gec_jax.policies.evicting.timers import TTL
from gec_jax.settings import evicting
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError
from gec_jax.settings.evicting import Timing
from gec_jax.tuning.timers import fitted_timers

_RATE_PER_NODE = 100


def drawing_replayer(
    simulator: Simulator, settings: Timing, least: int, lifetime: float | None = None, primed: float = 0.0
) -> Replayer:
    """Of requests drawn from the scenario's popularity: those of --requests, or else at `least` so many."""
    scenario = simulator.scenario
    rate, requests = settings.rate or _RATE_PER_NODE * scenario.nodes, scenario.requests
    source = Drawn(requests.catalogue, settings.requests or least, rate, lifetime, requests.tilt, primed)
    return Replayer(simulator, source, settings.warmup, may_grow=settings.requests is None)


def build_rule(
    chosen: object, settings: Timing, replayer: Replayer, capacity: float, marks: Values | None = None
) -> EvictionRule:
    """`chosen` is a name, a class or a rule. A timer or `marks` that are not given are fitted at the `capacity`."""
    if isinstance(chosen, str):
        kind, given = RULES[chosen], settings.among(evicting.RULES[chosen]) | (marks or {})
        if issubclass(kind, TTL):
            return fitted_timers(replayer, kind, capacity, given, label=f"fitting {chosen}")
        return kind(**given)
    if isinstance(chosen, type) and issubclass(chosen, EvictionRule):
        try:
            return chosen()
        except TypeError as error:
            raise InputError(f"{chosen.__name__} cannot be made as it is: {error}. Pass an instance.") from None
    if not isinstance(chosen, EvictionRule):
        raise InputError(f"{chosen!r:.60} is not a policy's name or a subclass of gec_jax.EvictionRule.")
    return chosen
