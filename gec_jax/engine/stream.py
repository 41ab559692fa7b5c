"""Numbered realizations, drawn a batch at a time on every device."""

import collections
import enum
import functools
import itertools
import math
import threading
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.sample import Layout, Needed, Parts, bucket
from gec_jax.core.xla import OptimizationLevel, device
from gec_jax.engine import devices, steps
from gec_jax.engine.scenario import Needs, Scenario

T = TypeVar("T")
Numbers = NDArray[np.uint32]

# A network of up to this many nodes spends longer compiling than running.
_SMALL_NETWORK = 4096
# Networks of more nodes than this get proportionally narrower batches.
_USUAL_NODES = 2048
# An accelerator's run is long if it would take more narrow batches than this.
_NARROW_BATCHES = 16
# Full optimisation repays its compile time for longer neighbour lists than this; and for more columns than this, even
# under a policy with small loops.
_SHORT_LIST, _FEW_COLUMNS = 128, 256
# A buffer that was too small grows to this multiple of what it had to hold.
_GROWTH = 1.25
# On a CPU, large buffers are mapped anew at each call, which doubles the time of 100,000 nodes. A run of so many
# realizations in one call reuses them.
_LARGE_NETWORK_RUN = 8
# Each step is given only the parts that it reads, so that a change in the others does not compile it again.
FOR_PLACING, _FOR_SCORING = ("nodes", "fitting", "neighbours"), ("nodes", "scoring")


class Purpose(enum.IntEnum):
    """Each purpose has its own realizations, so that nothing is scored on what it was chosen on."""

    SCORE = 0
    SEARCH = 1
    TUNE = 2
    CALIBRATE = 3
    # The same for every seed, so that a policy sized on them is the same policy under every seed.
    SURVEY = 4


class NetworkCache:
    """A least-recently-used cache of drawn parts. On accelerators it holds at least the largest batch."""

    def __init__(self, most_bytes: int = 256 << 20) -> None:
        largest_batch = 0 if device().sequential else devices.chunk_bytes() * jax.device_count()
        self._free = self._most = max(most_bytes, largest_batch)
        self._kept: collections.OrderedDict[Hashable, PyTree] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, name: Hashable, draw: Callable[[], T]) -> T:
        drawn = self._kept.get(name) or draw()
        with self._lock:
            if name in self._kept:
                self._kept.move_to_end(name)
            elif (size := _bytes_of(drawn)) <= self._most:
                self._kept[name], self._free = drawn, self._free - size
            while self._free < 0:
                self._free += _bytes_of(self._kept.popitem(last=False)[1])
        return drawn

    def clear(self) -> None:
        with self._lock:
            self._kept, self._free = collections.OrderedDict(), self._most


class _Batch(NamedTuple):
    """Realizations on the devices: their numbers, their keys, and the parts of a `layout` that were `drawn` for each.

    Whoever draws further parts adds what their buffers `needed`.
    """

    numbers: Numbers
    keys: steps.Keys
    drawn: Parts
    layout: Layout
    needed: Needed


