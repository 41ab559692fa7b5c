"""Writing which site stores which item."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gec_jax.errors import InputError
from gec_jax.geometry.places import Places
from gec_jax.io.output import write_csv, write_json
from gec_jax.io.text import printable

# CSV under one of these names would fail to open, or be read as something else.
_OTHER_FORMATS = (".json", ".xlsx", ".xls", ".ods", ".parquet", ".tsv", ".gz", ".zip", ".png", ".pdf", ".svg")


def check_format(path: Path, sites: Places) -> None:
    """Refuse, before a run, a name whose format `write_placement` cannot give."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"--out {printable(path)}: a placement is CSV or GeoJSON. End the name in .csv or .geojson.")
    if _is_geojson(path) and not sites.degrees:
        raise InputError(
            f"--out {printable(path)}: GeoJSON needs latitude and longitude, but --sites has x and y. "
            "End the name in .csv."
        )


def write_placement(path: Path, sites: Places, items: Sequence[str], at_sites: Iterable[NDArray[np.intp]]) -> None:
    """CSV with a row `site,item` for each copy, or GeoJSON with a point and a list of `items` for each site."""
    held = ([items[item] for item in row.tolist()] for row in at_sites)
    if not _is_geojson(path):
        rows = ((site, name) for site, names in zip(sites.ids, held, strict=True) for name in names)
        write_csv(path, ("site", "item"), rows)
        return
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [east - 360 if east > 180 else east, north]},
            "properties": {"site": site, "items": names},
        }
        for site, (east, north), names in zip(sites.ids, sites.coordinates.tolist(), held, strict=True)
    ]
    write_json(path, {"type": "FeatureCollection", "features": features})


def _is_geojson(path: Path) -> bool:
    return path.suffix.lower() == ".geojson"
