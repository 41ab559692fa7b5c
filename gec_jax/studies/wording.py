"""Sizes and shares in the plain words of a recommendation. Free of JAX."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gec_jax.settings.units import Unit, readable_bytes

# A target in requests is flagged if it saves a smaller share of the bytes than this part of its hit rate.
_FEW_BYTES = 0.5
# Hit rates fall steadily if they correlate so strongly with time. Eight unrelated ones do once in a hundred.
_FALLING, _FEWEST_PERIODS = -0.79, 5


def at_least(size: float, unit: Unit) -> str:
    """A size to buy. Bytes are rounded up to three figures, so that the size shown is enough."""
    return _size(size, unit, up=True)


def at_most(size: float, unit: Unit) -> str:
    """A lower bound. Bytes are rounded down to three figures, so that it is still a bound."""
    return _size(size, unit, up=False)


def size_range(smallest: float, largest: float, unit: Unit) -> str:
    """Such as "40 slots", "from 13 to 1,262 slots" or "from 900 kB to 1.2 MB"."""
    low, high = at_least(smallest, unit), at_least(largest, unit)
    return high if low == high else f"from {low.split()[0] if unit == 'items' else low} to {high}"


def _size(size: float, unit: Unit, *, up: bool) -> str:
    whole = math.ceil(size - 1e-6) if up else math.floor(size + 1e-6)
    if unit == "items":
        return counted(whole, "slot")
    grain = 10 ** max(0, len(str(whole)) - 3)
    return readable_bytes((-(-whole // grain) if up else whole // grain) * grain)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Such as "70%" or "59.7%". A share that is neither 0 nor 1 is never shown as one of those."""
    decimals = next((n for n in range(1, 8) if 0 < round(100 * share, n) < 100), 1)
    return f"{100 * share:.{decimals}f}".removesuffix(".0") + "%"


def joined(parts: Sequence[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def course(hits: Sequence[float], shown: Callable[[float], str] = percent) -> str:
    """How the hit rates of consecutive periods go: "falls steadily from 63% to 57%" or "varies from 69% to 71%"."""
    if len(hits) >= _FEWEST_PERIODS and np.ptp(hits) > 1e-9 and np.corrcoef(range(len(hits)), hits)[0, 1] < _FALLING:
        return f"falls steadily from {shown(hits[0])} to {shown(hits[-1])}"
    low, high = shown(min(hits)), shown(max(hits))
    return f"stays at {low}" if low == high else f"varies from {low} to {high}"


def duration(hours: float) -> str:
    """Such as "7.5 hours", rounded down, in a unit of which there are at least two."""
    units = {"day": 24, "hour": 1, "minute": 1 / 60, "second": 1 / 3600}
    name = next((name for name, length in units.items() if hours >= 2 * length), "second")
    return f"{math.floor(10 * hours / units[name] + 0.05) / 10:,g} {name}s"


def bit_rate(amount: float, hours: float) -> str:
    """So many bytes in so many hours, such as "12.4 Mbit/s"."""
    return f"{float(f'{amount * 8e-6 / 3600 / hours:.3g}'):,.12f}".rstrip("0").removesuffix(".") + " Mbit/s"


def served(hit: float, request_hit: float | None, byte_hit: float | None) -> str:
    """Such as "70% of requests and 12% of bytes"."""
    if request_hit is None or byte_hit is None:
        return f"{percent(hit)} of requests"
    return f"{percent(request_hit)} of requests and {percent(byte_hit)} of bytes"


def few_bytes_warning(weigh: str, request_hit: float | None, byte_hit: float | None) -> list[str]:
    """A sentence if aiming at requests fills the caches with small items that save little traffic."""
    if weigh != "requests" or request_hit is None or byte_hit is None or byte_hit >= _FEW_BYTES * request_hit:
        return []
    return [
        f"Take care: the byte hit rate is only {percent(byte_hit)}, so little backhaul is saved. "
        "To size for backhaul, add --weigh bytes."
    ]
