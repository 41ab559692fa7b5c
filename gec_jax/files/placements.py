"""--start: a placement that is deployed."""

import logging
from collections.abc import Sequence

import numpy as np

from gec_jax.files.links import places_named
from gec_jax.files.named_columns import read_columns
from gec_jax.files.options import FileOptions
from gec_jax.files.source import FilePath
from gec_jax.files.text import listing, quoted
from gec_jax.space.places import Copies, Places

_log = logging.getLogger("gec_jax")


def read_placement(
    path: FilePath, sites: Places, items: Sequence[str], options: FileOptions, *, is_part: bool
) -> Copies:
    """An item that has left the catalogue is worth nothing, and its copies are dropped with a warning."""
    columns = read_columns(path, "--start", ["site", "item"], options=options)
    site, item = places_named(columns["site"], sites, "site", is_part), columns["item"].indices(items, None)
    if item.max() < 0:
        raise columns["item"].error(
            0, f"is not in the catalogue, nor is any other. The first item is {items[0]!r:.40}."
        )
    if (gone := np.flatnonzero((item < 0) & (site >= 0))).size:
        names = dict.fromkeys(columns["item"].texts[code] for code in columns["item"].codes[gone])
        _log.warning(
            f"{columns['item'].table.name}: {len(gone):,} copies are of items that are not in the catalogue, and give "
            f"way: {listing(map(quoted, names), 3)}."
        )
    known = (site >= 0) & (item >= 0)
    return Copies(*np.divmod(np.unique(site[known].astype(np.int64) * len(items) + item[known]), len(items)))
