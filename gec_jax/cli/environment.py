"""How the command sets up its process. It goes through the environment, so that JAX need not be imported for it."""

import gc
import os

from gec_jax.engine.compilation_cache import keep_compiled_code
from gec_jax.engine.cores import is_count_chosen, leave_spare_threads, usable_cores

# Importing and tracing make millions of objects that all stay alive. Python's default looks for garbage after 700.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def configure_jax() -> None:
    """Give JAX a CPU device for each core and a compilation cache, unless the user has chosen otherwise."""
    if not is_count_chosen():
        os.environ["JAX_NUM_CPU_DEVICES"] = str(usable_cores())
        leave_spare_threads()
    keep_compiled_code(_set_option, os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    # The command runs no code of the user's, so compiled programs need not say which line each step came from.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def _set_option(name: str, value: str | float) -> None:
    os.environ[name.upper()] = str(value)
