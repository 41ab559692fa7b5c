"""From the rows of a table to places: the bounding box, the filter, ids, weights and the columns that flags ask for."""

import logging
import re
import shlex
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.columns import (
    ROLES,
    Column,
    RowBatch,
    Table,
    axis,
    candidates,
    leaf,
    pick,
    stated_bytes,
    stated_unit,
    worded,
    words,
)
from gec_jax.files.delimited import Vocabulary
from gec_jax.files.formats import document_table, is_json_lines, json_lines, lines_table, read_table
from gec_jax.files.notations import MISSING, is_number, mostly_numbers, parse_numbers, whole_number
from gec_jax.files.output import LineCount, listing, printable, quoted, unescaped
from gec_jax.files.places.coordinates import (
    Axes,
    Locator,
    check_frame,
    find_axes,
    is_position_name,
    join_angle_parts,
    settle_frame,
    split_columns,
)
from gec_jax.files.places.features import check_complete, features_table, is_kml, kml_table
from gec_jax.files.places.spec import KM_PER_UNIT, BoundingBox, Frame, SiteColumns, Spec, could_be_degrees
from gec_jax.files.source import Json, Source, parse_json
from gec_jax.model.places import Attribute, Places
from gec_jax.settings.kinds import NODE_SIZE

_KM_PER_LENGTH = KM_PER_UNIT | {"mi": 1.609344}
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\W\d_]+)\.?")
_OPENCELLID = {"radio", "mcc", "cell", "range"}
_CELL_RADIOS = {"GSM", "UMTS", "CDMA", "LTE", "NR"}
_mentions_range = worded("range radius reach")
_log = logging.getLogger("gec_jax")
_SAMPLED = 1000  # How many positions of each batch are kept to check their unit or system.


class Kept(NamedTuple):
    """The places that were kept, with their lines, their row numbers and the cells of the columns that are needed."""

    positions: np.ndarray
    lines: np.ndarray
    rows: np.ndarray
    cells: dict[int, list[str]]
    # How many places each one's feature has, counting any that were not kept.
    feature_size: np.ndarray
    file_rows: int


class RowFilter:
    """--site-filter. Text is compared without regard to case, and numbers by their value, so that 01 is 1.

    A cell that lists several values, such as `Red, Blue`, has each of them.
    """

    def __init__(self, table: Table, spec: Spec) -> None:
        self._table = table
        self._wanted: dict[int, set[str]] = {}
        for name, values in spec.row_filter.items():
            self._wanted.setdefault(table.column(name, "--site-filter"), set()).update(map(_comparable, values))
        self._seen: dict[int, dict[str, str]] = {column: {} for column in self._wanted}

    @property
    def columns(self) -> list[int]:
        return list(self._wanted)

    def matches(self, batch: RowBatch) -> np.ndarray:
        kept = np.ones(len(batch.lines), bool)
        for column, wanted in self._wanted.items():
            cells = batch.cells[column].to_pylist()
            values, seen = {cell: _values_in(cell) for cell in dict.fromkeys(cells)}, self._seen[column]
            for own in values.values():
                seen |= {key: value for key, value in own.items() if key in wanted or len(seen) < 100}
            kept &= np.array([not wanted.isdisjoint(values[cell]) for cell in cells], bool)
        return kept

    def check_values(self, count: int) -> None:
        """Once all rows are read and `count` of them matched, name any value that no row has."""
        for column, wanted in self._wanted.items():
            if absent := sorted(wanted - self._seen[column].keys()):
                problem = (
                    f"{self._table.name}: no row has {listing(map(quoted, absent))} in column "
                    f"{self._table.label(column)}. Give --site-filter one of its values, such as "
                    f"{listing(map(quoted, list(self._seen[column].values())[:10]))}."
                )
                if not count:
                    raise InputError(problem)
                _log.warning(problem)
        if self._wanted and not count:
            raise InputError(
                f"{self._table.name}: no row with coordinates has all the values of --site-filter. Drop one."
            )


