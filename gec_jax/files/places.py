"""Sites and users, from tables, population rasters and arrays. Arrow and GDAL are loaded only when they are needed."""

import dataclasses
import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.columns import ROLES, RowBatch, Table, TextColumn, is_total, leaf, pick, words
from gec_jax.files.coordinates import FARTHEST, KM_PER_UNIT, Frame, Locator, Reading, find_projection, in_bbox, inside
from gec_jax.files.node_mix import SiteColumns, SiteTraits
from gec_jax.files.notations import MISSING, comparable, is_number, mostly
from gec_jax.files.output import FilePath, LineCount, listing, quoted, unescaped
from gec_jax.files.source import TIFF, FileOptions, Source, check_size, open_data
from gec_jax.model.places import Places

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_KM_PER_DEGREE = 110.5  # At least, along a meridian.
_log = logging.getLogger("gec_jax")


def read_sites(
    path: FilePath, *, site_columns: SiteColumns | None = None, options: FileOptions | None = None, **fields: Any
) -> Places:
    """Node positions, with the `site_columns` in `attributes`, each under its flag. `fields` are a `Reading`'s."""
    reading = Reading("site", **fields)
    with open_data(path, "--sites", options) as source:
        sites = _read_places(source, reading, site_columns or SiteColumns())
    mast = _first_at_place(sites)
    if len(first := np.unique(mast)) == len(sites):
        return sites
    summary = f"{len(sites):,} sites stand at {len(first):,} distinct places"
    if not reading.merge_coincident:
        _log.info(f"{summary}. Each is a cache of its own; --merge-coincident keeps one at each place.")
        return sites
    _log.info(f"{summary}. Kept the first at each.")
    aliases = {sites.ids[site]: sites.ids[kept] for site, kept in enumerate(mast.tolist()) if site != kept}
    return dataclasses.replace(sites.take(first), aliases={**sites.aliases, **aliases})


def read_users(path: FilePath, *, options: FileOptions | None = None, **fields: Any) -> Places:
    """Where requests arise, with the file's weights as they stand, if it has any. `fields` are a `Reading`'s."""
    reading = Reading("user", **fields)
    with open_data(path, "--users", options) as source:
        return _read_raster(source, reading) if source.is_raster() else _read_places(source, reading, None)


def places_from_array(array: ArrayLike, *, flag: str) -> Places:
    """Planar places from an (n, 2) array in km, numbered from 1. `flag` is --sites or --users."""
    try:
        values = np.asarray(array)
        coordinates = values.astype(np.float64, casting="unsafe" if values.dtype == object else "same_kind")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{flag} must be a file or an (n, 2) array of real numbers in km.") from None
    most = limits.MAX_USERS if "users" in flag else limits.MAX_NODES
    if coordinates.shape[1:] != (2,) or not 0 < len(coordinates) <= most:
        raise InputError(
            f"{flag} must have the shape (n, 2) with n from 1 to the limit of {most:,}, not {values.shape}."
        )
    for row in np.flatnonzero(~(np.abs(coordinates) <= FARTHEST).all(axis=1)):
        raise InputError(f"{flag}, row {row + 1} is {coordinates[row].tolist()}. Give finite km, up to {FARTHEST:g}.")
    return _numbered(coordinates, False)


def _numbered(coordinates: np.ndarray, degrees: bool) -> Places:
    rows = np.arange(1, len(coordinates) + 1)
    return Places(coordinates, degrees, tuple(map(str, rows.tolist())), rows=rows)


def check_comparable(sites: Places, users: Places | None) -> None:
    if users is not None and users.degrees != sites.degrees:
        degrees, planar = ("--sites", "--users") if sites.degrees else ("--users", "--sites")
        remedy = f"Give its system with {planar[:-1]}-crs, or if it holds degrees, {planar[:-1]}-columns lon=A,lat=B."
        if (users if sites.degrees else sites).file_rows is None:
            remedy = "An array is always planar, so give both as files or both as arrays."
        raise InputError(f"{degrees} is in degrees but {planar} is in planar x and y. {remedy}")


