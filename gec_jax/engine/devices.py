"""Spreading a chunk of realizations over every device of every host."""

import functools
import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from gec_jax.engine.compiling import Care, compiler_options
from gec_jax.space.device import device

Shared = TypeVar("Shared")
Batch = TypeVar("Batch")
Output = TypeVar("Output")

AXIS = "realizations"
_MAKING = threading.Lock()


@functools.cache
def mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (AXIS,))


def realizations_per_device(bytes_each: float) -> int:
    """How many realizations a device takes at a time: a power of two that leaves most of its memory free."""
    memory = device().chunk_bytes or _least_memory() // 4
    return 1 << int(np.log2(np.clip(memory / bytes_each, 1, device().chunk)))


@functools.cache
def _least_memory() -> int:
    """Bytes on the smallest device of any host, since all must take chunks of one size."""
    local = min((each.memory_stats() or {}).get("bytes_limit", 4 << 30) for each in jax.local_devices())
    return min(map(int, exchange(str(local).encode())))


def map_realizations(function: Callable[[Batch], Output], batch: Batch) -> Output:
    """Apply `function` along the leading axis: vmapped on an accelerator, in turn on a CPU to stay in its cache."""
    return lax.map(function, batch) if device().in_turn else jax.vmap(function)(batch)


def sharded(function: Callable[[Shared, Batch], Output], care: Care = Care.FULL) -> Callable[[Shared, Batch], Output]:
    """Compile `function(shared, batch)` so that each device gets all of `shared` and its part of `batch`.

    The results are split along their leading axis like `batch`. Collectives may use the axis name `AXIS`.
    """
    with _MAKING:
        return _sharded(function, care)


@functools.cache
def _sharded(function: Callable[[Shared, Batch], Output], care: Care) -> Callable[[Shared, Batch], Output]:
    specs = (PartitionSpec(), PartitionSpec(AXIS))
    mapped = jax.shard_map(function, mesh=mesh(), in_specs=specs, out_specs=specs[1], check_vma=False)
    compiled = jax.jit(mapped, compiler_options=compiler_options(care))
    first_calls: dict[tuple, threading.Lock] = {}

    def call(shared: Shared, batch: Batch) -> Output:
        leaves, structure = jax.tree.flatten((shared, batch))
        # A thread that needs what another is compiling waits for that, where JAX would compile it again.
        with first_calls.setdefault((structure, *((leaf.shape, leaf.dtype) for leaf in leaves)), threading.Lock()):
            return compiled(shared, batch)

    return call


def replicate(tree: PyTree) -> PyTree:
    """Put a pytree on every device. Python numbers become floats, so that 3 and 3.5 share a compilation."""
    return _put(tree, PartitionSpec())


def split(array: np.ndarray) -> jax.Array:
    """Deal the leading axis of an array out to the devices."""
    return _put(array, PartitionSpec(AXIS))


def fetch(tree: PyTree) -> PyTree:
    """Bring a pytree of results to every host as NumPy arrays."""
    if jax.process_count() > 1:
        return multihost_utils.process_allgather(tree, tiled=True)
    return jax.device_get(tree)


def exchange(message: bytes) -> list[bytes]:
    """Each process's message, in the order of the processes. They need not have equally many devices."""
    rows = (jax.device_count(), 1)
    lengths = fetch(split(np.full(rows, len(message), np.int32)))[:, 0]
    width = max(1024, 1 << int(lengths.max()).bit_length())
    padded = fetch(split(np.tile(np.frombuffer(message.ljust(width), np.uint8), rows)))
    row_of = {each.process_index: row for row, each in enumerate(jax.devices())}
    return [padded[row, : lengths[row]].tobytes() for _, row in sorted(row_of.items())]


def _put(tree: PyTree, spec: PartitionSpec) -> PyTree:
    arrays, sharding = jax.tree.map(_as_array, tree), NamedSharding(mesh(), spec)
    if jax.process_count() == 1:
        return jax.device_put(arrays, sharding)
    return jax.tree.map(lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), arrays)


def _as_array(leaf: ArrayLike) -> np.ndarray:
    array = np.asarray(leaf, float if isinstance(leaf, int) and not isinstance(leaf, bool) else None)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