def read_places(source: Source, spec: Spec) -> Places:
    """Read a file of sites or of users, and note what was taken from it."""
    table = _table(source, spec)
    axes, projection = find_axes(table, spec)
    frame = settle_frame(table, axes, projection, spec)
    others = [i for i in range(len(table.header)) if i not in (*axes.columns, *table.position)]
    ids, are_required = _id_columns(table, others, spec)
    spec = spec._replace(site_columns=_with_own_ranges(table, others, spec.site_columns))
    weight = _weight_column(table, others, spec.weight_column) if spec.noun == "user" else None
    row_filter = RowFilter(table, spec)
    asked = _site_column_indices(table, spec.site_columns).values()
    unused = [i for i in others if i not in (*asked, *row_filter.columns)] if spec.noun == "site" else []
    categories = candidates(table, ROLES["tier"], unused) + candidates(table, ROLES["network"], unused)
    merged = [i for i in others if table.header[i] == "merged_ids"]
    needed = {*ids, *merged, *asked, *categories, *([] if weight is None else [weight])}
    kept = _keep(table, axes, frame, spec, row_filter, needed)
    if named := _read_ids(table, kept, ids, spec, are_required):
        origin, names = f"ids from column {table.label(named[0])}", named[1]
    else:
        reason = f", as {table.labels(ids)} has gaps or repeats" if ids else ""
        origin, names = f"ids are row numbers{reason}", tuple(map(str, kept.rows.tolist()))
        if spec.log_column is not None and spec.id_column is None:
            _doubt_row_numbers(table, ids, [i for i in others if i not in (*asked, weight)], spec)
    weights = None
    if weight is not None:
        weights = _read_weights(table, kept, weight, required=spec.weight_column is not None)
    if spec.noun == "user":
        origin = "equal weights" if weights is None else f"weights from column {table.label(weight or 0)}"
    extras = _read_site_columns(table, kept, spec.site_columns)
    places = Places(
        kept.positions * frame.scale,
        frame.degrees,
        names,
        weights,
        kept.rows,
        extras,
        _box_points(spec.box, frame),
        kept.file_rows,
        _read_aliases(table, kept, merged, names),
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
    _note_unused_columns(table, unused, spec, {column: kept.cells[column] for column in categories})
    return places


def _table(source: Source, spec: Spec) -> Table:
    given = [name for _, name in split_columns(spec.columns, spec.columns_flag)]
    vocabulary = Vocabulary(lambda name: bool(axis(name)) or is_position_name(name), given)
    if is_kml(source):
        return kml_table(source)
    if not source.is_json():
        table = read_table(source, vocabulary, spatial=True)
    elif not is_json_lines(source):
        document = parse_json(source.text(), source.name)
        check_complete(source.name, document)
        table = features_table(source.name, document) or document_table(source, document, vocabulary)
    elif b'"Feature"' in source.start:
        features: Json = [value for _, value in json_lines(source, source.blocks(is_table=False), None)]
        table = features_table(source.name, features) or lines_table(source)
    else:
        table = lines_table(source)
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
            kept += map(batch.cells[column].to_pylist().__getitem__, rows[is_kept].tolist())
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


def _values_in(cell: str) -> dict[str, str]:
    """A cell and the values that it lists, each under its comparable form."""
    is_single = cell.lower() in MISSING or is_number(cell)
    parts = [] if is_single else [part.strip(" []{}\"'") for part in re.split(r"[,;|/+]", cell)]
    return {_comparable(value): value for value in (*filter(None, parts), cell)}


def _comparable(text: str) -> str:
    return whole_number(text) or " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


def _id_columns(table: Table, others: list[int], spec: Spec) -> tuple[list[int], bool]:
    """The columns that may name the places, the best first, and whether the first one must."""
    if spec.id_column is not None:
        return ([] if table.means_none(spec.id_column) else [table.column(spec.id_column, spec.id_flag)]), True
    ranks = {i: rank for i in others if (rank := ROLES["id"].rank(table.header[i])) is not None}
    if logged := "".join(words(spec.log_column or "")):
        names = {i: "".join(words(leaf(table.header[i]))) for i in others}
        if same := [i for i in others if names[i] == logged]:
            return same[:1], True
        ranks |= {i: -1 for i in others if names[i] and names[i].removesuffix("id") == logged.removesuffix("id")}
    return sorted(ranks, key=ranks.__getitem__)[:6], False


def _read_ids(
    table: Table, kept: Kept, columns: list[int], spec: Spec, required: bool
) -> tuple[int, tuple[str, ...]] | None:
    """The first column that names each place once, and its ids. Sectors that are merged may share one."""
    for column in columns:
        names = list(map(unescaped, kept.cells[column]))
        if required and spec.id_column is None:  # No log names a place whose cell is blank.
            names = [name or f"row {row}" for name, row in zip(names, kept.rows.tolist(), strict=True)]
        first: dict[str, int] = {}
        for row, name in enumerate(names):
            other = first.setdefault(name, row)
            if name and (other == row or (spec.merges and (kept.positions[other] == kept.positions[row]).all())):
                continue
            if required:
                problem = f"is empty or repeated. Give {spec.id_flag} a column that names each {spec.noun} once."
                if name and spec.noun == "site" and (kept.positions[other] == kept.positions[row]).all():
                    problem += " For the sectors of one mast, give --merge-coincident."
                raise InputError(table.complaint(kept.lines[row], column, name, problem))
            break
        else:
            return column, tuple(names)
    return None


def _read_aliases(table: Table, kept: Kept, columns: list[int], ids: Sequence[str]) -> dict[str, str]:
    """The site of each sector that a site table lists as merged into it."""
    aliases: dict[str, str] = {}
    for column in columns:
        for site, line, cell in zip(ids, kept.lines, kept.cells[column], strict=True):
            if not isinstance(merged := parse_json(cell or "[]", table.name, first_line=line), list):
                raise InputError(table.complaint(line, column, cell, 'is not a list like ["a", "b"]. Correct it.'))
            aliases |= dict.fromkeys(map(str, merged), site)
    return aliases


def _doubt_row_numbers(table: Table, columns: list[int], others: list[int], spec: Spec) -> None:
    """A log's numbers would match the rows of a file whatever they really name."""

    def could_be_ids(column: int) -> bool:
        cells = table.filled(column)
        return len(set(cells)) == len(table.sample) and not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", c) for c in cells)

    problem = f"{table.name} has no column {quoted(spec.log_column)} and no id for each {spec.noun}"
    if possible := columns or list(filter(could_be_ids, others)):
        raise InputError(
            f"{problem}. Give {spec.id_flag} the one that the log's values name, such as {table.labels(possible)}, "
            "or none for row numbers."
        )
    _log.warning(f"{problem}, so the log's values are taken as row numbers from 1.")


def _weight_column(table: Table, others: list[int], wanted: Column | None) -> int | None:
    role = ROLES["weight"]
    named = [i for i in others if role.fits(table.header[i])]
    usable = [i for i in named if role.rank(table.header[i]) == 0 or mostly_numbers(table.filled(i))]
    # A map's first rows may all be empty land.
    found = pick(table, role, wanted, usable or [i for i in named if not table.filled(i)])
    if found is None and wanted is None and (numeric := [i for i in others if table.is_numeric(i)]):
        _log.info(f"{table.name}: to weight users by {table.labels(numeric)}, give --weight-column.")
    return found


def _read_weights(table: Table, kept: Kept, column: int, *, required: bool) -> np.ndarray | None:
    """A blank weight is 0. A column that was not asked for and is blank throughout gives no weights."""
    filled = np.flatnonzero([cell.lower() not in MISSING for cell in kept.cells[column]])
    if not filled.size and not required:
        _log.warning(f"{table.name}: column {table.label(column)} is blank, so all users weigh the same.")
        return None
    weights = np.zeros(len(kept.lines))
    weights[filled] = _numbers(table, kept, column, kept.cells[column], filled, counts=True)
    if (kept.feature_size > 1).any():
        weights /= kept.feature_size
        _log.info(f"{table.name}: the points of a feature that has several share its weight equally.")
    if not weights.any():
        raise InputError(f"{table.name}: every weight in column {table.label(column)} is 0. One must be above 0.")
    if blank := len(weights) - len(filled):
        _log.info(f"{table.name}: {blank:,} blank weights in column {table.label(column)} count as 0.")
    return weights


def _with_own_ranges(table: Table, others: list[int], asked: SiteColumns) -> SiteColumns:
    """Where no flag gives a range, a column that plainly holds the sites' own is used."""
    found = [i for i in candidates(table, ROLES["range"], others) if not _is_opencellid_range(table, i)]
    lengths = {i: list(map(_split_length, table.filled(i))) for i in found}
    found = [i for i in found if mostly_numbers(number for number, _ in lengths[i])]
    if not (asked.lacks_range and found):
        return asked
    # Without a unit, a few km are no doubt meant as such.
    is_clear = all(unit or re.fullmatch(r"\d([.,]\d+)?", number) for number, unit in lengths[found[0]])
    if len(found) > 1 or not (is_clear or stated_unit(table.header[found[0]])):
        raise InputError(
            f"{table.name}: {table.labels(found)} may hold each site's range, but the column or its unit is in doubt. "
            f"Give --range-column {table.argument(found[0])} and, unless it is in km, --range-unit; or one --range."
        )
    _log.info(f"{table.name}: each site has its range from column {table.label(found[0])}.")
    return asked._replace(range=found[0] + 1)


def _site_column_indices(table: Table, asked: SiteColumns) -> dict[str, int]:
    """The columns in which sites differ, by the flag that names each."""
    named = {"--range-column": asked.range, "--size-column": asked.size, "--tier-column": asked.tier}
    return {flag: table.column(column, flag) for flag, column in named.items() if column is not None}


def _read_site_columns(table: Table, kept: Kept, asked: SiteColumns) -> dict[str, Attribute]:
    attributes = {}
    for flag, column in _site_column_indices(table, asked).items():
        if flag == "--tier-column":
            attributes[flag] = _tiers(table, kept, column, asked.tier_names)
        elif flag == "--range-column":
            attributes[flag] = _ranges(table, kept, column, asked.range_unit)
        else:
            name = table.header[column]
            unit = stated_unit(name) or stated_bytes(name)
            attributes[flag] = Attribute(_amounts(table, kept, column, kept.cells[column]), unit)
    return attributes


def _tiers(table: Table, kept: Kept, column: int, given: Sequence[str]) -> Attribute:
    """Names that differ only in case or spacing are one tier, spelt as --tier spells it, or else as it comes first."""
    cells = list(map(unescaped, kept.cells[column]))
    if "" in cells:
        line = kept.lines[cells.index("")]
        raise InputError(table.complaint(line, column, "", "is empty. Fill it in or remove the row."))
    names = dict.fromkeys(cells)
    spellings = {_comparable(name): name for name in reversed([*given, *names])}
    tier_of = {name: name if name in given else spellings[_comparable(name)] for name in names}
    if changed := [f"{quoted(name)} as {quoted(tier)}" for name, tier in tier_of.items() if name != tier]:
        _log.info(f"{table.name}: in column {table.label(column)}, read {listing(changed, 5)}.")
    return Attribute(np.array([tier_of[cell] for cell in cells], object), None)


def _ranges(table: Table, kept: Kept, column: int, given_unit: str | None) -> Attribute:
    """A unit in a cell holds for that cell. The others are in the header's unit, or in that of --range-unit."""
    cells = kept.cells[column]
    unit = stated_unit(table.header[column])
    if _is_opencellid_range(table, column):
        unit = "m"
        _log.warning(
            f"{table.name}: OpenCelliD's range, which is in metres, is the uncertainty of a cell's position and not "
            "the radius that it covers. Consider one --range for all sites in place of --range-column."
        )
    if unit is not None and given_unit not in (None, unit):
        raise InputError(f"--range-unit is {given_unit}, but column {table.label(column)} is in {unit}. Leave it out.")
    unit = unit or given_unit
    numbers, units = zip(*map(_split_length, cells), strict=True)
    if unit is None and any(units):
        for line, cell, own in zip(kept.lines, cells, units, strict=True):
            if own is None and is_number(cell):
                problem = "has no unit, while other cells have one. Add it, or give --range-unit for such cells."
                raise InputError(table.complaint(line, column, cell, problem))
    if unit in ("m", "ft") and table.decimal == ",":  # No range is a few metres, to the millimetre.
        numbers = tuple(re.sub(r"^([1-9]\d?)\.(\d{3})$", r"\1\2", number) for number in numbers)
    values = _amounts(table, kept, column, numbers)
    if unit == "mi" or any(units):
        target = unit if unit in KM_PER_UNIT else "km"
        factors = [_KM_PER_LENGTH[own or unit or "km"] / KM_PER_UNIT[str(target)] for own in units]
        return Attribute(values * factors, target)
    return Attribute(values, unit)


def _split_length(cell: str) -> tuple[str, str | None]:
    match = _WITH_UNIT.fullmatch(cell[:100])
    unit = stated_unit(f"in {match[2]}") if match else None
    return (match[1], unit) if match and unit else (cell, None)


def _is_opencellid_range(table: Table, column: int) -> bool:
    names = [name.lower() for name in table.header]
    if any(names):
        return names[column] == "range" and _OPENCELLID.issubset(names)
    # Its downloads for one country have no header.
    return (len(names), column) == (14, 8) and all(row[0] in _CELL_RADIOS for row in table.sample)


def _note_unused_columns(table: Table, others: list[int], spec: Spec, cells: dict[int, list[str]]) -> None:
    """Point out columns of a site file that look as if they matter, each with the flag that would use it."""
    asked = spec.site_columns
    for column in others:
        name = table.header[column]
        values = table.filled(column)
        argument = table.argument(column)
        start = f"{table.name}: column {table.label(column)} is not used."
        if column in cells and len(kinds := list(dict.fromkeys(filter(None, cells[column])))) > 1:
            if ROLES["tier"].fits(name):
                if asked.tier is None and len(kinds) <= limits.MAX_TIERS and all(cells[column]):
                    _log.info(f"{start} To tell its kinds of site apart, give --tier-column {argument}.")
            else:
                example = f"{argument}={shlex.quote(printable(kinds[0]))}"
                _log.info(
                    f"{start} The sites of all its values ({listing(map(quoted, kinds), 5)}) count as one network. "
                    f"To keep some, give --site-filter {example}."
                )
        elif not values or not all(is_number(_split_length(value)[0]) for value in values):
            continue
        elif _mentions_range(name):
            if asked.range is None and asked.uses_ranges and not _is_opencellid_range(table, column):
                _log.info(f"{start} To give each site its own range, give --range-column {argument}.")
        elif ROLES["size"].fits(name) and asked.size is None and all(map(_could_be_size, values)):
            _log.info(f"{start} To multiply each site's capacity by it, give --size-column {argument}.")


def _could_be_size(cell: str) -> bool:
    return re.fullmatch(r"\d{1,9}(\.\d+)?", cell) is not None and float(cell) <= NODE_SIZE.high


def _amounts(table: Table, kept: Kept, column: int, texts: Sequence[str]) -> np.ndarray:
    """Numbers of at least 0, with NaN for a blank."""
    values = np.full(len(texts), np.nan)
    filled = np.flatnonzero([text.lower() not in MISSING for text in texts])
    values[filled] = _numbers(table, kept, column, texts, filled, counts=False)
    for index in np.flatnonzero(values < 0):
        problem = "is negative. Give a number of at least 0."
        raise InputError(table.complaint(kept.lines[index], column, kept.cells[column][index], problem))
    return values


def _numbers(
    table: Table, kept: Kept, column: int, texts: Sequence[str], places: np.ndarray, *, counts: bool
) -> np.ndarray:
    def complain(index: int, problem: str) -> str:
        return table.complaint(kept.lines[places[index]], column, kept.cells[column][places[index]], problem)

    return parse_numbers([texts[place] for place in places.tolist()], complain, decimal=table.decimal, counts=counts)
