"""Values of any kind as cells of Arrow's text."""

import json
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv


def as_arrow(cells: Sequence[str]) -> pa.LargeStringArray:
    return pa.array(cells, pa.large_string())


def cell_text(value: object) -> str:
    """A typed value as text. A fraction never gets three decimals, which could pass for thousands."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, bytes):  # Such as a geometry.
        return text if (text := value.decode(errors="surrogateescape")).isprintable() else value.hex()
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    text = "" if value is None else str(value).strip()
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()  # JSON can spell half a letter.


def is_text(values: pa.Array) -> bool:
    return pa.types.is_large_string(values.type)


def as_text(values: pa.Array) -> pa.LargeStringArray:
    """Cells of any kind as Arrow's text, spelt as `cell_text` spells them."""
    if is_text(values) and not values.null_count:
        return values
    values = values.dictionary_decode() if isinstance(values, pa.DictionaryArray) else values
    kind = values.type
    if pa.types.is_timestamp(kind):
        values = values.view(pa.timestamp(kind.unit))  # In UTC, for which no table of zones is needed.
    elif pa.types.is_nested(kind) or pa.types.is_boolean(kind) or "binary" in str(kind):
        values = as_arrow(list(map(cell_text, values.to_pylist())))
    elif pa.types.is_duration(kind):
        values = pa.array(np.asarray(values) / np.timedelta64(1, "s"), from_pandas=True)
    text = values.cast(pa.large_string()).fill_null("")
    has_fractions = pa.types.is_floating(values.type) or pa.types.is_decimal(kind)
    return pc.replace_substring_regex(text, r"(\.\d{3})$", r"\10") if has_fractions else text
