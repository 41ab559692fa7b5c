"""Sizing the buffers, grids and control variates of a random network."""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.spatial import cKDTree

from gec_jax.core.errors import InputError
from gec_jax.core.neighbours import WORD_BITS
from gec_jax.core.network import Window
from gec_jax.core.sample import (
    Hearing,
    KnownMeans,
    Layout,
    Neighbours,
    NeighbourStage,
    NodeProcess,
    Nodes,
    NodeStage,
    Parts,
    Pattern,
    Stage,
    UserStage,
    bucket,
)
from gec_jax.engine.scenario import (
    SAMPLING,
    BufferSize,
    ByChance,
    Interfered,
    Needs,
    Radio,
    Scenario,
    check_interferers,
    merged,
    nearest,
)
from gec_jax.limits import MAX_LINKS
from gec_jax.model.hearing import HeardSizes, poisson_coverage, poisson_sizes
from gec_jax.model.places import Places
from gec_jax.model.radio import Coverage, Profile, Reception
from gec_jax.model.survey import HeardByKind
from gec_jax.model.traffic import Requests, Traffic

# A process that cannot wrap is drawn this many spacings beyond the scored square.
_GUARD_SPACINGS = 8
# In a replay, users also surround the scored square by this many ranges.
_SURROUNDING_RANGES = 3
# No two of a user's nearest nodes are farther apart than this many spacings.
_LONGEST_SPACINGS = 1000
# A cropped window holds at least this many clusters.
_LEAST_CLUSTERS = 16
# A survey looks at no more patterns than this, however few nodes each has.
_MOST_PILOTS = 64
# How often a realization may fill a buffer, which costs a new compilation.
_OVERFLOW_CHANCE = 1e-5
# With fewer nodes or covered users than this, controls are too skewed for a regression's standard error.
_LEAST_EVENTS = 30
_REMEDY = {
    "neighbour": "Lower --mark-mean, --mark-scale, --radius or --side, or raise --decay or --truncation.",
    **dict.fromkeys(("scoring", "fitting"), "Lower --range, --density or --side."),
}
# The fewest and the most nodes around a user whose interference is added up one by one.
_SENDERS = 64, 1024
# No truncation may move a hit rate by more than this unasked. To keep to it, up to so many times more senders count.
MOST_BIAS = 0.003
_MORE_SENDERS = 64


def window_for(process: NodeProcess, side: float, edge: str, reach: float) -> Window:
    """A torus, the square scored on its central ninth, or, for a process that cannot wrap, a guarded square."""
    slack = 4 * side * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps) if process.has_ties else None
    if edge == "middle":
        return Window(side, side / 3, False, slack)
    guard = 0.0 if process.wraps else reach + _GUARD_SPACINGS / math.sqrt(process.density)
    return Window(side + 2 * guard, guard, process.wraps, slack)


