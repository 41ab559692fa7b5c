"""Rows of delimited text, with the separator found from the first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from gec_jax.errors import InputError
from gec_jax.io.numerals import is_number
from gec_jax.io.text import quoted

Row = tuple[int, list[str]]
"""A line number and the cells that start on that line."""

SAMPLE_ROWS = 300
_NO_SEPARATOR = "\0"  # Text files hold none, so each line stays one cell.


def delimited_rows(lines: Iterator[str], name: str) -> tuple[str, Iterator[Row]]:
    """The separator and a stream of rows. `name` starts every message."""
    sample: list[str] = []
    size = 0
    for line in islice(lines, 10 * SAMPLE_ROWS):
        sample.append(line.lstrip("\ufeff"))
        if (size := size + len(line)) > 2**18 and len(sample) > 10:
            break
    if sample and (declared := re.fullmatch(r'"?sep=([^"\n])"?[,;\t]*\s*', sample[0], re.IGNORECASE)):
        separator, sample[0] = declared[1], "\n"
    else:
        separator = _separator(sample)
    return separator, _split(chain(sample, lines), separator, name)


def _split(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    lines, number = iter(lines), 0
    plain = None if separator == " " else separator
    for line in lines:
        number += 1
        if '"' not in line:
            yield number, line.split(plain)
            continue
        # Padding around a closing quote is not CSV, but people type it.
        first = line.lstrip() if plain is None else line
        reader = csv.reader(chain([first], lines), delimiter=separator, skipinitialspace=True, strict=True)
        try:
            cells = next(reader)
        except csv.Error as error:
            if reader.line_num > 1 or "expected after" not in str(error):
                raise InputError(
                    f"{name}, line {number}: a quoted field in {quoted(line.strip())} is not closed or is "
                    "too long. Close the quote, and double any quote inside a field."
                ) from None
            cells = _loosely_quoted(line, separator)
        yield number, cells
        number += reader.line_num - 1


def _loosely_quoted(line: str, separator: str) -> list[str]:
    """A line that is not CSV: spaces follow a closing quote, or quotes are part of a name."""
    if separator == " ":
        return [inner or bare for inner, bare in re.findall(r'"([^"]*)"(?!\S)|(\S+)', line)]
    gap = re.escape(separator)
    fields = re.findall(rf'(?:^|{gap})(?: *+"((?:[^"]|"")*+)" *+(?={gap}|$)|([^{gap}]*))', line.rstrip("\n"))
    return [inner.replace('""', '"') or bare for inner, bare in fields]


def _trial(sample: list[str], separator: str) -> list[list[str]]:
    rows = []
    with suppress(InputError):  # The sample may end inside a quoted field.
        for _, cells in islice(_split(sample, separator, ""), 2 * SAMPLE_ROWS):
            if "".join(cells).strip():
                rows.append(cells)
    return [cells for cells in rows if not cells[0].startswith("#")] or rows


def _evenness(rows: list[list[str]]) -> float:
    """How much the rows look like a table: the share that are split, and split alike, below any title."""
    title = next((index for index, cells in enumerate(rows[:30]) if len(cells) > 1), 0)
    # One split row under several whole ones is a name with a comma in a list, not a table under a title.
    body = rows[title:] if len(rows) - title > max(1, title / 2) else rows
    widths = Counter(len(cells) for cells in body if len(cells) > 1)
    if not widths:
        return 0.0
    return (widths.total() + max(widths.values())) / (2 * len(body)) - 0.001 * min(title, 1)


def _separator(sample: list[str]) -> str:
    trials = {separator: _trial(sample, separator) for separator in "\t;|, "}
    scores = {separator: _evenness(rows) for separator, rows in trials.items()}
    words = trials[" "]
    lower = words[len(words) // 2 :]
    has_numbers = any(all(map(is_number, column)) for column in zip(*lower, strict=False))
    with_commas = [word for cells in words[min(len(words) // 2, 5) :] for word in cells if "," in word]
    only_in_numbers = all(is_number(word) and not word.endswith(",") for word in with_commas)
    if only_in_numbers and not any(_is_header(cells) for cells in trials[","][:30] if len(cells) > 1):
        if max(scores[other] for other in "\t;| ") > 0.8 and (has_numbers or scores[" "] <= 0.8):
            scores[","] = 0
        elif all(len(cells) == 1 for cells in lower) and any("," not in cells[0] for cells in lower):
            scores[","] = 0
    best = max(
        "\t;|,", key=lambda separator: scores[separator] - 0.15 * (separator == "," and only_in_numbers)
    )
    if scores[best] > 0.7:
        return best
    if scores[" "] > 0.8 and has_numbers:
        return " "
    return best if scores[best] > 0.5 else _NO_SEPARATOR


def _is_header(cells: list[str]) -> bool:
    """Whether commas separate words here with no space after them, as in a header and not in prose."""
    return all(cell[:1].isalpha() or not cell.strip() for cell in cells)
