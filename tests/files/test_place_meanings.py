"""Files of places that open without trouble, but whose rows mean more than their shape shows."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely
from pyogrio.raw import write_arrow

import gec_jax
from gec_jax import InputError
from gec_jax.files.node_mix import SiteColumns
from gec_jax.files.places import read_sites, read_users
from gec_jax.settings.commands import StatsSettings
from gec_jax.studies.request import prepare

POINT = {"type": "Feature", "properties": {}, "geometry": {"type": "Point", "coordinates": [11.5, 47.25]}}
NODE = {"type": "node", "id": 1, "lon": 11.5, "lat": 47.25}


def ring(west, south, east, north):
    """Clockwise, as ArcGIS writes an outer ring."""
    return [[west, south], [west, north], [east, north], [east, south], [west, south]]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"features": [{"attributes": {}, "geometry": {"x": 1, "y": 2}}], "exceededTransferLimit": True}, "exceededT"),
        ({"features": [POINT], "properties": {"exceededTransferLimit": True}}, "exceededTransferLimit"),
        ({"elements": [NODE], "remark": 'runtime error: Query timed out in "print"'}, "timed out.*Overpass"),
        ({"elements": [], "remark": "runtime error: Query run out of memory"}, "out of memory"),
        ({"error": {"code": 498, "message": "Invalid token."}}, "error message: 'Invalid token"),
    ],
)
def test_an_answer_that_was_cut_short_is_refused(write, document, cause):
    with pytest.raises(InputError, match=cause):
        read_sites(write(json.dumps(document)))


def test_one_page_of_several_is_refused_and_a_whole_answer_is_not(write, notes):
    read_sites(write(json.dumps({"features": [POINT], "numberMatched": 1, "exceededTransferLimit": False})))
    read_sites(write(json.dumps({"elements": [NODE], "remark": "runtime remark: Timeout is 180"})))
    assert "WARNING" not in notes.text
    with pytest.raises(InputError, match="holds 1 rows, but its numberMatched is 1,200"):
        read_sites(write(json.dumps({"features": [POINT], "numberMatched": 1200})))


@pytest.mark.parametrize(
    ("rings", "centre"),
    [
        ([ring(0, 0, 2, 2), ring(5, 0, 6, 2)], [2.5, 1]),
        ([ring(0, 0, 4, 2), ring(2.5, 0.5, 3.5, 1.5)[::-1]], [13 / 7, 1]),
        ([ring(0, 0, 2, 2), ring(6, 0, 10, 2), ring(0.5, 0.5, 1.5, 1.5)[::-1]], [67 / 11, 1]),
        ([ring(0, 0, 2, 2)[::-1]], [1, 1]),
        ([[[*corner, 30, 0] for corner in ring(0, 0, 2, 2)[:-1]]], [1, 1]),
    ],
    ids=["parts", "hole", "hole after another part", "wrong way round", "open, with heights"],
)
def test_the_rings_of_an_arcgis_polygon_are_parts_or_holes(write, rings, centre):
    features = [{"attributes": {}, "geometry": geometry} for geometry in ({"x": 3, "y": 4}, {"rings": rings})]
    users = read_users(write(json.dumps({"spatialReference": {"wkid": 4326.0}, "features": features})))
    np.testing.assert_allclose(users.coordinates, [[3, 4], centre])


@pytest.mark.parametrize("bad", [[[1, 2]], [ring(0, 0, 1, float("inf"))]])
def test_a_malformed_arcgis_polygon_is_named(write, bad):
    features = [{"attributes": {}, "geometry": {"rings": rings}} for rings in ([ring(0, 0, 1, 1)], bad)]
    with pytest.raises(InputError, match=r"feature 2.*malformed"):
        read_users(write(json.dumps({"features": features})))


def layer(path, shapes, crs, **columns):
    table = pa.table({**columns, "geom": shapely.to_wkb(shapes).tolist()})
    write_arrow(table, str(path), geometry_name="geom", geometry_type="Unknown", crs=crs)
    return path


def test_the_points_of_a_feature_share_its_weight_even_if_the_box_drops_some(tmp_path, write):
    shapes = [shapely.MultiPoint([[1, 1], [1, 1.1], [1, 3]]), shapely.Point(1.2, 1)]
    rows = list(zip([30, 7], shapes, strict=True))
    features = [{"properties": {"people": n}, "geometry": shape.__geo_interface__} for n, shape in rows]
    for path in (
        write(json.dumps({"features": features}), "a.json"),
        write("people;wkt\n" + "".join(f"{people};{shape.wkt}\n" for people, shape in rows)),
        layer(tmp_path / "a.gpkg", shapes, "EPSG:4326", people=[30, 7]),
    ):
        assert read_users(path).weights.tolist() == [10, 10, 10, 7]
        assert read_users(path, bbox=(0, 2, 0.5, 1.5)).weights.tolist() == [10, 10, 7]


@pytest.mark.parametrize(("unit", "km"), [('"metre",1', 1e-3), ('"foot",0.3048', 0.3048e-3)])
def test_a_local_grid_is_planar_in_its_own_unit(tmp_path, unit, km):
    path = layer(tmp_path / "a.gpkg", shapely.points([[5, 8], [70, 40]]), f'LOCAL_CS["port",UNIT[{unit}]]')
    sites = read_sites(path)
    assert not sites.degrees
    np.testing.assert_allclose(sites.coordinates, np.array([[5, 8], [70, 40]]) * km)
    with pytest.raises(InputError, match="--unit km does not apply"):
        read_sites(path, unit="km")


def nested(coordinates):
    return dict(zip("xy", coordinates, strict=True)) if np.isscalar(coordinates[0]) else list(map(nested, coordinates))


@pytest.mark.parametrize(
    ("encoding", "shape", "places"),
    [
        ("point", [1.0, 2.0], [[1, 2]]),
        ("multipoint", [[1.0, 2.0], [3.0, 4.0]], [[1, 2], [3, 4]]),
        ("linestring", ring(0.0, 0.0, 2.0, 4.0), [[1, 2]]),
        ("polygon", [ring(0.0, 0.0, 4.0, 2.0), ring(2.5, 0.5, 3.5, 1.5)], [[13 / 7, 1]]),
        ("multipolygon", [[ring(0.0, 0.0, 2.0, 2.0)], [ring(5.0, 0.0, 6.0, 2.0)]], [[2.5, 1]]),
    ],
)
def test_geoparquets_native_shapes(tmp_path, encoding, shape, places):
    geo = {"primary_column": "g", "columns": {"g": {"encoding": encoding}}}
    table = pa.table({"g": [nested(shape), None, nested(shape)], "weight": [1, 2, 3]})
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), tmp_path / "a.parquet", row_group_size=2)
    users = read_users(tmp_path / "a.parquet")
    np.testing.assert_allclose(users.coordinates, places * 2)
    assert users.weights.sum() == 4


class WellKnownBinary(pa.ExtensionType):
    """Arrow writes this as Parquet's own geometry type."""

    def __init__(self, metadata):
        self.metadata = metadata
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return self.metadata

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, metadata):
        return cls(metadata)


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="Arrow has the geometry type from version 21.")
def test_parquets_own_geometry_type_needs_its_system_named(tmp_path):
    crs = "EPSG:31254"
    point = shapely.Point(pyproj.Transformer.from_crs(4326, 31254, always_xy=True).transform(11.5, 47.25))
    column = pa.ExtensionArray.from_storage(WellKnownBinary(json.dumps({"crs": crs}).encode()), pa.array([point.wkb]))
    pq.write_table(pa.table({"shape": column}), tmp_path / "a.parquet", store_schema=False)
    with pytest.raises(InputError, match="--site-crs"):
        read_sites(tmp_path / "a.parquet")
    np.testing.assert_allclose(read_sites(tmp_path / "a.parquet", crs=crs).coordinates, [[11.5, 47.25]], atol=1e-6)


