"""The serving loop, compiled for the host's cores, of which each takes one realization.

Every request depends on the last and is little work, so an accelerator would spend its time starting kernels.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from gec_jax.core.errors import InputError
from gec_jax.engine.compiling import as_one_kernel, one_kernel_options
from gec_jax.engine.replay.caches import Caches
from gec_jax.engine.replay.serving import Outcome, Queue, Topology, serve
from gec_jax.policies.evicting.base import EvictionRule

_SPLIT = PartitionSpec("realizations")


class KernelOutput(NamedTuple):
    caches: Caches
    outcome: Outcome
    # What `as_one_kernel` needs the program to return.
    checksum: jax.Array | None = None


def host_cores() -> list[jax.Device]:
    try:
        return jax.devices("cpu")
    except RuntimeError:
        raise InputError(
            "Caches that evict are replayed on the processor, but JAX has no CPU back end. Add it to JAX_PLATFORMS, "
            "as in JAX_PLATFORMS=cuda,cpu, or unset that variable."
        ) from None


def mesh_for(realizations: int) -> Mesh:
    """All cores, so that one program serves any number of realizations. A lone one spares the others' memory."""
    is_alone = realizations == jax.process_count() == 1
    return Mesh(np.array(host_cores()[: 1 if is_alone else None]), tuple(_SPLIT))


def split(table: np.ndarray, mesh: Mesh) -> jax.Array:
    """Deal the rows out to the cores."""
    table = table.astype(jax.dtypes.canonicalize_dtype(table.dtype), copy=False)
    return jax.make_array_from_callback(table.shape, NamedSharding(mesh, _SPLIT), table.__getitem__)


def fetch(tree: PyTree) -> PyTree:
    """The rows of all cores, in every process."""
    return multihost_utils.process_allgather(tree, tiled=True) if jax.process_count() > 1 else jax.device_get(tree)


def parameters_of(rule: EvictionRule) -> tuple[EvictionRule, EvictionRule]:
    """The arrays and floats of a rule, whose values share a compilation, and the rest."""
    numbers, rest = eqx.partition(rule, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
    return jax.device_get(numbers), rest


@functools.cache
def kernel(
    mesh: Mesh, rule: EvictionRule, most_heard: int, *, names_holder: bool, fits_one_kernel: bool, is_linked: bool
) -> jax.stages.Wrapped:
    """`serve` along a leading axis of realizations, for a `rule` without its parameters.

    It takes those, the caches, the topology and the queue, and writes over the caches that it is given. They have no
    axis for the realizations, whose rows follow one another: with one, XLA would copy them all in every call.
    """

    def loop(caches: Caches, parameters: EvictionRule, topology: Topology, queue: Queue) -> tuple[Caches, Outcome]:
        whole = eqx.combine(parameters, rule)
        return serve(caches, whole, topology, queue, most_heard=most_heard, names_holder=names_holder)

    def replay(parameters: EvictionRule, caches: Caches, topology: Topology, queue: Queue) -> KernelOutput:
        topology, queue = jax.tree.map(lambda rows: rows[0], (topology, queue))
        arguments = caches, parameters, topology, queue
        (caches, outcome), checksum = as_one_kernel(loop, *arguments) if fits_one_kernel else (loop(*arguments), None)
        return KernelOutput(caches, *jax.tree.map(lambda values: values[None], (outcome, checksum)))

    specs = PartitionSpec(), _SPLIT, _SPLIT, _SPLIT
    mapped = jax.shard_map(replay, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    return jax.jit(mapped, donate_argnums=1, compiler_options=one_kernel_options(in_place=is_linked))


@functools.partial(jax.jit, static_argnums=2)
def space_held(caches: Caches, now: jax.Array | None, realizations: int) -> jax.Array:
    """What each cache of each realization holds, at that realization's time."""
    each = jax.tree.map(lambda rows: rows.reshape(realizations, -1, *rows.shape[1:]), caches)
    return jax.vmap(lambda own, now: own.held(now))(each, now)
