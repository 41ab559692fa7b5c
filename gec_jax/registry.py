"""The names of policies, mark families and node processes.

Entries point to their classes by name, so that settings can be checked before JAX is imported.
"""

import pkgutil
from typing import TYPE_CHECKING, Any, NamedTuple

from gec_jax.errors import InputError, suggestion

if TYPE_CHECKING:
    from gec_jax.marks.base import MarkFamily


class Entry(NamedTuple):
    """Where a class lives in the package, and the settings that it takes."""

    path: str
    options: tuple[str, ...] = ()
    # Policies only: the setting that may stand in for --capacity, and whether capacity is a hard cap.
    uniform_size: str | None = None
    capped: bool = False
    # Policies only: the function with which `compare` sizes it, if that is not the plain search over budgets.
    provision: str | None = None

    def load(self) -> Any:
        return load(self.path)


def load(path: str) -> Any:
    """The object at "module:name" inside the package."""
    return pkgutil.resolve_name(f"gec_jax.{path}")


POLICIES = {
    "most-popular": Entry("policies.most_popular:MostPopular", capped=True),
    "independent": Entry("policies.independent:Independent", capped=True),
    "bernoulli": Entry("policies.independent:Bernoulli"),
    "matern1": Entry("policies.matern:MaternI", uniform_size="radius"),
    "hec": Entry("policies.matern:HEC", uniform_size="radius"),
    "gec": Entry("policies.gec:GEC", ("marks", "mark_scale", "decay", "p0"), uniform_size="mark_mean"),
    "capped-gec": Entry("policies.capped_gec:CappedGEC", capped=True, provision="tuning.provision:size_capped_gec"),
    "best-response": Entry("policies.best_response:BestResponse", capped=True),
    "pipage": Entry("policies.pipage:Pipage", capped=True),
}

# Rows of `compare` beyond the policies themselves, and the rows that it shows unless told otherwise.
TUNED_POLICIES = {"gec-tuned": Entry("policies.gec:GEC", provision="tuning.provision:size_tuned_gec")}
COMPARED_BY_DEFAULT = (
    "most-popular",
    "independent",
    "bernoulli",
    "hec",
    "gec",
    "gec-tuned",
    "capped-gec",
    "best-response",
)

# The policies whose parameters `tune` can fit.
TUNABLE = ("gec", "hec", "capped-gec")

MARKS = {
    "gamma": Entry("marks.gamma:Gamma"),
    "fixed": Entry("marks.fixed:Fixed"),
    "lognormal": Entry("marks.lognormal:Lognormal"),
    "weibull": Entry("marks.weibull:Weibull"),
    "uniform": Entry("marks.uniform:Uniform"),
}

PROCESSES = {
    "poisson": Entry("geometry.processes.poisson:Poisson"),
    "binomial": Entry("geometry.processes.binomial:Binomial"),
    "thomas": Entry("geometry.processes.thomas:Thomas", ("cluster_size", "cluster_radius")),
    "matern-cluster": Entry("geometry.processes.matern_cluster:MaternCluster", ("cluster_size", "cluster_radius")),
    "ginibre": Entry("geometry.processes.ginibre:Ginibre", ("repulsion",)),
    "lattice": Entry("geometry.processes.lattice:Lattice", ("jitter",)),
}


def mark_family(marks: "str | MarkFamily") -> "MarkFamily":
    """The family of that name; a family itself is passed through."""
    if not isinstance(marks, str):
        return marks
    if marks not in MARKS:
        raise InputError(f"--marks: there is no family {marks!r}. {suggestion(marks, MARKS)}")
    return MARKS[marks].load()()