def ranges(path, column="r", unit=None):
    sites = read_sites(path, site_columns=SiteColumns(range=column, range_unit=unit))
    return sites.attributes["--range-column"].values.tolist()


def test_a_unit_in_a_cell_holds_for_that_cell(write):
    assert ranges(write("x;y;r\n0;0;200 m\n1;0;1,5km\n2;0;1000 Feet\n")) == pytest.approx([0.2, 1.5, 0.3048])
    assert ranges(write("x,y,r_m\n0,0,200\n1,0,2 km\n"), "r_m") == pytest.approx([0.2, 2])
    assert ranges(write("x,y,r_miles\n0,0,2\n"), "r_miles") == pytest.approx([3.218688])
    assert ranges(write("x,y,r\n0,0,200\n1,0,2 km\n"), unit="m") == pytest.approx([0.2, 2])
    with pytest.raises(InputError, match="line 3, column 'r': '2 kg' is not a finite number"):
        ranges(write("x,y,r_m,r\n0,0,1,1\n1,0,1,2 kg\n"))


def test_the_range_of_opencellid_is_in_metres_and_no_radius(write, notes):
    row = "UMTS,232,5,9,77,0,11.5,47.25,1500,3,1,1500000000,1600000000,0\n"
    header = "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal\n"
    assert ranges(write(header + row), "range") == [1.5]
    assert "uncertainty of a cell's position" in notes.text
    headless = read_sites(write(row * 3), columns="lon=7,lat=8", site_columns=SiteColumns(range=9))
    assert headless.attributes["--range-column"].values.tolist() == [1.5] * 3
    with pytest.raises(InputError, match="--range-unit is km"):
        ranges(write(header + row), "range", "km")


