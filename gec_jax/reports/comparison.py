"""The result of `gec compare`. Free of JAX."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from gec_jax.results import Result, plain, with_error


@dataclass(frozen=True)
class PolicySize:
    """The `slots` that one policy needs, or None, and what it measured there (or at its best).

    `also` is a neighbouring size that cannot be told from `slots`. `hit_bias` bounds the effect of truncated
    neighbour lists. `curve` holds points of cache size against hit rate, if they were asked for.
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

    def cells(self) -> list[str]:
        slots = "none" if self.slots is None else str(self.slots) + (f" or {self.also}" if self.also else "")
        hit, mean = with_error(self.hit, self.hit_se, 4), with_error(self.cache_mean, self.cache_mean_se, 2)
        return [self.policy, slots, hit, mean, "yes" if self.capped else "no", self.coordination]


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """The slots that each policy needs for the `target` hit rate, and the `limit` under which none can go."""

    target: float
    quantile: float
    limit: int | None
    items: int
    policies: list[PolicySize]

    HEADER: ClassVar[list[str]] = ["policy", "slots", "hit rate", "mean items", "capped", "coordination"]

    def __getitem__(self, policy: str) -> PolicySize:
        return {row.policy: row for row in self.policies}[policy]

    def to_dict(self) -> dict[str, Any]:
        whole = asdict(self)
        for row in whole["policies"]:
            if row["curve"] is None:
                del row["curve"]
        return plain(whole)

    def table(self) -> tuple[list[str], list[list[str]]]:
        limit = ["limit", "none" if self.limit is None else str(self.limit), "", "", "", ""]
        return self.HEADER, [*(row.cells() for row in self.policies), limit]

    def remarks(self) -> list[str]:
        remarks = [f"Slots per node for hit rate {self.target:g}; ± is one standard error."]
        if not all(row.capped for row in self.policies):
            remarks.append(f"Without a cap, the slots hold everything at {100 * self.quantile:g}% of the nodes.")
        if self.limit and any(row.slots is not None and row.slots < self.limit for row in self.policies):
            remarks.append("A size under the limit relies on the other nodes holding far more. Raise --quantile.")
        if any(row.also for row in self.policies):
            remarks.append("Sizes joined by 'or' cannot be told apart; a smaller --precision may settle them.")
        if self.limit is None:
            remarks.append(
                "No policy can reach that hit rate: too few requests have a node in range or an item on offer."
            )
        elif any(row.slots is None for row in self.policies):
            remarks.append("'none': the policy cannot reach that hit rate, and its row shows its best.")
        return remarks
