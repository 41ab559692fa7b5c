"""The exception that bad input raises, and the parts of its messages."""

import difflib
from collections.abc import Iterable

from gec_jax.core.errors import InputError as InputError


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
