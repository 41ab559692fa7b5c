"""What each site and each user met in a replay on real sites, and the backhaul."""

import numpy as np
from numpy.typing import NDArray

from gec_jax.engine.replay.cache_states import whole_capacities
from gec_jax.engine.replay.network import ReplayNetwork, RequestBatch
from gec_jax.engine.replay.policy import Served
from gec_jax.engine.replay.shards import requested_sizes
from gec_jax.engine.scenarios.base import Scenario
from gec_jax.model.demand.arrivals import Source
from gec_jax.model.demand.columns import Values
from gec_jax.studies.place_result import BackhaulMeter


class SiteCounts:
    """The scored requests of one realization at the capacity with that `index`, in requests or bytes as they are
    weighed. Sites and users are in the order of their files. All realizations add to one `backhaul`.
    """

    def __init__(
        self, network: ReplayNetwork, *, scenario: Scenario, source: Source, index: int, backhaul: BackhaulMeter | None
    ) -> None:
        self._index, self._backhaul, self._by_bytes = index, backhaul, scenario.requests.weigh == "bytes"
        self._sizes = None if source.catalogue.sizes is None else requested_sizes(source.catalogue)
        self._network, self._row_of_site = network, np.argsort(scenario.site_order)
        self._site_of_row = np.append(scenario.site_order, -1)
        self._nearest_site = self._site_of_row[network.covering.nearest()]
        self.size = network.size[self._row_of_site]
        self.total = 0.0
        self.stored, self.served, self.load, self.load_hit = np.zeros((4, len(self._row_of_site)))
        self.user_load, self.user_hit = np.zeros((2, scenario.listed_users))

    def add(self, batch: RequestBatch, served: Served) -> None:
        assert served.holder is not None
        holder = self._site_of_row[served.holder[:, self._index]]
        nearest, is_hit = self._nearest_site[batch.user], holder >= 0
        sent = batch.sent if batch.sent is not None or self._sizes is None else self._sizes[batch.rank]
        weight = sent if self._by_bytes and sent is not None else np.ones(len(holder))
        self.total += weight.sum()
        self.served += np.bincount(holder + 1, weight, len(self.size) + 1)[1:]
        self.load += np.bincount(nearest + 1, weight, len(self.size) + 1)[1:]
        self.load_hit += np.bincount(nearest + 1, weight * is_hit, len(self.size) + 1)[1:]
        if (demand := self._network.demand).order is not None:
            user = demand.order[batch.user // demand.copies]
            self.user_load += np.bincount(user, weight, len(self.user_load))
            self.user_hit += np.bincount(user, weight * is_hit, len(self.user_load))
        if served.held is not None:
            self.stored = served.held[self._row_of_site, self._index]
        if self._backhaul is not None and batch.time is not None and sent is not None:
            self._backhaul.add(batch.time, nearest, sent, ~is_hit)


def site_columns(counts: list[SiteCounts], capacity: float) -> dict[str, NDArray]:
    """`stored` is as at the end. `load` and `hit` are of the requests whose nearest site it is."""
    totals = [np.full(len(each.size), each.total) for each in counts]
    size = whole_capacities(counts[0].size, np.array([capacity]))[:, 0]
    return {
        "size": size.astype(np.int64) if capacity < 2**62 else np.full(len(size), np.nan),
        **_ratio("stored", [each.stored for each in counts], [np.ones(len(size))] * len(counts)),
        **_ratio("served", [each.served for each in counts], totals),
        **_ratio("load", [each.load for each in counts], totals),
        **_ratio("hit", [each.load_hit for each in counts], [each.load for each in counts]),
    }


def user_columns(counts: list[SiteCounts], is_logged: bool) -> dict[str, NDArray]:
    """With a log, a user weighs what it asked for while it was scored, so that the users add up to the total."""
    weight = {"weight": np.mean([each.user_load for each in counts], axis=0)} if is_logged else {}
    return weight | _ratio("hit", [each.user_hit for each in counts], [each.user_load for each in counts])


def _ratio(name: str, sums: list[Values], bases: list[Values]) -> dict[str, NDArray]:
    """A ratio of sums over the realizations, and its standard error if there are several. Without a base it is NaN."""
    count = len(sums)
    with np.errstate(invalid="ignore", divide="ignore"):
        base = np.mean(bases, axis=0)
        value = np.mean(sums, axis=0) / base
        if count == 1:
            return {name: value}
        squares = sum((own - value * own_base) ** 2 for own, own_base in zip(sums, bases, strict=True))
        return {name: value, f"{name}_se": np.sqrt(squares / count / (count - 1)) / base}
