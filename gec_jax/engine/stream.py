"""Numbered realizations, drawn a batch at a time on every device."""

import collections
import copy
import enum
import functools
import math
import threading
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.sample import CatalogueArrays, Layout, Needed, Parts, one_part
from gec_jax.core.xla import OptimizationLevel, device
from gec_jax.engine import devices, steps
from gec_jax.engine.scenario import Needs, Scenario
from gec_jax.policies.base import Policy

Drawn = TypeVar("Drawn")
T = TypeVar("T")
Numbers = NDArray[np.uint32]
# Full optimisation repays its compile time only for longer neighbour lists, or more nodes, than these.
_SHORT_LIST = 128
_FEW_NODES = 4096
# With more columns than this, or on a larger network, even a policy with small loops repays it.
_FEW_COLUMNS = 256
_SMALL_NETWORK = 2048
# A buffer that was too small grows to this multiple of what it had to hold.
_GROWTH = 1.25
# The area of a cached neighbour list is rounded up to a power of this, so that similar policies share the list.
_SHARED_STEP = 2**0.25
# On a CPU, large buffers are mapped anew at each call, which doubles the time of 100,000 nodes. A run of realizations
# in one call reuses them.
_LARGE_NETWORK_RUN = 8
# Each step is given only the parts that it reads, so that a change in the others does not compile it again.
FOR_PLACING = ("nodes", "fitting", "neighbours")
_FOR_SCORING = ("nodes", "scoring")


class NetworkCache:
    """A least-recently-used cache of network parts. On accelerators it holds at least the largest chunk."""

    def __init__(self, most_bytes: int = 256 << 20) -> None:
        self._most_bytes = max(most_bytes, 0 if device().sequential else devices.chunk_bytes() * jax.device_count())
        self._kept: collections.OrderedDict[Hashable, PyTree] = collections.OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, name: Hashable, draw: Callable[[], Drawn]) -> Drawn:
        with self._lock:
            if name in self._kept:
                self._kept.move_to_end(name)
                return self._kept[name]
        drawn = draw()
        with self._lock:
            if name not in self._kept and bytes_of(drawn) <= self._most_bytes:
                self._kept[name] = drawn
                self._bytes += bytes_of(drawn)
            while self._bytes > self._most_bytes:
                self._bytes -= bytes_of(self._kept.popitem(last=False)[1])
        return drawn

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()
            self._bytes = 0


def bytes_of(tree: PyTree) -> int:
    return sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(tree))


class Purpose(enum.IntEnum):
    """Each purpose has its own realizations, so that nothing is scored on what it was chosen on."""

    SCORE = 0
    SEARCH = 1
    TUNE = 2
    CALIBRATE = 3
    # The same for every seed, so that a policy sized on them is the same policy under every seed.
    SURVEY = 4


class Job(NamedTuple):
    """A policy to place, and what to measure of it.

    `spared` takes the numbers of some realizations, and gives the copies that a cut of the caches leaves in each.
    """

    policy: Policy
    catalogue: CatalogueArrays
    measure: steps.Measure
    spared: Callable[[Numbers], NDArray[np.bool_]] | None = None


class Batch(NamedTuple):
    """Realizations on the devices: their numbers and keys, the parts drawn for each, and the parts that all share.

    Whoever draws further parts of the `layout` adds what their buffers `needed`.
    """

    numbers: Numbers
    keys: steps.Keys
    drawn: Parts
    fixed: Parts
    layout: Layout
    needed: Needed


