"""The case that the package and its peers all simulate."""

from typing import NamedTuple


class Case(NamedTuple):
    """Its fields are settings of `gec_jax.simulate`."""

    mark_mean: float = 1.2
    mark_scale: float = 1.0
    decay: float = 10.0
    density: float = 0.1
    side: float = 100.0
    range: float = 3.0
    items: int = 100
    zipf: float = 0.1
