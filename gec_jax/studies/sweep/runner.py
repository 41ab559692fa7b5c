"""Running the points of a sweep, each exactly as `gec simulate` or `gec replay` would."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import gec_jax
from gec_jax.engine import hosts
from gec_jax.files.source import file_digest
from gec_jax.files.text import printable
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError, flag
from gec_jax.settings.policy import POLICY_PARAMETERS, Cut, Hops
from gec_jax.settings.running import Sampling
from gec_jax.studies.replay.checks import check_request
from gec_jax.studies.request import Request, check_amounts, prepare
from gec_jax.studies.sweep.points import SETTINGS, Input, Point

# The settings on which `prepare` depends: all but those that choose a policy and say how long to run it.
_READ_WITH_FILES = SETTINGS.keys() - {"policy", *POLICY_PARAMETERS, *Sampling.table, *Cut.table, *Hops.table}
_KEPT_SCENARIOS = 16
_LONGEST_ERROR = 500


class PointRunner:
    """Reads and checks the files of every point when it is made, before JAX is imported.

    Points share only what was read, so that no result depends on what ran before it.
    """

    def __init__(self, points: Sequence[Point]) -> None:
        self._requests: dict[str, Request] = {}
        replayed = [point for point in points if point.is_replayed]
        for point in sorted([*{_scenario(point): point for point in points}.values(), *replayed], key=_scenario):
            self._request(point)

    def run(self, point: Point) -> Values:
        """The command's JSON, or else an `error`."""
        request = self._request(point)
        try:
            return _replay(request) if point.is_replayed else _simulate(request)
        except InputError as error:
            return {"error": printable(error)}
        except Exception as error:
            # Lack of memory, say, may strike one process alone, and the others could not follow it to the next point.
            if hosts.is_shared():
                raise
            return {"error": printable(f"{type(error).__name__}: {error}"[:_LONGEST_ERROR])}

    def _request(self, point: Point) -> Request:
        request = self._requests.get(_scenario(point))
        settings = point.settings
        if request is None:
            request = prepare(settings)
            _check_unchanged(point)
            if len(self._requests) == _KEPT_SCENARIOS:
                self._requests.popitem()
            self._requests[_scenario(point)] = request
        check_amounts(settings, request.catalogue)
        request = request.asking(settings)
        if point.is_replayed:
            check_request(request)
        return request


def _simulate(request: Request) -> Values:
    from gec_jax.studies.simulate.run import run

    return run(request).to_dict()


def _replay(request: Request) -> Values:
    from gec_jax.studies.replay.run import run

    return run(request).to_dict()


def environment() -> Values:
    """The versions and the devices with which points are run."""
    import jax

    return {
        "gec_jax": gec_jax.__version__,
        "python": platform.python_version(),
        **{library: version(library) for library in ("jax", "jaxlib", "numpy", "scipy")},
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
        "floats": jax.dtypes.canonicalize_dtype(float).name,
    }


def _scenario(point: Point) -> str:
    return repr({name: value for name, value in point.identity.items() if name in _READ_WITH_FILES})


def _check_unchanged(point: Point) -> None:
    for name, value in point.values.items():
        is_file = isinstance(value, Input) and isinstance(value.source, Path)
        if is_file and file_digest(value.source, flag(name)) != value.digest:
            raise InputError(f"{flag(name)} {printable(value.source)} changed during the sweep. Restore it.")
