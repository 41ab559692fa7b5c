"""--start: a placement that is deployed."""

import dataclasses
import logging
from typing import NamedTuple, TypeVar

import numpy as np

from gec_jax.files.archives import open_data
from gec_jax.files.json_text import member, parse_json
from gec_jax.files.links import places_named
from gec_jax.files.named_columns import NamedColumn, columns_of, named_columns
from gec_jax.files.options import FileOptions
from gec_jax.files.output import unescaped
from gec_jax.files.source import FilePath
from gec_jax.files.tables.records import is_json_lines, record_table
from gec_jax.files.text import listing, quoted
from gec_jax.model.demand.catalogue import Catalogue
from gec_jax.model.places import Places

_log = logging.getLogger("gec_jax")
Items = TypeVar("Items", bound=Catalogue)


class Copies(NamedTuple):
    """Site `site[k]`, in its file's order, stores the item of rank `item[k]`. Both count from 0.

    An item that `is_unlisted` is in no request, so its size in bytes is not known.
    """

    site: np.ndarray
    item: np.ndarray
    is_unlisted: np.ndarray


def read_placement(path: FilePath, sites: Places, catalogue: Items, options: FileOptions) -> tuple[Copies, Items]:
    """The copies, and the catalogue with the items that only they name at its end.

    If the sites are only a part of their file, copies at any others are left out and not refused.
    """
    columns = _columns(path, options)
    names, listed = columns["item"], len(catalogue)
    site, item = places_named(columns["site"], sites, "site"), names.indices(catalogue.names)
    if item.max() < 0:
        first = catalogue.names[0]
        raise names.error(0, f"is not in the catalogue, nor is any other. The first item is {first!r:.40}.")
    if (is_unlisted := (site >= 0) & (item < 0)).any():
        codes, number = np.unique(names.codes[is_unlisted], return_inverse=True)
        item[is_unlisted], unlisted = listed + number, [unescaped(names.texts[code]) for code in codes.tolist()]
        _log.info(
            f"{names.table.name}: {is_unlisted.sum():,} copies are of items that are not in the catalogue, and stay "
            f"until their space is needed: {listing(map(quoted, unlisted), 3)}."
        )
        figures = {name: getattr(catalogue, name) for name in ("popularity", "sizes", "byte_share")}
        padded = {name: np.pad(values, (0, len(codes))) for name, values in figures.items() if values is not None}
        catalogue = dataclasses.replace(catalogue, names=(*catalogue.names, *unlisted), **padded)
    site, item = np.divmod(np.unique((site.astype(np.int64) * len(catalogue) + item)[site >= 0]), len(catalogue))
    return Copies(site, item, item >= listed), catalogue


def _columns(path: FilePath, options: FileOptions) -> dict[str, NamedColumn]:
    """A table has a row for each copy, and GeoJSON a point with its list of items for each site."""
    with open_data(path, "--start", options) as source:
        is_document = source.is_json() and not is_json_lines(source)
        features = member(parse_json(source.text(), source.name), "features") if is_document else None
        copies = [
            (number, {"site": member(feature, "properties", "site"), "item": item})
            for number, feature in enumerate(features if isinstance(features, list) else [], 1)
            if isinstance(items := member(feature, "properties", "items"), list)
            for item in items
        ]
        if not copies:
            return columns_of(source, ["site", "item"])
        return named_columns(record_table(source.name, copies, "feature"), {"site": 0, "item": 1})
