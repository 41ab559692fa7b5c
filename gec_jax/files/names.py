"""Finding the sites, users or items that another file names, as spreadsheets and data frames leave their ids."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gec_jax.files.output import unescaped

_WHOLE_NUMBER = re.compile(r"0*([0-9]+)(?:\.0*)?")


def find_names(texts: Sequence[str], names: Sequence[str], aliases: Mapping[str, str]) -> NDArray[np.int32]:
    """Where in `names` each text is, or -1. `aliases` gives other names for some of them.

    A text may be escaped as the CSV output is. `101.0` and `0101` find `101`, if only one name has that value.
    """
    index = {name: place for place, name in enumerate(names)}
    index |= {alias: index[name] for alias, name in aliases.items() if name in index}
    found = np.array([index[text] if text in index else index.get(unescaped(text), -1) for text in texts], np.int32)
    numbers = {row: value for row in np.flatnonzero(found < 0).tolist() if (value := whole_number(texts[row]))}
    by_value: dict[str | None, int] = {}
    for name, place in index.items() if numbers else ():
        value = whole_number(name)
        by_value[value] = place if by_value.get(value, place) == place else -1
    found[list(numbers)] = [by_value.get(value, -1) for value in numbers.values()]
    return found


def whole_number(text: str) -> str | None:
    """The digits of a whole number, without zeros before them or after a point."""
    return number[1] if (number := _WHOLE_NUMBER.fullmatch(text)) else None
