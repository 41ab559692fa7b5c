"""Spreading a chunk of realizations over every device of every host."""

import dataclasses
import functools
import numbers
import re
import threading
from collections.abc import Callable, Hashable
from types import NoneType
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from gec_jax.core.errors import InputError
from gec_jax.core.xla import Device, OptimizationLevel, compiler_options, device

Shared = TypeVar("Shared")
Chunk = TypeVar("Chunk")
Output = TypeVar("Output")

AXIS = "realizations"
_LARGEST_REUSED_BYTES = 31 << 20
# Networks of more nodes than this get proportionally narrower batches.
_USUAL_NODES = 2048
# An accelerator's run is long if it would take more narrow batches than this.
_NARROW_BATCHES = 16
# For a device that does not say how much memory it has. If that is too much, batches are narrowed as it runs out.
_UNKNOWN_MEMORY = 64 << 30
_MAKING = threading.Lock()


@functools.cache
def mesh() -> Mesh:
    _keep_freed_buffers()
    return Mesh(np.array(jax.devices()), (AXIS,))


def _keep_freed_buffers() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones where it would map their pages anew.

    That saves a tenth of a CPU run, in which every chunk allocates its results. Other allocators lose nothing.
    """
    np.empty(_LARGEST_REUSED_BYTES, np.uint8)


def chunk_bytes() -> int:
    """What one program may take of a device. The next chunk and the kept networks need as much again each."""
    return device().chunk_bytes or _least_memory() // 4


def batch_width(count: int, nodes: float, bytes_each: float, *, is_search: bool) -> int:
    """How many of `count` realizations a device takes at a time: a power of two that leaves most of its memory free.

    Each width is compiled anew, so a scenario has two: a narrow one, and a wide one for long runs. On a CPU those are
    all runs but a search's, which often wants only a few realizations.
    """
    kind = device()
    narrow = np.clip(kind.narrow * _USUAL_NODES / nodes, 1, kind.narrow)
    is_long = not is_search if kind.sequential else count > _NARROW_BATCHES * narrow * jax.device_count()
    most = narrow * kind.wide / kind.narrow if is_long else narrow
    return 1 << int(np.log2(np.clip(chunk_bytes() / bytes_each, 1, most)))


@functools.cache
def _least_memory() -> int:
    """Bytes on the smallest device of any host, since all must take chunks of one size."""
    local = min((each.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for each in jax.local_devices())
    return min(_of_each_host(local))


def _of_each_host(number: int) -> list[int]:
    return [number] if jax.process_count() == 1 else list(map(int, exchange(str(number).encode())))


class TooLargeError(Exception):
    """A compiled program needs so many `times` the bytes that a chunk may take."""

    def __init__(self, times: float) -> None:
        self.times = times


def is_out_of_memory(error: Exception) -> bool:
    """Whether fewer realizations at a time could help. One of several hosts cannot go its own way."""
    is_exhausted = re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)) and jax.process_count() == 1
    return isinstance(error, TooLargeError) or (isinstance(error, RuntimeError | ValueError) and bool(is_exhausted))


class Program(Generic[Shared, Chunk, Output]):
    """`function(shared, batch)`, compiled so that each device gets all of `shared` and its part of `batch`.

    The results are split along their leading axis like `batch`. Collectives may use the axis name `AXIS`.
    """

    def __init__(self, function: Callable[[Shared, Chunk], Output], level: OptimizationLevel) -> None:
        specs = (PartitionSpec(), PartitionSpec(AXIS))
        mapped = jax.shard_map(_unwrapping(function), mesh=mesh(), in_specs=specs, out_specs=specs[1], check_vma=False)
        self.function, self._compiled = function, jax.jit(mapped, compiler_options=compiler_options(level))
        self._locks: dict[Hashable, threading.Lock] = {}
        self._bytes: dict[Hashable, int] = {}

    def __call__(self, shared: Shared, batch: Chunk) -> Output:
        # A thread that needs what another is compiling waits for that, where JAX would compile it again.
        with self._locks.setdefault(signature(shared, batch), threading.Lock()):
            return self._compiled(shared, batch)

    def bytes_needed(self, shared: Shared, batch: Chunk) -> int:
        """On each device, for arguments, results and working arrays, as the compiler has laid them out."""
        with self._locks.setdefault(shapes := signature(shared, batch), threading.Lock()):
            if shapes not in self._bytes:
                analysis = self._compiled.lower(shared, batch).compile().memory_analysis()
                size = sum(getattr(analysis, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "temp"))
                self._bytes[shapes] = max(_of_each_host(size))
            return self._bytes[shapes]

    def if_it_fits(self, shared: Shared, batch: Chunk) -> Output:
        """Raises `TooLargeError` in place of running more realizations side by side than a chunk's bytes allow."""
        is_wide = not device().sequential and len(jax.tree.leaves(batch)[0]) > jax.device_count()
        if is_wide and (times := self.bytes_needed(shared, batch) / chunk_bytes()) > 1:
            raise TooLargeError(times)
        return self(shared, batch)


