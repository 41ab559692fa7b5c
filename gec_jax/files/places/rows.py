"""From the rows of a table to places: missing coordinates, the bounding box, the filter, ids and weights."""

import logging

import numpy as np

from gec_jax.files.json_text import Json, parse_json
from gec_jax.files.places import attributes
from gec_jax.files.places.attributes import Kept, RowFilter
from gec_jax.files.places.axes import Axes, find_axes, is_position_name, join_angle_parts, split_columns
from gec_jax.files.places.features import check_complete, features_table
from gec_jax.files.places.frame import Frame, Locator, check_frame, settle_frame
from gec_jax.files.places.kml import is_kml, kml_table
from gec_jax.files.places.spec import BoundingBox, Spec, could_be_degrees
from gec_jax.files.source import Source
from gec_jax.files.tables import headings, records
from gec_jax.files.tables.formats import read_table
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.table import Table, as_list
from gec_jax.files.text import LineCount, listing
from gec_jax.model.places import Places
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")
_SAMPLED = 1000  # How many positions of each batch are kept to check their unit or system.


def read_places(source: Source, spec: Spec) -> Places:
    """Read a file of sites or of users, and note what was taken from it."""
    table = _table(source, spec)
    axes, projection = find_axes(table, spec)
    frame = settle_frame(table, axes, projection, spec)
    others = [i for i in range(len(table.header)) if i not in (*axes.columns, *table.position)]
    ids, are_required = attributes.id_columns(table, others, spec)
    spec = spec._replace(site_columns=attributes.with_own_ranges(table, others, spec.site_columns))
    weight = attributes.weight_column(table, others, spec.weight_column) if spec.noun == "user" else None
    row_filter = RowFilter(table, spec)
    asked = attributes.site_column_indices(table, spec.site_columns).values()
    unused = [i for i in others if i not in (*asked, *row_filter.columns)] if spec.noun == "site" else []
    categories = attributes.category_columns(table, unused)
    merged = [i for i in others if table.header[i] == "merged_ids"]
    needed = {*ids, *merged, *asked, *categories, *([] if weight is None else [weight])}
    kept = _keep(table, axes, frame, spec, row_filter, needed)
    if named := attributes.read_ids(table, kept, ids, spec, are_required):
        origin, names = f"ids from column {table.label(named[0])}", named[1]
    else:
        reason = f", as {table.labels(ids)} has gaps or repeats" if ids else ""
        origin, names = f"ids are row numbers{reason}", tuple(map(str, kept.rows.tolist()))
        if spec.log_column is not None and spec.id_column is None:
            attributes.doubt_row_numbers(table, ids, [i for i in others if i not in (*asked, weight)], spec)
    weights = None
    if weight is not None:
        weights = attributes.read_weights(table, kept, weight, required=spec.weight_column is not None)
    if spec.noun == "user":
        origin = "equal weights" if weights is None else f"weights from column {table.label(weight or 0)}"
    extras = attributes.read_site_columns(table, kept, spec.site_columns)
    places = Places(
        kept.positions * frame.scale,
        frame.degrees,
        names,
        weights,
        kept.rows,
        extras,
        _box_points(spec.box, frame),
        kept.file_rows,
        attributes.read_aliases(table, kept, merged, names),
    )
    east, north = ("longitude", "latitude") if frame.has_angles else ("x", "y")
    width, height = np.ptp(places.planar(), axis=0)
    _log.info(
        f"{table.name}: {len(places):,} {spec.noun}s over {width:,.2f} by {height:,.2f} km; "
        f"{east} from column {table.label(axes.east)} and {north} from {table.label(axes.north)}, "
        f"in {frame.projection.name if frame.projection else frame.unit}; {origin}."
    )
    if frame.degrees and (zeros := kept.lines[~kept.positions.any(axis=1)]).size and max(width, height) > 500:
        _log.warning(
            f"{table.name}: latitude and longitude are both 0 on {table.row_word} "
            f"{listing(zeros.tolist(), 5)}. If that means unknown, remove them or use --bbox."
        )
    attributes.note_unused_columns(table, unused, spec, {column: kept.cells[column] for column in categories})
    return places


def _table(source: Source, spec: Spec) -> Table:
    given = [name for _, name in split_columns(spec.columns, spec.columns_flag)]
    vocabulary = Vocabulary(lambda name: bool(headings.axis(name)) or is_position_name(name), given)
    if is_kml(source):
        return kml_table(source)
    if source.start.startswith(b"PAR1") and b"\0" in source.start:
        from gec_jax.files.places.geoparquet import geoparquet_table

        table = geoparquet_table(source)
    elif not source.is_json():
        table = read_table(source, vocabulary, spatial=True)
    elif not records.is_json_lines(source):
        document = parse_json(source.text(), source.name)
        check_complete(source.name, document)
        table = features_table(source.name, document) or records.document_table(source, document, vocabulary)
    elif b'"Feature"' in source.start:
        features: Json = [value for _, value in records.json_lines(source, source.blocks(is_table=False), None)]
        table = features_table(source.name, features) or records.lines_table(source)
    else:
        table = records.lines_table(source)
    return table if table.position else join_angle_parts(table)


