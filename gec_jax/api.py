"""One function for each command. Keyword arguments are the command's flags: `mark_mean=1.2` is `--mark-mean 1.2`.

Each checks its settings and reads its files first, and only then imports what needs JAX. A mistake raises `InputError`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from gec_jax.core.errors import InputError
from gec_jax.files.output import make_folder
from gec_jax.settings.base import takes
from gec_jax.settings.commands import (
    CompareSettings,
    ExampleSettings,
    PaperSettings,
    ReplaySettings,
    SamplerSettings,
    SimulateSettings,
    StatsSettings,
    TuneSettings,
)
from gec_jax.settings.planning import PlaceSettings, PlanSettings
from gec_jax.settings.scenario import Setup
from gec_jax.studies.notes import recording
from gec_jax.studies.request import Request, prepare
from gec_jax.studies.sweep_study import SweepSettings

if TYPE_CHECKING:
    from gec_jax.studies.compare_result import Comparison
    from gec_jax.studies.example import Example
    from gec_jax.studies.paper import PaperFigures
    from gec_jax.studies.place_result import Placement
    from gec_jax.studies.plan_result import StoragePlan
    from gec_jax.studies.replay_result import Replay
    from gec_jax.studies.sampler import Sampler
    from gec_jax.studies.simulate_result import Simulation
    from gec_jax.studies.stats_result import PatternStats
    from gec_jax.studies.sweep_result import Sweep
    from gec_jax.studies.tune_result import Tuning


Group = TypeVar("Group", bound=Setup)


def _read(settings: Group, read: Callable[[Group], Request[Group]] = prepare) -> Request[Group]:
    """The settings with their files."""
    try:
        return read(settings)
    except InputError as error:
        error.is_about_file = True
        raise


@takes(CompareSettings)
def compare(settings: CompareSettings) -> "Comparison":
    """Find the smallest cache with which each policy reaches a hit rate.

    `policies` lists names, or subclasses of `Policy` or `EvictionRule`.
    """
    with recording() as notes:
        request = _read(settings)
        from gec_jax.studies.compare import run

        comparison = run(request)
        if settings.report is not None:
            from gec_jax.studies.report import write_comparison_report

            write_comparison_report(request, comparison, notes)
    return comparison


@takes(SimulateSettings)
def simulate(settings: SimulateSettings) -> "Simulation":
    """Measure the hit rate and the cache sizes of one policy.

    `policy` is a name, a `Policy` object, or a subclass of `Policy` together with `capacity`, which also resizes an
    object that has a cap.
    """
    request = _read(settings)
    from gec_jax.studies.simulate import run

    return run(request)


@takes(TuneSettings)
def tune(settings: TuneSettings) -> "Tuning":
    """Fit a policy's parameters by gradient descent.

    `policy` is a name, or an instance or a subclass of `Policy` that has `smoothed`. Give `hit` or `capacity`.
    The parameters are saved if `out` is given.
    """
    request = _read(settings)
    from gec_jax.studies.tune import run

    return run(request)


@takes(PlaceSettings)
def place(settings: PlaceSettings) -> "Placement":
    """Decide which site stores which item.

    `policy` is as for `simulate`. The placement is saved if `out` is given.
    """
    from gec_jax.studies.place_files import read

    request = _read(settings, read)
    from gec_jax.studies.place import run

    return run(request)


@takes(PlanSettings)
def plan(settings: PlanSettings) -> "StoragePlan":
    """Decide which sites get how much storage.

    Give `total` for the best hit rate with that much storage, or `hit` for the least total that reaches it.
    """
    from gec_jax.studies.plan_result import read

    with recording() as notes:
        request = _read(settings, read)
        from gec_jax.studies.plan import run

        result = run(request)
        if settings.report is not None:
            from gec_jax.studies.report import write_plan_report

            write_plan_report(request, result, notes)
    return result


@takes(ReplaySettings)
def replay(settings: ReplaySettings) -> "Replay":
    """Serve requests one after another, from caches that evict or are placed again.

    `policy` is as for `simulate`, or an `EvictionRule` or its class together with `capacity`.
    """
    from gec_jax.studies.replay_result import check_request

    request = _read(settings)
    check_request(request)
    from gec_jax.studies.replay import run

    return run(request)


@takes(StatsSettings)
def stats(settings: StatsSettings) -> "PatternStats":
    """Describe a pattern of nodes: random, clustered or regular.

    The pattern is `sites`, or else simulated. With a `policy`, it is the nodes that store an item.
    """
    request = _read(settings)
    from gec_jax.studies.stats import run

    return run(request)


@takes(SweepSettings)
def sweep(settings: SweepSettings) -> "Sweep":
    """Run a study's `command` for every combination of its settings, and finish what an earlier run left.

    `study` is a TOML file or a dict, and `out` is the folder of results. `part="2/8"` runs one of eight parts. Other
    settings replace the study's own at every point.
    """
    from gec_jax.studies.sweep import run

    return run(settings)


@takes(PaperSettings)
def paper(settings: PaperSettings) -> "PaperFigures":
    """Redraw the paper's figures, with the numbers behind each.

    `out` is the folder for them.
    """
    make_folder(settings.out, "--out")
    from gec_jax.studies.paper import run

    return run(settings)


@takes(ExampleSettings)
def example(settings: ExampleSettings) -> "Example":
    """Write a generated town, and show the commands to try on it."""
    from gec_jax.studies.example import run

    return run(settings)


@takes(SamplerSettings)
def sampler(settings: SamplerSettings) -> "Sampler":
    """A pure function from a key to one realization of the scenario, for your own `jit`, `vmap` and `grad`.

    Its neighbour lists reach as far as `policy`, which is as for `simulate`, needs; without one there are none.
    """
    request = _read(settings)
    from gec_jax.studies.sampler import run

    return run(request)
