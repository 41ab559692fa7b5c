"""Users from a population raster: one at the centre of each inhabited cell near the sites."""

import logging
import re
import warnings
from contextlib import nullcontext
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.output import listing, quoted
from gec_jax.files.places.spec import Frame, Spec, declared_frame, find_projection, inside
from gec_jax.files.source import TIFF, Source, check_size
from gec_jax.model.places import Places

_log = logging.getLogger("gec_jax")
_STRIP_CELLS = 2**22
_KM_PER_DEGREE = 110.5  # At least, along a meridian.


def read_raster(source: Source, spec: Spec) -> Places:
    if spec.columns is not None:
        raise InputError(f"--user-columns does not apply to {source.name}, which is a raster. Leave it out.")
    driver, suffix = ("GTiff", ".tif") if source.start.startswith(TIFF) else ("AAIGrid", ".asc")
    # The side files lie beside this path under names that GDAL does not look for.
    path = source.on_disk(suffix)
    beside = source.companions()
    if ".aux.xml" in beside:
        path.with_name(f"{path.name}.aux.xml").write_bytes(_plain_metadata(source, beside[".aux.xml"]))
    with (
        source.reading(RasterioError, ValueError, OverflowError),
        warnings.catch_warnings(action="ignore"),
        rasterio.Env(GDAL_PAM_ENABLED="YES", GDAL_CACHEMAX=64),
        rasterio.open(path, driver=driver) as dataset,
        rasterio.open(path.with_suffix(".msk"), driver="GTiff") if ".msk" in beside else nullcontext() as mask,
    ):
        if any("OVERVIEW_FILE" in map(str.upper, each.tags(ns="OVERVIEWS")) for each in (dataset, mask) if each):
            raise InputError(f"{source.name} refers to another file for its overviews. Export it without them.")
        if mask is not None and mask.shape != dataset.shape:
            raise InputError(
                f"{source.name}: the .msk file beside it has another size. Delete it or export both again."
            )
        return _Grid(source.name, dataset, mask, spec).users()


def _plain_metadata(source: Source, path: Path) -> bytes:
    """The parts of an .aux.xml that say what the cells mean. Other parts can make GDAL open further files."""
    name = f"{source.name}: the .aux.xml file beside it"
    check_size(path.stat().st_size, name, limits.MAX_DOCUMENT_BYTES)
    text = path.read_bytes().decode(errors="replace").lstrip("\ufeff").strip() or "<PAMDataset/>"
    if "<!ENTITY" in text:
        raise InputError(f"{name} defines XML entities. Delete it or export the raster again.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is damaged ({error}). Delete it or export the raster again.") from None
    kept = ElementTree.Element("PAMDataset")
    kept.extend(root.findall("GeoTransform"))
    kept.extend(system for system in root.findall("SRS") if re.match(r"\s*([A-Z_]+\[|EPSG:\d+$)", system.text or ""))
    for band in root.findall("PAMRasterBand"):
        copy = ElementTree.SubElement(kept, "PAMRasterBand", band=band.get("band", "1"))
        copy.extend(part for part in band if part.tag in ("NoDataValue", "Scale", "Offset", "Description"))
    return ElementTree.tostring(kept)


