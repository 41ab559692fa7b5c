"""The result of `gec compare`. Free of JAX."""

from dataclasses import asdict, dataclass

from gec_jax.settings.base import Values
from gec_jax.settings.units import MANY_IN_DOUBT, Unit, readable_bytes
from gec_jax.studies.compare.advice import Ceiling, advice
from gec_jax.studies.results import Result, amount, plain, with_error

_OPTIONAL = ("curve", "bundled", "request_hit", "request_hit_se", "byte_hit", "byte_hit_se")


@dataclass(frozen=True)
class PolicySize:
    """The `slots` that one policy needs, or None, and what it measured there (or at its best).

    `also` is a neighbouring size that cannot be told from `slots`, if there is just one. `hit_bias` bounds the effect
    of truncated neighbour lists. `curve` holds points of cache size against hit rate, if they were asked for.
    `bundled` counts the bundles that stood for the items. Sizes are in the `unit`.
    """

    policy: str
    slots: int | None
    hit: float
    hit_se: float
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
    unit: Unit = "items"
    request_hit: float | None = None
    request_hit_se: float | None = None
    byte_hit: float | None = None
    byte_hit_se: float | None = None

    def to_dict(self) -> Values:
        fields = asdict(self).items()
        kept = {name: value for name, value in fields if value is not None or name not in _OPTIONAL}
        return plain({name: value for name, value in kept.items() if name != "unit"})

    def header(self) -> list[str]:
        if self.unit == "bytes":
            return ["policy", "cache", "request hit rate", "byte hit rate", "mean stored", "capped", "coordination"]
        return ["policy", "slots", "hit rate", "mean items", "capped", "coordination"]

    def cells(self) -> list[str]:
        hits = [(self.hit, self.hit_se)]
        if self.unit == "bytes":
            hits = [(self.request_hit, self.request_hit_se), (self.byte_hit, self.byte_hit_se)]  # type: ignore[list-item]
        rates, mean = (with_error(*hit, 4) for hit in hits), amount(self.cache_mean, self.cache_mean_se, 2, self.unit)
        return [self.policy, self.size(), *rates, mean, "yes" if self.capped else "no", self.coordination]

    def size(self) -> str:
        """Such as "43", "59 or 60", "2,071 ± 3" or "1.4 GB"."""
        if self.slots is None:
            return "none"
        if self.unit == "bytes":
            return readable_bytes(self.slots, self.slots_se or 0)
        if (self.slots_se or 0) >= MANY_IN_DOUBT:
            return f"{self.slots:,} ± {self.slots_se:,.0f}"
        return f"{self.slots:,}" + (f" or {self.also:,}" if self.also else "")


@dataclass(frozen=True, repr=False)
class Comparison(Result):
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

    @property
    def advice(self) -> str:
        """The answer in one sentence."""
        return advice(self, self._ceiling)

    def __getitem__(self, policy: str) -> PolicySize:
        return {row.policy: row for row in self.policies}[policy]

    def to_dict(self) -> Values:
        head = plain({name: getattr(self, name) for name in ("target", "quantile", "limit", "items")})
        sized = {"unit": self.unit, "weigh": self.weigh} if self.unit == "bytes" else {}
        curve = {} if self.limit_curve is None else {"limit_curve": plain(self.limit_curve)}
        ceiling = {} if self._ceiling is None else plain(self._ceiling._asdict() | {"reachable": self._ceiling.hit})
        return (
            head
            | sized
            | curve
            | ceiling
            | {"advice": self.advice, "policies": [row.to_dict() for row in self.policies]}
        )

    def table(self) -> tuple[list[str], list[list[str]]]:
        header = self.policies[0].header()
        limit = ["limit", "none" if self.limit is None else amount(self.limit, 0, 0, self.unit)]
        return header, [*(row.cells() for row in self.policies), limit + [""] * (len(header) - 2)]

    def remarks(self) -> list[str]:
        what = "Slots per node for" if self.unit == "items" else f"Cache size per node for {self.weigh[:-1]}"
        remarks = [f"{what} hit rate {self.target:g}; ± is one standard error."]
        if self._has_sizes:
            remarks.append("Sizes are those of a node of size 1, and means are over all nodes.")
        if not all(row.capped for row in self.policies):
            remarks.append(f"Without a cap, that size holds everything at {100 * self.quantile:g}% of the nodes.")
        if any(row.bundled for row in self.policies):
            remarks.append(f"The {self.items:,} items are placed in bundles; --bundles none places them one by one.")
        if self.limit and any(row.slots is not None and row.slots < self.limit for row in self.policies):
            remarks.append("A size under the limit relies on the other nodes holding far more. Raise --quantile.")
        if any(row.also for row in self.policies):
            remarks.append("Sizes joined by 'or' cannot be told apart; a smaller --precision may settle them.")
        if any(row.slots is None for row in self.policies):
            remarks.append("'none': the policy cannot reach that hit rate, and its row shows its best.")
        return [*remarks, self.advice]
