"""The exceptions that bad input raises, and the parts of their messages. Free of JAX."""

import difflib
import re
from collections.abc import Iterable
from typing import ClassVar

# Text in quotes and commands in backticks stay as they are. A flag may be followed by its number.
_QUOTED_OR_FLAG = re.compile(
    r"""(?<!\w)'[^']*'|`[^`]*`|(?<![^\s(])--([a-z][a-z0-9-]*)(?![\w/=-]|\.\w)(?: (-?\d[\d.e+-]*?)(?=[,.:]?(?:\s|$)))?"""
)


class InputError(ValueError):
    """A mistake in a setting or a file. The message names the cause and what to do about it."""

    # Messages are written with flags. Except on the command line, they are shown with Python's arguments instead.
    shows_flags: ClassVar[bool] = False
    # The manual's pages on files go by flags, so a message about a file also lists those.
    is_about_file = False

    @property
    def with_flags(self) -> str:
        """The message as the command line shows it."""
        return super().__str__()

    def __str__(self) -> str:
        if self.shows_flags:
            return self.with_flags
        flags = dict.fromkeys(f"--{name}" for name, _ in _QUOTED_OR_FLAG.findall(self.with_flags) if name)
        listed = f" (As flags: {', '.join(flags)}.)" if flags and self.is_about_file else ""
        return _QUOTED_OR_FLAG.sub(_as_argument, self.with_flags) + listed


def _as_argument(found: re.Match[str]) -> str:
    name, number = found.groups()
    return found[0] if name is None else f"`{name.replace('-', '_')}{f'={number}' if number else ''}`"


class NoEffectError(InputError):
    """A setting was given where it has no effect. A sweep leaves that `setting` out of the point instead."""

    def __init__(self, setting: str, problem: str) -> None:
        super().__init__(setting, problem)
        self.setting = setting

    @property
    def with_flags(self) -> str:
        return f"{flag(self.setting)} {self.args[1]}"


def flag(setting: str) -> str:
    """The command-line spelling of a setting, in which every message is written."""
    return "--" + setting.replace("_", "-")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known name, or with all of them when none is near."""
    choices = list(known)
    nearest = difflib.get_close_matches(name, choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(choices)}."
