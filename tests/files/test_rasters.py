import numpy as np
import pyproj
import pytest
import rasterio
from rasterio.transform import Affine
from rasterio.windows import Window

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.places import read_users
from gec_jax.files.source import file_digest
from gec_jax.model.places import Places

PEOPLE = np.array([[5, -200, 0], [np.nan, 7, 2.5]])
GRID = "NCOLS 3\nNROWS 2\nXLLCENTER {}\nYLLCENTER {}\nCELLSIZE {}\nNODATA_VALUE -1\n5 -1 0\n0 7 2.5\n"
CENTRES = [[36.8, -1.29], [36.81, -1.3], [36.82, -1.3]]


def sites(*positions, degrees=True):
    return Places(np.array(positions, float), degrees, (), file_rows=len(positions))


def tiff(path, values, corner, step, crs="EPSG:4326", at=(0, 0), size=None, **options):
    """A raster of that `size`, empty but for `values` from the cell `at`."""
    bands = np.array(values, np.float32, ndmin=3)
    height, width = size or bands.shape[1:]
    transform = Affine(step, 0, corner[0], 0, -step, corner[1])
    options |= {"tiled": True, "sparse_ok": True, "compress": "deflate"}
    with rasterio.open(path, "w", "GTiff", width, height, len(bands), crs, transform, "float32", **options) as file:
        file.write(bands, window=Window(*at, *bands.shape[:0:-1]))
    return path


@pytest.mark.parametrize("nodata", [-200, None])
def test_inhabited_cells_are_users(tmp_path, notes, nodata):
    path = tiff(tmp_path / "a.tif", PEOPLE, (36.795, -1.285), 0.01, nodata=nodata)
    users = read_users(path, sites=sites([36.81, -1.3]), reach=2)
    np.testing.assert_allclose(users.coordinates, CENTRES)
    assert (users.weights.tolist(), users.ids) == ([5, 7, 2.5], ("1", "2", "3"))
    assert ("taken as no data" in notes.text) == (nodata is None)
    assert read_users(path, bbox=(36.805, 36.815, -2, 0)).weights.tolist() == [7]


def test_a_grid_is_in_the_sites_coordinates_unless_it_says_otherwise(write, zipped):
    near = {"sites": sites([36.81, -1.3]), "reach": 2}
    np.testing.assert_allclose(read_users(write(GRID.format(36.8, -1.3, 0.01)), **near).coordinates, CENTRES)
    x, y = pyproj.Transformer.from_crs(4326, 32737, always_xy=True).transform(36.8, -1.3)
    text = GRID.format(x, y, 1110)
    with pytest.raises(InputError, match="--user-crs"):
        read_users(write(text), **near)
    archive = zipped({"a.asc": text, "a.prj": pyproj.CRS(32737).to_wkt("WKT1_ESRI")})
    for users in (read_users(write(text), crs="EPSG:32737", **near), read_users(archive, **near)):
        np.testing.assert_allclose(users.coordinates, CENTRES, atol=1e-4)
    planar = read_users(write(GRID.format(0, 0, 500)), unit="m", sites=sites([1, 0], degrees=False), reach=0.3)
    assert (planar.coordinates.tolist(), planar.weights.tolist()) == ([[0.5, 0], [1, 0]], [7, 2.5])


def test_only_the_part_of_a_country_near_the_sites_is_read(tmp_path, monkeypatch):
    x, y = pyproj.Transformer.from_crs(4326, "ESRI:54009", always_xy=True).transform(106.8, -6.2)
    country = {"at": (19_900, 19_900), "size": (40_000, 40_000)}
    path = tiff(tmp_path / "a.tif", np.ones((200, 200)), (x - 2e6, y + 2e6), 100, "ESRI:54009", **country)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    users = read_users(path, sites=sites([106.8, -6.2]), reach=2)
    assert users.weights.sum() == pytest.approx(41**2, rel=0.03)
    np.testing.assert_allclose(users.coordinates.mean(axis=0), [106.8, -6.2], atol=1e-3)
    with pytest.raises(InputError, match=r"limit of .* cells.*--bbox"):
        read_users(path)
    with pytest.raises(InputError, match="no inhabited cell near the sites"):
        read_users(path, sites=sites([2, 48]), reach=2)


