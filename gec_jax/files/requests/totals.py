"""Rows of totals among the items of a table of counts."""

import logging
import math
import re
from collections.abc import Sequence

import numpy as np

from gec_jax.files.tables.headings import is_total, mentions_total
from gec_jax.files.text import listing, quoted

_log = logging.getLogger("gec_jax")
_LARGEST = 200  # Totals and subtotals are looked for among this many of the largest counts.
_ROUNDING = 0.005


def find_totals(file: str, names: Sequence[str] | None, counts: np.ndarray) -> list[int]:
    """The items that are really totals: by their labels and their size, or by being the sum of all the others."""
    order = np.argsort(-counts, kind="stable")[:_LARGEST].tolist()
    top, whole = order[0], float(counts.sum())
    labels = {i: f"{counts[i]:g}" if names is None else names[i] for i in order}
    plain = [i for i in order if is_total(labels[i]) or not labels[i]]
    loose = [i for i in order if i in plain or mentions_total(labels[i])]
    for found in (loose, plain, [top] * (top in loose)):
        total = float(counts[found].sum())
        times = total / (whole - total) if 0 < total < whole and len(found) < len(counts) - 1 else 0
        # A report that lists only its top items still has the total of all.
        is_partial = found == plain and times > 1 and labels[found[0]]
        if is_partial or any(abs(times - levels) <= _ROUNDING * levels for levels in range(1, len(found) + 1)):
            return _reported(file, [labels[i] for i in found], found)
    is_exact = not (counts % 1).any()
    if len(counts) < 4 or not math.isclose(2 * counts[top], whole, rel_tol=0 if is_exact else 1e-4):
        return []
    # By design, the first of 50, 25, 15 and 10, or of 8, 4, 2, 1 and 1, is the sum of the others.
    is_round = any(abs(power - round(power)) < 1e-4 for power in (math.log10(whole), math.log2(whole)))
    shapes = [re.sub(r"\d+", "0", labels[i]) for i in order]
    is_like_the_rest = top not in (0, len(counts) - 1) if names is None else shapes[0] in shapes[1:]
    if len(counts) < 5 or is_round or is_like_the_rest:
        _log.warning(f"{file}: {quoted(labels[top])} equals the sum of the others. If it is a total, remove it.")
        return []
    return _reported(file, [labels[top]], [top])


def _reported(file: str, labels: list[str], totals: list[int]) -> list[int]:
    _log.warning(f"{file}: left out {listing(map(quoted, labels), 5)}, the total of the other rows.")
    return totals
