"""Spreading a batch of realizations over every device of every host."""

import dataclasses
import functools
import numbers
import re
import threading
from collections.abc import Callable, Hashable
from types import NoneType
from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from gec_jax.core.errors import InputError
from gec_jax.core.xla import Device, OptimizationLevel, compiler_options, device

Output = TypeVar("Output")
AXIS = "realizations"
# For a device that does not say how much memory it has. If that is too much, batches are narrowed as it runs out.
_UNKNOWN_MEMORY = 64 << 30
# Most of a run's parameters are those of the run before, so arrays of up to this many bytes stay on the devices.
_SMALL_BYTES = 1 << 13
_MAKING = threading.Lock()


@functools.cache
def mesh() -> Mesh:
    # Once glibc has freed a block this large, it reuses smaller ones where it would map their pages anew. That saves a
    # tenth of a CPU run, in which every batch allocates its results. Other allocators lose nothing.
    np.empty(31 << 20, np.uint8)
    return Mesh(np.array(jax.devices()), (AXIS,))


def chunk_bytes() -> int:
    """What one program may take of a device. The next batch and the kept networks need as much again each."""
    return device().chunk_bytes or _least_memory() // 4


@functools.cache
def _least_memory() -> int:
    """Bytes on the smallest device of any host, since all must take batches of one size."""
    local = min((each.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for each in jax.local_devices())
    return min(map(int, exchange(str(local).encode())))


class TooLargeError(Exception):
    """A compiled program needs more bytes than a batch may take. Its argument says how many times more."""


def is_out_of_memory(error: Exception) -> bool:
    """Whether fewer realizations at a time could help. One of several hosts cannot go its own way."""
    is_exhausted = re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)) and jax.process_count() == 1
    return isinstance(error, TooLargeError) or (isinstance(error, RuntimeError | ValueError) and bool(is_exhausted))


class Program(Generic[Output]):
    """`function(shared, batch)`, compiled for a `kind` of device so that each gets all of `shared` and its part of
    `batch`. The results are split along their leading axis like `batch`. Collectives may use the axis name `AXIS`.
    """

    def __init__(self, function: Callable[..., Output], level: OptimizationLevel, kind: Device) -> None:
        specs = (PartitionSpec(), PartitionSpec(AXIS))
        mapped = jax.shard_map(_unwrapping(function), mesh=mesh(), in_specs=specs, out_specs=specs[1], check_vma=False)
        self.function, self._compiled = function, jax.jit(mapped, compiler_options=compiler_options(level))
        self._locks: dict[Hashable, threading.Lock] = {}
        self._bytes: dict[Hashable, int] = {}

    def __call__(self, shared: PyTree, batch: PyTree) -> Output:
        # A thread that needs what another is compiling waits for that, where JAX would compile it again.
        with self._locks.setdefault(signature(shared, batch), threading.Lock()):
            return self._compiled(shared, batch)

    def bytes_needed(self, shared: PyTree, batch: PyTree) -> int:
        """On each device, for arguments, results and working arrays, as the compiler has laid them out."""
        with self._locks.setdefault(shapes := signature(shared, batch), threading.Lock()):
            if shapes not in self._bytes:
                analysis = self._compiled.lower(shared, batch).compile().memory_analysis()
                size = sum(getattr(analysis, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "temp"))
                self._bytes[shapes] = max(map(int, exchange(str(size).encode())))
            return self._bytes[shapes]

    def if_it_fits(self, shared: PyTree, batch: PyTree) -> Output:
        """Raises `TooLargeError` in place of running more realizations side by side than `chunk_bytes` allow."""
        is_wide = not device().sequential and len(jax.tree.leaves(batch)[0]) > jax.device_count()
        if is_wide and (times := self.bytes_needed(shared, batch) / chunk_bytes()) > 1:
            raise TooLargeError(times)
        return self(shared, batch)


_program = functools.cache(Program)


def sharded(function: Callable[..., Output], level: OptimizationLevel = OptimizationLevel.FULL) -> Program[Output]:
    """The one `Program` of that function."""
    with _MAKING:
        return _program(function, level, device())


