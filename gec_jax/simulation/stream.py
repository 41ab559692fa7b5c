"""Numbered realizations, drawn and measured a chunk at a time."""

import collections
import enum
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.simulation import devices
from gec_jax.simulation.layout import Layout, Realization
from gec_jax.simulation.scenario import Scenario

_BANK_BYTES = 384 << 20
_SHORT_LIST = 128
# On a CPU, large buffers are mapped anew at each call, which can cost a quarter of the time. A run of
# realizations in one call reuses them.
_LARGE_NETWORK_RUN = 8


class Purpose(enum.IntEnum):
    """Each purpose has its own realizations, so that nothing is scored on what it was chosen on."""

    SCORE = 0
    SEARCH = 1
    TUNE = 2
    CALIBRATE = 3
    # The same for every seed, so that a policy sized on them is the same policy under every seed.
    SURVEY = 4


class Needs(NamedTuple):
    """What a measure needs of each realization: neighbours within `reach` km, and sample users."""

    reach: float = 0.0
    users_per_disc: int = 0


def realization_keys(seed: Array, purpose: Array, number: Array) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """The keys for nodes and for the policy. Neither the chunk nor the device enters into them."""
    stream = jax.random.wrap_key_data(jnp.array([purpose, seed], jnp.uint32), impl="threefry2x32")
    return jax.random.fold_in(stream, 2 * number), jax.random.fold_in(stream, 2 * number + 1)


def draw_chunk(shared: tuple[Layout, Array], numbers: Array) -> Realization:
    layout, (seed, purpose) = shared
    return devices.map_realizations(lambda number: layout.draw(realization_keys(seed, purpose, number)[0]), numbers)


def measure_chunk(shared: tuple[Callable, Array, Array], batch: tuple[Array, Realization]) -> dict[str, Array]:
    return devices.map_realizations(lambda numbered: _measure_one(shared, *numbered), batch)


def draw_and_measure_chunk(shared: tuple[Layout, tuple], numbers: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """Both steps in one, so that no network outlives its measurement. Returns the room needed and the results."""
    layout, measuring = shared
    seed, purpose = measuring[-1]

    def one(number: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        drawn = layout.draw(realization_keys(seed, purpose, number)[0])
        return drawn.needed, _measure_one(measuring, number, drawn)

    return devices.map_realizations(one, numbers)


def _measure_one(shared: tuple[Callable, Array, Array], number: Array, drawn: Realization) -> dict[str, Array]:
    measure, reach, (seed, purpose) = shared
    network = drawn.network._replace(neighbours=drawn.network.neighbours.within(reach), reach=reach)
    key = realization_keys(seed, purpose, number)[1]
    return {**measure(key, drawn._replace(network=network)), "controls": drawn.controls}


class Streams:
    """The realizations of one scenario and seed.

    With `share`, drawn networks are kept in a bank of bounded size, and neighbour lists are built to the top of
    their reach's class, so that one structure serves many policies and budgets.
    """

    def __init__(self, scenario: Scenario, seed: int, popularity: NDArray, *, share: bool = False) -> None:
        self._scenario, self._seed, self._popularity, self._share = scenario, seed, popularity, share
        self._bank: collections.OrderedDict[tuple, Realization] = collections.OrderedDict()

    def measure(
        self, measure: Callable, needs: Needs, purpose: Purpose, first: int, stop: int
    ) -> Iterator[dict[str, NDArray]]:
        """Yield batches of `measure(key, realization)` for realizations `first` to `stop`, in order.

        `measure` is a pytree. If a buffer fills, it is regrown and the same realizations are drawn again.
        """
        built = needs._replace(reach=self._scenario.reach_class(needs.reach)) if self._share else needs
        seed = 0 if purpose is Purpose.SURVEY else self._seed
        stream = devices.replicate(np.array([seed, purpose], np.uint32))
        shared = (*devices.replicate((measure, needs.reach)), stream)
        while first < stop:
            layout = self._scenario.layout(*built, self._popularity, coarse=self._share)
            size, chunks = self._chunks(layout, built, shared, purpose, first, stop)
            for start, (needed, samples) in _one_ahead(chunks):
                wanted = slice(first - start, stop - start)
                needed, samples = jax.tree.map(
                    lambda array, wanted=wanted: array[wanted], devices.fetch((needed, samples))
                )
                if shortfall := layout.shortfall(needed):
                    self._scenario.grow(*built, shortfall, coarse=self._share)
                    break
                first = start + size
                yield samples

    def _chunks(
        self, layout: Layout, built: Needs, shared: tuple, purpose: Purpose, first: int, stop: int
    ) -> tuple[int, Iterator[tuple[int, Any]]]:
        """The realizations in a chunk, and each chunk's start and results."""
        each = devices.realizations_per_device(self._bytes_each(layout))
        if each < _LARGE_NETWORK_RUN and not self._share and jax.default_backend() == "cpu":
            # The run divides a device's share, so that no costly realization is drawn only to fill a run.
            left_for_each = math.ceil((stop - first) / jax.device_count())
            size = jax.device_count() * math.gcd(_LARGE_NETWORK_RUN, left_for_each)
            return size, _dispatch_in_one_step(layout, shared, size, first, stop)
        size = jax.device_count() * each
        return size, self._dispatch(layout, built, shared, purpose, size, first, stop)

    def _dispatch(
        self, layout: Layout, built: Needs, shared: tuple, purpose: Purpose, size: int, first: int, stop: int
    ) -> Iterator[tuple[int, Any]]:
        # Only many searches for long neighbour lists repay the slower compiler.
        on_devices, quick = None, self._share or dict(layout.room).get("neighbour slots", 0) <= _SHORT_LIST
        for start in range(first - first % size, stop, size):
            numbers = _numbers(start, size)
            name = (purpose, built, layout.room, start)
            drawn = self._bank.pop(name, None)
            if drawn is None:
                on_devices = on_devices or devices.replicate(layout)
                drawn = devices.sharded(draw_chunk, quick=quick)((on_devices, shared[-1]), numbers)
            if self._share:
                self._deposit(name, drawn)
            yield start, (drawn.needed, devices.sharded(measure_chunk)(shared, (numbers, drawn)))

    def _deposit(self, name: tuple, drawn: Realization) -> None:
        self._bank[name] = drawn
        while sum(leaf.nbytes for leaf in jax.tree.leaves(list(self._bank.values()))) > _BANK_BYTES:
            self._bank.popitem(last=False)

    def _bytes_each(self, layout: Layout) -> float:
        """A rough working set: the links, and a few arrays of nodes × items."""
        room = dict(layout.room)
        links = room.get("nodes", 0) * room.get("neighbour slots", 0)
        fixed = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(layout))
        return fixed + 16 * links + 32 * max(self._scenario.nodes, 2048) * len(self._popularity)


def _dispatch_in_one_step(layout: Layout, shared: tuple, size: int, first: int, stop: int) -> Iterator[tuple[int, Any]]:
    on_devices = devices.replicate(layout)
    for start in range(first, stop, size):
        yield start, devices.sharded(draw_and_measure_chunk)((on_devices, shared), _numbers(start, size))


def _numbers(start: int, size: int) -> Array:
    return devices.split(np.arange(start, start + size, dtype=np.uint32))


def _one_ahead(chunks: Iterator[Any]) -> Iterator[Any]:
    """Start each chunk before the one before it is read, so that the devices never wait for the host."""
    waiting = next(chunks)
    for chunk in chunks:
        yield waiting
        waiting = chunk
    yield waiting
