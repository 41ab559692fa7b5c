"""One function for each command. Keyword arguments are the command's flags: `mark_mean=1.2` is `--mark-mean 1.2`.

Each function checks its settings and reads its files first, and only then loads JAX. A mistake raises
`InputError`. `progress`, if given, is called with a label, the steps done and the steps there are.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gec_jax.commands.request import prepare
from gec_jax.registry import load
from gec_jax.settings.checks import check_settings

if TYPE_CHECKING:
    from gec_jax.commands.sampler import Sampler
    from gec_jax.commands.simulate import Simulation
    from gec_jax.commands.tune import Tuning
    from gec_jax.paper_figures.folder import PaperFigures
    from gec_jax.reports.comparison import Comparison, PolicySize
    from gec_jax.reports.pattern_stats import PatternStats
    from gec_jax.reports.placement import Placement
    from gec_jax.sweeps.result import Sweep

Progress = Callable[[str, int, int], None]


def compare(
    *, on_row: "Callable[[PolicySize], None] | None" = None, progress: Progress | None = None, **settings: Any
) -> "Comparison":
    """Find the smallest cache with which each policy reaches a hit rate.

    `policies` lists names, or subclasses of `Policy`. `on_row` is called with each policy's row when it is ready.
    """
    request = prepare("compare", settings, progress)
    return load("commands.compare:run")(request, on_row)


def simulate(policy: Any = None, *, progress: Progress | None = None, **settings: Any) -> "Simulation":
    """Measure the hit rate and the cache sizes of one policy.

    `policy` is a name, a `Policy` object, or a subclass of `Policy` together with `capacity`.
    """
    request = prepare("simulate", {"policy": policy, **settings}, progress)
    return load("commands.simulate:run")(request)


def tune(policy: Any = None, *, optimizer: Any = None, progress: Progress | None = None, **settings: Any) -> "Tuning":
    """Fit a policy's parameters by gradient descent.

    Give `hit` or `capacity`. `optimizer` is any Optax optimiser. The parameters are saved if `out` is given.
    """
    request = prepare("tune", {"policy": policy, **settings}, progress)
    return load("commands.tune:run")(request, optimizer)


def place(policy: Any = None, *, progress: Progress | None = None, **settings: Any) -> "Placement":
    """Decide which site stores which item.

    `policy` is as for `simulate`. The placement is saved if `out` is given.
    """
    request = prepare("place", {"policy": policy, **settings}, progress)
    return load("commands.place:run")(request)


def stats(*, progress: Progress | None = None, **settings: Any) -> "PatternStats":
    """Describe a pattern of nodes: random, clustered or regular.

    The pattern is `sites`, or else simulated. With a `policy`, it is the nodes that store an item.
    """
    return load("commands.stats:run")(prepare("stats", settings, progress))


def sweep(study: Any, *, progress: Progress | None = None, **settings: Any) -> "Sweep":
    """Simulate every combination in a study file, and finish what an earlier run left.

    `out` is the folder of results. Other settings replace the study's own at every point.
    """
    return load("commands.sweep:run")(check_settings("sweep", {"study": study, **settings}), progress)


def paper(*, progress: Progress | None = None, **settings: Any) -> "PaperFigures":
    """Redraw the paper's figures, with the numbers behind each.

    `out` is the folder for them.
    """
    return load("paper_figures.folder:run")(check_settings("paper", settings), progress)


def sampler(policy: Any = None, **settings: Any) -> "Sampler":
    """A pure function from a key to one realization of the scenario, for your own `jit`, `vmap` and `grad`.

    Its neighbour lists reach as far as `policy`, which is as for `simulate`, needs; without one they are empty.
    """
    return load("commands.sampler:run")(prepare("sampler", {"policy": policy, **settings}))