def _is_in_own_coordinates(box: BoundingBox, frame: Frame) -> bool:
    """Whether a box is in the file's own planar or projected coordinates, as one that cannot be in degrees is."""
    return not frame.has_angles and not (frame.degrees and could_be_degrees(box.edges))


def _box_points(box: BoundingBox | None, frame: Frame) -> np.ndarray | None:
    """The corners, the middles of the edges and the centre of the box, converted as the places are."""
    if box is None:
        return None
    west, east, south, north = box.edges
    is_own = _is_in_own_coordinates(box, frame)
    if not is_own and east < west:
        east += 360
    points = np.stack(np.meshgrid(np.linspace(west, east, 3), np.linspace(south, north, 3), indexing="ij"), axis=-1)
    if is_own and frame.projection:
        points = frame.projection.to_degrees(points.reshape(-1, 2)).reshape(points.shape)
    return points * frame.scale if np.isfinite(points).all() else None


def _keep(table: Table, axes: Axes, frame: Frame, spec: Spec, row_filter: RowFilter, columns: set[int]) -> Kept:
    """Rows are dropped batch by batch, so that a small part of a file of the whole world fits in memory."""
    locator = Locator(table, axes, frame, spec)
    box = spec.box
    box_is_own = box is not None and _is_in_own_coordinates(box, frame)
    has_features = spec.noun == "user" and (axes.form == "shape" or bool(table.position))
    cells: dict[int, list[str]] = {column: [] for column in columns}
    missing = LineCount()
    parts = []
    sampled = []
    corners = []
    feature_lines = []
    total = located = matched = count = 0
    for batch in table.batches(sorted({*axes.columns, *columns, *row_filter.columns}), False):
        rows, own, positions = locator.locate(batch)
        is_match = row_filter.matches(batch)
        places_in_row = np.bincount(rows, minlength=len(batch.lines))
        missing.add(*batch.lines[is_match & (places_in_row == 0)].tolist())
        numbers = total + np.cumsum(places_in_row == 0)[rows] + np.arange(1, len(rows) + 1)
        total += int(np.maximum(places_in_row, 1).sum())
        if not len(rows):
            continue
        located += len(rows)
        sampled.append(own[np.r_[: len(own) : len(own) // _SAMPLED + 1]])
        if has_features:
            feature_lines.append(batch.lines[rows].astype(np.int32))
        boxed = own[:, :2] if box_is_own else positions
        is_kept = is_match[rows]
        matched += int(is_kept.sum())
        if is_kept.any():
            corners += [boxed[is_kept].min(axis=0), boxed[is_kept].max(axis=0)]
        if box is not None:
            is_kept &= box.holds(boxed, not box_is_own)
        parts.append((positions[is_kept], batch.lines[rows[is_kept]], numbers[is_kept]))
        for column, kept in cells.items():
            kept += map(as_list(batch.cells[column]).__getitem__, rows[is_kept].tolist())
        if (count := count + int(is_kept.sum())) > spec.limit:
            raise InputError(
                f"{table.name} has more than the limit of {spec.limit:,} {spec.noun}s. Cut out a part with --bbox."
            )
    lines_too = " A line is not a place." if axes.form == "shape" or table.position else ""
    if not parts:
        remedy = lines_too or " If they are formulas, save the values."
        raise InputError(f"{table.name}: no row has coordinates in {axes.described(table)}. Fill them in.{remedy}")
    if missing:
        _log.warning(
            f"{table.name}: left out {len(missing):,} of {total:,} rows, which have no coordinates: "
            f"{table.row_word} {missing}.{lines_too}"
        )
    check_frame(table, axes, frame, spec, np.concatenate(sampled))
    row_filter.check_values(matched)
    if row_filter.columns:
        _log.info(f"{table.name}: --site-filter keeps {matched:,} of {located:,} sites.")
    if not count:
        (x0, y0), (x1, y1) = np.min(corners, axis=0), np.max(corners, axis=0)
        raise InputError(
            f"--bbox holds none of {table.name}, which spans {x0:.8g},{x1:.8g},{y0:.8g},{y1:.8g}. "
            "Give west,east,south,north in those coordinates, or name the edges: west=W,south=S,east=E,north=N."
        )
    if box is not None:
        _log.info(f"{table.name}: --bbox keeps {count:,} of {matched:,} {spec.noun}s.")
    positions, lines, numbers = map(np.concatenate, zip(*parts, strict=True))
    feature_size = np.bincount(np.concatenate(feature_lines))[lines] if has_features else np.ones(count, int)
    return Kept(positions, lines, numbers, cells, feature_size, total)
