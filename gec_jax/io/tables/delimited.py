"""Rows of delimited text, with the separator found from the first lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from gec_jax.errors import InputError
from gec_jax.io.tables.header import Vocabulary, is_comment
from gec_jax.io.tables.separators import BLANKS, SEPARATORS, find_separator
from gec_jax.io.text import quoted

Row = tuple[int, list[str]]
"""A line number and the cells that start on that line."""

SAMPLE_ROWS = 300


def delimited_rows(
    lines: Iterator[str], name: str, vocabulary: Vocabulary, may_be_list: bool
) -> tuple[str, Iterator[Row]]:
    """The separator and a stream of rows. `may_be_list` allows for one name, spaces and all, a line."""
    sample: list[str] = []
    size = 0
    for line in islice(lines, 10 * SAMPLE_ROWS):
        sample.append(line.lstrip("\ufeff"))
        if (size := size + len(line)) > 2**18 and len(sample) > 10:
            break
    if sample and (declared := re.fullmatch(r'"?sep=([^"\n])"?[,;\t]*\s*', sample[0], re.IGNORECASE)):
        separator, sample[0] = declared[1], "\n"
    else:
        trials = {separator: _trial(sample, separator) for separator in SEPARATORS}
        separator = find_separator(trials, vocabulary, may_be_list)
    return separator, _split(chain(sample, lines), separator, name)


def _split(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    lines, number = iter(lines), 0
    plain = None if separator == BLANKS else separator
    for line in lines:
        number += 1
        if '"' not in line:
            # Bare split() would also cut at the no-break spaces between thousands.
            yield number, line.split(plain) if plain or line.isascii() else re.findall(r"[^ \t\n]+", line)
            continue
        first = line.strip(" ") if plain is None else line
        reader = csv.reader(
            chain([first], lines), delimiter=separator[0], skipinitialspace=separator != " ", strict=True
        )
        try:
            cells = next(reader)
        except csv.Error as error:
            if reader.line_num > 1 or "expected after" not in str(error):
                raise InputError(
                    f"{name}, line {number}: a quoted field in {quoted(line.strip())} is not closed or is "
                    "too long. Close the quote, and double any quote inside a field."
                ) from None
            cells = _loosely_quoted(line, separator)
        if plain is None and line.rstrip("\n").endswith(" ") and not cells[-1]:
            cells.pop()
        yield number, cells
        number += reader.line_num - 1


def _loosely_quoted(line: str, separator: str) -> list[str]:
    """A line that is not CSV: spaces follow a closing quote, or quotes are part of a name."""
    if " " in separator:
        return [inner or bare for inner, bare in re.findall(r'"([^"]*)"(?!\S)|(\S+)', line)]
    gap = re.escape(separator)
    fields = re.findall(rf'(?:^|{gap})(?: *+"((?:[^"]|"")*+)" *+(?={gap}|$)|([^{gap}]*))', line.rstrip("\n"))
    return [inner.replace('""', '"') or bare for inner, bare in fields]


def _trial(sample: list[str], separator: str) -> list[list[str]]:
    rows = []
    with suppress(InputError):  # The sample may end inside a quoted field.
        for _, cells in islice(_split(sample, separator, ""), 2 * SAMPLE_ROWS):
            if "".join(cells).strip():
                rows.append([cell.strip() for cell in cells])
    return [cells for cells in rows if not is_comment(cells)] or rows
