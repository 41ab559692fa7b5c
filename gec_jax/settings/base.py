"""How settings are declared. One declaration gives a keyword argument, a flag, a study key and their checks."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, FrozenInstanceError, dataclass
from typing import Any, ClassVar, Generic, ParamSpec, Self, SupportsFloat, TypeVar, cast, dataclass_transform, overload

from gec_jax.core.errors import InputError, NoEffectError, flag, suggestion
from gec_jax.settings.kinds import Choice, Kind, Several, shown

Given = TypeVar("Given")
Clean = TypeVar("Clean")
Group = TypeVar("Group", bound="Settings")
Returned = TypeVar("Returned")
Arguments = ParamSpec("Arguments")
# Keyword arguments or a JSON object, whose names are known only at run time.
Values = dict[str, Any]

_DECLARED: set[str] = set()


@dataclass(eq=False)
class Setting(Generic[Given, Clean]):
    """One field of a group of settings. It accepts a `Given` and holds a `Clean`.

    Attributes:
        needs: It has no effect unless one of these settings is given too.
        excludes: These settings cannot be given together with it.
        implied: The value that is used in place of a `default` of None.
        default_depends_on: When one of these settings is given, leaving this one out means something else.
    """

    kind: Kind
    default: Clean
    help: str
    _: KW_ONLY
    needs: tuple[str, ...] = ()
    excludes: tuple[str, ...] = ()
    required: bool = False
    implied: float | str | None = None
    default_depends_on: tuple[str, ...] = ()

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        _DECLARED.add(name)

    @overload
    def __get__(self, settings: None, owner: type) -> Self: ...
    @overload
    def __get__(self, settings: "Settings", owner: type) -> Clean: ...
    def __get__(self, settings: "Settings | None", owner: type) -> Self | Clean:
        return self if settings is None else vars(settings).get(self.name, self.default)

    def __set__(self, settings: "Settings", value: Given | None) -> None:
        """Type checkers take the type of the keyword argument from this signature."""
        raise FrozenInstanceError(f"Settings are frozen. Use replace({self.name}=...).")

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
Pairing = Setting[str | Iterable[str] | Mapping[str, object], tuple[str, ...]]
# Items, or bytes with a unit.
Size = Setting[SupportsFloat | str, float | None]


def declared(*names: str) -> tuple[str, ...]:
    """The same names, once it is certain that each belongs to a setting. A misspelt one is a bug, and raises."""
    for name in names:
        if name not in _DECLARED:
            raise NameError(f"No setting is called {name!r}. {suggestion(name, sorted(_DECLARED))}")
    return names


@dataclass_transform(kw_only_default=True)
class Settings:
    """A frozen record of settings, parsed and checked when it is made.

    A command's settings inherit from the groups that it takes, so a function whose argument has the type of one
    group sees only that group's fields.
    """

    command: ClassVar[str] = ""
    positional: ClassVar[tuple[str, ...]] = ()
    table: ClassVar[dict[str, Setting]] = {}

    def __init_subclass__(cls, kw_only: bool = True) -> None:
        names = [name for base in cls.__mro__ for name, value in vars(base).items() if isinstance(value, Setting)]
        if not kw_only:
            cls.positional = (names[0],)
        cls.table = {name: getattr(cls, name) for name in (*cls.positional, *names)}
        # A group may name settings of a group that is declared after it. By the time of a command, all exist.
        if cls.command:
            for setting in cls.table.values():
                declared(*setting.needs, *setting.excludes, *setting.default_depends_on)

    def __init__(self, **values: object) -> None:
        for name in values:
            if name not in self.table:
                raise InputError(f"{self.command} has no setting {shown(name)}. {suggestion(name, self.table)}")
        for name, value in values.items():
            # None, and a switch that is off, count as not given.
            if value is not None and (clean := self.table[name].kind.clean(flag(name), value)) is not False:
                vars(self)[name] = clean
        for name, setting in self.table.items():
            if setting.required and not self.is_given(setting):
                raise InputError(f"{self.command} needs {flag(name)}. {setting.help}")
        self.check()

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"Settings are frozen. Use replace({name}=...).")

    @property
    def given(self) -> tuple[str, ...]:
        """The names of the settings that the user gave, in that order."""
        return tuple(vars(self))

    def is_given(self, setting: Setting) -> bool:
        return setting.name in vars(self)

    def is_default(self, setting: Setting) -> bool:
        """Whether leaving this setting out would certainly mean the same."""
        if not self.is_given(setting):
            return True
        value = getattr(self, setting.name)
        default = setting.default if setting.implied is None else setting.implied
        return isinstance(value, str | int | float) and value == default and not self.among(setting.default_depends_on)

    def arguments(self) -> Values:
        """The keyword arguments that make these settings again."""
        return dict(vars(self))

    def among(self, names: Iterable[str]) -> Values:
        """Those of `names` that the user gave, as keyword arguments."""
        return {name: getattr(self, name) for name in declared(*names) if name in vars(self)}

    def of_kind(self, kind: type) -> Values:
        return self.among(name for name in self.given if type(self.table[name].kind) is kind)

    def replace(self, **changes: object) -> Self:
        """A checked copy with these changes. None takes a setting out."""
        return type(self)(**self.arguments() | changes)

    def part(self, group: type[Group]) -> Group:
        """These settings as that group, or its defaults if the command does not take it."""
        return self if isinstance(self, group) else group()

    def check(self) -> None:
        """Check the settings against each other. A group that adds to this calls `super().check()` first."""
        for name, value in vars(self).items():
            setting = self.table[name]
            needs = [other for other in setting.needs if other in self.table]
            is_default_choice = isinstance(value, str) and value == setting.default
            if needs and not self.among(needs) and not is_default_choice:
                flags = " or ".join(flag(other) for other in needs if self.table[other].kind.metavar is not None)
                raise NoEffectError(name, f"has no effect without {flags}. Add that.")
        for name in self.given:
            for other in self.among(self.table[name].excludes):
                raise InputError(f"{flag(other)} does not apply with {flag(name)}. Leave one of them out.")

    def refuse(self, names: Iterable[str], context: str) -> None:
        """Raise if any of these settings, which have no effect in this `context`, is given."""
        for name in self.among(names):
            raise NoEffectError(name, f"does not apply {context}. Leave one of them out.")


def takes(group: Callable[Arguments, Group]) -> Callable[[Callable[[Group], Returned]], Callable[Arguments, Returned]]:
    """Give a function of a group of settings one keyword argument for each, in its type, signature and help."""
    record = cast(type[Settings], group)
    table = record.table
    positional = record.positional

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
            return function(cast(Group, record(**named.arguments, **values)))

        lines = (f"{name}: {setting.describe()}" for name, setting in table.items())
        call.__doc__ = "\n    ".join([f"{inspect.getdoc(function)}\n\nArgs:", *lines])
        vars(call).update(__signature__=signature, settings=group)
        del vars(call)["__wrapped__"]  # Documentation tools would show that function's signature.
        return call

    return decorate
