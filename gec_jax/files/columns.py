"""What column names usually mean, and the choice of a column for each role."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from gec_jax.files.tables.headings import words
from gec_jax.files.tables.table import Column, Table
from gec_jax.settings.errors import InputError

NameTest = Callable[[str], bool]


def spelt(names: str) -> NameTest:
    """A test for any of these names, whatever its case and punctuation."""
    spellings = {"".join(words(name)) for name in names.split()}
    return lambda name: "".join(words(name)) in spellings


class Role(NamedTuple):
    """What a reader wants of a column. `flag` is what a user types before the column, as in `--link-columns user=`."""

    noun: str
    flag: str
    # Tests of a column's name, the surest first. Without any, every column fits.
    names: Sequence[NameTest] = ()

    def rank(self, name: str) -> int | None:
        """The first test that a name passes, or None."""
        return next((rank for rank, fits in enumerate(self.names) if fits(name)), None) if self.names else 0


def candidates(table: Table, role: Role, among: Iterable[int] | None = None) -> list[int]:
    """The columns whose names fit the role best."""
    ranks = {i: role.rank(table.header[i]) for i in (range(len(table.header)) if among is None else among)}
    best = min((rank for rank in ranks.values() if rank is not None), default=-1)
    return [column for column, rank in ranks.items() if rank == best]


def pick(
    table: Table, role: Role, given: Column | None = None, among: Iterable[int] | None = None, *, required: bool = False
) -> int | None:
    """The column that the flag gives, else the one `among` those whose name fits best. A tie is refused.

    Unless the role is `required`, `none` and the lack of a candidate both give None.
    """
    if given is not None:
        return None if not required and table.means_none(given) else table.column(given, role.flag.split()[0])
    found = candidates(table, role, among)
    if len(found) > 1 or (required and not found):
        raise doubt(table, role, found, required=required)
    return found[0] if found else None


def doubt(table: Table, role: Role, columns: Sequence[int], *, required: bool = False) -> InputError:
    """The refusal to choose between those columns, or between all if there are none."""
    otherwise = "" if required else f", or give {role.flag}none"
    return InputError(
        f"{table.name}: cannot tell which column is the {role.noun}. It could be {table.labels(columns or None)}. "
        f"Choose with {role.flag.rstrip()}{'COLUMN' * role.flag.endswith('=')}, by name or by number from 1{otherwise}."
    )
