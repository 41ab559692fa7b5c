"""Size and tune wireless caches under γ-exclusion caching and other placement policies."""

import importlib
from typing import TYPE_CHECKING, Any

from gec_jax.api import compare, paper, place, simulate, stats, sweep, tune
from gec_jax.errors import InputError

if TYPE_CHECKING:
    from gec_jax.network import Neighbourhood, Network, Survey
    from gec_jax.policies.base import Policy

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Neighbourhood",
    "Network",
    "Policy",
    "Survey",
    "compare",
    "paper",
    "place",
    "simulate",
    "stats",
    "sweep",
    "tune",
]

# These need JAX or Matplotlib, which take seconds to import, so they are loaded on first use.
_LAZY = {
    "Neighbourhood": "network",
    "Network": "network",
    "Policy": "policies.base",
    "Survey": "network",
}
_SUBPACKAGES = ("plots", "policies", "theory")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"gec_jax.{name}")
    if name in _LAZY:
        return getattr(importlib.import_module(f"gec_jax.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'gec_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBPACKAGES})