@pytest.mark.parametrize("west", [-180, 0])
def test_sites_on_both_sides_of_the_date_line(tmp_path, west):
    path = tiff(tmp_path / "a.tif", np.ones((180, 360)), (west, 90), 1)
    users = read_users(path, sites=sites([179.4, -16.5], [-179.4, -16.5]), reach=1)
    assert sorted(map(tuple, users.coordinates % [360, 360])) == [(179.5, 343.5), (180.5, 343.5)]


def test_bands_are_chosen_as_columns_are(tmp_path):
    path = tiff(tmp_path / "a.tif", [[[1]], [[4]]], (10, 10), 0.01)
    with pytest.raises(InputError, match=r"bands '1', '2'.*--weight-column"):
        read_users(path)
    assert read_users(path, weight_column=2).weights.tolist() == [4]


def test_a_mask_beside_the_file_hides_cells(tmp_path, zipped):
    path = tiff(tmp_path / "a.tif", [[3, 4, 9]], (10, 10), 0.01, nodata=9)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(np.array([[True, False, True]]))
    assert path.with_suffix(".tif.msk").exists()
    archive = zipped({part.name: part.read_bytes() for part in tmp_path.glob("a.*")})
    assert read_users(path).weights.tolist() == read_users(archive).weights.tolist() == [3]
    path.with_suffix(".tif.msk").write_text("<VRTDataset rasterXSize='3' rasterYSize='1'/>")
    with pytest.raises(InputError, match="damaged"):
        read_users(path)


def test_metadata_beside_the_file_is_read_but_not_followed(tmp_path, write, zipped):
    path = tiff(tmp_path / "a.tif", [[3, 999]], (10, 10), 0.01)
    before = file_digest(path, "--users")
    link = f"<Metadata domain='OVERVIEWS'><MDI key='OVERVIEW_FILE'>{tmp_path}/b.tif</MDI></Metadata>"
    band = "<PAMRasterBand band='1'><NoDataValue>9.99E+02</NoDataValue><Scale>2</Scale></PAMRasterBand>"
    side = write(f"<PAMDataset>{link}{band}</PAMDataset>", "a.tif.aux.xml")
    archive = zipped({"d/a.tif": path.read_bytes(), "d/a.tif.aux.xml": side.read_bytes()})
    assert read_users(path).weights.tolist() == read_users(archive).weights.tolist() == [6]
    assert file_digest(path, "--users") != before
    side.write_text("<PAMDataset>")
    with pytest.raises(InputError, match=r"\.aux\.xml file beside it that is damaged"):
        read_users(path)


def test_a_raster_that_names_another_file_is_refused(tmp_path):
    path = tiff(tmp_path / "a.tif", [[3]], (10, 10), 0.01)
    with rasterio.open(path, "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=str(tmp_path / "b.tif"))
    with pytest.raises(InputError, match="refers to another file"):
        read_users(path)


def test_the_largest_value_of_a_type_is_no_population(tmp_path, notes):
    assert read_users(tiff(tmp_path / "a.tif", [[3, 3.4e38]], (10, 10), 0.01)).weights.tolist() == [3]
    grid = {"crs": "EPSG:4326", "transform": Affine(0.01, 0, 10, 0, -0.01, 10), "dtype": "uint16"}
    with rasterio.open(tmp_path / "b.tif", "w", "GTiff", 2, 1, 1, **grid) as file:
        file.write(np.array([[[65535, 255]]], np.uint16))
    assert read_users(tmp_path / "b.tif").weights.tolist() == [255]
    assert "at the top of their type were taken as no data" in notes.text


def test_a_raster_on_a_local_grid_is_in_that_grids_unit(tmp_path):
    path = tiff(tmp_path / "a.tif", [[3, 4]], (0, 10), 10, 'LOCAL_CS["plant",UNIT["metre",1]]')
    users = read_users(path, sites=sites([0, 0], degrees=False), reach=0.05)
    np.testing.assert_allclose(users.coordinates, [[0.005, 0.005], [0.015, 0.005]])
    assert not users.degrees


def test_mistakes_are_named(tmp_path, write):
    path = tiff(tmp_path / "a.tif", PEOPLE, (36.795, -1.285), 0.01)
    for file, options, message in [
        (path, {"columns": "x,y"}, "--user-columns does not apply"),
        (path, {"unit": "m"}, "--unit m does not apply"),
        (path, {"sites": sites([1, 2], degrees=False)}, "--site-crs"),
        (write(path.read_bytes()[:-20], "cut.tif"), {}, "damaged"),
        (write(GRID.format(0, 0, 1)[:-9], "cut.asc"), {}, "damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            read_users(file, **options)
