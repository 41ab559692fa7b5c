"""What is requested and where, and the parts into which a log is split."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.places import ListedLinks, Places
from gec_jax.studies.results import ScoredOn

if TYPE_CHECKING:
    from gec_jax.model.demand.tastes import Tastes


class Demand(NamedTuple):
    """What is requested, and where. With `tastes`, the `users` differ in what they ask for.

    `periods` has the same for consecutive parts of the requests, at the same users.
    """

    catalogue: Catalogue
    users: Places | None
    links: ListedLinks | None
    tastes: "Tastes | None" = None
    periods: tuple["Demand", ...] = ()


class HeldOut(NamedTuple):
    """A `whole` log, what is `learnt` from its first requests, and the `later` requests for the same items.

    `unseen` is the share of the later requests that are for other items. Item k of both is the whole log's item
    `ranks[k]`. Where the log has places, its user u is the later user `later_row[u]`.
    """

    whole: Demand
    learnt: Demand
    later: Demand
    learnt_requests: int
    scored_requests: int
    unseen: float
    scored_on: ScoredOn
    ranks: NDArray[np.integer]
    later_row: NDArray[np.intp] | None = None
