"""How the command sets up JAX. It goes through the environment, so that JAX need not be imported for it."""

import os

from platformdirs import user_cache_path

from gec_jax.engine.cores import is_count_chosen, usable_cores

_CACHE_BYTES = 1 << 30


def configure_jax() -> None:
    """Give JAX a CPU device for each core and a compilation cache, unless the user has chosen otherwise."""
    if not is_count_chosen():
        os.environ["JAX_NUM_CPU_DEVICES"] = str(usable_cores())
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = user_cache_path("gec_jax", appauthor=False, ensure_exists=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
