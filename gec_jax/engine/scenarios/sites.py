"""Preparing real sites and users, in float64, for layouts that may run in float32."""

import functools
import math
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from gec_jax.engine.layout import Audience, Layout, Neighbours, Nodes, Parts, Stage, bucket
from gec_jax.engine.scenarios.base import Needs, Radio, Room, Scenario
from gec_jax.engine.scenarios.hearing import Interfered, check_interferers
from gec_jax.engine.scenarios.listed_users import ListedUsers
from gec_jax.engine.scenarios.merging import merged
from gec_jax.engine.scenarios.site_users import SiteUsers
from gec_jax.limits import MAX_LINKS
from gec_jax.model.coverage.sinr import SINR
from gec_jax.model.demand.covered_area import CoveredArea, covered_area
from gec_jax.model.demand.hearing import count_shares, link_matrix
from gec_jax.model.demand.requests import Requests
from gec_jax.model.demand.traffic import Traffic
from gec_jax.model.demand.users import Users
from gec_jax.space.bits import WORD_BITS
from gec_jax.space.places import ListedLinks, Places
from gec_jax.space.site_links import in_spatial_order, nearest_links, site_links
from gec_jax.space.window import Window

_SURVEYED_SITES = 4096
_SAMPLES, _CITY = 16, 1000
_LEAST_USERS = 2048
_MOST_SAMPLED_USERS, _MOST_SAMPLED_LINKS = 1 << 18, 1 << 24
_FEW_PAIRS, _NEXT_TO_NOTHING, _EVERYWHERE = 1 << 17, 1e-9, 1e12
# Where everyone hears many sites, the least sample is cut to about this many links, but not under this many users.
_LEAST_LINKS, _FEWEST_USERS = 1 << 16, 256
# Placing a crowded city costs far more than scoring it, so more users in fewer realizations are cheaper there.
_CROWDED_LINKS, _MOST_CROWDING = 12, 4
_LONG_LIST, _NEAREST, _MOST_PAIRED_SITES = 256, 24, 100_000


