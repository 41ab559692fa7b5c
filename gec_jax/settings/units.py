"""Amounts of bytes as people write and read them."""

import re
from decimal import Decimal
from typing import Literal

Unit = Literal["items", "bytes"]
# From this standard error on, more than two whole sizes are in doubt.
MANY_IN_DOUBT = 0.6

_DECIMAL = ("B", "kB", "MB", "GB", "TB", "PB")
BYTE_UNITS = {
    **{name.lower(): 1000**power for power, name in enumerate(_DECIMAL)},
    **{f"{letter}ib": 1024**power for power, letter in enumerate("kmgtp", 1)},
}
_AMOUNT = re.compile(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*([a-z]{1,3})\s*", re.IGNORECASE)


class Bytes(float):
    """A number that was written with a unit of bytes."""


def parse_bytes(text: str) -> Bytes | None:
    """The whole bytes in an amount such as 500MB or 1.5 GiB; None if it is not one. Mb could be bits, and is not."""
    match = _AMOUNT.fullmatch(text[:64])
    if match is None or match[2].lower() not in BYTE_UNITS or (match[2].endswith("b") and not match[2].islower()):
        return None
    amount, unit = Decimal(match[1]), BYTE_UNITS[match[2].lower()]
    return Bytes(amount if unit == 1 else int(amount * unit))  # 1.1B multiplies a column of sizes.


def readable_bytes(amount: float, se: float = 0.0) -> str:
    """Such as "1.4 GB" or "1.412 ± 0.003 GB": three figures, or down to the first of the error."""
    power = min(len(_DECIMAL) - 1, (len(f"{float(f'{amount:.3g}'):.0f}") - 1) // 3)
    value, error = amount / 1000**power, se / 1000**power
    if not error > 5e-5 * value:
        return f"{float(f'{value:.3g}'):g} {_DECIMAL[power]}"
    decimals = max(0, -Decimal(f"{error:.0e}").adjusted())
    return f"{value:.{decimals}f} ± {error:.{decimals}f} {_DECIMAL[power]}"
