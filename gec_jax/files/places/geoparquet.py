"""The geometry of a Parquet file: as GeoParquet's metadata describes it, or in Parquet's own geometry type."""

import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gec_jax.files.json_text import Json, member, parse_json
from gec_jax.files.source import Source
from gec_jax.files.tables.table import Table
from gec_jax.files.tables.typed import FAILURES, open_parquet, typed_table

# GeoParquet's encodings as nested lists of coordinates. Its native points are simply columns of x and y.
_NESTED = ("multipoint", "linestring", "multilinestring", "polygon", "multipolygon")
_DEFAULT_CRS = "OGC:CRS84"


def geoparquet_table(source: Source) -> Table:
    """The table of a Parquet file, with its geometry as the `position` if it has one."""
    file = open_parquet(source)
    with source.reading(*FAILURES):
        geo = parse_json((file.schema_arrow.metadata or {}).get(b"geo", b"{}").decode(), source.name)
        typed = _typed_geometries(file)
    name = str(member(geo, "primary_column") or next(iter(typed), ""))
    about = member(geo, "columns", name)
    encoding = str(member(about, "encoding")).lower()

    def read(names: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        for batch in file.iter_batches(rows, columns=names):
            if encoding in _NESTED and (column := batch.schema.get_field_index(name)) >= 0:
                batch = batch.set_column(column, name, _as_binary(batch[column], encoding))
            yield batch

    table = typed_table(source, read, "row")
    if not isinstance(about, dict) and name not in typed:
        return table
    position = tuple(table.header.index(part) for part in (name, f"{name}.x", f"{name}.y") if part in table.header)
    # Null, unlike a missing key, means that the system is not known.
    crs = about["crs"] if isinstance(about, dict) and "crs" in about else typed.get(name, _DEFAULT_CRS)
    return replace(table, position=position, crs=crs if crs is None or isinstance(crs, str) else json.dumps(crs))


def _typed_geometries(file: pq.ParquetFile) -> dict[str, Json]:
    """The system of each column that has the type Geometry or Geography. Arrow knows these from version 21."""
    systems: dict[str, Json] = {}
    for column in map(file.schema.column, range(file.metadata.num_columns)):
        if column.logical_type.type in ("GEOMETRY", "GEOGRAPHY"):
            crs = json.loads(column.logical_type.to_json()).get("crs") or _DEFAULT_CRS
            scheme, _, rest = str(crs).partition(":")
            if scheme == "srid":
                crs = None if rest == "0" else f"EPSG:{rest}"
            elif scheme == "projjson":
                crs = (file.metadata.metadata or {}).get(rest.encode(), str(crs).encode()).decode()
            systems[column.path] = crs
    return systems


def _as_binary(values: pa.Array, encoding: str) -> pa.Array:
    """Nested lists of coordinates as well-known binary."""
    import shapely

    values = values.storage if isinstance(values, pa.ExtensionArray) else values
    offsets: list[np.ndarray] = []
    while pa.types.is_list(values.type) or pa.types.is_large_list(values.type):
        lengths = pc.list_value_length(values).fill_null(0).to_numpy()
        offsets.insert(0, np.r_[0, np.cumsum(lengths)])
        values = values.flatten()
    if pa.types.is_fixed_size_list(values.type):
        coordinates = values.flatten().to_numpy(zero_copy_only=False).reshape(-1, values.type.list_size)[:, :2]
    else:
        coordinates = np.column_stack([pc.struct_field(values, axis).to_numpy(zero_copy_only=False) for axis in "xy"])
    try:
        shapes = shapely.from_ragged_array(shapely.GeometryType[encoding.upper()], coordinates, offsets)
    except (shapely.errors.ShapelyError, TypeError, AssertionError) as error:
        raise ValueError(f"its geometry is not of the encoding {encoding}: {error}") from None
    return pa.array(shapely.to_wkb(shapes, hex=True).tolist(), pa.large_string())