class RandomScenario(Scenario):
    """Nodes from a point process, with users uniform over the scored square or listed in a file."""

    process: NodeProcess
    window: Window

    def __init__(
        self,
        process: NodeProcess,
        window: Window,
        radio: Radio,
        requests: Requests,
        traffic: Traffic | None,
        users: Places | None = None,
        *,
        is_torus_asked: bool = False,
    ) -> None:
        super().__init__(radio, requests, traffic)
        self.process = process
        self.window = window
        self.users = users
        self.spacing = process.density**-0.5
        self.diameter = window.diameter
        self.longest_link = _LONGEST_SPACINGS * self.spacing
        self.true_reach = true_reach(window)
        self.nodes = process.density * window.side**2
        self._rows = process.buffer_size(window.side)
        if not process.is_stationary:
            self.nearest_distances(1)  # Draws the pilot patterns, which checks them.
        self._users = None
        if users is not None:
            weight = np.ones(len(users)) if users.weights is None else users.weights
            guard = 0.0 if process.wraps else window.margin
            self._users = (users.coordinates + guard, weight / weight.sum())
            self.listed_users = len(users)
        # Users whom a file puts near an edge are meant to see it, and a radio of one's own may know no far field.
        is_inside = window.periodic or self._users is None or bool(window.scores(self._users[0]).all())
        is_bounded = (
            not self.has_interference or type(radio.reception.coverage).far_field_bias != Coverage.far_field_bias
        )
        self.is_plane = process.is_stationary and is_inside and is_bounded and not is_torus_asked
        self._tiers = Tiers(process.density * (np.ones(1) if self.mix is None else self.mix.share), self._ranges)
        self._heard_by_tier = None
        if self._profile is None:
            radius, self.coverage_bias, far_field = sender_radius(
                radio.reception, self._tiers, window, radio.tolerance, self.is_plane
            )
            self.cutoff = radius / self.range
            self._interfered = Interfered(self.range, self.cutoff, radio.reception, far_field)
        else:
            self.cutoff, self.coverage_bias, heard = link_cutoff(
                radio.reception, self._profile, self._tiers, window, radio.tolerance, self.is_plane
            )
            if window.periodic or (self.cutoff * self._ranges.max() <= window.margin and users is None):
                self._heard_by_tier = heard
        self._heard = None if self._heard_by_tier is None else float(self._heard_by_tier.sum())
        if process.is_poisson:
            self.poisson_density, self.poisson_heard = process.density, self._heard
            self.covered = None if self._heard is None else -math.expm1(-self._heard)

    def cropped(self, reach: float, least_nodes: float) -> Scenario:
        """A torus of the same density that is just wide enough, with uniform users."""
        if not self.process.is_stationary or self.requests.tastes is not None:
            return self
        heard = float(self._ranges.max()) * (1 if self.has_interference else self.cutoff_for(rough=True))
        side = max(self.spacing * math.sqrt(least_nodes), 2.2 * reach, reach + 2 * heard)
        cluster_size = self.neighbours_within(np.array([side]))[0] - math.pi * (side / self.spacing) ** 2
        side = max(side, self.spacing * math.sqrt(max(0, _LEAST_CLUSTERS * cluster_size)))
        window = window_for(self.process, side, "torus", heard)
        if window.side >= self.window.side:
            return self
        return RandomScenario(self.process, window, self.radio, self.requests, self.traffic)

    def exact_k(self, radii: NDArray[np.float64]) -> NDArray[np.float64] | None:
        k = _ripley_k(self.process, radii)
        return None if k is None else np.asarray(k, float)

    def exact_by_kind(self) -> tuple[HeardByKind, HeardSizes] | None:
        if self.poisson_heard is None or self._heard_by_tier is None or self.mix is None or self.radio.nearest_only:
            return None
        return HeardByKind(self._heard_by_tier[None, :]), poisson_sizes(self._heard_by_tier, self.mix.rows.size)

    def exact_coverage(self) -> NDArray[np.float64] | None:
        if self.radio.nearest_only and self.covered is not None:
            return np.array([1 - self.covered, self.covered])
        return None if self.poisson_heard is None else poisson_coverage(self.poisson_heard)

    def with_dense_users(self, per_node: float) -> tuple[Self, int]:
        """Users also surround the scored square. Under interference a listed user comes with many draws."""
        other, window = super().with_dense_users(per_node)[0], self.window
        if self._users is None:
            around = _SURROUNDING_RANGES * float(self._ranges.max())
            other.window = dataclasses.replace(window, margin=max(0.0, window.margin - around))
        elif self.couples_links:
            copies = math.ceil(per_node * self.nodes / self.listed_users)
            other._users = np.repeat(self._users[0], copies, axis=0), np.repeat(self._users[1] / copies, copies)
        links = self._tiers.in_range * (1 if self._profile is None else self.cutoff**2)
        return other, math.ceil(per_node * max(1, min(links, self.nodes)))

    def layout(self, needs: Needs, sized_for: float, buffer_size: BufferSize) -> Layout:
        rows = bucket(buffer_size("nodes", self._rows), 64)

        def search(name: str, radius: float, points: int, links: float) -> tuple[int, tuple[tuple[str, int], ...]]:
            across = int(self.window.side / radius)
            cells = across if across >= 3 else 1
            block = self._rare_count(self.nodes * min(1, 9 / cells**2), radius, rows)
            slots = bucket(buffer_size(f"{name} slots", links), 4)
            if points * slots > MAX_LINKS:
                raise InputError(
                    f"Each realization needs space for {points * slots:,} {name} links, and the "
                    f"limit is {MAX_LINKS:,}. {_REMEDY[name]}"
                )
            candidates = bucket(buffer_size(f"{name} candidates", block), WORD_BITS)
            return cells, ((f"{name} candidates", candidates), (f"{name} slots", slots))

        def within(radius: float) -> float:
            return self._rare_count(self._disc_nodes(radius), radius, rows)

        def users(role: str, per_node: float) -> Stage:
            cutoff = self.cutoff_for(rough=needs.is_rough(role))
            per_side = self._users_per_side(per_node)
            count = per_side**2 if self._users is None else len(self._users[1])
            if self.has_interference:
                cells, sizes = search(role, self.cutoff * self.range, count, self._usual_heard)
                check_interferers(count * sizes[0][1])
                hearing: Hearing = self._interfered
            else:
                longest, usual = (self.reach_class(cutoff * each, 3) for each in (self._ranges.max(), mean_range))
                cells, sizes = search(role, longest, count, within(usual))
                hearing = Hearing(self.range, cutoff)
                if not self.is_deterministic:
                    hearing = ByChance(self.range, cutoff, self.radio.reception)
            means = self._known_means(count) if role == "scoring" and cutoff == self.cutoff else None
            listed = self._users
            stage = UserStage(
                self.window, cells, hearing, role, per_side, listed, self.traffic, means, buffer_sizes=sizes
            )
            return nearest(stage, role) if self.radio.nearest_only else stage

        mean_range = math.sqrt(self._tiers.in_range / math.pi / self.process.density) if self.mix else self.range
        # A user with many faint links is both more informative and more costly, so fewer are drawn.
        links, faint_links = (
            self._disc_nodes(mean_range * (1 if self._profile is None else self.cutoff_for(rough=rough)))
            for rough in (False, True)
        )
        stages = {
            "nodes": NodeStage(
                self.process, self.window, self.mix.rows if self.mix else None, buffer_sizes=(("nodes", rows),)
            ),
            "scoring": users("scoring", 2 * min(1, 8 / links)),
        }
        if needs.users_per_disc:
            per_disc, is_merged = self.sample_users(needs)
            stages["fitting"] = users(
                "fitting", per_node := per_disc / max(1, links if needs.with_faint_links else faint_links)
            )
            if is_merged:
                # Circles cut the plane into about as many cells as they have crossings.
                cells = 1.05 * rows * min(per_node, 1 + 4 * links) if self._users is None else len(self._users[1])
                stages["fitting"] = merged(stages["fitting"], cells, cells * (links + 1.5), buffer_size)
        if needs.reach and not needs.all_pairs:
            cells, sizes = search("neighbour", sized_for, rows, within(sized_for))
            stages["neighbours"] = NeighbourStage(self.window, cells, needs.reach, buffer_sizes=sizes)
            return Layout(Parts(), stages, needs.reach)
        unlisted = Neighbours(None, window=self.window if needs.all_pairs else None, side=self.window.period)
        return Layout(Parts(neighbours=unlisted), stages, needs.reach)

    def tree(self, nodes: Nodes) -> cKDTree:
        position = np.asarray(nodes.position, float)[np.asarray(nodes.present)] % self.window.side
        return cKDTree(position, boxsize=self.window.side if self.window.periodic else None)

    def neighbours_within(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        if self.poisson_density is not None:
            return self.poisson_density * np.pi * radii**2
        if (k := self.exact_k(radii)) is not None:
            return np.maximum.accumulate(self.process.density * k)
        pairs = sum(scored.count_neighbors(nodes, radii) for nodes, scored in self._pilot)
        return np.maximum(pairs / max(1, sum(scored.n for _, scored in self._pilot)) - 1, 0)

    def nearest_distances(self, neighbours: int) -> NDArray[np.float64]:
        return np.concatenate([nodes.query(scored.data, neighbours + 1)[0][:, 1:] for nodes, scored in self._pilot])

    @functools.cached_property
    def _pilot(self) -> list[tuple[cKDTree, cKDTree]]:
        """A few patterns, the same under every seed: all their nodes, and a sample of the scored ones."""
        window, rows, patterns = self.window, self._rows, []
        boxsize = window.side if window.periodic else None
        for number in range(min(_MOST_PILOTS, math.ceil(SAMPLING.surveyed_nodes / self._scored_nodes))):
            while (pattern := _sample(self.process, number, window.side, rows)).count > rows:
                rows = 2 * int(pattern.count)
            nodes = _checked_nodes(self.process, pattern, window.side, rows) % window.side
            scored = nodes[np.all((nodes >= window.margin) & (nodes <= window.side - window.margin), axis=1)]
            scored = scored[:: 1 + len(scored) // SAMPLING.surveyed_nodes]
            patterns.append((cKDTree(nodes, boxsize=boxsize), cKDTree(scored, boxsize=boxsize)))
        return patterns

    @property
    def _scored_nodes(self) -> float:
        return self.process.density * self.window.scored_side**2

    def _disc_nodes(self, radius: float) -> float:
        return max(1e-30, min(self.nodes, self.process.density * math.pi * radius**2))

    def _users_per_side(self, per_node: float) -> int:
        return max(32, bucket(math.sqrt(per_node * self._scored_nodes), 4))

    def _rare_count(self, mean: float, radius: float, most: int) -> float:
        """A count of nodes that is seldom exceeded anywhere in the window; clustering widens it."""
        clustering = max(
            0.0, self.neighbours_within(np.array([radius]))[0] - self.process.density * math.pi * radius**2
        )
        clump = 1 + clustering
        return min(most, clump * (1 + special.pdtrik(1 - _OVERFLOW_CHANCE / max(self._rows, 1000), mean / clump)))

    def _known_means(self, users: int) -> KnownMeans | None:
        if self._scored_nodes < _LEAST_EVENTS or not self.process.is_stationary:
            return None
        tiers = () if self.mix is None else tuple(self._scored_nodes * self.mix.share)
        # A tier's count is a control where it is not too rare, and the last follows from the others.
        tiers = tiers[:-1] if min(tiers, default=0) >= _LEAST_EVENTS and len(tiers) <= 4 else ()
        heard = self._heard if self._heard and self._heard * users >= _LEAST_EVENTS else None
        if heard is None or self.poisson_heard is None or users < _LEAST_EVENTS:
            return KnownMeans(self._scored_nodes, heard, (), (), tiers)
        # E z^K = exp(−μ(1 − z)). Base 0 is the uncovered share; when that is rare, larger bases stand in.
        lowest = max(0.0, 1 - 3 / heard)
        bases = (lowest, (1 + lowest) / 2) if heard > 1 else (lowest,)
        return KnownMeans(self._scored_nodes, heard, bases, tuple(math.exp(-heard * (1 - z)) for z in bases), tiers)


def _checked_nodes(process: NodeProcess, pattern: Pattern, side: float, rows: int) -> NDArray[np.float64]:
    """The nodes of a pattern on the host. A user's process that breaks its contract would get wrong links."""
    name, position = type(process).__name__, np.asarray(pattern.position, float)
    if position.shape != (rows, 2) or np.ndim(pattern.count):
        raise InputError(
            f"{name}.sample returned positions of shape {position.shape} for size={rows}. It must return "
            "Pattern(position, count), with `size` rows of x and y, of which the first `count` are nodes."
        )
    nodes = position[: int(pattern.count)]
    if not np.all(np.isfinite(position)) or np.any((nodes < 0) | (nodes > side * (1 + 1e-6))):
        raise InputError(f"{name}.sample put a node outside the square from 0 to `side`. On a torus, use `% side`.")
    return nodes


@jax.jit
def _ripley_k(process: NodeProcess, radii: jax.Array) -> jax.Array | None:
    return process.ripley_k(radii)


@functools.partial(jax.jit, static_argnames="rows")
def _sample(process: NodeProcess, seed: int, side: float, rows: int) -> Pattern:
    return Pattern(*process.sample(jax.random.key(seed), side, rows))


class Tiers(NamedTuple):
    """Nodes per km² and their range in km, for each tier or for all."""

    density: NDArray[np.float64]
    range: NDArray[np.float64]

    @property
    def in_range(self) -> float:
        """The mean number of nodes within their range of a point."""
        return float(self.density @ (np.pi * self.range**2))


def link_cutoff(
    reception: Reception, profile: Profile, tiers: Tiers, window: Window, tolerance: float, is_plane: bool
) -> tuple[float, float, NDArray[np.float64]]:
    """The cutoff in ranges, the bias that it may cause, and the mean number heard of each tier far from any edge.

    Where the window `is_plane`, the bias also covers the nodes that it lacks.
    """
    shown = (true_reach(window) if is_plane else np.inf) / tiers.range.max()
    if reception.coverage.is_disc:
        bias = min(1.0, tiers.in_range * max(0.0, 1 - shown**2))
        return 1.0, bias, tiers.density * (profile.area(1) * np.array([window.disc_area(each) for each in tiers.range]))
    widest = (window.side / 2 if window.periodic else window.diameter) / tiers.range.max()
    enough, generous = (profile.leaving(share * tolerance / tiers.in_range) for share in (1, 1e-4))
    # A light tail is followed to its end, since that costs little.
    cutoff = min(widest, generous if generous < 1.3 * enough else enough)
    bias = min(1.0, tiers.in_range * (profile.area(np.inf) - profile.area(min(cutoff, shown))))
    return cutoff, bias, tiers.density * profile.area(cutoff) * np.pi * tiers.range**2


def sender_radius(
    reception: Reception, tiers: Tiers, window: Window, tolerance: float, is_plane: bool
) -> tuple[float, float, float]:
    """The km within which nodes count as senders, the bias that this may cause, and the mean power of all beyond.

    A square with edges has no other nodes than its own, unless it `is_plane`.
    """
    if not (window.periodic or is_plane):
        return window.diameter, 0.0, 0.0
    counts = np.append(np.geomspace(*_SENDERS, 17), _SENDERS[1] * np.geomspace(2**0.5, _MORE_SENDERS, 12))
    radii = np.sqrt(counts / (np.pi * tiers.density.sum()))
    model, senders = reception.coverage, tiers.density * reception.share_up
    # A window that holds fewer than three such discs side by side is searched whole anyway.
    for count, radius in zip(counts, np.where(3 * radii > window.side, true_reach(window), radii), strict=True):
        radius = min(float(radius), true_reach(window))
        bias = model.far_field_bias(senders, tiers.range, radius)
        if bias <= tolerance or (count >= _SENDERS[1] and not MOST_BIAS < bias < 1):
            break
    return radius, bias, model.far_field(senders, tiers.range, radius)


def true_reach(window: Window) -> float:
    """The km around a scored point within which the window looks like the plane."""
    return window.side / 2 if window.periodic else window.margin
