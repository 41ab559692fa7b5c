"""Size and tune wireless caches under γ-exclusion caching and other placement policies."""

import importlib
from typing import TYPE_CHECKING, Any

from gec_jax.api import compare, paper, place, sampler, simulate, stats, sweep, tune
from gec_jax.cores import use_all_cores
from gec_jax.errors import InputError

if TYPE_CHECKING:
    from gec_jax.estimators.hit_rate import hit_rate
    from gec_jax.estimators.multi_hop import MultiHop
    from gec_jax.geometry.links import fold_links
    from gec_jax.marks.base import MarkFamily
    from gec_jax.network import Neighbourhood, Network, Survey
    from gec_jax.policies.base import Policy

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "MarkFamily",
    "MultiHop",
    "Neighbourhood",
    "Network",
    "Policy",
    "Survey",
    "compare",
    "fold_links",
    "hit_rate",
    "paper",
    "place",
    "sampler",
    "simulate",
    "stats",
    "sweep",
    "tune",
    "use_all_cores",
]

# These need JAX or Matplotlib, which take seconds to import, so they are loaded on first use.
_LAZY = {
    "MarkFamily": "marks.base",
    "MultiHop": "estimators.multi_hop",
    "Neighbourhood": "network",
    "Network": "network",
    "Policy": "policies.base",
    "Survey": "network",
    "fold_links": "geometry.links",
    "hit_rate": "estimators.hit_rate",
}
_SUBPACKAGES = ("plots", "policies", "theory", "tuning")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"gec_jax.{name}")
    if name in _LAZY:
        return getattr(importlib.import_module(f"gec_jax.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'gec_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBPACKAGES})
