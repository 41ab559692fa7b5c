"""A layer of a GeoPackage, a shapefile or a FlatGeobuf file, through GDAL."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from gec_jax.files.source import Source
from gec_jax.files.tables.table import Table
from gec_jax.files.tables.typed import FAILURES, typed_table
from gec_jax.settings.errors import InputError


def layer_table(source: Source, suffix: str, *, spatial: bool) -> Table:
    """The layer that --layer names, else the only one that has a geometry, or unless `spatial` that has none.

    GDAL picks a driver by the first bytes and the name. Both are fixed here, so none that follows links is reached.
    """
    path, beside = source.on_disk(suffix), source.companions()
    if suffix == ".shp" and ".shx" not in beside:
        raise InputError(f"{source.name} is one part of a shapefile. Put its .shx, .dbf and .prj files beside it.")
    encoding = source.options.text_encoding() if suffix == ".shp" and ".cpg" not in beside else None
    failures = (DataSourceError, DataLayerError, *FAILURES)
    remedy = "Export it again" + (", or give --encoding." if suffix == ".shp" else ".")
    with source.reading(*failures, remedy=remedy), warnings.catch_warnings(action="ignore"):
        kinds = dict(pyogrio.list_layers(path).tolist())
        layer = "data"
        if suffix != ".shp":
            layer = source.choose(list(kinds), "layers", [name for name in kinds if bool(kinds[name]) == spatial])
        about = pyogrio.read_info(path, layer, encoding=encoding)
    has_own_ids = about["fid_column"] not in ("", "fid")

    def read(names: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        options = {"encoding": encoding, "columns": names, "return_fids": has_own_ids, "batch_size": rows}
        with source.reading(*failures, remedy=remedy):
            with warnings.catch_warnings(action="ignore"):
                opened = pyogrio.raw.open_arrow(path, layer, use_pyarrow=True, **options)
                _, reader = source.cleanup.enter_context(opened)
            yield from reader

    table = typed_table(source, read, "feature")
    return replace(table, position=(len(table.header) - 1,), crs=about["crs"]) if kinds[layer] else table