@dataclass(eq=False)
class Streams:
    """The realizations of one scenario and seed. If a buffer fills, it is regrown and they are drawn again.

    A `cache` keeps drawn parts. Several threads may share one, but not a `Streams`. With a cache, these are the streams
    of a search unless they are for a `single_run`: buffers are larger and batches narrow, so that one network serves
    many policies and budgets. `headroom` multiplies the size of every buffer.
    """

    scenario: Scenario
    seed: int
    cache: NetworkCache | None = None
    single_run: bool = False
    headroom: float = 1.0

    def __post_init__(self) -> None:
        if not jax.config.values.get("jax_threefry_partitionable", True):
            raise InputError(
                "jax_threefry_partitionable is off, so a realization would depend on the size of its buffers. "
                "Turn it on, as it is by default: JAX_THREEFRY_PARTITIONABLE=1."
            )
        self.is_search = self.cache is not None and not self.single_run
        self._grown: dict[tuple[float, int], dict[str, int]] = collections.defaultdict(dict)
        self._width_limits: dict[Hashable, int] = {}
        self._latest: dict[Hashable, Layout] = {}
        self._copies: dict[str, tuple[PyTree, PyTree]] = {}

    def again(self, seed: int) -> "Streams":
        """Streams for another run, which keep what they draw for the next."""
        other = Streams(self.scenario, seed, self._kept_for_runs, single_run=not self.is_search)
        other._copies, other._latest = self._copies, self._latest
        return other

    @functools.cached_property
    def _kept_for_runs(self) -> NetworkCache:
        return self.cache or NetworkCache()

    def layout(self, needs: Needs) -> Layout:
        if self.is_search:  # Similar policies share a list.
            needs = needs._replace(reach=self.scenario.reach_class(needs.reach, 1, 2**0.25))
        sized_for = self._sized_for(needs.reach)
        grown = self._grown[sized_for, needs.users_per_disc]

        def buffer(name: str, size: float, multiple: int) -> tuple[str, int]:
            return name, bucket(max(size, grown.get(name, 0)) * self.headroom, multiple)

        if (asked := (needs, *grown.items())) not in self._latest:
            layout = self.scenario.layout(needs, sized_for, buffer)
            if needs.scored_in is not None:
                layout = layout.scored_as(needs.scored_in.layout(Needs(rough=needs.rough), 0.0, buffer))
            self._latest.clear()
            self._latest[asked] = layout
        return self._latest[asked]

    def _sized_for(self, reach: float) -> float:
        """The reach for which buffers are sized, which changes no result.

        A small network rounds it up further, to compile less often; in a search, so far that it seldom does.
        """
        is_small = self.scenario.nodes <= _SMALL_NETWORK
        return self.scenario.reach_class(reach, 128 if is_small and self.is_search else 16, 4 if is_small else 2)

    def _grew(self, layout: Layout, needed: Needed, needs: Needs) -> bool:
        """Enlarge the buffers that were too small, and say whether there were any."""
        shortfall = layout.shortfall({name: np.asarray(each) for name, each in needed.items()})
        for name, size in shortfall.items():
            self._grown[self._sized_for(layout.reach), needs.users_per_disc][name] = math.ceil(size * _GROWTH)
        return bool(shortfall)

    def _run_batches(
        self,
        function: Callable[[_Batch], T],
        needs: Needs,
        purpose: Purpose,
        numbers: range,
        width: int,
        only: Collection[str],
        work: Hashable = None,
    ) -> Iterator[T]:
        """What `function` makes of these realizations, `width` for each device at a time, in order and on the host.

        Batches are always whole, since spare realizations cost less than compiling for another count. If memory runs
        out, this and all later `work` of the same kind gets narrower ones.
        """
        first, stop = numbers.start, numbers.stop
        # Batches can be found in the cache again only if every run cuts them at the same numbers.
        origin = 0 if self.is_search else first

        def start(layout: Layout, low: int, size: int) -> tuple[Needed, T]:
            batch = self._draw(layout, needs, purpose, np.arange(low, low + size, dtype=np.uint32), only)
            return batch.needed, function(batch)

        while first < stop:
            layout, width = self.layout(needs), min(width, self._width_limits.get(work, width))
            size = width * jax.device_count()
            lows = range(first - (first - origin) % size, stop, size)
            # Each batch is started before the one before it is read, so that the devices never wait for the host.
            started = itertools.chain(map(functools.partial(start, layout, size=size), lows), [None])
            try:
                for low, (results, _) in zip(lows, itertools.pairwise(started), strict=True):
                    needed, values = _rows(devices.fetch(results), slice(first - low, stop - low))
                    if self._grew(layout, needed, needs):
                        break
                    first = low + size
                    yield values
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
                self._width_limits[work] = self._narrower(width, error)

    def _narrower(self, width: int, error: Exception) -> int:
        """Fewer realizations for each device, after `width` ran out of memory."""
        if width == 1:
            raise InputError(
                "Even one realization at a time does not fit the device's memory. Lower --items or --bundles, or take "
                "a smaller area, with --side or --bbox."
            ) from error
        if isinstance(error, devices.TooLargeError):
            return 1 << int(math.log2(max(1, width / error.args[0])))
        if self.cache is not None:
            self.cache.clear()  # It may hold the very arrays that failed.
        return width // 2

    def _draw(self, layout: Layout, needs: Needs, purpose: Purpose, numbers: Numbers, only: Collection[str]) -> _Batch:
        seed = 0 if purpose is Purpose.SURVEY else self.seed

        def kept(label: Hashable, make: Callable[[], T]) -> T:
            return make() if self.cache is None else self.cache.get((label, seed, purpose, numbers.tobytes()), make)

        def draw(name: str) -> tuple[PyTree, Needed]:
            is_long = name == "neighbours" and layout.buffer_sizes["neighbour slots"] > _SHORT_LIST
            program = devices.sharded(steps.draw_part, _level(is_long and not self.is_search))
            return program.if_it_fits(self._copy(name, layout.stages[name]), (keys, parts.nodes))

        keys = kept("keys", lambda: devices.split(steps.derive_keys(purpose, seed, numbers)))
        parts, needed = Parts(), Needed()
        fitting = needs._replace(reach=0, scored_in=None)
        asked = {"neighbours": layout.reach, "fitting": fitting, "scoring": (needs.rough, needs.scored_in)}
        for name in filter(only.__contains__, layout.stages):
            sizes = layout.stages[name].buffer_sizes, layout.buffer_sizes.get("nodes")
            part, more = kept((name, asked.get(name), sizes), functools.partial(draw, name))
            parts, needed = parts._replace(**{name: part}), needed | more
        return _Batch(numbers, keys, parts, layout, needed)

    def measure(
        self,
        jobs: Sequence[steps.Job],
        needs: Needs,
        purpose: Purpose,
        numbers: range,
        spared: Callable[[Numbers], NDArray[np.bool_]] | None = None,
    ) -> Iterator[list[steps.Figures]]:
        """Batches of what each job measures. Several run in one call, and must have the same `devices.signature`.

        `spared` takes the numbers of some realizations, and gives the copies that a cut of the caches leaves in each.
        """
        jobs = [job._replace(reach=min(job.reach, needs.reach)) for job in jobs]
        policy, nodes, columns = jobs[0].policy, self.scenario.nodes, len(jobs[0].catalogue.popularity)
        is_quick = policy.has_small_loops and nodes <= _USUAL_NODES and columns <= _FEW_COLUMNS
        width, only = self._width(needs, columns * len(jobs), len(numbers)), list(Parts._fields)
        is_narrow = device().sequential and not self.is_search and width < _LARGE_NETWORK_RUN
        if is_narrow and self._width(needs, columns, math.inf) < _LARGE_NETWORK_RUN:
            # The run divides a device's share, so that no costly realization is drawn only to fill a run.
            width, only = math.gcd(_LARGE_NETWORK_RUN, -(-len(numbers) // jax.device_count())), []
        is_stepwise = len(jobs) == 1 and bool(only)
        job = devices.replicate(jobs[0] if is_stepwise else jax.tree.map(_stacked, *map(devices.as_arrays, jobs)))

        def place_and_score(batch: _Batch) -> list[steps.Figures]:
            keys, drawn, fixed = batch.keys, batch.drawn, self._fixed(batch.layout)
            cut = None if spared is None else devices.split(spared(batch.numbers))
            if not is_stepwise:
                stages = self._copy("stages", {} if only else batch.layout.stages)
                needed, figures = devices.sharded(steps.all_in_one).if_it_fits((job, fixed, stages), (keys, drawn, cut))
                batch.needed.update(needed)
                return figures
            shared = job._replace(measure=None), fixed.only(*FOR_PLACING)
            placing = devices.sharded(steps.place_items, _level(not is_quick))
            placement = placing.if_it_fits(shared, (keys, drawn.only(*FOR_PLACING)))
            shares = job.catalogue._replace(sizes=None, rounding=None)
            shared = job._replace(policy=None, catalogue=shares), fixed.only(*_FOR_SCORING)
            scoring = devices.sharded(steps.measure_placement, _level(nodes > _SMALL_NETWORK and not self.is_search))
            return [scoring.if_it_fits(shared, (keys, drawn.only(*_FOR_SCORING), placement, cut))]

        return self._run_batches(place_and_score, needs, purpose, numbers, width, only, (type(policy), columns))

    def each(self, needs: Needs, purpose: Purpose, first: int, stop: int, *, columns: int = 1) -> Iterator[Parts]:
        """The parts of realizations `first` to `stop`, on the host. Fixed ones keep their float64."""
        width = 1 if stop - first == 1 else self._width(needs, columns, stop - first)
        return (parts for _, parts in self.keyed(needs, purpose, range(first, stop), width=width))

    def keyed(
        self, needs: Needs, purpose: Purpose, numbers: range, *, only: Collection[str] = Parts._fields, width: int = 0
    ) -> Iterator[tuple[steps.Keys, Parts]]:
        """`each`, with the keys and `only` some parts. Without a `width`, they are all drawn at once."""
        width, fixed = width or math.ceil(len(numbers) / jax.device_count()), self.layout(needs).fixed.only(*only)
        for keys, drawn in self._run_batches(attrgetter("keys", "drawn"), needs, purpose, numbers, width, only):
            for row in range(len(keys.policy)):
                yield _rows(keys, row), _rows(drawn, row).joined(fixed)

    def with_layout(self, needs: Needs, run: Callable[[Layout], tuple[Needed, T]]) -> T:
        """What `run` makes of the layout, which is on every device. It is run again while a buffer is too small."""
        layout = self.layout(needs)
        stages, reach = self._copy("stages", layout.stages), devices.replicate(layout.reach)
        needed, result = run(Layout(self._fixed(layout), stages, reach))
        return self.with_layout(needs, run) if self._grew(layout, needed, needs) else result

    def _fixed(self, layout: Layout) -> Parts:
        return Parts._make(self._copy(f"fixed {name}", part) for name, part in layout.fixed._asdict().items())

    def _copy(self, name: str, tree: PyTree) -> PyTree:
        """`tree` on every device. It is not copied there again while it is the last of that name."""
        if name not in self._copies or self._copies[name][0] is not tree:
            self._copies[name] = tree, devices.replicate(tree)
        return self._copies[name][1]

    def _width(self, needs: Needs, columns: int, count: float) -> int:
        """How many of `count` realizations a device takes at a time: a power of two that leaves most memory free.

        Each width is compiled anew, so a scenario has two: a narrow one, and a wide one for long runs. On a CPU those
        are all runs but a search's, and but a short one that is made again and again.
        """
        nodes, layout, kind, share = self.scenario.nodes, self.layout(needs), device(), count / jax.device_count()
        links = layout.buffer_sizes.get("nodes", 0) * layout.buffer_sizes.get("neighbour slots", 0)
        bytes_each = _bytes_of(layout.stages) + 16 * links + 32 * max(nodes, _USUAL_NODES) * columns  # A first guess.
        narrow = max(1, kind.narrow * min(1, _USUAL_NODES / nodes))
        is_repeated = self.is_search or (self.cache is not None and share <= kind.narrow)
        is_long = not is_repeated if kind.sequential else share > _NARROW_BATCHES * narrow
        most = narrow * kind.wide / kind.narrow if is_long else narrow
        return 1 << int(math.log2(max(1, min(devices.chunk_bytes() / bytes_each, most))))


def _level(repays_optimising: bool) -> OptimizationLevel:
    return OptimizationLevel.FULL if repays_optimising else OptimizationLevel.SOME


def _rows(tree: T, rows: int | slice) -> T:
    return jax.tree.map(lambda array: array[rows], tree)


def _stacked(*arrays: NDArray) -> NDArray:
    return np.stack(arrays) if isinstance(arrays[0], np.ndarray) else jax.numpy.stack(arrays)


def _bytes_of(tree: PyTree) -> int:
    return sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(tree))
