"""What is asked of a file of places."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gec_jax.files.places.bounding_box import BoundingBox
from gec_jax.files.tables.table import Column
from gec_jax.space.places import Places

Columns = str | Sequence[Column] | None


class Spec(NamedTuple):
    """`noun` is site or user, and spells the flags. `numbers` and `texts` map a flag to the column that it names."""

    noun: str
    most: int
    unit: str | None
    columns: Columns
    crs: str | None
    box: BoundingBox | None
    id_column: Column | None = None
    weight_column: Column | None = None
    numbers: Mapping[str, Column] = {}
    texts: Mapping[str, Column] = {}
    sites: Places | None = None  # Those that users are read for, and how far they reach in km.
    reach: float = 0.0

    @property
    def columns_flag(self) -> str:
        return f"--{self.noun}-columns"

    @property
    def crs_flag(self) -> str:
        return f"--{self.noun}-crs"
