"""Size and tune wireless caches under γ-exclusion caching and other placement policies."""

# ruff: noqa: F405
import importlib
from typing import TYPE_CHECKING

from gec_jax.api import compare, example, paper, place, plan, replay, sampler, simulate, stats, sweep, tune
from gec_jax.core.errors import InputError
from gec_jax.engine.hosts import use_all_cores

if TYPE_CHECKING:
    from gec_jax import plots as plots
    from gec_jax import policies as policies
    from gec_jax import theory as theory
    from gec_jax import tuning as tuning
    from gec_jax._exports import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "CacheView",
    "Coverage",
    "EvictionOrder",
    "EvictionRule",
    "InputError",
    "Links",
    "Lookup",
    "MarkFamily",
    "MultiHop",
    "Neighbourhood",
    "Network",
    "NodeProcess",
    "Pattern",
    "Policy",
    "Realization",
    "Sampler",
    "SmoothDisc",
    "Survey",
    "Traits",
    "Users",
    "compare",
    "difference",
    "example",
    "fold_links",
    "hit_rate",
    "load_policy",
    "paper",
    "place",
    "plan",
    "realize",
    "replay",
    "sampler",
    "save_policy",
    "simulate",
    "stats",
    "sweep",
    "tune",
    "use_all_cores",
    "without_gradient",
]

# These need JAX or Matplotlib, which take seconds to import, so they are loaded on first use.
_SUBPACKAGES = ("plots", "policies", "theory", "tuning")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return importlib.import_module(f"gec_jax.{name}")
        if name in __all__:
            from gec_jax import _exports

            return getattr(_exports, name)
        raise AttributeError(f"module 'gec_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBPACKAGES})
