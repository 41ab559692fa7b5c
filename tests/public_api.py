"""A description of everything public. Run this file to add new names to tests/stored/public_api.json."""

import dataclasses
import inspect
import json
import pkgutil
from pathlib import Path

import gec_jax
from gec_jax.cli.main import main
from gec_jax.settings.table import FUNCTIONS

RECORD = Path(__file__).parent / "stored" / "public_api.json"
# Users never import these by name, but they read the objects.
RETURNED = [
    "reports.comparison:Comparison",
    "reports.comparison:PolicySize",
    "paper_figures.folder:PaperFigures",
    "reports.pattern_stats:PatternStats",
    "reports.placement:Placement",
    "commands.sampler:Sampler",
    "commands.simulate:Simulation",
    "commands.tune:Tuning",
    "demand.users:Users",
    "estimators.multi_hop:Paths",
    "simulation.layout:Realization",
    "sweeps.result:Sweep",
]
# Members that only the package itself uses.
INTERNAL = {
    "header",
    "size",
    "space",
    "taste",
    "cells",
    "controls",
    "details",
    "exit_status",
    "most_cells",
    "needed",
    "rectangle",
}


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({parameter.name}{position}{default})"


def members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in {*fields, *dir(kind)} - {*dir(tuple), *dir(Exception), *INTERNAL}:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(value := getattr(kind, member, None)) or inspect.ismethod(value):
                yield from parameters(f"{name}.{member}", value)


def describe():
    """One line for each promise."""
    for module in (gec_jax, gec_jax.plots, gec_jax.policies, gec_jax.theory, gec_jax.tuning):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if value is not gec_jax.InputError:
                yield from parameters(name, value)
            if inspect.isclass(value):
                yield from members(name, value)
    for path in RETURNED:
        yield from members(path.split(":")[1], pkgutil.resolve_name(f"gec_jax.{path}"))
    for command, settings in FUNCTIONS.items():
        for name, setting in settings.items():
            yield f"{command}: {name}"
            names = getattr(getattr(setting.kind, "each", setting.kind), "names", ())
            yield from (f"{command}: {name} = {choice}" for choice in names)
    for name, command in main.commands.items():
        yield from (f"gec {name} {parameter.opts[0]}" for parameter in command.params)


def recorded():
    return set(json.loads(RECORD.read_text())) if RECORD.exists() else set()


if __name__ == "__main__":
    RECORD.write_text(json.dumps(sorted(recorded() | set(describe())), indent=0) + "\n")
