"""A description of everything public. Run this file to add new names to tests/stored/public_api.json."""

import dataclasses
import inspect
import json
import pkgutil
from pathlib import Path

import gec_jax
from gec_jax.cli.main import main
from gec_jax.settings.kinds import Object

RECORD = Path(__file__).parent / "stored" / "public_api.json"
# Users never import these by name, but they read the objects.
RETURNED = [
    "studies.compare.result:Comparison",
    "studies.compare.result:PolicySize",
    "studies.paper.run:PaperFigures",
    "studies.stats.result:PatternStats",
    "studies.place.result:Placement",
    "studies.simulate.sampler:Sampler",
    "studies.simulate.result:Simulation",
    "studies.tune.result:Tuning",
    "model.demand.users:Users",
    "engine.estimators.multi_hop:Paths",
    "engine.layout:Realization",
    "studies.sweep.result:Sweep",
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


def command_lines(name, function):
    """Each setting is promised by its name and choices. `(settings)` stands for their being keyword arguments."""
    table, signature = function.settings.table, inspect.signature(function).parameters
    assert list(signature) == list(table)
    yield f"gec_jax.{name}(settings)"
    for line, (setting, declared) in zip(parameters(f"gec_jax.{name}", function), table.items(), strict=True):
        is_object = isinstance(declared.kind, Object)
        yield from [line] * (is_object or setting in function.settings.positional)
        yield from [f"{name}: {setting}"] * (not is_object)
        yield from (f"{name}: {setting} = {choice}" for choice in declared.choices)


def describe():
    """One line for each promise."""
    for module in (gec_jax, gec_jax.plots, gec_jax.policies, gec_jax.theory, gec_jax.tuning):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if hasattr(value, "settings"):
                yield from command_lines(short, value)
            elif value is not gec_jax.InputError:
                yield from parameters(name, value)
            if inspect.isclass(value):
                yield from members(name, value)
    for path in RETURNED:
        yield from members(path.split(":")[1], pkgutil.resolve_name(f"gec_jax.{path}"))
    for name, command in main.commands.items():
        yield from (f"gec {name} {parameter.opts[0]}" for parameter in command.params)


def recorded():
    return set(json.loads(RECORD.read_text())) if RECORD.exists() else set()


if __name__ == "__main__":
    RECORD.write_text(json.dumps(sorted(recorded() | set(describe())), indent=0) + "\n")
