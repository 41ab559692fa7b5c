"""Numbered realizations, drawn and measured a chunk at a time."""

import collections
import enum
import functools
import math
from collections.abc import Callable, Collection, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gec_jax.core.sample import CatalogueArrays, Layout, Needed, Parts, one_part
from gec_jax.core.xla import device
from gec_jax.engine import devices, steps
from gec_jax.engine.chunks import Numbers, fetched_chunks, narrower
from gec_jax.engine.compiling import OptimizationLevel
from gec_jax.engine.network_cache import NetworkCache, bytes_of
from gec_jax.engine.scenarios.base import Needs, Scenario
from gec_jax.engine.shared_sizes import SHARED_SIZES, SharedSizes
from gec_jax.policies.base import Policy
from gec_jax.settings.errors import InputError

T = TypeVar("T")

# Full optimisation repays its compile time only for longer neighbour lists, or more nodes, than these.
_SHORT_LIST = 128
_FEW_NODES = 4096
# With more columns than this, or on a large network, even a policy with small loops repays it.
_FEW_COLUMNS = 256
# A buffer that was too small grows to this multiple of what it had to hold.
_GROWTH = 1.25
# The area of a cached neighbour list is rounded up to a power of this, so that similar policies share the list.
_SHARED_STEP = 2**0.25
# On a CPU, large buffers are mapped anew at each call, which can cost a quarter of the time. A run of
# realizations in one call reuses them.
_LARGE_NETWORK_RUN = 8
# A search often wants only a few realizations, and a CPU computes every one of a chunk.
_SEARCH_CHUNK = 4
_SEARCH_CHUNK_NODES = 2048
# Searches ask for multiples of this many realizations, so an accelerator compiles for few other chunk sizes.
_WIDE_SEARCH_CHUNK = 8
# Each step is given only the parts that it reads, so that a change in the others does not compile it again.
_FOR_PLACING = ("nodes", "fitting", "neighbours")
_FOR_SCORING = ("nodes", "scoring")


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
        self._headroom = headroom
        self._grown: dict[tuple[float, int], dict[str, int]] = collections.defaultdict(dict)
        is_brief = scenario.nodes <= _FEW_NODES or cache is not None
        self._optimization = OptimizationLevel.SOME if is_brief else OptimizationLevel.FULL
        self._latest: tuple[Needs, Layout] | None = None
        self._copies: dict[str, tuple[Any, Any]] = {}
        self._shared_sizes = SHARED_SIZES.get()
        self._chunk_limits: dict[Hashable, int] = {}

    def layout(self, needs: Needs) -> Layout:
        if self._cache is not None:
            needs = needs._replace(reach=self.scenario.reach_class(needs.reach, 1, _SHARED_STEP))
        if self._latest is None or self._latest[0] != needs:
            self._latest = needs, self._sized(needs, self._shared_sizes)
        return self._latest[1]

    def _sized(self, needs: Needs, shared: SharedSizes | None) -> Layout:
        grown = self._grown[kind := self._buffer_kind(needs)]

        def buffer_size(name: str, size: float) -> float:
            size = max(size, grown.get(name, 0)) * self._headroom
            return size if shared is None else shared.buffer_size(name, size)

        layout = self.scenario.layout(needs, kind[0], buffer_size)
        if self._scored_in is None:
            return layout
        return layout.scored_as(self._scored_in.layout(Needs(rough=needs.rough), 0.0, buffer_size))

    def _keys(self, purpose: Purpose, numbers: Numbers) -> steps.Keys:
        """The keys of these realizations, on the devices. Their count must be a multiple of the devices'."""
        return devices.split(steps.derive_keys(purpose, 0 if purpose is Purpose.SURVEY else self.seed, numbers))

    def measure(self, job: Job, needs: Needs, purpose: Purpose, first: int, stop: int) -> Iterator[dict[str, NDArray]]:
        """Batches of what the job measures, for realizations `first` to `stop` in order."""
        policy, catalogue, measure, reach = devices.replicate((job.policy, job.catalogue, job.measure, needs.reach))
        columns = len(job.catalogue.popularity)
        is_small = job.policy.has_small_loops and self.scenario.nodes <= _SEARCH_CHUNK_NODES and columns <= _FEW_COLUMNS
        placing = OptimizationLevel.SOME if is_small else OptimizationLevel.FULL

        def spared(numbers: Numbers) -> Array | None:
            return None if job.spared is None else devices.split(job.spared(numbers))

        def in_one_step(layout: Layout, numbers: Numbers) -> tuple[Needed, dict[str, NDArray]]:
            common = steps.Shared(self._fixed(layout), catalogue, reach)
            whole = Layout(common.fixed.only("nodes"), self._copy("stages", layout.stages), reach)
            batch = self._keys(purpose, numbers), spared(numbers)
            return devices.sharded(steps.all_in_one).if_it_fits((whole, policy, measure, common), batch)

        def step_by_step(layout: Layout, numbers: Numbers) -> tuple[Needed, dict[str, NDArray]]:
            fixed = self._fixed(layout)
            keys, drawn, needed = self._draw(layout, needs, purpose, numbers)
            placement = devices.sharded(steps.place_items, placing).if_it_fits(
                (policy, steps.Shared(fixed.only(*_FOR_PLACING), catalogue, reach)), (keys, drawn.only(*_FOR_PLACING))
            )
            common = steps.Shared(fixed.only(*_FOR_SCORING), catalogue._replace(sizes=None, rounding=None), reach)
            batch = keys, drawn.only(*_FOR_SCORING), placement, spared(numbers)
            program = devices.sharded(steps.measure_placement, self._optimization)
            return needed, program.if_it_fits((measure, common), batch)

        each = self._per_device(needs, columns)
        work = type(job.policy), columns
        if each < _LARGE_NETWORK_RUN and self._cache is None and device().sequential:
            # The run divides a device's share, so that no costly realization is drawn only to fill a run.
            each = math.gcd(_LARGE_NETWORK_RUN, math.ceil((stop - first) / jax.device_count()))
            return self._chunks(in_one_step, needs, work, each, first, stop)
        return self._chunks(step_by_step, needs, work, each, first, stop)

    def each(self, needs: Needs, purpose: Purpose, first: int, stop: int, *, columns: int = 1) -> Iterator[Parts]:
        """The parts of realizations `first` to `stop`, on the host. Fixed ones keep their float64."""
        fixed = self.layout(needs).fixed
        return (parts.joined(fixed) for _, parts in self.keyed(needs, purpose, first, stop, columns=columns))

    def keyed(
        self, needs: Needs, purpose: Purpose, first: int, stop: int, *, columns: int = 1
    ) -> Iterator[tuple[steps.Keys, Parts]]:
        """The keys and the drawn parts of realizations `first` to `stop`, on the host."""

        def draw(layout: Layout, numbers: Numbers) -> tuple[Needed, tuple[steps.Keys, Parts]]:
            keys, drawn, needed = self._draw(layout, needs, purpose, numbers)
            return needed, (keys, drawn)

        each = 1 if stop - first == 1 else self._per_device(needs, columns)
        for batch in self._chunks(draw, needs, None, each, first, stop):
            for row in range(len(batch[0].policy)):
                yield jax.tree.map(lambda array, row=row: array[row], batch)

    def on_devices(
        self, needs: Needs, purpose: Purpose, numbers: Numbers, *, only: Collection[str] = Parts._fields
    ) -> tuple[steps.Keys, Parts, Parts]:
        """The keys and the drawn parts of these realizations, dealt out to the devices, and the fixed parts."""
        while True:
            layout = self.layout(needs)
            keys, drawn, needed = self._draw(layout, needs, purpose, numbers, only=only, at_any_size=True)
            if not self._grew(layout, devices.fetch(needed), needs):
                return keys, drawn, self._fixed(layout)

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

    def _copy(self, name: str, tree: T) -> T:
        """`tree` on every device. Long lists of links are not copied there again."""
        if name not in self._copies or self._copies[name][0] is not tree:
            self._copies[name] = tree, devices.replicate(tree)
        return self._copies[name][1]

    def _chunks(
        self,
        start: Callable[[Layout, Numbers], tuple[Needed, T]],
        needs: Needs,
        work: Hashable,
        each: int,
        first: int,
        stop: int,
    ) -> Iterator[T]:
        """The results of chunks of `each` realizations a device. If memory runs out, that `work` gets smaller ones."""
        # Chunks can be found in the cache again only if every run cuts them at the same numbers.
        origin = first if self._cache is None else 0
        while first < stop:
            layout = self.layout(needs)
            each = min(each, self._chunk_limits.get(work, each))
            try:
                for end, (needed, values) in fetched_chunks(
                    functools.partial(start, layout), each, first, stop, origin
                ):
                    if self._grew(layout, needed, needs):
                        break
                    first = end
                    yield values
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
                self._chunk_limits[work] = narrower(each, stop - first, error)
                if self._cache is not None and not isinstance(error, devices.TooLargeError):
                    self._cache.clear()  # It may hold the very arrays that failed.

    def _draw(
        self,
        layout: Layout,
        needs: Needs,
        purpose: Purpose,
        numbers: Numbers,
        *,
        only: Collection[str] = Parts._fields,
        at_any_size: bool = False,
    ) -> tuple[steps.Keys, Parts, Needed]:
        keys = self._keys(purpose, numbers)
        parts = Parts()
        needed = Needed()
        for name, stage in layout.stages.items():
            if name not in only:
                continue

            def draw(name: str = name, parts: Parts = parts) -> tuple[Parts, Needed]:
                # Full optimisation repays its compile time only where long neighbour lists are built many times.
                is_long = (
                    name == "neighbours"
                    and self._cache is None
                    and layout.buffer_sizes["neighbour slots"] > _SHORT_LIST
                )
                program = devices.sharded(
                    steps.draw_part, OptimizationLevel.FULL if is_long else OptimizationLevel.SOME
                )
                step = program if at_any_size else program.if_it_fits
                part, more = step(self._copy(name, layout.stages[name]), (keys, parts.nodes))
                return one_part(name, part), more

            cutoff = self.scenario.cutoff_for(rough=needs.rough)
            asked = {
                "neighbours": layout.reach,
                "fitting": needs._replace(reach=0),
                "scoring": (cutoff, self._scored_in),
            }.get(name, cutoff)
            label = (name, asked, stage.buffer_sizes, layout.buffer_sizes.get("nodes"), purpose, numbers.tobytes())
            part, more = draw() if self._cache is None else self._cache.get(label, draw)
            parts = parts.joined(part)
            needed = needed | more
        return keys, parts, needed

    def _grew(self, layout: Layout, needed: Needed, needs: Needs) -> bool:
        """Enlarge the buffers that were too small, and say whether there were any."""
        shortfall = layout.shortfall(jax.device_get(needed))
        grown = self._grown[self._buffer_kind(needs._replace(reach=layout.reach))]
        grown.update({name: math.ceil(size * _GROWTH) for name, size in shortfall.items()})
        self._latest = None if shortfall else self._latest
        return bool(shortfall)

    def _buffer_kind(self, needs: Needs) -> tuple[float, int]:
        return self.scenario.buffer_reach(needs.reach, coarse=self._cache is not None), needs.users_per_disc

    def _per_device(self, needs: Needs, columns: int) -> int:
        """A first guess at how many realizations fit a device, from the links and a few arrays of nodes × columns."""
        nodes = self.scenario.nodes
        if self._cache is not None and device().sequential:
            return min(
                _SEARCH_CHUNK if nodes <= _SEARCH_CHUNK_NODES else 1, devices.realizations_per_device(nodes * columns)
            )
        # Sums are taken chunk by chunk. If chunks followed a sweep's shared buffer sizes, so would their last digits.
        layout = self.layout(needs) if self._shared_sizes is None else self._sized(needs, None)
        links = layout.buffer_sizes.get("nodes", 0) * layout.buffer_sizes.get("neighbour slots", 0)
        each = devices.realizations_per_device(bytes_of(layout) + 16 * links + 32 * max(nodes, 2048) * columns)
        return each if self._cache is None else min(each, max(1, _WIDE_SEARCH_CHUNK // jax.device_count()))