class SiteScenario(Scenario):
    """Nodes from a file. Rows are put in spatial order: row r is site `site_order[r]` of the file.

    Listed users are ordered likewise, by `user_order`.
    """

    def __init__(
        self,
        sites: Places,
        radio: Radio,
        requests: Requests,
        traffic: Traffic | None,
        users: Places | None = None,
        links: ListedLinks | None = None,
    ) -> None:
        self.site_order, self._tree = in_spatial_order(sites)
        super().__init__(radio._replace(mix=radio.mix and radio.mix.ordered(self.site_order)), requests, traffic)
        self.sites, self.users, self._links = sites, users, links
        self._ranges = np.broadcast_to(self._ranges, len(sites))
        # The map position from which the network's positions are measured.
        self.origin = np.median(sites.planar(), axis=0)
        self._position = sites.planar()[self.site_order] - self.origin
        self.nodes, self.is_city = len(sites), len(sites) > _CITY
        self.diameter = float(np.linalg.norm(self._tree.maxes - self._tree.mins))
        self.true_reach = np.inf
        self.spacing = self._typical_spacing()
        self._counted: dict[float, float] = {}
        self._neighbours = functools.lru_cache(maxsize=3)(self._find_neighbours)
        self._covered_area, self._listed = functools.cache(self._find_area), functools.cache(self._listed_users)
        present = np.ones(len(sites), bool)
        self._nodes = Nodes._make((self._position, present, present, self.mix and self.mix.rows))
        if self._profile is not None and links is None:
            # Even if every site stood just past the cutoff. Few pairs are as good as all kept.
            is_small = users is not None and len(users) * len(sites) <= _FEW_PAIRS
            self.cutoff = self._profile.under((_NEXT_TO_NOTHING if is_small else radio.tolerance) / len(sites))
            self.coverage_bias = len(sites) * float(np.interp(self.cutoff, self._profile.ratio, self._profile.highest))
        if users is not None:
            self.listed_users = len(users)
            self._listing = ListedUsers(users, users.planar(sites) - self.origin)
            self.user_order, linked = self._listing.order, self._listed(self.cutoff).users
            if self._profile is not None:
                self.copy_gain = float((np.asarray(linked.weight) @ link_matrix(linked, len(sites))).max() * self.nodes)
        if users is None and self.is_deterministic:
            self.covered = 1.0
        elif (shares := self.exact_coverage()) is not None:
            self.covered = float(shares[1:].sum())

    @property
    def is_deterministic(self) -> bool:
        return super().is_deterministic and (self._links is None or bool(np.all(self._links.chance == 1)))

    @property
    def samples(self) -> int:
        """1 if the demand is known exactly, and otherwise the number of independent samples that stand for it."""
        is_steady = self.traffic is None or self.traffic.map_key is not None
        return 1 if self.users is not None and is_steady and self._profile is not None else _SAMPLES

    def exact_coverage(self) -> NDArray[np.float64] | None:
        return self._exact_coverage

    @functools.cached_property
    def _exact_coverage(self) -> NDArray[np.float64] | None:
        return count_shares(self._listed(self.cutoff).users) if self._is_fixed else None

    @property
    def _is_fixed(self) -> bool:
        return self.users is not None and self.traffic is None and self._profile is not None

    def prefers_all_pairs(self, reach: float) -> bool:
        if not _LONG_LIST < self.nodes <= _MOST_PAIRED_SITES:
            return False
        listed = self.neighbours_within(np.array([2 ** (np.ceil(4 * np.log2(reach)) / 4)]))[0]
        return bool(listed > max(_LONG_LIST, min(self.nodes / 8, MAX_LINKS / 8 / self.nodes)))

    def with_dense_users(self, per_node: float) -> tuple[Self, int]:
        discs = self.nodes / _SAMPLES if self.users is not None else self._covered_area(self.cutoff).discs
        return super().with_dense_users(per_node)[0], math.ceil(per_node * self.nodes / discs)

    def layout(self, needs: Needs, sized_for: float, room: Room) -> Layout:
        neighbours = self._neighbours(None if needs.all_pairs else needs.reach)
        fitting_users, is_merged = self.sample_users(needs)
        per_disc = {"scoring": 1, "fitting": fitting_users} if fitting_users else {"scoring": 1}
        cutoff = {role: self.cutoff_for(rough=needs.is_rough(role)) for role in per_disc}
        if self._is_fixed:
            scoring, fitting = (
                self._listed(cutoff[role]) if role in cutoff else None for role in ("scoring", "fitting")
            )
            return Layout(Parts(self._nodes, scoring, fitting, neighbours), {}, needs.reach)
        stages = {role: self._users_stage(role, users, cutoff[role], room) for role, users in per_disc.items()}
        if is_merged and self.users is None and isinstance(stage := stages["fitting"], SiteUsers):
            crossings = self.nodes * (2 + self.neighbours_within(np.array([2 * self.range]))[0])
            share = min(1, crossings / stage.count)
            stages["fitting"] = merged(stage, share * stage.count, min(1, 1.5 * share) * stage.room[0][1], room)
        return Layout(Parts(self._nodes, neighbours=neighbours), stages, needs.reach)

    def tree(self, nodes: Nodes) -> cKDTree:
        return self._tree

    def neighbours_within(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        new = np.array(sorted(set(radii.tolist()) - self._counted.keys()))
        if new.size:
            pairs = np.cumsum(self._surveyed.count_neighbors(self._tree, new, cumulative=False))
            self._counted.update(zip(new.tolist(), pairs / self._surveyed.n - 1, strict=True))
        return np.array([self._counted[radius] for radius in radii.tolist()])

    def nearest_distances(self, neighbours: int) -> NDArray[np.float64]:
        return self._tree.query(self._surveyed.data, neighbours + 1)[0][:, 1:]

    @functools.cached_property
    def _surveyed(self) -> cKDTree:
        """All the sites, or of many an even sample, since they are in spatial order."""
        return self._tree if self.nodes <= _SURVEYED_SITES else cKDTree(self._tree.data[:: len(self.sites) // 1500])

    def _users_stage(self, role: str, per_disc: int, cutoff: float, room: Room) -> Stage:
        model, sizes = self.radio.model, list[tuple[str, int]]()
        source: Users | CoveredArea
        if self.users is not None:
            source, count = self._listed(cutoff).users, len(self.users)
            # Under interference one user is one draw of its links, and fitting needs several of each.
            copies = np.clip(per_disc * self.nodes // count, 1, per_disc) if isinstance(model, SINR) else 1
            count *= int(copies)
        else:
            source = self._covered_area(cutoff)
            links_each = source.links_for(_LEAST_USERS) / _LEAST_USERS
            least = np.clip(_LEAST_LINKS / links_each, _FEWEST_USERS, _LEAST_USERS)
            if role == "scoring" and self.is_city:
                least *= np.clip(links_each / _CROWDED_LINKS, 1, _MOST_CROWDING)
            count = bucket(min(_MOST_SAMPLED_USERS, max(least, per_disc * source.discs)), 256)
            count = min(count, max(_FEWEST_USERS, _MOST_SAMPLED_LINKS * count // source.links_for(count) // 256 * 256))
            sizes.append((f"{role} links", bucket(room(f"{role} links", source.links_for(count)), 1024)))
        if isinstance(model, SINR):
            check_interferers(count * len(self.sites))
            slots = bucket(room(f"{role} slots", min(model.most_heard, 16, self.nodes)), 4)
            sizes += [(f"{role} candidates", bucket(self.nodes, WORD_BITS)), (f"{role} slots", slots)]
        hearing = Interfered(model, self.range, _EVERYWHERE, 0.0) if isinstance(model, SINR) else model
        plane = Window(1.0, 0.0, periodic=False)
        return SiteUsers(plane, 1, source, hearing, self._nodes, self.traffic, role, count, room=tuple(sizes))

    def _typical_spacing(self) -> float:
        """That of Poisson nodes with the same median distance to the fourth nearest distinct place."""
        places = np.unique(self._tree.data, axis=0)
        rank = min(4, len(places) - 1)
        if rank == 0:
            return self.range
        distances = cKDTree(places).query(places[:: 1 + len(places) // _SURVEYED_SITES], [rank + 1])[0]
        return float(np.median(distances) * np.sqrt(np.pi / rank))

    def _find_neighbours(self, reach: float | None) -> Neighbours:
        if reach is None:
            space = self._tree.data - np.median(self._tree.data, axis=0)
            return Neighbours._make((nearest_links(self._tree, _NEAREST), space))
        remedy = "Lower --radius, --mark-mean or --mark-scale, raise --decay, or pass --merge-coincident or --bbox."
        return Neighbours(site_links(self._tree, reach, remedy=remedy))

    def _find_area(self, cutoff: float) -> CoveredArea:
        axes = self.sites.tangent_axes()[self.site_order]
        return covered_area(self._tree, axes, self._position, self._ranges, cutoff)

    def _listed_users(self, cutoff: float) -> Audience:
        model, listed = self.radio.model, self._listing
        if self._links is None:
            return Audience._make((listed.within(self._tree, self._ranges, cutoff, model), np.zeros(0)))
        return Audience._make((listed.measured(self._tree, self.site_order, self._links, model.up), np.zeros(0)))