class Streams:
    """The realizations of one scenario and seed. If a buffer fills, it is regrown and they are drawn again.

    With a `cache`, drawn parts are kept and buffers are larger, so that one network serves many policies and
    budgets. Several threads may share a cache, but not a `Streams`. `headroom` multiplies the size of every buffer.
    With `scored_in`, the users that score a placement are those of that scenario, which has the same nodes.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        cache: NetworkCache | None = None,
        headroom: float = 1.0,
        scored_in: Scenario | None = None,
    ) -> None:
        if not jax.config.values.get("jax_threefry_partitionable", True):
            raise InputError(
                "jax_threefry_partitionable is off, so a realization would depend on the size of its buffers. "
                "Turn it on, as it is by default: JAX_THREEFRY_PARTITIONABLE=1."
            )
        self.scenario = scenario
        self._scored_in = scored_in
        self.seed = seed
        self._cache = cache
        self._is_search = cache is not None
        self._headroom = headroom
        self._grown: dict[tuple[float, int], dict[str, int]] = collections.defaultdict(dict)
        self._latest: dict[Hashable, Layout] = {}
        self._copies: dict[str, tuple[PyTree, PyTree]] = {}
        self._width_limits: dict[Hashable, int] = {}

    def again(self, seed: int) -> Self:
        """Streams for another run, which keep what they draw for the next.

        Their buffers start afresh and are those of a single run, so that no result depends on the runs before.
        """
        self._cache = self._cache or NetworkCache()
        other = copy.copy(self)
        other.seed, other._grown = seed, collections.defaultdict(dict)
        return other

    def layout(self, needs: Needs) -> Layout:
        if self._is_search:
            needs = needs._replace(reach=self.scenario.reach_class(needs.reach, 1, _SHARED_STEP))
        grown = self._grown[kind := self._buffer_kind(needs)]
        if (asked := (needs, *grown.items())) not in self._latest:

            def buffer_size(name: str, size: float) -> float:
                return max(size, grown.get(name, 0)) * self._headroom

            layout = self.scenario.layout(needs, kind[0], buffer_size)
            if self._scored_in is not None:
                layout = layout.scored_as(self._scored_in.layout(Needs(rough=needs.rough), 0.0, buffer_size))
            self._latest.clear()
            self._latest[asked] = layout
        return self._latest[asked]

    def run_batches(
        self,
        function: Callable[[Batch], T],
        needs: Needs,
        purpose: Purpose,
        numbers: range,
        width: int,
        *,
        work: Hashable = None,
        only: Collection[str] = Parts._fields,
    ) -> Iterator[T]:
        """What `function` makes of these realizations, `width` for each device at a time, in order and on the host.

        Batches are always whole, since spare realizations cost less than compiling for another count. If memory runs
        out, this and all later `work` of the same kind gets narrower ones.
        """
        first, stop = numbers.start, numbers.stop
        # Batches can be found in the cache again only if every run cuts them at the same numbers.
        origin = 0 if self._is_search else first

        def start(layout: Layout, low: int, size: int) -> tuple[int, tuple[Needed, T]]:
            batch = self._draw(layout, needs, purpose, np.arange(low, low + size, dtype=np.uint32), only)
            return low, (batch.needed, function(batch))

        while first < stop:
            layout, width = self.layout(needs), min(width, self._width_limits.get(work, width))
            size = width * jax.device_count()
            lows = range(first - (first - origin) % size, stop, size)
            try:
                for low, results in _one_ahead(map(functools.partial(start, layout, size=size), lows)):
                    needed, values = _rows(devices.fetch(results), slice(first - low, stop - low))
                    if self._grew(layout, needed, needs):
                        break
                    first = low + size
                    yield values
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
                self._width_limits[work] = _narrower(width, error)
                if self._cache is not None and not isinstance(error, devices.TooLargeError):
                    self._cache.clear()  # It may hold the very arrays that failed.

    def measure(
        self, jobs: Sequence[Job], needs: Needs, purpose: Purpose, numbers: range
    ) -> Iterator[list[steps.Figures]]:
        """Batches of what each job measures. Several run side by side, and may differ only in their policies."""
        job, nodes = jobs[0], self.scenario.nodes
        policy = job.policy
        if len(jobs) > 1:
            policy = jax.tree.map(lambda *values: np.stack(values), *(devices.as_arrays(each.policy) for each in jobs))
        policy, catalogue, measure, reach = self._copy("job", (policy, job.catalogue, job.measure, needs.reach))
        columns = len(job.catalogue.popularity)
        is_small = job.policy.has_small_loops and nodes <= _SMALL_NETWORK and columns <= _FEW_COLUMNS
        is_brief = nodes <= _FEW_NODES or self._is_search
        place, score = steps.ALONE if len(jobs) == 1 else steps.SIDE_BY_SIDE

        def spared(batch: Batch) -> jax.Array | None:
            return None if job.spared is None else devices.split(job.spared(batch.numbers))

        def place_and_score(batch: Batch) -> list[steps.Figures]:
            placing = devices.sharded(place, OptimizationLevel.SOME if is_small else OptimizationLevel.FULL)
            scoring = devices.sharded(score, OptimizationLevel.SOME if is_brief else OptimizationLevel.FULL)
            common = steps.Shared(batch.fixed.only(*FOR_PLACING), catalogue, reach)
            placement = placing.if_it_fits((policy, common), (batch.keys, batch.drawn.only(*FOR_PLACING)))
            common = steps.Shared(batch.fixed.only(*_FOR_SCORING), catalogue._replace(sizes=None, rounding=None), reach)
            return scoring.if_it_fits(
                (measure, common), (batch.keys, batch.drawn.only(*_FOR_SCORING), placement, spared(batch))
            )

        def in_one_step(batch: Batch) -> list[steps.Figures]:
            layout = Layout(batch.fixed.only("nodes"), self._copy("stages", batch.layout.stages), reach)
            shared = layout, policy, measure, steps.Shared(batch.fixed, catalogue, reach)
            needed, figures = devices.sharded(steps.all_in_one)(shared, (batch.keys, spared(batch)))
            batch.needed.update(needed)
            return [figures]

        width = self._width(needs, columns * len(jobs), len(numbers))
        run = functools.partial(
            self.run_batches, needs=needs, purpose=purpose, numbers=numbers, work=(type(job.policy), columns)
        )
        if device().sequential and width < _LARGE_NETWORK_RUN and self._cache is None:
            # The run divides a device's share, so that no costly realization is drawn only to fill a run.
            return run(in_one_step, width=math.gcd(_LARGE_NETWORK_RUN, -(-len(numbers) // jax.device_count())), only=())
        return run(place_and_score, width=width)

    def each(self, needs: Needs, purpose: Purpose, first: int, stop: int, *, columns: int = 1) -> Iterator[Parts]:
        """The parts of realizations `first` to `stop`, on the host. Fixed ones keep their float64."""
        width = 1 if stop - first == 1 else self._width(needs, columns, stop - first)
        return (parts for _, parts in self.keyed(needs, purpose, range(first, stop), width=width))

    def keyed(
        self, needs: Needs, purpose: Purpose, numbers: range, *, only: Collection[str] = Parts._fields, width: int = 0
    ) -> Iterator[tuple[steps.Keys, Parts]]:
        """`each`, with the keys and `only` some parts. Without a `width`, they are all drawn at once."""
        width = width or math.ceil(len(numbers) / jax.device_count())
        fixed = self.layout(needs).fixed.only(*only)
        for batch in self.run_batches(
            lambda batch: (batch.keys, batch.drawn), needs, purpose, numbers, width, only=only
        ):
            for row in range(len(batch[0].policy)):
                keys, drawn = _rows(batch, row)
                yield keys, drawn.joined(fixed)

    def with_layout(self, needs: Needs, run: Callable[[Layout], tuple[Needed, T]]) -> T:
        """What `run` makes of the layout, which is on every device. It is run again while a buffer is too small."""
        while True:
            layout = self.layout(needs)
            reach = devices.replicate(layout.reach)
            needed, result = run(Layout(self._fixed(layout), self._copy("stages", layout.stages), reach))
            if not self._grew(layout, needed, needs):
                return result

    def _fixed(self, layout: Layout) -> Parts:
        return Parts._make(
            self._copy(f"fixed {name}", part) for name, part in zip(Parts._fields, layout.fixed, strict=True)
        )

    def _copy(self, name: str, tree: PyTree) -> PyTree:
        """`tree` on every device. What it has in common with the last tree of that name is not copied there again."""
        if name not in self._copies or self._copies[name][0] is not tree:
            self._copies[name] = tree, devices.replicate(tree, *self._copies.get(name, ()))
        return self._copies[name][1]

    def _draw(self, layout: Layout, needs: Needs, purpose: Purpose, numbers: Numbers, only: Collection[str]) -> Batch:
        seed = 0 if purpose is Purpose.SURVEY else self.seed

        def kept(label: Hashable, make: Callable[[], T]) -> T:
            return make() if self._cache is None else self._cache.get((label, seed, purpose, numbers.tobytes()), make)

        keys = kept("keys", lambda: devices.split(steps.derive_keys(purpose, seed, numbers)))
        parts, needed = Parts(), Needed()
        cutoff = self.scenario.cutoff_for(rough=needs.rough)
        asked = {"neighbours": layout.reach, "fitting": needs._replace(reach=0), "scoring": (cutoff, self._scored_in)}

        def draw(name: str) -> tuple[Parts, Needed]:
            # Full optimisation repays its compile time only where long neighbour lists are built many times.
            is_long = name == "neighbours" and layout.buffer_sizes["neighbour slots"] > _SHORT_LIST
            level = OptimizationLevel.FULL if is_long and not self._is_search else OptimizationLevel.SOME
            stage = self._copy(name, layout.stages[name])
            part, more = devices.sharded(steps.draw_part, level).if_it_fits(stage, (keys, parts.nodes))
            return one_part(name, part), more

        for name in filter(only.__contains__, layout.stages):
            sizes = layout.stages[name].buffer_sizes, layout.buffer_sizes.get("nodes")
            part, more = kept((name, asked.get(name, cutoff), sizes), functools.partial(draw, name))
            parts, needed = parts.joined(part), needed | more
        return Batch(numbers, keys, parts, self._fixed(layout), layout, needed)

    def _grew(self, layout: Layout, needed: Needed, needs: Needs) -> bool:
        """Enlarge the buffers that were too small, and say whether there were any."""
        shortfall = layout.shortfall({name: np.asarray(each) for name, each in needed.items()})
        grown = self._grown[self._buffer_kind(needs._replace(reach=layout.reach))]
        grown.update({name: math.ceil(size * _GROWTH) for name, size in shortfall.items()})
        return bool(shortfall)

    def _buffer_kind(self, needs: Needs) -> tuple[float, int]:
        return self.scenario.buffer_reach(needs.reach, coarse=self._is_search), needs.users_per_disc

    def _width(self, needs: Needs, columns: int, count: int) -> int:
        """How many of `count` realizations a device takes at a time. Their bytes are a first guess."""
        nodes, layout = self.scenario.nodes, self.layout(needs)
        links = layout.buffer_sizes.get("nodes", 0) * layout.buffer_sizes.get("neighbour slots", 0)
        bytes_each = bytes_of(layout.stages) + 16 * links + 32 * max(nodes, _SMALL_NETWORK) * columns
        # A short run that is made again and again repays compiling for narrow batches, as a search does.
        is_repeated = self._cache is not None and count <= device().narrow * jax.device_count()
        return devices.batch_width(count, nodes, bytes_each, is_search=self._is_search or is_repeated)


def _rows(tree: T, rows: int | slice) -> T:
    return jax.tree.map(lambda array: array[rows], tree)


def _narrower(width: int, error: Exception) -> int:
    """Fewer realizations for each device, after `width` ran out of memory."""
    if width == 1:
        raise InputError(
            "Even one realization at a time does not fit the device's memory. Lower --items or --bundles, or take a "
            "smaller area, with --side or --bbox."
        ) from error
    times = error.times if isinstance(error, devices.TooLargeError) else 2
    return 1 << int(math.log2(max(1, width / times)))


def _one_ahead(batches: Iterator[T]) -> Iterator[T]:
    """Start each batch before the one before it is read, so that the devices never wait for the host."""
    waiting = next(batches)
    for batch in batches:
        yield waiting
        waiting = batch
    yield waiting