def sharded(
    function: Callable[[Shared, Chunk], Output], level: OptimizationLevel = OptimizationLevel.FULL
) -> Program[Shared, Chunk, Output]:
    """The one `Program` of that function."""
    with _MAKING:
        return _program(function, level, device())


@functools.cache
def _program(
    function: Callable[[Shared, Chunk], Output], level: OptimizationLevel, kind: Device
) -> Program[Shared, Chunk, Output]:
    return Program(function, level)


def signature(*arguments: PyTree) -> Hashable:
    """What selects a compiled program."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


def replicate(tree: PyTree, earlier: PyTree = None, replica: PyTree = None) -> PyTree:
    """Put a pytree on every device, as an argument for a `Program` or for a function from `jit`.

    Numbers become floats, so that 3 and 3.5 share a compilation, unless `wrap_static` makes them static.
    A leaf that an `earlier` tree has in the same place is taken from that tree's `replica`.
    """
    leaves, structure = jax.tree.flatten(wrap_static(tree))
    olds, copies = jax.tree.leaves(wrap_static(earlier)), jax.tree.leaves(replica)
    kept = {n: copy for n, (leaf, old, copy) in enumerate(zip(leaves, olds, copies, strict=False)) if _same(leaf, old)}
    fresh = _put({n: leaf for n, leaf in enumerate(leaves) if n not in kept}, PartitionSpec())
    return jax.tree.unflatten(structure, [kept[n] if n in kept else fresh[n] for n in range(len(leaves))])


def _same(leaf: ArrayLike, other: ArrayLike) -> bool:
    is_comparable = type(leaf) is type(other) and not isinstance(leaf, jax.Array)
    return leaf is other or (
        is_comparable and np.result_type(leaf) == np.result_type(other) and np.array_equal(leaf, other)
    )


def as_arrays(tree: PyTree) -> PyTree:
    """What `replicate` would put on the devices, still on the host."""
    return jax.tree.map(_as_array, wrap_static(tree))


def jit(function: Callable[..., Output], **options: Any) -> Callable[..., Output]:
    """`jax.jit` for arguments that may hold a user's modules, whose leaves need not all be arrays."""
    compiled = jax.jit(_unwrapping(function), **options)
    return lambda *arguments: compiled(*wrap_static(arguments))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Hashable
    # 1, 1.0 and True are equal, but need programs of their own.
    kind: type


def wrap_static(tree: PyTree, traced: type = numbers.Number) -> PyTree:
    """The tree with every leaf that is neither an array nor a `traced` number moved into its structure.

    In a module of the user's, `int` and `bool` are static, as Equinox's own transformations have it. So is `float`,
    except in a subclass of one of this package's modules.
    """

    def is_other_module(node: Any) -> bool:
        return node is not tree and isinstance(node, eqx.Module) and not _is_ours(type(node))

    def wrap(leaf: Any) -> Any:
        if is_other_module(leaf):
            return wrap_static(leaf, traced)
        return leaf if _is_array(leaf) or isinstance(leaf, traced) else _static(leaf)

    if isinstance(tree, eqx.Module) and not _is_ours(type(tree)):
        traced = float if any(map(_is_ours, type(tree).__mro__)) else NoneType
    return jax.tree.map(wrap, tree, is_leaf=is_other_module)


def unwrap_static(tree: PyTree) -> PyTree:
    def is_static(node: Any) -> bool:
        return isinstance(node, _Static)

    return jax.tree.map(lambda node: node.value if is_static(node) else node, tree, is_leaf=is_static)


@functools.cache
def _unwrapping(function: Callable[..., Output]) -> Callable[..., Output]:
    @functools.wraps(function)
    def call(*arguments: PyTree) -> Output:
        return function(*unwrap_static(arguments))

    return call


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("gec_jax.")


def _static(leaf: Any) -> _Static:
    if not isinstance(leaf, Hashable):
        raise InputError(
            f"A field holds a {type(leaf).__name__}, which JAX can neither trace nor hash. "
            "Use an array, a number, a tuple or an Equinox module."
        )
    return _Static(leaf, type(leaf))


def split(tree: PyTree) -> PyTree:
    """Deal the leading axis of each array out to the devices."""
    return _put(tree, PartitionSpec(AXIS))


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


def _as_array(leaf: ArrayLike) -> np.ndarray | jax.Array:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    array = np.asarray(leaf, float if isinstance(leaf, int) and not isinstance(leaf, bool) else None)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
