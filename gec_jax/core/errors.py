"""The exception that bad input raises. Free of JAX."""

import re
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
