"""From the rows of a table to places: missing coordinates, the bounding box, ids and weights."""

import logging

import numpy as np

from gec_jax.files.json_text import Json, parse_json
from gec_jax.files.places import attributes
from gec_jax.files.places.angle_parts import join_angle_parts
from gec_jax.files.places.attributes import Kept
from gec_jax.files.places.axes import Axes, find_axes, is_position_name, split_columns
from gec_jax.files.places.bounding_box import could_be_degrees
from gec_jax.files.places.frame import KM_PER_UNIT, Frame, doubt_kilometres, doubt_projection, settle_frame
from gec_jax.files.places.geojson import features_table
from gec_jax.files.places.kml import is_kml, kml_table
from gec_jax.files.places.positions import Locator
from gec_jax.files.places.spec import Spec
from gec_jax.files.source import Source
from gec_jax.files.tables import headings, records
from gec_jax.files.tables.formats import read_table
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.table import Table, as_list
from gec_jax.files.text import Tally, listing
from gec_jax.settings.errors import InputError
from gec_jax.space.places import Places

_log = logging.getLogger("gec_jax")
_JUDGED = 1000  # How many positions of each batch are kept to judge their unit or system.


def read_places(source: Source, spec: Spec) -> Places:
    """Read a file of sites or of users, and note what was taken from it."""
    table = _table(source, spec)
    axes, projection = find_axes(table, spec)
    frame = settle_frame(table, axes, projection, spec)
    others = [i for i in range(len(table.header)) if i not in (*axes.columns, *table.position)]
    ids = attributes.id_columns(table, others, spec.id_column)
    weight = attributes.weight_column(table, others, spec.weight_column) if spec.noun == "user" else None
    asked = {flag: table.column(column, flag) for flag, column in {**spec.numbers, **spec.texts}.items()}
    kept = _keep(table, axes, frame, spec, {*ids, *asked.values(), *([] if weight is None else [weight])})
    origin, names = attributes.read_ids(table, kept, ids, required=spec.id_column is not None)
    weights = None
    if weight is not None:
        weights = attributes.read_weights(table, kept, weight, required=spec.weight_column is not None)
    if spec.noun == "user":
        origin = "equal weights" if weights is None else f"weights from column {table.label(weight or 0)}"
    extras = {flag: attributes.read_attribute(table, kept, i, is_text=flag in spec.texts) for flag, i in asked.items()}
    places = Places(kept.positions * KM_PER_UNIT.get(frame.unit, 1.0), frame.degrees, names, weights, kept.rows, extras)
    east, north = ("longitude", "latitude") if frame.has_angles else ("x", "y")
    width, height = np.ptp(places.planar(), axis=0)
    _log.info(
        f"{table.name}: {len(places):,} {spec.noun}s over {width:,.2f} by {height:,.2f} km; "
        f"{east} from column {table.label(axes.east)} and {north} from {table.label(axes.north)}, "
        f"in {projection.name if projection else frame.unit}; {origin}."
    )
    if frame.degrees and (zeros := kept.lines[~kept.positions.any(axis=1)]).size and max(width, height) > 500:
        _log.warning(
            f"{table.name}: latitude and longitude are both 0 on {table.row_word} "
            f"{listing(zeros.tolist(), 5)}. If that means unknown, remove them or use --bbox."
        )
    return places


def _table(source: Source, spec: Spec) -> Table:
    given = [name for _, name in split_columns(spec.columns, spec.columns_flag)]
    vocabulary = Vocabulary(lambda name: bool(headings.axis(name)) or is_position_name(name), given)
    if is_kml(source):
        return kml_table(source)
    if not source.is_json():
        table = read_table(source, vocabulary, spatial=True)
    elif not records.is_json_lines(source):
        document = parse_json(source.text(), source.name)
        table = features_table(source.name, document) or records.document_table(source, document, vocabulary)
    elif b'"Feature"' in source.start:
        features: Json = [value for _, value in records.json_lines(source, source.blocks(is_table=False), None)]
        table = features_table(source.name, features) or records.lines_table(source)
    else:
        table = records.lines_table(source)
    return table if table.position else join_angle_parts(table)


def _keep(table: Table, axes: Axes, frame: Frame, spec: Spec, columns: set[int]) -> Kept:
    """Rows outside the box are dropped batch by batch, so that a file of the whole world fits in memory."""
    locator, box, missing = Locator(table, axes, frame, spec), spec.box, Tally()
    # A box that cannot be in degrees is in the projection's own coordinates.
    box_is_own = box is not None and not frame.has_angles and not (frame.degrees and could_be_degrees(box.edges))
    cells: dict[int, list[str]] = {column: [] for column in columns}
    parts, judged, corners, total, count = [], [], [], 0, 0
    for batch in table.batches(sorted({*axes.columns, *columns}), False):
        rows, own, positions = locator.locate(batch)
        places_in_row = np.bincount(rows, minlength=len(batch.lines))
        missing.add(*batch.lines[places_in_row == 0].tolist())
        numbers = total + np.cumsum(places_in_row == 0)[rows] + np.arange(1, len(rows) + 1)
        total += int(np.maximum(places_in_row, 1).sum())
        if not len(rows):
            continue
        judged.append(own[np.r_[: len(own) : len(own) // _JUDGED + 1]])
        boxed = own[:, :2] if box_is_own else positions
        corners += [boxed.min(axis=0), boxed.max(axis=0)]
        inside = np.ones(len(rows), bool) if box is None else box.holds(boxed, not box_is_own)
        parts.append((positions[inside], batch.lines[rows[inside]], numbers[inside]))
        for column, kept in cells.items():
            kept += map(as_list(batch.cells[column]).__getitem__, rows[inside].tolist())
        if (count := count + int(inside.sum())) > spec.most:
            raise InputError(
                f"{table.name} has more than the limit of {spec.most:,} {spec.noun}s. Cut out a part with --bbox."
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
    if frame.projection:
        doubt_projection(table, axes, frame.projection, spec, np.concatenate(judged))
    elif frame.is_assumed:
        doubt_kilometres(table, axes, spec, np.concatenate(judged))
    if not count:
        (x0, y0), (x1, y1) = np.min(corners, axis=0), np.max(corners, axis=0)
        raise InputError(
            f"--bbox holds none of {table.name}, which spans {x0:.8g},{x1:.8g},{y0:.8g},{y1:.8g}. "
            "Give west,east,south,north in those coordinates, or name the edges: west=W,south=S,east=E,north=N."
        )
    if box is not None:
        _log.info(f"{table.name}: --bbox keeps {count:,} of {total - len(missing):,} {spec.noun}s.")
    positions, lines, numbers = map(np.concatenate, zip(*parts, strict=True))
    return Kept(positions, lines, numbers, cells)
