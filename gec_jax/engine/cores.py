"""How many CPU devices JAX should have. XLA keeps only about one core busy with each."""

import logging
import math
import os
from contextlib import suppress
from pathlib import Path

from gec_jax.engine.compilation_cache import keep_compiled_code

_MOST_DEVICES = 32
_THREADS_PER_DEVICE = 4
_CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_log = logging.getLogger("gec_jax")


def use_all_cores(*, cache: bool = True) -> None:
    """Give JAX a CPU device for each core and a compilation cache, as the `gec` command does. Call it first.

    A count or a cache folder that the environment or `jax.config` has set is left alone. With `cache=False`,
    JAX's settings for the cache are not touched.
    """
    import jax

    # Joined processes that do not share the cache's folder can wait for each other for ever.
    if cache and jax.config.values["jax_compilation_cache_dir"] is None and not jax.distributed.is_initialized():
        keep_compiled_code(jax.config.update, None)
    if is_count_chosen() or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    try:
        jax.config.update("jax_num_cpu_devices", usable_cores())
        leave_spare_threads()
    except RuntimeError:
        _log.warning("JAX has already started, so its devices stay as they are. Call use_all_cores() earlier.")


def leave_spare_threads() -> None:
    """A batched `jnp.linalg` call waits for other threads of XLA's pool. With one for each device, all may wait."""
    os.environ.setdefault("PJRT_NPROC", str(_THREADS_PER_DEVICE * usable_cores()))


def is_count_chosen() -> bool:
    return "JAX_NUM_CPU_DEVICES" in os.environ or "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")


def usable_cores() -> int:
    """The cores that the operating system, a container and Slurm allow this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, _CONTAINER_QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    with suppress(KeyError, ValueError):
        cores = min(cores, int(os.environ["SLURM_CPUS_PER_TASK"]))
    return max(1, min(cores, _MOST_DEVICES))
