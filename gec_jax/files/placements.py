"""--start: a placement that is deployed."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gec_jax.files.links import places_named
from gec_jax.files.named_columns import read_columns
from gec_jax.files.options import FileOptions
from gec_jax.files.source import FilePath
from gec_jax.files.text import listing, quoted
from gec_jax.model.places import Places

_log = logging.getLogger("gec_jax")


class Copies(NamedTuple):
    """Site `site[k]`, in its file's order, stores the item of rank `item[k]`. Both count from 0.

    Site `unlisted_site[k]` also stores `unlisted_item[k]`, which is not in the catalogue.
    """

    site: np.ndarray
    item: np.ndarray
    unlisted_site: np.ndarray
    unlisted_item: Sequence[str]


def read_placement(path: FilePath, sites: Places, items: Sequence[str], options: FileOptions) -> Copies:
    """If the sites are only a part of their file, copies at any others are left out and not refused."""
    columns = read_columns(path, "--start", ["site", "item"], options=options)
    names = columns["item"]
    site, item = places_named(columns["site"], sites, "site"), names.indices(items, None)
    if item.max() < 0:
        raise names.error(0, f"is not in the catalogue, nor is any other. The first item is {items[0]!r:.40}.")

    def distinct(rows: np.ndarray, codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.unique(site[rows].astype(np.int64) * count + codes[rows]), count)

    unlisted_site, codes = distinct((site >= 0) & (item < 0), names.codes, len(names.texts))
    unlisted = [names.texts[code] for code in codes.tolist()]
    if unlisted:
        _log.warning(
            f"{names.table.name}: {len(unlisted):,} copies are of items that are not in the catalogue, and are "
            f"deleted: {listing(map(quoted, dict.fromkeys(unlisted)), 3)}."
        )
    return Copies(*distinct((site >= 0) & (item >= 0), item, len(items)), unlisted_site, unlisted)