@pytest.mark.parametrize(
    ("given", "tiers"),
    [
        ([], ["Small cell", "Small cell", "macro"]),
        (["small cell", "MACRO"], ["small cell", "small cell", "MACRO"]),
        (["Small cell", "SMALL  CELL"], ["Small cell", "SMALL  CELL", "macro"]),
    ],
)
def test_tiers_that_differ_only_in_case_are_one_unless_both_are_described(write, given, tiers):
    path = write("x,y,kind\n0,0,Small cell\n1,0,SMALL  CELL\n2,0,macro\n")
    sites = read_sites(path, site_columns=SiteColumns(tier="kind", tier_names=given))
    assert sites.attributes["--tier-column"].values.tolist() == tiers


CELLS = 'radio,net,owner,x,y\nGSM,1,a,0,0\nLTE,01,"B, Ltd",1,0\nlte,2,a,2,0\nNR,1.0,a,3,0\nGSM,1,a,,\n'


@pytest.mark.parametrize(
    ("conditions", "rows"),
    [
        ("radio=LTE,net=1", ["2"]),
        ("Radio=lte, radio=NR", ["2", "3", "4"]),
        ("owner=b, ltd.", ["2"]),
        ("radio=\uff2e\uff32", ["4"]),
        ({"radio": ["LTE", "NR"], "net": 1}, ["2", "4"]),
    ],
    ids=str,
)
def test_a_filter_keeps_rows_and_their_numbers(write, notes, conditions, rows):
    path = write(CELLS)
    placed = prepare(StatsSettings(sites=path, site_filter=conditions))
    assert list(placed.sites.ids) == rows
    assert f"--site-filter keeps {len(rows)} of 5 sites" in notes.text
    assert "no coordinates" not in notes.text


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        ("radio=5G", "no row has '5g' in column 'radio'.*'GSM'"),
        ("radio=NR,net=2", "no row with coordinates has all"),
        ("radi=NR", "Did you mean 'radio'"),
        ("LTE", "Write it as COLUMN=VALUE"),
    ],
)
def test_a_filter_that_keeps_nothing_says_why(write, conditions, cause):
    with pytest.raises(InputError, match=cause):
        gec_jax.stats(sites=write(CELLS), site_filter=conditions)


def test_the_limit_on_sites_counts_those_that_the_filter_keeps(write, monkeypatch):
    monkeypatch.setattr("gec_jax.limits.MAX_NODES", 2)
    assert len(read_sites(write(CELLS), conditions=["radio=LTE"])) == 2


def test_the_box_is_kept_in_the_places_own_coordinates(write):
    planar = read_sites(write("x_m,y_m\n10,20\n"), bbox=(0, 100, 0, 50))
    np.testing.assert_allclose(planar.box[[0, 1, 2], [0, 1, 2]], [[0, 0], [0.05, 0.025], [0.1, 0.05]])
    assert read_sites(write("lon,lat\n179,1\n"), bbox=(178, -178, 0, 2)).box[1, 1].tolist() == [180, 1]
    projected = read_sites(write("x,y\n500000,1000\n"), crs="EPSG:32631", bbox=(499_000, 501_000, 0, 2000))
    np.testing.assert_allclose(projected.box[1, 1], projected.coordinates[0])
