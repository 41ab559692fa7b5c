"""What `gec sweep` takes."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gec_jax.settings.base import Setting, Settings
from gec_jax.settings.errors import InputError
from gec_jax.settings.kinds import File, shown
from gec_jax.settings.running import Bundling, Folder, Plotting, Reporting, Sampling
from gec_jax.settings.scenario import AnySetup


class Part(NamedTuple):
    """One of several processes that share a study. `number` counts from 1."""

    number: int
    parts: int


@dataclass(frozen=True)
class _PartOfStudy:
    metavar: str = "I/N"

    def clean(self, flag: str, value: object) -> Part:
        text = "/".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
        if match is None or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(f"{flag} is {shown(text)}. Give I/N with I from 1 to N, such as 2/8.")
        return Part(int(match[1]), int(match[2]))


class _FileOrMapping(File):
    def clean(self, flag: str, value: object) -> object:
        return dict(value) if isinstance(value, Mapping) else super().clean(flag, value)


class _Study(Settings, kw_only=False):
    study: Setting[str | os.PathLike[str] | Mapping[str, Any], Path | dict[str, Any]] = Setting(
        _FileOrMapping(), Path(), "TOML file of settings, or in Python a dict of them.", required=True
    )


class Everywhere(AnySetup, Bundling, Sampling):
    """The settings that replace a study's own at every point."""


class SweepSettings(_Study, Folder, Plotting, Everywhere, Reporting):
    command = "sweep"

    # The flag's name hides the method `part`, which nothing calls on a sweep's settings.
    part: Setting[str | tuple[int, int], Part | None] = Setting(  # type: ignore[assignment]
        _PartOfStudy(), None, "Run only the Ith of N parts of the study, beside other processes with the same --out."
    )

    def check(self) -> None:
        """The study may supply what these need, so each point is checked in their place."""
