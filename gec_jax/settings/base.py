"""How settings are declared. One declaration gives a keyword argument, a flag, a study key and their checks."""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Generic, ParamSpec, Self, SupportsFloat, TypeVar, cast, dataclass_transform, overload

from gec_jax.settings.errors import InputError, flag, suggestion
from gec_jax.settings.kinds import Choice, Kind, Several, shown

Given = TypeVar("Given")
Clean = TypeVar("Clean")
Group = TypeVar("Group", bound="Settings")
Returned = TypeVar("Returned")
Arguments = ParamSpec("Arguments")
# Values by name, where the names are known only at run time: settings, parameters, or a JSON object.
Values = dict[str, Any]


@dataclass(eq=False)
class Setting(Generic[Given, Clean]):
    """Takes a `Given` and holds a `Clean`. It has no effect without one of its `needs`, and refuses its `excludes`."""

    kind: Kind
    default: Clean
    help: str
    _: KW_ONLY
    needs: tuple[str, ...] = ()
    excludes: tuple[str, ...] = ()
    required: bool = False

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, settings: None, owner: type) -> Self: ...
    @overload
    def __get__(self, settings: "Settings", owner: type) -> Clean: ...
    def __get__(self, settings: "Settings | None", owner: type) -> Self | Clean:
        return self if settings is None else settings.given.get(self._name, self.default)

    def __set__(self, settings: "Settings", value: Given | None) -> None:
        """None, and a switch that is off, count as not given."""
        if value is not None and (clean := self.kind.clean(flag(self._name), value)) is not False:
            settings.given[self._name] = clean

    @property
    def choices(self) -> tuple[str, ...]:
        kind = self.kind.each if isinstance(self.kind, Several) else self.kind
        return tuple(kind.names) if isinstance(kind, Choice) else ()

    def describe(self) -> str:
        text = self.help + (f" Choose from {', '.join(self.choices)}." if self.choices else "")
        if self.required or self.default is None or self.default is False or self.default == ():
            return text
        words = ", ".join(self.default) if isinstance(self.default, tuple) else str(self.default).removesuffix(".0")
        return f"{text} [default: {words}]"


Real = Setting[SupportsFloat, float]
Whole = Setting[SupportsFloat, int]
Name = Setting[str, str]
Flag = Setting[bool, bool]
MaybeReal = Setting[SupportsFloat, float | None]
MaybeWhole = Setting[SupportsFloat, int | None]
MaybeName = Setting[str, str | None]
Column = Setting[str | int, str | None]
# Items, or bytes with a unit.
Size = Setting[SupportsFloat | str, float | None]


@dataclass_transform(kw_only_default=True)
class Settings:
    """A group of settings, checked when it is made. A command's settings inherit from the groups that it takes,
    so a function that names one group as its argument's type sees only that part. `given` holds what the user set.
    """

    command: ClassVar[str] = ""
    positional: ClassVar[tuple[str, ...]] = ()
    table: ClassVar[dict[str, Setting]] = {}

    def __init_subclass__(cls, kw_only: bool = True) -> None:
        declared = [name for base in cls.__mro__ for name, value in vars(base).items() if isinstance(value, Setting)]
        if not kw_only:
            cls.positional = (declared[0],)
        cls.table = {name: getattr(cls, name) for name in (*cls.positional, *declared)}

    def __init__(self, **values: object) -> None:
        self.given: Values = {}
        for name in values:
            if name not in self.table:
                raise InputError(f"{self.command} has no setting {shown(name)}. {suggestion(name, self.table)}")
        for name, value in values.items():
            setattr(self, name, value)
        for name, setting in self.table.items():
            if setting.required and name not in self.given:
                raise InputError(f"{self.command} needs {flag(name)}. {setting.help}")
        self.check()

    def check(self) -> None:
        """Hold the settings against each other. A group that adds to this calls `super().check()` first."""
        for name, value in self.given.items():
            setting = self.table[name]
            needs = [other for other in setting.needs if other in self.table]
            # A default that is only spelt out asks for nothing.
            if needs and not self.among(needs) and not (isinstance(value, str) and value == setting.default):
                flags = " or ".join(flag(other) for other in needs if self.table[other].kind.metavar is not None)
                raise InputError(f"{flag(name)} has no effect without {flags}. Add that.")
        for name in self.given:
            self.refuse(self.table[name].excludes, f"with {flag(name)}")

    def refuse(self, names: Iterable[str], context: str) -> None:
        for name in self.among(names):
            raise InputError(f"{flag(name)} does not apply {context}. Leave one of them out.")

    def among(self, names: Iterable[str]) -> Values:
        """Those of `names` that the user set, with their values."""
        return {name: self.given[name] for name in names if name in self.given}

    def of_kind(self, kind: type) -> Values:
        return self.among(name for name, setting in self.table.items() if type(setting.kind) is kind)

    def part(self, group: type[Group]) -> Group:
        """These settings as that group, or its defaults if the command does not take it."""
        return self if isinstance(self, group) else group()


def takes(group: Callable[Arguments, Group]) -> Callable[[Callable[[Group], Returned]], Callable[Arguments, Returned]]:
    """Give a function of a group of settings one keyword argument for each, in its type, signature and help."""
    declared = cast(type[Settings], group)
    table, positional = declared.table, declared.positional

    def parameter(name: str) -> inspect.Parameter:
        if name not in positional:
            return inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None if table[name].required else table[name].default
            )
        default = inspect.Parameter.empty if table[name].required else None
        return inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=default)

    def decorate(function: Callable[[Group], Returned]) -> Callable[Arguments, Returned]:
        signature = inspect.signature(function).replace(parameters=list(map(parameter, table)))

        @functools.wraps(function)
        def call(*first: Arguments.args, **values: Arguments.kwargs) -> Returned:
            named = signature.bind_partial(*first, **{name: values.pop(name) for name in positional if name in values})
            return function(cast(Group, declared(**named.arguments, **values)))

        lines = (f"{name}: {setting.describe()}" for name, setting in table.items())
        call.__doc__ = "\n    ".join([f"{inspect.getdoc(function)}\n\nArgs:", *lines])
        vars(call).update(__signature__=signature, settings=group)
        del vars(call)["__wrapped__"]  # Documentation tools would show that function's signature.
        return call

    return decorate
