"""A random network: how far its users hear, and the sizes of its buffers, grids and control variates."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import jax
import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from gec_jax.core import sample
from gec_jax.core.errors import InputError
from gec_jax.core.neighbours import WORD_BITS
from gec_jax.core.network import Window
from gec_jax.core.sample import KnownMeans, Layout, Linker, NodeProcess, Nodes, Parts, Pattern, Stage, bucket
from gec_jax.engine.scenario import SURVEYED_NODES, Buffer, Needs, RadioLinker, Scenario, merged
from gec_jax.limits import MAX_LINKS
from gec_jax.model.places import Floats
from gec_jax.model.radio import Coverage, Profile
from gec_jax.model.survey import HeardByKind, HeardSizes, poisson_coverage, poisson_sizes

# No truncation may move a hit rate by more than this unasked.
MOST_BIAS = 0.003
# The numbers of nodes around a user whose interference may be added up one by one. Only `MOST_BIAS` goes past 1,024.
_SENDERS = np.append(np.geomspace(64, 1024, 17), np.geomspace(1024 * 2**0.5, 65536, 12))
# A process that cannot wrap is drawn this many spacings beyond the scored square.
_GUARD_SPACINGS = 8
# In a replay, users also surround the scored square by this many ranges.
_SURROUNDING_RANGES = 3
# A cropped window holds at least this many clusters.
_LEAST_CLUSTERS = 16
# A survey looks at no more patterns than this, however few nodes each has.
_MOST_PATTERNS = 64
# How often a realization may fill a buffer, which costs a new compilation.
_OVERFLOW_CHANCE = 1e-5
# With fewer nodes or covered users than this, controls are too skewed for a regression's standard error.
_LEAST_EVENTS = 30


def window_for(process: NodeProcess, side: float, edge: str, reach: float) -> Window:
    """A torus, the square scored on its central ninth, or, for a process that cannot wrap, a guarded square."""
    slack = 4 * side * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps) if process.has_ties else None
    if edge == "middle":
        return Window(side, side / 3, False, slack)
    guard = 0.0 if process.wraps else reach + _GUARD_SPACINGS / math.sqrt(process.density)
    return Window(side + 2 * guard, guard, process.wraps, slack)


@dataclass(eq=False, kw_only=True)
class RandomScenario(Scenario):
    """Nodes from a point process, with users uniform over the scored square or listed in a file.

    The window `may_be_plane` unless the user asked for just that torus.
    """

    process: NodeProcess
    window: Window
    may_be_plane: bool = True

    def __post_init__(self) -> None:
        process, window, coverage = self.process, self.window, self.reception.coverage
        self.nodes = process.density * window.side**2
        self.spacing, self.diameter = process.density**-0.5, window.diameter
        self.true_reach = window.side / 2 if window.periodic else window.margin
        self._rows, self._ranges = process.buffer_size(window.side), self.node_mix.rows.range
        self._densities = process.density * self.node_mix.share
        self._mean_range = math.sqrt(self.node_mix.share @ self._ranges**2)
        # The mean number of nodes within their range of a point.
        self._in_range = float(self._densities @ (np.pi * self._ranges**2))
        if not process.is_stationary:
            self.nearest_distances(1)  # Draws the surveyed patterns, which checks them.
        self._listed: tuple | None = None
        if self.users is not None:
            self._listed = self.users.coordinates + (0.0 if process.wraps else window.margin), self.users.shares
        # Users whom a file puts near an edge are meant to see it, and a radio of one's own may know no far field.
        is_inside = window.periodic or self._listed is None or bool(window.scores(self._listed[0]).all())
        is_bounded = not coverage.couples_links or type(coverage).far_field_bias != Coverage.far_field_bias
        self.is_plane = self.may_be_plane and process.is_stationary and is_inside and is_bounded
        self._far_field, self._heard_by_tier = 0.0, None
        if self._profile is None:
            self._choose_senders()
        else:
            heard = self._cut_off_links(self._profile)
            if window.periodic or (self.cutoff * self._ranges.max() <= window.margin and self.users is None):
                self._heard_by_tier = heard
        self._heard = None if self._heard_by_tier is None else float(self._heard_by_tier.sum())
        if process.is_poisson:
            self.poisson_density, self.poisson_heard = process.density, self._heard
        if self.poisson_heard is not None:
            self.covered, counts = -math.expm1(-self.poisson_heard), poisson_coverage(self.poisson_heard)
            self._coverage = np.array([1 - self.covered, self.covered]) if self.nearest_only else counts

    def _cut_off_links(self, profile: Profile) -> Floats:
        """Choose the cutoff, and return the mean number heard of each tier far from any edge.

        Where the window is the plane, the bias also covers the nodes that it lacks.
        """
        window, longest = self.window, self._ranges.max()
        shown = self.true_reach / longest if self.is_plane else np.inf
        if self.reception.coverage.is_disc:
            self.coverage_bias = min(1.0, self._in_range * max(0.0, 1 - shown**2))
            return self._densities * (profile.area(1) * np.array([window.disc_area(each) for each in self._ranges]))
        widest = (window.side / 2 if window.periodic else window.diameter) / longest
        enough, generous = (profile.leaving(share * self.tolerance / self._in_range) for share in (1, 1e-4))
        # A light tail is followed to its end, since that costs little.
        self.cutoff = min(widest, generous if generous < 1.3 * enough else enough)
        self.coverage_bias = min(1.0, self._in_range * (profile.area(np.inf) - profile.area(min(self.cutoff, shown))))
        return self._densities * profile.area(self.cutoff) * np.pi * self._ranges**2

    def _choose_senders(self) -> None:
        """Under interference, choose the cutoff of the senders, and find the mean power of all beyond it.

        A square with edges has no other nodes than its own, unless it is the plane.
        """
        if not (self.window.periodic or self.is_plane):
            self.cutoff = self.diameter / self.range
            return
        model, senders = self.reception.coverage, self._densities * self.reception.share_up
        for count in _SENDERS:
            radius = math.sqrt(count / math.pi) * self.spacing
            # A window that holds fewer than three such discs side by side is searched whole anyway.
            radius = self.true_reach if 3 * radius > self.window.side else min(radius, self.true_reach)
            self.coverage_bias = model.far_field_bias(senders, self._ranges, radius)
            if self.coverage_bias <= self.tolerance or (count >= 1024 and not MOST_BIAS < self.coverage_bias < 1):
                break
        self.cutoff, self._far_field = radius / self.range, model.far_field(senders, self._ranges, radius)

    def cropped(self, reach: float, least_nodes: float) -> Scenario:
        """A torus of the same density that is just wide enough, with uniform users."""
        if not self.process.is_stationary or self.requests.tastes is not None:
            return self
        heard = float(self._ranges.max()) * (1 if self._profile is None else self._rough_cutoff)
        side = max(self.spacing * math.sqrt(least_nodes), 2.2 * reach, reach + 2 * heard)
        side = max(side, self.spacing * math.sqrt(_LEAST_CLUSTERS * self._clustering(side)))
        window = window_for(self.process, side, "torus", heard)
        if window.side >= self.window.side:
            return self
        return dataclasses.replace(self, window=window, users=None, may_be_plane=True)

    def exact_k(self, radii: Floats) -> Floats | None:
        k = np.pi * radii**2 if self.process.is_poisson else _ripley_k(self.process, radii)
        return None if k is None else np.asarray(k, float)

    def exact_by_kind(self) -> tuple[HeardByKind, HeardSizes] | None:
        if self.poisson_heard is None or self._heard_by_tier is None or self.nearest_only:
            return None
        return HeardByKind(self._heard_by_tier[None, :]), poisson_sizes(self._heard_by_tier, self.node_mix.rows.size)

    def _spread_users(self, per_node: float) -> float:
        """Users also surround the scored square. Where links are drawn, a listed user comes with many draws."""
        if self._listed is None:
            around = _SURROUNDING_RANGES * float(self._ranges.max())
            self.window = dataclasses.replace(self.window, margin=max(0.0, self.window.margin - around))
        elif self.couples_links:
            copies = math.ceil(per_node * self.nodes / self.listed_users)
            self._listed = np.repeat(self._listed[0], copies, axis=0), np.repeat(self._listed[1] / copies, copies)
        return per_node * max(1, self._links_each(self.cutoff))

    def layout(self, needs: Needs, sized_for: float, buffer: Buffer) -> Layout:
        window, cutoffs = self.window, self._cutoffs(needs)
        _, rows = nodes = buffer("nodes", self._rows, 64)
        traits = None if self.node_mix.are_alike else self.node_mix.rows

        def search(name: str, radius: float, points: int, usual: float) -> tuple[int, tuple[tuple[str, int], ...]]:
            """The cells and buffers to link so many points within the radius, or for most nodes the `usual` one."""
            cells = int(window.side / radius) if window.side >= 3 * radius else 1
            block = self._rare_count(self.nodes * min(1, 9 / cells**2), radius, rows)
            candidates = buffer(f"{name} candidates", block, WORD_BITS)
            pairs = points * candidates[1]
            links = self._rare_count(self._in_disc(usual), usual, rows) if usual else self._most_heard(pairs)
            slots = buffer(f"{name} slots", links, 4)
            if points * slots[1] > MAX_LINKS:
                remedy = "--mark-mean, --mark-scale, --radius or --side, or raise --decay or --truncation"
                raise InputError(
                    f"Each realization needs space for {points * slots[1]:,} {name} links, and the limit is "
                    f"{MAX_LINKS:,}. Lower {remedy if name == 'neighbour' else '--range, --density or --side'}."
                )
            return cells, (candidates, slots)

        def users(role: str, per_node: float) -> Stage:
            cutoff, per_side = cutoffs[role], max(32, bucket(math.sqrt(per_node * self._scored_nodes), 4))
            count = per_side**2 if self._listed is None else len(self._listed[1])
            longest, usual = (self.reach_class(cutoff * each, 3) for each in (self._ranges.max(), self._mean_range))
            if self._profile is None:
                longest, usual = cutoff * self.range, 0.0
            cells, sizes = search(role, longest, count, usual)
            linker = Linker(self.range, cutoff)
            if not self.is_deterministic:
                linker = RadioLinker(self.range, cutoff, self.reception, self._far_field)
            means = self._known_means(count) if role == "scoring" and cutoff == self.cutoff else None
            fields = window, cells, linker, role, self._listed, self.traffic, means
            return self._served(sample.UserStage(*fields, buffer_sizes=sizes, user_count=count), role)

        # A user with many faint links is both more informative and more costly, so fewer are drawn.
        links = self._links_each(self.cutoff)
        stages = {
            "nodes": sample.NodeStage(self.process, window, traits, buffer_sizes=(nodes,)),
            "scoring": users("scoring", 2 * min(1, 8 / links)),
        }
        if needs.users_per_disc:
            per_disc, is_merged = self.sample_users(needs)
            per_node = per_disc / max(1, self._links_each(cutoffs["fitting"]))
            stages["fitting"] = users("fitting", per_node)
            if is_merged:
                # Circles cut the plane into about as many cells as they have crossings.
                cells = 1.05 * rows * min(per_node, 1 + 4 * links) if self._listed is None else len(self._listed[1])
                stages["fitting"] = merged(stages["fitting"], cells, cells * (links + 1.5), buffer)
        if needs.reach and not needs.all_pairs:
            cells, sizes = search("neighbour", sized_for, rows, sized_for)
            stages["neighbours"] = sample.NeighbourStage(window, cells, needs.reach, buffer_sizes=sizes)
            return Layout(Parts(), stages, needs.reach)
        unlisted = sample.Neighbours(None, window=window if needs.all_pairs else None, side=window.period)
        return Layout(Parts(neighbours=unlisted), stages, needs.reach)

    def tree(self, nodes: Nodes) -> cKDTree:
        position = np.asarray(nodes.position, float)[np.asarray(nodes.present)]
        return cKDTree(position % self.window.side, boxsize=self.window.period)

    def neighbours_within(self, radii: Floats) -> Floats:
        k = self.exact_k(radii)
        return super().neighbours_within(radii) if k is None else np.maximum.accumulate(self.process.density * k)

    @functools.cached_property
    def _patterns(self) -> list[tuple[cKDTree, cKDTree]]:
        window, rows, patterns = self.window, self._rows, []
        for number in range(min(_MOST_PATTERNS, math.ceil(SURVEYED_NODES / self._scored_nodes))):
            while (pattern := _sample(self.process, number, window.side, rows)).count > rows:
                rows = 2 * int(pattern.count)
            nodes = _checked_nodes(self.process, pattern, window.side, rows) % window.side
            scored = nodes[window.scores(nodes)]
            surveyed = scored[:: 1 + len(scored) // SURVEYED_NODES]
            patterns.append((cKDTree(nodes, boxsize=window.period), cKDTree(surveyed, boxsize=window.period)))
        return patterns

    @property
    def _scored_nodes(self) -> float:
        return self.process.density * self.window.scored_side**2

    def _in_disc(self, radius: float) -> float:
        return max(1e-30, min(self.nodes, self.process.density * math.pi * radius**2))

    def _links_each(self, cutoff: float) -> float:
        return self._in_disc(self._mean_range * (1 if self._profile is None else cutoff))

    def _clustering(self, radius: float) -> float:
        """How many more neighbours a node has within that radius than among Poisson nodes."""
        return max(0.0, self.neighbours_within(np.array([radius]))[0] - self.process.density * (math.pi * radius**2))

    def _rare_count(self, mean: float, radius: float, most: int) -> float:
        """A count of nodes that is seldom exceeded anywhere in the window; clustering widens it."""
        clump = 1 + self._clustering(radius)
        return min(most, clump * (1 + special.pdtrik(1 - _OVERFLOW_CHANCE / max(self._rows, 1000), mean / clump)))

    def _known_means(self, users: int) -> KnownMeans | None:
        if self._scored_nodes < _LEAST_EVENTS or not self.process.is_stationary:
            return None
        # A tier's count is a control where it is not too rare, and the last follows from the others.
        counts = self._scored_nodes * self.node_mix.share
        tiers = tuple(counts[:-1]) if counts.min() >= _LEAST_EVENTS and len(counts) <= 4 else ()
        heard = self._heard if self._heard and self._heard * users >= _LEAST_EVENTS else None
        if heard is None or self.poisson_heard is None or users < _LEAST_EVENTS:
            return KnownMeans(self._scored_nodes, heard, (), (), tiers)
        # E z^K = exp(−μ(1 − z)). Base 0 is the uncovered share; when that is rare, larger bases stand in.
        lowest = max(0.0, 1 - 3 / heard)
        bases = (lowest, (1 + lowest) / 2) if heard > 1 else (lowest,)
        return KnownMeans(self._scored_nodes, heard, bases, tuple(math.exp(-heard * (1 - z)) for z in bases), tiers)


def _checked_nodes(process: NodeProcess, pattern: Pattern, side: float, rows: int) -> Floats:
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
