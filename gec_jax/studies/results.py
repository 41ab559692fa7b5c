"""What every command returns: plain data that also shows as a table. Free of JAX."""

import abc
import html
import math
from typing import Any

import numpy as np

from gec_jax.settings.base import Values
from gec_jax.settings.units import Unit, readable_bytes


class Result(abc.ABC):
    """A command's result. Its attributes include the keys of its JSON."""

    @abc.abstractmethod
    def to_dict(self) -> Values:
        """What `--json` prints: numbers, text, lists and dicts, with None for anything undefined."""

    @abc.abstractmethod
    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows, as text."""

    @property
    def exit_status(self) -> int:
        """What the command exits with after showing this result: not 0 if the result is incomplete."""
        return 0

    def remarks(self) -> list[str]:
        """Sentences to print under the table."""
        return []

    def __repr__(self) -> str:
        header, rows = self.table()
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]
        return "\n".join(lines + self.remarks())

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        header, rows = self.table()
        body = line(header, "th") + "".join(line(row, "td") for row in rows)
        return f"<table>{body}</table>" + "".join(f"<p>{html.escape(remark)}</p>" for remark in self.remarks())


def plain(value: Any) -> Any:
    """A value made safe for JSON: Python types throughout, None for NaN and infinities, no rounding dust."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value


def with_error(value: float | None, se: float | None, decimals: int) -> str:
    """A figure and its standard error for a table, with more decimals where the error is small but not nil."""
    if value is None:
        return "-"
    if se is None or math.isnan(se):
        return f"{value:.{decimals}f} ± ?"
    if se < 10 ** -(decimals + 1):
        return f"{value:.{decimals}f}"
    decimals += se < 10**-decimals
    return f"{value:.{decimals}f} ± {se:.{decimals}f}"


def amount(value: float, se: float | None, decimals: int, unit: Unit) -> str:
    """`with_error` for the size of a cache. Thousands of items are grouped, and have no decimals."""
    if unit == "bytes":
        return readable_bytes(value, se or 0)
    if value < 1000:
        return with_error(value, se, decimals)
    return f"{value:,.0f}" + (" ± ?" if se is None or math.isnan(se) else f" ± {max(se, 1):,.0f}" * bool(se >= 0.05))


def sizing_keys(unit: Unit, bundled: int | None) -> dict[str, str | int]:
    """What a result's JSON says where items have sizes, or were bundled."""
    keys: dict[str, str | int] = {"unit": unit} if unit == "bytes" else {}
    return keys if bundled is None else keys | {"bundled": bundled}


def bundling_remark(bundled: int | None) -> list[str]:
    if bundled is None:
        return []
    return [f"Like items are placed together, in {bundled:,} bundles; --bundles none places them one by one."]
