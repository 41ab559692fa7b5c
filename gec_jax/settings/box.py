"""The value of --bbox: four edges in order, or each by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from gec_jax.errors import InputError
from gec_jax.settings.kinds import Several, shown


class NamedEdges(NamedTuple):
    """A box whose edges were given by name, so that their order is beyond doubt."""

    west: float
    east: float
    south: float
    north: float


@dataclass(frozen=True)
class Box(Several):
    def clean(self, flag: str, value: object) -> tuple:
        if isinstance(value, NamedEdges):
            return value
        if isinstance(value, Mapping):
            pairs = list(value.items())
        elif isinstance(value, str) and "=" in value:
            pairs = [part.partition("=")[::2] for part in value.split(",")]
        else:
            return super().clean(flag, value)
        edges = {str(key).strip().lower(): edge for key, edge in pairs}
        if len(pairs) != 4 or edges.keys() != set(NamedEdges._fields):
            raise InputError(f"{flag} is {shown(value)}. Name each edge once: west=W,south=S,east=E,north=N.")
        return NamedEdges(*super().clean(flag, [edges[name] for name in NamedEdges._fields]))
