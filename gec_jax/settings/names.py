"""The names of policies, mark families and node processes, and the settings that each takes.

Their classes need JAX, so each package has a module `named` that holds them under the same names.
"""

from typing import NamedTuple


class Entry(NamedTuple):
    """A policy's own settings, the one that may stand in for --capacity, and whether capacity is a hard cap."""

    options: tuple[str, ...] = ()
    uniform_size: str | None = None
    capped: bool = False


POLICIES = {
    "most-popular": Entry(capped=True),
    "independent": Entry(capped=True),
    "bernoulli": Entry(),
    "matern1": Entry(uniform_size="radius"),
    "hec": Entry(uniform_size="radius"),
    "gec": Entry(("marks", "mark_scale", "decay", "p0"), uniform_size="mark_mean"),
    "pivotal": Entry(),
    "capped-gec": Entry(("exchanges",), capped=True),
    "best-response": Entry(capped=True),
    "annealed": Entry(("rounds",), capped=True),
    "pipage": Entry(capped=True),
}

MARKS = ("gamma", "fixed", "lognormal", "weibull", "uniform")

PROCESSES: dict[str, tuple[str, ...]] = {
    "poisson": (),
    "binomial": (),
    "thomas": ("cluster_size", "cluster_radius"),
    "matern-cluster": ("cluster_size", "cluster_radius"),
    "ginibre": ("repulsion",),
    "lattice": ("jitter",),
}
PROCESS_OPTIONS = {option for options in PROCESSES.values() for option in options}