def check_range(sites: Places, users: Places | None, range_km: float) -> None:
    """Warn of a range that suggests a mistake in units. If ranges differ, `range_km` is a typical one."""
    from scipy.spatial import KDTree

    points = sites.cartesian()[np.unique(_first_at_place(sites))]
    tree, extent = KDTree(points), float(np.linalg.norm(np.ptp(points, axis=0)))
    spacing = float(np.median(tree.query(points[:: len(points) // 10_000 + 1], k=2)[0][:, 1]))
    hint = "Check the units: --range is in km."
    if not sites.degrees and sites.file_rows is not None:
        hint += " --unit (km, m or ft) is that of a file that does not state its own."
    if "--range-column" in sites.attributes:
        hint += " --range-unit is that of --range-column."
    if 0 < extent < range_km:
        _log.warning(f"--range {range_km:g} exceeds the {extent:.3g} km that the sites span. {hint}")
    elif extent and range_km < spacing / 15:  # The sites would cover about a 300th of their area.
        _log.warning(f"--range {range_km:g} is tiny beside the {spacing:,.4g} km between neighbouring sites. {hint}")
    if users is not None and (gap := tree.query(users.cartesian())[0].min()) > range_km:
        _log.warning(
            f"No user is within --range {range_km:g} of a site: the nearest is {gap:,.4g} km away. "
            f"Check that both files cover one area, and the order of their columns. {hint}"
        )


def _first_at_place(places: Places) -> np.ndarray:
    """For each place, the index of the first one at its position."""
    east, north = places.coordinates.T
    if places.degrees:  # 180 and -180 are one meridian, and a pole has no longitude.
        east = np.where(np.abs(north) == 90, 0, np.where(east >= 180, east - 360, east))
    _, first, position = np.unique(east + 1j * north, return_index=True, return_inverse=True)
    return first[position]


def _read_places(source: Source, reading: Reading, asked: SiteColumns | None) -> Places:
    """Read a table of sites, or without `asked` of users, and note what was taken from it."""
    locator = Locator(source, reading)
    table = locator.table
    wanted: dict[int, set[str]] = {}
    for name, _, value in (condition.partition("=") for condition in reading.conditions):
        wanted.setdefault(table.column(name, "--site-filter"), set()).add(comparable(value))
    others = [i for i in range(len(table.header)) if i not in (locator.east, locator.north, table.geometry)]
    ids, are_required = _id_columns(table, others, reading)
    traits = asked and SiteTraits(table, [i for i in others if i not in wanted], asked)
    weight = [] if traits else _weight_column(table, others, reading)
    merged = [i for i in others if table.header[i] == "merged_ids"]
    columns = {*ids, *merged, *weight, *(traits.columns if traits else ())}
    places, kept = _keep(locator, wanted, columns)
    cells = {column: table.text_column(kept, column) for column in columns}
    names = next(filter(None, (_read_ids(cells[column], places, reading, are_required) for column in ids)), None)
    if names is None and reading.log_column is not None and reading.id_column is None:
        _doubt_row_numbers(table, ids, [i for i in others if i not in weight], reading)
    places = dataclasses.replace(
        places,
        ids=names or tuple(map(str, np.asarray(places.rows).tolist())),
        weights=_read_weights(cells[weight[0]], places, reading) if weight else None,
        attributes=traits.read(cells) if traits else {},
    )
    frame, (width, height) = locator.frame, np.ptp(places.planar(), axis=0)
    east, north = ("longitude", "latitude") if frame.has_angles else ("x", "y")
    weighed = "; equal weights" if places.weights is None else f"; weights from column {table.labels(weight)}"
    numbered = "" if names else "; ids are row numbers"
    _log.info(
        f"{table.name}: {len(places):,} {reading.noun}s over {width:,.2f} by {height:,.2f} km; {east} from column "
        f"{table.label(locator.east)} and {north} from {table.label(locator.north)}, in {frame.name}"
        f"{numbered if traits else weighed}."
    )
    # A town that really lies there has other places near it.
    if frame.degrees and (zeros := kept.lines[~places.coordinates.any(axis=1)]).size and max(width, height) > 500:
        _log.warning(
            f"{table.name}: latitude and longitude are both 0 on {table.row_word} "
            f"{listing(zeros.tolist(), 5)}. If that means unknown, remove them or use --bbox."
        )
    return dataclasses.replace(places, aliases=_read_aliases(cells[merged[0]], places.ids)) if merged else places


def _keep(locator: Locator, wanted: dict[int, set[str]], columns: set[int]) -> tuple[Places, RowBatch]:
    """The places that have the `wanted` values and lie in the box, and their cells in those `columns`.

    Rows are dropped batch by batch, so that a small part of a file of the whole world fits in memory. The weights are
    each place's share of its row's, since a shape may have several points.
    """
    table, frame, reading = locator.table, locator.frame, locator.reading
    bbox, missing = reading.bbox, LineCount()
    box_is_own = bbox is not None and frame.is_own(bbox)
    absent = {column: set(values) for column, values in wanted.items()}
    parts, batches, sampled, corners = [], [], [], []
    total = matched = count = 0
    for batch in table.batches(sorted({locator.east, locator.north, *columns, *wanted}), False):
        rows, own, positions = locator.locate(batch)
        is_match, places_in_row = np.ones(len(batch.lines), bool), np.bincount(rows, minlength=len(batch.lines))
        for column, values in wanted.items():
            cells = table.text_column(batch, column)
            found = [values & _values_in(text) for text in cells.texts]
            absent[column].difference_update(*found)
            is_match &= np.array(list(map(bool, found)))[cells.codes]
        missing.add(*batch.lines[is_match & (places_in_row == 0)].tolist())
        numbers = total + np.cumsum(places_in_row == 0)[rows] + np.arange(1, len(rows) + 1)
        total += int(np.maximum(places_in_row, 1).sum())
        sampled.append(own[:: len(own) // 1000 + 1].copy())
        boxed, is_kept = own if box_is_own else positions, is_match[rows]
        matched += int(is_kept.sum())
        if bbox is not None and is_kept.any():
            corners += [boxed[is_kept].min(axis=0), boxed[is_kept].max(axis=0)]
            is_kept &= in_bbox(boxed, bbox, not box_is_own)
        parts.append((positions[is_kept], numbers[is_kept], 1 / places_in_row[rows[is_kept]]))
        batches.append(RowBatch(batch.lines, {i: batch.cells[i] for i in columns}).take(rows[is_kept]))
        count += int(is_kept.sum())
        _check_count(table.name, count, reading.noun)
    hint = " A line is not a place." if locator.has_shapes else ""
    if not any(map(len, sampled)):
        raise InputError(f"{table.name}: no row has coordinates in {locator.described}.{hint or ' Save their values.'}")
    if missing:
        left_out = f"left out {len(missing):,} of {total:,} rows, which have no coordinates"
        _log.warning(f"{table.name}: {left_out}: {table.row_word} {missing}.{hint}")
    locator.check(np.concatenate(sampled))
    _check_filter(table, absent, matched)
    if not count:
        (x0, y0), (x1, y1) = np.min(corners, axis=0), np.max(corners, axis=0)
        raise InputError(
            f"--bbox holds none of {table.name}, which spans {x0:.8g},{x1:.8g},{y0:.8g},{y1:.8g}. "
            "Give west,east,south,north in those coordinates, or name the edges: west=W,south=S,east=E,north=N."
        )
    if wanted:
        _log.info(f"{table.name}: --site-filter keeps {matched:,} of {total:,} sites.")
    if bbox is not None:
        _log.info(f"{table.name}: --bbox keeps {count:,} of {matched:,} {reading.noun}s.")
    positions, numbers, share = map(np.concatenate, zip(*parts, strict=True))
    box = None if bbox is None else _box_points(bbox, frame)
    return Places(positions * frame.scale, frame.degrees, (), share, numbers, {}, box, total), RowBatch.joined(batches)


def _values_in(cell: str) -> set[str]:
    """A cell that lists several values, such as `Red, Blue`, has each of them."""
    parts = [] if cell.lower() in MISSING or is_number(cell) else re.split(r"[,;|/+]", cell)
    return set(map(comparable, [cell, *filter(None, (part.strip(" []{}\"'") for part in parts))]))


def _check_filter(table: Table, absent: dict[int, set[str]], matched: int) -> None:
    """Name any value of --site-filter that no row has."""
    for column in filter(absent.get, absent):
        problem = (
            f"{table.name}: no row has {listing(map(quoted, sorted(absent[column])))} in column {table.label(column)}. "
            f"Give --site-filter one of its values: {listing(map(quoted, dict.fromkeys(table.filled(column))), 10)}."
        )
        if not matched:
            raise InputError(problem)
        _log.warning(problem)
    if not matched:
        raise InputError(f"{table.name}: no row with coordinates has all the values of --site-filter. Drop one.")


def _check_count(name: str, count: int, noun: str) -> None:
    if count > (most := limits.MAX_NODES if noun == "site" else limits.MAX_USERS):
        raise InputError(f"{name} has more than the limit of {most:,} {noun}s. Cut out a part with --bbox.")


def _lattice(edges: Sequence[float], degrees: bool, count: int) -> np.ndarray:
    """Points all over a box, from west to east and within that from south to north."""
    west, east, south, north = edges
    across = np.linspace(west, east + 360 * (degrees and east < west), count)
    return np.stack(np.meshgrid(across, np.linspace(south, north, count), indexing="ij"), axis=-1).reshape(-1, 2)


def _box_points(bbox: Sequence[float], frame: Frame) -> np.ndarray | None:
    """The corners, the middles of the edges and the centre of the box, converted as the places are."""
    points = frame.to_degrees(_lattice(bbox, False, 3)) if frame.is_own(bbox) else _lattice(bbox, True, 3)
    return points.reshape(3, 3, 2) * frame.scale if np.isfinite(points).all() else None


def _id_columns(table: Table, others: list[int], reading: Reading) -> tuple[list[int], bool]:
    """The columns that may name the places, the best first, and whether the first one must."""
    role = reading.id_role
    if reading.id_column is not None:
        return [column for column in [pick(table, role, reading.id_column)] if column is not None], True
    ranks = {i: rank for i in others if (rank := role.rank(table.header[i])) is not None}
    if logged := "".join(words(reading.log_column or "")):
        names = {i: "".join(words(leaf(table.header[i]))) for i in others}
        if same := [i for i in others if names[i] == logged]:
            return same[:1], True
        ranks |= {i: -1 for i in others if names[i] and names[i].removesuffix("id") == logged.removesuffix("id")}
    return sorted(ranks, key=ranks.__getitem__)[:6], False


def _read_ids(cells: TextColumn, places: Places, reading: Reading, required: bool) -> tuple[str, ...] | None:
    """The column's ids, if it names each place once. Sectors that are merged may share one."""
    names, at = np.array(list(map(unescaped, cells.texts)), object)[cells.codes], places.coordinates
    if is_total(names[-1]) and len(at) > 2 and np.allclose(at[-1], at[:-1].sum(axis=0)):
        raise cells.error(-1, "is the sum of the other rows, and no place. Remove it.")
    first = np.unique(cells.codes, return_index=True)[1][cells.codes]
    is_blank, is_repeat = names == "", first != np.arange(len(first))
    is_sector = is_repeat & (at == at[first]).all(axis=1) & (reading.noun == "site")
    is_wrong = is_blank | (is_repeat & ~(is_sector & reading.merge_coincident))
    if required and reading.id_column is None:  # No log names a place whose cell is blank.
        names[is_blank], is_wrong[is_blank] = [f"row {row}" for row in np.asarray(places.rows)[is_blank]], False
    for row in np.flatnonzero(is_wrong & required):
        remedy = f"Give {reading.id_role.flag}a column that names each {reading.noun} once."
        sectors = " For the sectors of one mast, give --merge-coincident." if is_sector[row] else ""
        raise cells.error(row, f"is empty or repeated. {remedy}{sectors}")
    if is_wrong.any():
        return None
    if reading.noun == "site":
        _log.info(f"{cells.table.name}: ids from column {cells.table.label(cells.column)}.")
    return tuple(names)


def _read_aliases(cells: TextColumn, ids: Sequence[str]) -> dict[str, str]:
    """The site of each sector that a site table lists as merged into it."""
    lists = cells.lists()
    return {str(alias): site for site, code in zip(ids, cells.codes, strict=True) for alias in lists[code]}


def _doubt_row_numbers(table: Table, ids: list[int], others: list[int], reading: Reading) -> None:
    """A log's numbers would match the rows of a file whatever they really name."""
    distinct = [i for i in others if len(set(table.filled(i))) == len(table.sample)]
    whole = [i for i in distinct if not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in table.filled(i))]
    problem = f"{table.name} has no column {quoted(reading.log_column)} and no id for each {reading.noun}"
    if ids or whole:
        remedy = f"Give {reading.id_role.flag}the one that the log's values name, such as {table.labels(ids or whole)}"
        raise InputError(f"{problem}. {remedy}, or none for row numbers.")
    _log.warning(f"{problem}, so the log's values are taken as row numbers from 1.")


def _weight_column(table: Table, others: list[int], reading: Reading) -> list[int]:
    role = ROLES["weight"]
    named = [i for i in others if role.fits(table.header[i])]
    usable = [i for i in named if role.rank(table.header[i]) == 0 or mostly(is_number, table.filled(i))]
    # A map's first rows may all be empty land.
    found = pick(table, role, reading.weight_column, usable or [i for i in named if not table.filled(i)])
    if found is None and reading.weight_column is None and (numeric := list(filter(table.is_numeric, others))):
        _log.info(f"{table.name}: to weight users by {table.labels(numeric)}, give --weight-column.")
    return [] if found is None else [found]


def _read_weights(cells: TextColumn, places: Places, reading: Reading) -> np.ndarray | None:
    """A blank weight is 0. A column that was not asked for and is blank throughout gives no weights."""
    weights, name, label = cells.numbers(counts=True), cells.table.name, cells.table.label(cells.column)
    if np.isnan(weights).all() and reading.weight_column is None:
        _log.warning(f"{name}: column {label} is blank, so all users weigh the same.")
        return None
    if not np.nansum(weights):
        raise InputError(f"{name}: every weight in column {label} is 0. One must be above 0.")
    if blank := np.isnan(weights).sum():
        _log.info(f"{name}: {blank:,} blank weights in column {label} count as 0.")
    return np.nan_to_num(weights) * np.asarray(places.weights)


def _read_raster(source: Source, reading: Reading) -> Places:
    """A user at the centre of each inhabited cell in --bbox, or else in the box around the sites and their reach."""
    name, wanted = source.name, str(reading.weight_column or "none")
    if reading.columns is not None or reading.id_column is not None:
        flag = "--user-id-column" if reading.columns is None else "--user-columns"
        raise InputError(f"{flag} does not apply to {name}, which is a raster. Leave it out.")
    with _open_raster(source) as (raster, mask):
        bands = {key: n for n, label in enumerate(raster.descriptions, 1) for key in (str(n), label) if key}
        if wanted not in bands and (wanted != "none" or raster.count > 1):
            raise InputError(f"{name} has the bands {listing(map(quoted, bands))}. Give --weight-column one of them.")
        band, frame = bands.get(wanted, 1), _raster_frame(name, raster, reading)
        to_map = np.reshape(tuple(raster.transform), (3, 3))

        def positions_of(cells: np.ndarray) -> np.ndarray:
            return frame.to_degrees(cells @ to_map[:2, :2].T + to_map[:2, 2])

        middle = np.mean(_window(raster, frame, _raster_edges(reading, frame, reading.reach)), axis=0)
        corners = Places(positions_of(middle + np.array([[0, 0], [1, 0], [0, 1]])), frame.degrees, ()).cartesian()
        cell_km = float(np.nan_to_num(np.linalg.norm(corners[1:] - corners[0], axis=1).max())) * frame.scale
        edges = _raster_edges(reading, frame, reading.reach + cell_km / 2)
        (left, top), (right, bottom) = _window(raster, frame, edges)
        if max((right - left) * (bottom - top), np.prod(raster.block_shapes[0])) > limits.MAX_RASTER_CELLS:
            raise InputError(f"{name}: more than the limit of {limits.MAX_RASTER_CELLS:,} cells to read. Give --bbox.")
        parts, step = [np.zeros((0, 3))], 2**22 // (right - left + 1) + 1
        for row in range(top, bottom if right > left else top, step):
            strip = (row, min(row + step, bottom)), (left, right)
            values = raster.read(band, window=strip, masked=True).astype(np.float64).filled(np.nan)
            if mask is not None:
                values[mask.read(min(band, mask.count), window=strip) == 0] = np.nan
            scaled = values * raster.scales[band - 1] + raster.offsets[band - 1]
            # The top of a wide type, such as 65535, stands for no data even where the file does not declare it.
            kind = np.dtype(raster.dtypes[band - 1])
            largest = 1e30 if kind.kind == "f" else np.iinfo(kind).max + (kind.itemsize == 1)
            down, across = np.nonzero(np.isfinite(scaled) & (scaled != 0))
            positions = positions_of(np.column_stack([across + left, down + row]) + 0.5)
            weights = scaled[down, across] * np.where(values[down, across] < largest, 1, -1)
            is_kept = np.isfinite(positions).all(axis=1)
            if edges is not None:
                is_kept &= (in_bbox if reading.bbox else inside)(positions, edges, frame.degrees)
            parts.append(np.column_stack([positions, weights])[is_kept])
            _check_count(name, sum(map(len, parts)), "user")
    cells = np.concatenate(parts)
    if unknown := np.count_nonzero(cells[:, 2] < 0):
        _log.warning(f"{name}: {unknown:,} cells that are negative or at the top of their type were taken as no data.")
    cells = cells[cells[:, 2] > 0]
    where = "in --bbox" if reading.bbox else "in all" if edges is None else "near the sites"
    if not len(cells):
        raise InputError(f"{name} has no inhabited cell {where}. Check its area, and --user-crs if it declares none.")
    if cell_km > reading.reach > 0:
        _log.warning(f"{name}: its cells are wider than --range, and all who live in one stand at its centre.")
    _log.info(
        f"{name}: {len(cells):,} inhabited cells of {cell_km:.3g} km {where}, in {frame.name}, "
        f"with a total weight of {cells[:, 2].sum():,.0f}."
    )
    users = dataclasses.replace(_numbered(cells[:, :2] * frame.scale, frame.degrees), file_rows=len(cells))
    return users if reading.weight_column == "none" else users.weighted(cells[:, 2].copy())


@contextmanager
def _open_raster(source: Source) -> Iterator[tuple["DatasetReader", "DatasetReader | None"]]:
    """The raster and the mask beside it. Side files lie beside `path` under names that GDAL does not look for."""
    import rasterio

    driver, suffix = ("GTiff", ".tif") if source.start.startswith(TIFF) else ("AAIGrid", ".asc")
    path, beside = source.on_disk(suffix), source.companions()
    if ".aux.xml" in beside:
        check_size(beside[".aux.xml"].stat().st_size, source.name, limits.MAX_DOCUMENT_BYTES)
        with source.reading(ElementTree.ParseError, problem="has an .aux.xml file beside it that is damaged"):
            path.with_name(f"{path.name}.aux.xml").write_bytes(_plain_metadata(beside[".aux.xml"].read_bytes()))
    with (
        source.reading(rasterio.errors.RasterioError, ValueError, OverflowError),
        warnings.catch_warnings(action="ignore"),
        rasterio.Env(GDAL_PAM_ENABLED="YES", GDAL_CACHEMAX=64),
        rasterio.open(path, driver=driver) as raster,
        rasterio.open(path.with_suffix(".msk"), driver="GTiff") if ".msk" in beside else nullcontext() as mask,
    ):
        if any("OVERVIEW_FILE" in map(str.upper, each.tags(ns="OVERVIEWS")) for each in (raster, mask) if each):
            raise InputError(f"{source.name} refers to another file for its overviews. Export it without them.")
        if mask is not None and mask.shape != raster.shape:
            raise InputError(f"{source.name}: the .msk file beside it has another size. Export both again.")
        if raster.transform.is_identity or raster.transform.is_degenerate:
            raise InputError(f"{source.name} is an image that does not say where it lies. Export it as GeoTIFF.")
        yield raster, mask


def _plain_metadata(content: bytes) -> bytes:
    """The parts of an .aux.xml that say what the cells mean. Others, and entities, can make GDAL open further files."""
    text = content.decode(errors="replace").lstrip("\ufeff").strip() or "<PAMDataset/>"
    root, kept = ElementTree.fromstring(text.replace("<!ENTITY", "<!")), ElementTree.Element("PAMDataset")
    kept.extend(root.findall("GeoTransform"))
    kept.extend(system for system in root.findall("SRS") if re.match(r"\s*([A-Z_]+\[|EPSG:\d+$)", system.text or ""))
    for band in root.findall("PAMRasterBand"):
        copy = ElementTree.SubElement(kept, "PAMRasterBand", band=band.get("band", "1"))
        copy.extend(part for part in band if part.tag in ("NoDataValue", "Scale", "Offset", "Description"))
    return ElementTree.tostring(kept)


def _raster_frame(name: str, raster: "DatasetReader", reading: Reading) -> Frame:
    """A raster that declares no system is in the sites' kind of coordinates."""
    sites, unit = reading.sites, reading.unit or "km"
    frame = find_projection(name, raster.crs and raster.crs.to_wkt(), reading.crs, "--user-crs", reading.unit)
    if frame is None and sites is not None and sites.degrees:
        if (np.abs(raster.bounds) > [361, 91, 361, 91]).any():
            raise InputError(f"{name} is not in degrees and declares no system. Give --user-crs.")
        return Frame("degrees")
    frame = frame or Frame(unit, KM_PER_UNIT[unit])
    if sites is not None:
        check_comparable(sites, Places(np.zeros((0, 2)), frame.degrees, (), file_rows=0))
    return frame


def _raster_edges(reading: Reading, frame: Frame, reach: float) -> Sequence[float] | None:
    """--bbox, or else the box around the sites, widened by `reach` km."""
    if reading.bbox is not None or reading.sites is None:
        return reading.bbox
    x, y = reading.sites.coordinates.T
    if frame.km:
        return [edge / frame.km for edge in (x.min() - reach, x.max() + reach, y.min() - reach, y.max() + reach)]
    x = min((x + 180) % 360 - 180, x % 360, key=np.ptp)
    south, north = max(y.min() - reach / _KM_PER_DEGREE, -90), min(y.max() + reach / _KM_PER_DEGREE, 90)
    sideways = min(reach / _KM_PER_DEGREE / np.cos(np.radians(max(-south, north))), 180)
    return x.min() - sideways, x.max() + sideways, south, north


def _window(raster: "DatasetReader", frame: Frame, edges: Sequence[float] | None) -> list[list[int]]:
    """The column and the row at which the cells that cover a box start, and those at which they end."""
    size = [raster.width, raster.height]
    if edges is None:
        return [[0, 0], size]
    points = frame.to_degrees(_lattice(edges, frame.degrees, 65), "INVERSE")
    if frame.degrees and frame.transformer is None:  # The map may run from 0 to 360.
        points[:, 0] -= 360 * np.round((points[:, 0] - (raster.bounds.left + raster.bounds.right) / 2) / 360)
    cells = np.column_stack(~raster.transform * tuple(points[np.isfinite(points).all(axis=1)].T))
    low = np.clip(np.floor(cells.min(axis=0, initial=np.inf)) - 1, 0, size)
    high = np.clip(np.ceil(cells.max(axis=0, initial=0)) + 1, low, size)
    if frame.has_angles and high[0] - low[0] > 0.9 * size[0]:  # Across the map's own seam.
        low[0], high[0] = 0, size[0]
    return np.array([low, high], int).tolist()
