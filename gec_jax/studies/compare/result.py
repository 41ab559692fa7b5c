"""The result of `gec compare`. Free of JAX."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from gec_jax.settings.units import MANY_IN_DOUBT, Unit, readable_bytes
from gec_jax.studies.compare.advice import Ceiling, Equipment, advice, out_of_reach, still_filling
from gec_jax.studies.results import (
    NOT_IN_JSON,
    FittedResult,
    JsonObject,
    Record,
    amount,
    period_range,
    plain,
    with_error,
)

if TYPE_CHECKING:
    from gec_jax.policies.base import Policy
    from gec_jax.replay.rules import EvictionRule


@dataclass(frozen=True)
class PolicySize(Record):
    """The `slots` that one policy needs, or None, and what it measured there (or at its best).

    `hit_cut` is the hit rate when every cache is cut to that size, which under a cap is `hit`.
    `also` is a neighbouring size that cannot be told from `slots`, if there is just one. `hit_bias` bounds the effect
    of truncated neighbour lists. `curve` holds points of cache size against hit rate, if they were asked for.
    `bundled` counts the bundles that stood for the items. Sizes are in the `unit`. `rule` is the policy object
    that earned the row, with any parameters that were tuned for it. With a trace, `period_hits` is the hit rate in
    consecutive parts of the scored requests.
    """

    policy: str
    slots: int | None
    hit: float
    hit_se: float
    hit_cut: float
    hit_cut_se: float
    cache_mean: float
    cache_mean_se: float
    cache_max: int
    capped: bool
    coordination: str
    also: int | None
    hit_bias: float
    realizations: int
    curve: list[dict[str, float]] | None = None
    slots_se: float | None = None
    bundled: int | None = None
    # For caches that evict: the shards into which they were split, and whether only a sample of those was replayed.
    shards: int | None = None
    sampled: bool = False
    # Whether there is no size because the log ended while its caches were filling.
    still_filling: bool = False
    unit: Unit = field(default="items", metadata=NOT_IN_JSON)
    request_hit: float | None = None
    request_hit_se: float | None = None
    byte_hit: float | None = None
    byte_hit_se: float | None = None
    period_hits: list[float] | None = None
    # With a trace: whether the lower bound applies, which it does to a policy that places once.
    bounded: bool | None = None
    _has_periods: bool = False
    rule: "Policy | EvictionRule | None" = field(default=None, metadata=NOT_IN_JSON, repr=False, compare=False)

    def _json_keys(self) -> list[str]:
        # A size with no error to state, such as one that is out of reach, still has the key.
        return list(dict.fromkeys([*super()._json_keys(), "slots_se"]))

    def header(self) -> list[str]:
        periods = ["over periods"] * self._has_periods
        if self.unit == "bytes":
            figures = ["cache", "request hit rate", "byte hit rate", "cut to size", *periods, "mean stored"]
        else:
            figures = ["slots", "hit rate", "cut to size", *periods, "mean items"]
        return ["policy", *figures, "capped", "coordination"]

    def cells(self) -> list[str]:
        if self.unit == "bytes":
            rates = [
                with_error(self.request_hit, self.request_hit_se, 4),
                with_error(self.byte_hit, self.byte_hit_se, 4),
            ]
        else:
            rates = [with_error(self.hit, self.hit_se, 4)]
        rates.append("same" if self.capped else with_error(self.hit_cut, self.hit_cut_se, 4))
        if self._has_periods:
            rates.append(period_range(self.period_hits))
        mean = amount(self.cache_mean, self.cache_mean_se, 2, self.unit)
        return [self.policy, self.size(), *rates, mean, "yes" if self.capped else "no", self.coordination]

    def size(self) -> str:
        """Such as "43", "59 or 60", "2,071 ± 3" or "1.4 GB"."""
        if self.slots is None:
            return "unknown" if self.still_filling else "none"
        if self.unit == "bytes":
            return readable_bytes(self.slots, self.slots_se or 0)
        if (self.slots_se or 0) >= MANY_IN_DOUBT:
            return f"{self.slots:,} ± {self.slots_se:,.0f}"
        return f"{self.slots:,}" + (f" or {self.also:,}" if self.also else "")


@dataclass(frozen=True, repr=False)
class Comparison(FittedResult):
    """The size that each policy needs for the `target` hit rate, and the `limit` under which none can go."""

    target: float
    quantile: float
    limit: int | None
    items: int
    policies: list[PolicySize]
    unit: Unit = "items"
    weigh: str = "requests"
    # Points of the hit rate that no policy passes against the size, if curves were asked for.
    limit_curve: list[dict[str, float]] | None = None
    _has_sizes: bool = False
    _ceiling: Ceiling | None = None
    equipment: Equipment | None = field(default=None, metadata=NOT_IN_JSON)

    @property
    def advice(self) -> str:
        """The recommendation in plain sentences."""
        return advice(self, self._ceiling, self.equipment, self._measured_unseen)

    @property
    def _measured_unseen(self) -> float | None:
        return None if self.scored_requests is None else self.unseen

    def __getitem__(self, policy: str) -> PolicySize:
        return {row.policy: row for row in self.policies}[policy]

    def to_dict(self) -> JsonObject:
        if self._ceiling is None:
            return super().to_dict()
        return super().to_dict() | plain(self._ceiling) | plain({"reachable": self._ceiling.hit})

    def _json_keys(self) -> list[str]:
        keys = [name for name in super()._json_keys() if name not in ("weigh", "policies")]
        if self.unit == "bytes":
            keys.append("weigh")
        return [*keys, "advice", "policies"]

    def table(self) -> tuple[list[str], list[list[str]]]:
        header = self.policies[0].header()
        limit = ["lower bound", "none" if self.limit is None else amount(self.limit, 0, 0, self.unit)]
        return header, [*(row.cells() for row in self.policies), limit + [""] * (len(header) - 2)]

    def remarks(self) -> list[str]:
        what = "Slots per node for" if self.unit == "items" else f"Cache size per node for {self.weigh[:-1]}"
        remarks = [f"{what} hit rate {self.target:g}; ± is one standard error."]
        remarks += self._basis_remarks()
        if self.policies[0]._has_periods:
            remarks.append(
                "'Over periods' is the lowest and highest hit rate in consecutive parts of the scored requests. A "
                "standard error covers only the simulation."
            )
        if self.scored_requests is not None:
            bounded = ", ".join(row.policy for row in self.policies if row.bounded)
            rows = f": {bounded}" if bounded else ", and so for none of these rows"
            remarks.append(f"The lower bound holds for policies that place the learnt items once{rows}.")
        if self._has_sizes:
            remarks.append("Sizes are those of a node of size 1, and means are over all nodes.")
        if not all(row.capped for row in self.policies):
            remarks.append(
                f"Without a cap, that size holds everything at {100 * self.quantile:g}% of the nodes. 'Cut to size' is "
                "the hit rate when the others drop what does not fit."
            )
        if any(row.bundled for row in self.policies):
            remarks.append(f"The {self.items:,} items are placed in bundles; --bundles none places them one by one.")
        if any(row.also for row in self.policies):
            remarks.append("Sizes joined by 'or' cannot be told apart; a smaller --precision may settle them.")
        has_a_size = any(row.slots is not None for row in self.policies)
        if has_a_size:
            remarks += still_filling(self.policies)
        if any(row.size() == "none" for row in self.policies):
            remarks.append("'none': the policy cannot reach that hit rate, and its row shows its best.")
            if self._ceiling is not None and has_a_size and self._ceiling.hit < self.target:
                remarks.append(out_of_reach(self.target, self._ceiling, self._measured_unseen))
        return [*remarks, self.advice]
