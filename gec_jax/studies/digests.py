"""Telling arrays and objects apart, in the same way in every process. An object is known by all the code it reaches."""

import dataclasses
import dis
import hashlib
import importlib
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# Code from these places changes only by an installation, so its own source stands for all that it calls.
_INSTALLED = (
    "<frozen",
    str(Path(__file__).parents[1] / "_").removesuffix("_"),
    sysconfig.get_path("stdlib"),
    site.getusersitepackages(),
    *site.getsitepackages(),
)


def digest_of(value: object) -> str:
    """The SHA-256 of an array's numbers, or of an object's fields and code."""
    if isinstance(value, list | tuple) or hasattr(value, "shape"):
        with suppress(TypeError, ValueError, OverflowError):
            numbers = np.asarray(value, np.float64)
            patterns = str(len(numbers)).encode() if numbers.ndim > 2 else b""
            return hashlib.sha256(numbers.tobytes() + patterns).hexdigest()
    return hashlib.sha256(repr(_described(value, {})).encode()).hexdigest()


def _described(value: Any, seen: dict[int, tuple[int, object]]) -> object:
    """A description without addresses. What was `seen` before is given by its number, and is kept alive there."""
    if value is None or isinstance(value, str | bytes | int | float | complex):
        return value
    if isinstance(value, set | frozenset):
        return sorted(repr(_described(part, dict(seen))) for part in value)
    if not isinstance(value, tuple):
        if id(value) in seen:
            return seen[id(value)][0], "again"
        seen[id(value)] = len(seen), value
    return [_described(part, seen) for part in _parts(value)]


def _parts(value: Any) -> list:
    """All that decides what a value computes."""
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if type(value) in (list, tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, property):
        return [value.fget]
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
        return [type(value), vars(value)]
    if hasattr(value, "__wrapped__"):  # Such as a jitted or a cached function, or a class method.
        return [type(value).__name__, value.__wrapped__]
    with suppress(AttributeError, TypeError, ValueError):
        array = np.asarray(value.__array__())
        content = array.tolist() if array.dtype == object else hashlib.sha256(array.tobytes()).hexdigest()
        return [array.shape, str(array.dtype), content]
    with suppress(TypeError, ValueError):
        # What a copy would be made from, which leaves out caches and locks.
        recipe = value.__reduce_ex__(4)
        return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in recipe)]
    return [type(value), vars(value) if hasattr(value, "__dict__") else repr(value)]


def _of_class(kind: type) -> list:
    if _is_installed(sys.modules.get(kind.__module__)):
        return [kind.__qualname__, _source(kind)]
    members = {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return [kind.__bases__, members]


def _of_function(function: FunctionType) -> list:
    captured = [_content(cell) for cell in function.__closure__ or ()]
    if function.__code__.co_filename.startswith(_INSTALLED):
        return [function.__qualname__, _source(function.__code__), captured]
    steps = list(_instructions(function.__code__))
    used = {step.argval: function.__globals__.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"}
    for step in steps:
        if step.opname == "IMPORT_NAME":
            with suppress(ImportError, ValueError):
                used[step.argval] = importlib.import_module(step.argval)
    # Of a module of the user's own, whatever the function could be naming.
    names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
    modules = [each for each in (*used.values(), *captured) if isinstance(each, ModuleType)]
    members = []
    for module in modules:
        found = [] if _is_installed(module) else [vars(module)[name] for name in names if name in vars(module)]
        modules += [each for each in found if isinstance(each, ModuleType) and each not in modules]
        members += found
    return [function.__code__, function.__defaults__, function.__kwdefaults__, captured, used, members]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _is_installed(module: ModuleType | None) -> bool:
    """A notebook's cells and a script are `__main__`, whichever program runs them."""
    if module is None or module.__name__ == "__main__":
        return False
    return module.__name__ in sys.stdlib_module_names or str(vars(module).get("__file__")).startswith(_INSTALLED)


def _source(code: type | CodeType) -> str:
    with suppress(OSError, TypeError):
        return inspect.getsource(code)
    return ""


def _content(cell: CellType) -> object:
    with suppress(ValueError):
        return cell.cell_contents
    return None