class _Grid:
    def __init__(self, name: str, dataset: DatasetReader, mask: DatasetReader | None, spec: Spec) -> None:
        self._name = name
        self._dataset = dataset
        self._mask = mask
        self._spec = spec
        self._to_map = np.reshape(tuple(dataset.transform), (3, 3))
        if dataset.transform.is_identity or not np.linalg.det(self._to_map):
            raise InputError(f"{name} is an image that does not say where it lies. Export it as GeoTIFF.")
        self._frame = self._find_frame()
        self._band = self._find_band()
        self._km = self._frame.scale

    def users(self) -> Places:
        name = self._name
        spec = self._spec
        frame = self._frame
        window, _ = self._window(spec.reach)
        middle = np.array([window.col_off + window.width / 2, window.row_off + window.height / 2])
        corners = Places(self._positions(middle + np.array([[0, 0], [1, 0], [0, 1]])), frame.degrees, ()).cartesian()
        cell_km = float(np.nan_to_num(np.linalg.norm(corners[1:] - corners[0], axis=1).max())) * self._km
        window, edges = self._window(spec.reach + cell_km / 2)
        if max(window.width * window.height, np.prod(self._dataset.block_shapes[0])) > limits.MAX_RASTER_CELLS:
            raise InputError(f"{name}: more than the limit of {limits.MAX_RASTER_CELLS:,} cells to read. Give --bbox.")
        parts = []
        count = 0
        step = max(1, _STRIP_CELLS // max(1, window.width))
        for top in range(window.row_off, window.row_off + window.height, step):
            strip = Window(window.col_off, top, window.width, min(step, window.row_off + window.height - top))
            cells, weights = self._filled_cells(strip)
            positions = self._positions(cells + 0.5)
            kept = np.isfinite(positions).all(axis=1)
            if edges is not None:
                kept &= (
                    spec.box.holds(positions, frame.degrees) if spec.box else inside(positions, edges, frame.degrees)
                )
            parts.append((positions[kept], weights[kept]))
            if (count := count + int(kept.sum())) > spec.limit:
                raise InputError(f"{name} has more than the limit of {spec.limit:,} users. Cut out a part with --bbox.")
        positions, weights = map(np.concatenate, zip(*parts, (np.zeros((0, 2)), np.zeros(0)), strict=True))
        if (unknown := (weights < 0) | (weights >= self._largest_value())).any():
            _log.warning(f"{name}: {unknown.sum():,} cells such as {weights[unknown][0]:g} were taken as no data.")
        positions, weights = positions[~unknown], weights[~unknown]
        where = "in --bbox" if spec.box else "in all" if edges is None else "near the sites"
        if not len(weights):
            raise InputError(
                f"{name} has no inhabited cell {where}. Check its area, and --user-crs if it declares none."
            )
        if cell_km > spec.reach > 0:
            _log.warning(f"{name}: its cells are wider than --range, and all who live in one stand at its centre.")
        system = frame.projection.name if frame.projection else frame.unit
        _log.info(
            f"{name}: {len(weights):,} inhabited cells of {cell_km:.3g} km {where}, in {system}, "
            f"with a total weight of {weights.sum():,.0f}."
        )
        rows = np.arange(1, len(weights) + 1)
        weighted = None if spec.weight_column == "none" else weights
        return Places(
            positions * self._km, frame.degrees, tuple(map(str, rows.tolist())), weighted, rows, file_rows=len(rows)
        )

    def _find_frame(self) -> Frame:
        spec = self._spec
        dataset = self._dataset
        projection = find_projection(self._name, dataset.crs.to_wkt() if dataset.crs else None, spec.crs, "--user-crs")
        if projection:
            return declared_frame(self._name, projection, spec.unit)
        west, south, east, north = np.abs(dataset.bounds)
        if spec.sites is not None and spec.sites.degrees:
            if max(west, east) > 361 or max(south, north) > 91:
                raise InputError(f"{self._name} is not in degrees and declares no system. Give --user-crs.")
            return Frame("degrees")
        return Frame(spec.unit or "km")

    def _find_band(self) -> int:
        wanted = self._spec.weight_column
        dataset = self._dataset
        bands = {str(band): band for band in dataset.indexes}
        bands |= {name: band for name, band in zip(dataset.descriptions, dataset.indexes, strict=True) if name}
        if str(wanted) in bands or (wanted in (None, "none") and dataset.count == 1):
            return bands.get(str(wanted), 1)
        raise InputError(f"{self._name} has the bands {listing(map(quoted, bands))}. Give --weight-column one of them.")

    def _largest_value(self) -> float:
        """The top of a wide type, such as 65535, which stands for no data even where the file does not declare it."""
        index = self._band - 1
        kind = np.dtype(self._dataset.dtypes[index])
        if kind.kind == "f":
            return 1e30
        top = np.iinfo(kind).max * self._dataset.scales[index] + self._dataset.offsets[index]
        return top if kind.itemsize > 1 and top > 0 else np.inf

    def _positions(self, cells: np.ndarray) -> np.ndarray:
        own = cells @ self._to_map[:2, :2].T + self._to_map[:2, 2]
        return self._frame.projection.to_degrees(own) if self._frame.projection and len(own) else own

    def _filled_cells(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        values = self._dataset.read(self._band, window=window, masked=True).astype(np.float64)
        values = (values * self._dataset.scales[self._band - 1] + self._dataset.offsets[self._band - 1]).filled(0)
        if self._mask is not None:
            values[self._mask.read(min(self._band, self._mask.count), window=window) == 0] = 0
        rows, columns = np.nonzero(np.isfinite(values) & (values != 0))
        return np.column_stack([columns + window.col_off, rows + window.row_off]), values[rows, columns]

    def _window(self, reach: float) -> tuple[Window, np.ndarray | None]:
        """The cells that cover --bbox, or else the sites and their reach; and the edges of that area."""
        spec = self._spec
        frame = self._frame
        size = [self._dataset.width, self._dataset.height]
        if spec.box:
            edges = spec.box.edges
        elif spec.sites is None:
            return Window(0, 0, *size), None
        elif spec.sites.degrees != frame.degrees:
            if not frame.degrees:
                raise InputError(f"{self._name} is on a local grid, but --sites is in degrees. Give --user-crs.")
            remedy = "Give the sites as a file" if spec.sites.file_rows is None else "Give --site-crs"
            raise InputError(f"{self._name} is placed on Earth, but --sites is in planar x and y. {remedy}.")
        else:
            edges = _around(spec.sites, reach) / self._km
        west, east, south, north = edges
        east += 360 * (frame.degrees and east < west)
        lattice = np.stack(np.meshgrid(np.linspace(west, east, 65), np.linspace(south, north, 65)), -1).reshape(-1, 2)
        if frame.projection and not frame.projection.is_wgs84:
            lattice = frame.projection.from_degrees(lattice)
        elif frame.degrees:
            middle = (self._dataset.bounds.left + self._dataset.bounds.right) / 2
            lattice[:, 0] -= 360 * np.round((lattice[:, 0] - middle) / 360)
        cells = np.c_[lattice, np.ones(len(lattice))][np.isfinite(lattice).all(axis=1)] @ np.linalg.inv(self._to_map).T
        low = np.clip(np.floor(cells[:, :2].min(axis=0, initial=np.inf)) - 1, 0, size)
        high = np.clip(np.ceil(cells[:, :2].max(axis=0, initial=0)) + 1, low, size)
        if frame.has_angles and high[0] - low[0] > 0.9 * size[0]:  # Across the map's own seam.
            low[0], high[0] = 0, size[0]
        return Window(*low.astype(int).tolist(), *(high - low).astype(int).tolist()), edges


def _around(sites: Places, reach: float) -> np.ndarray:
    """The edges of the box around the sites, widened by `reach` km."""
    x, y = sites.coordinates.T
    if not sites.degrees:
        return np.array([x.min() - reach, x.max() + reach, y.min() - reach, y.max() + reach])
    x = min((x + 180) % 360 - 180, x % 360, key=np.ptp)
    south = max(y.min() - reach / _KM_PER_DEGREE, -90)
    north = min(y.max() + reach / _KM_PER_DEGREE, 90)
    sideways = min(reach / _KM_PER_DEGREE / np.cos(np.radians(max(-south, north))), 180)
    return np.array([x.min() - sideways, x.max() + sideways, south, north])