def signature(*arguments: PyTree) -> Hashable:
    """What selects a compiled program."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


def jit(function: Callable[..., Output], compiler_options: dict | None = None) -> Callable[..., Output]:
    """`jax.jit` for arguments that may hold a user's modules, whose leaves need not all be arrays."""
    compiled = jax.jit(_unwrapping(function), compiler_options=compiler_options)
    return lambda *arguments: compiled(*_wrap_static(arguments))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Hashable
    # 1, 1.0 and True are equal, but need programs of their own.
    kind: type


def _wrap_static(tree: PyTree, traced: type = numbers.Number) -> PyTree:
    """The tree with every leaf that is neither an array nor a `traced` number moved into its structure.

    In a module of the user's, `int` and `bool` are static, as Equinox's own transformations have it. So is `float`,
    except in a subclass of one of this package's modules.
    """

    def is_users_module(node: object) -> bool:
        return isinstance(node, eqx.Module) and not type(node).__module__.startswith("gec_jax.")

    def wrap(leaf: object) -> PyTree:
        if is_users_module(leaf):
            return _wrap_static(leaf)
        if isinstance(leaf, (jax.Array, np.ndarray, np.generic, traced)):
            return leaf
        if not isinstance(leaf, Hashable):
            raise InputError(
                f"A field holds a {type(leaf).__name__}, which JAX can neither trace nor hash. "
                "Use an array, a number, a tuple or an Equinox module."
            )
        return _Static(leaf, type(leaf))

    if is_users_module(tree):
        traced = float if any(base.__module__.startswith("gec_jax.") for base in type(tree).__mro__) else NoneType
    return jax.tree.map(wrap, tree, is_leaf=lambda node: node is not tree and is_users_module(node))


@functools.cache
def _unwrapping(function: Callable[..., Output]) -> Callable[..., Output]:
    def unwrapped(leaf: object) -> object:
        return leaf.value if isinstance(leaf, _Static) else leaf

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Output:
        return function(*jax.tree.map(unwrapped, arguments, is_leaf=lambda node: isinstance(node, _Static)))

    return call


def as_arrays(tree: PyTree) -> PyTree:
    """What `replicate` would put on the devices. Numbers become floats, so that 3 and 3.5 share a compilation."""
    return jax.tree.map(_as_array, _wrap_static(tree))


def _as_array(leaf: ArrayLike) -> np.ndarray | jax.Array:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    array = np.asarray(leaf, float if isinstance(leaf, int) and not isinstance(leaf, bool) else None)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def replicate(tree: PyTree) -> PyTree:
    """Put a pytree on every device, as an argument for a `Program` or for a function from `jit`."""

    def replica(leaf: ArrayLike) -> jax.Array:
        array = _as_array(leaf)
        is_small = isinstance(array, np.ndarray) and array.nbytes <= _SMALL_BYTES
        return _small_replica(array.tobytes(), array.dtype, array.shape) if is_small else _put(array, PartitionSpec())

    return jax.tree.map(replica, _wrap_static(tree))


@functools.lru_cache(1024)
def _small_replica(content: bytes, dtype: np.dtype, shape: tuple[int, ...]) -> jax.Array:
    return _put(np.frombuffer(content, dtype).reshape(shape), PartitionSpec())


def split(tree: PyTree) -> PyTree:
    """Deal the leading axis of each array out to the devices."""
    return jax.tree.map(lambda leaf: _put(_as_array(leaf), PartitionSpec(AXIS)), tree)


def _put(array: np.ndarray | jax.Array, spec: PartitionSpec) -> jax.Array:
    sharding = NamedSharding(mesh(), spec)
    if jax.process_count() == 1:
        return jax.device_put(array, sharding)
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def fetch(tree: PyTree) -> PyTree:
    """Bring a pytree of results to every host as NumPy arrays."""
    return multihost_utils.process_allgather(tree, tiled=True) if jax.process_count() > 1 else jax.device_get(tree)


def exchange(message: bytes) -> list[bytes]:
    """Each process's message, in the order of the processes. They need not have equally many devices."""
    if jax.process_count() == 1:
        return [message]
    rows = (jax.device_count(), 1)
    lengths = fetch(split(np.full(rows, len(message), np.int32)))[:, 0]
    width = max(1024, 1 << int(lengths.max()).bit_length())
    padded = fetch(split(np.tile(np.frombuffer(message.ljust(width), np.uint8), rows)))
    row_of = {each.process_index: row for row, each in enumerate(jax.devices())}
    return [padded[row, : lengths[row]].tobytes() for _, row in sorted(row_of.items())]
