"""The same three masts of Lisbon in every format and in several systems of coordinates."""

import gzip
import json
import struct

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyogrio.raw import write_arrow

from gec_jax.core.errors import InputError
from gec_jax.files.node_mix import SiteColumns
from gec_jax.files.places import read_sites, read_users
from gec_jax.files.source import FileOptions, file_digest

MASTS = np.array([[-9.1393, 38.7223], [-9.1604, 38.7369], [-9.0951, 38.7678]])
FIELDS = {"name": ["Sé", "007", "Oriente"], "range_m": [1.125, 250.0, 900.0], "tier": ["macro", "pico", "macro"]}
pytestmark = pytest.mark.filterwarnings("error")


def projected(crs):
    move = pyproj.Transformer.from_crs("OGC:CRS84", crs, always_xy=True).transform
    return np.column_stack(move(*MASTS.T))


def records(positions):
    return [
        (*position, dict(zip(FIELDS, row, strict=True)))
        for position, *row in zip(positions.tolist(), *FIELDS.values(), strict=True)
    ]


def layer(path, crs="EPSG:4326", name=None, shapes=None, **options):
    shapes = shapely.points(projected(crs or "EPSG:4326")) if shapes is None else shapes
    table = pa.table({**FIELDS, "geom": shapely.to_wkb(shapes).tolist()})
    write_arrow(table, str(path), name, geometry_name="geom", geometry_type="Unknown", crs=crs, **options)
    return path


def geojson(positions, crs=None):
    features = [
        {"type": "Feature", "properties": fields, "geometry": {"type": "Point", "coordinates": position}}
        for *position, fields in records(positions)
    ]
    return {"features": features} | ({"crs": {"type": "name", "properties": {"name": crs}}} if crs else {})


def geoparquet(path, crs):
    about = {"encoding": "WKB"} | ({"crs": pyproj.CRS(crs).to_json_dict()} if crs else {})
    table = pa.table({**FIELDS, "g": shapely.to_wkb(shapely.points(projected(crs or "EPSG:4326"))).tolist()})
    geo = json.dumps({"primary_column": "g", "columns": {"g": about}})
    pq.write_table(table.replace_schema_metadata({"geo": geo}), path)
    return path


def kml():
    marks = [
        f"<Placemark><name>{f['name']}</name><ExtendedData><Data name='range_m'><value>{f['range_m']}</value></Data>"
        f"<SchemaData><SimpleData name='tier'>{f['tier']}</SimpleData></SchemaData></ExtendedData>"
        f"<Point><coordinates>\n {x}, {y},30 </coordinates></Point></Placemark>"
        for x, y, f in records(MASTS)
    ]
    return (
        '<?xml version="1.0"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"><Document>'
        f"<Folder><name>old</name>{marks[0]}</Folder><Folder><name>new</name>{marks[1]}{marks[2]}</Folder>"
        "</Document></kml>"
    )


def table(heading, cell, positions=MASTS):
    lines = [f"{f['name']};{f['range_m']:.4f};{f['tier']};{cell(x, y)}" for x, y, f in records(positions)]
    return "\n".join([f"name;range_m;tier;{heading}", *lines])


def ewkb(x, y):
    return struct.pack("<BIIdd", 1, 0x20000001, 3763, x, y).hex().upper()


def esri():
    features = [{"attributes": f, "geometry": {"x": x, "y": y}} for x, y, f in records(projected("EPSG:3857"))]
    return {"spatialReference": {"wkid": 102100, "latestWkid": 3857}, "features": features}


def overpass():
    return {"elements": [{"type": "node", "lat": y, "lon": x, "tags": f} for x, y, f in records(MASTS)]}


TEXTS = {
    "GeoJSON in feet": lambda: json.dumps(geojson(projected(FEET), FEET)),
    "GeoJSON from the Lisbon meridian": lambda: json.dumps(geojson(projected("EPSG:4803"), "EPSG:4803")),
    "features by line": lambda: "".join(f"\x1e{json.dumps(feature)}\n" for feature in geojson(MASTS)["features"]),
    "ArcGIS": lambda: json.dumps(esri()),
    "Overpass": lambda: json.dumps(overpass()),
    "records": lambda: json.dumps(
        {"n": 3, "results": [{**f, "at": {"lng": x, "lat": y}} for x, y, f in records(MASTS)]}
    ),
    "records by line": lambda: "\n".join(json.dumps({**f, "lon": x, "lat": y}) for x, y, f in records(MASTS)),
    "records with shapes": lambda: json.dumps(
        [{**f, "where": {"type": "Point", "coordinates": [x, y]}} for x, y, f in records(MASTS)]
    ),
    "KML": kml,
    "WKT": lambda: table("forma", lambda x, y: f"Point Z ({x} {y} 3)"),
    "WKT with an SRID": lambda: (
        table("g", lambda x, y: f"SRID=32629;POINT({x} {y})", projected("EPSG:32629"))
        .replace(";", "\t")
        .replace("\tPOINT", ";POINT")
    ),
    "PostGIS": lambda: table("geom", ewkb, projected("EPSG:3763")),
    "outlines": lambda: table("WKT", lambda x, y: shapely.box(x - 0.01, y - 0.02, x + 0.01, y + 0.02).wkt),
    "one cell": lambda: table("Localização", lambda x, y: f"({y}, {x})"),
    "one cell named for its order": lambda: table("LngLat", lambda x, y: f"[{x},{y}]"),
    "one cell with hemispheres": lambda: table("posição", lambda x, y: f"{-x}°W {y}°N"),
    "one cell with decimal commas": lambda: table("lat/lon", lambda x, y: f"{y} {x}".replace(".", ",")),
}
FEET = "+proj=utm +zone=29 +datum=WGS84 +units=us-ft +type=crs"


def check(path, **options):
    sites = read_sites(path, site_columns=SiteColumns(range="range_m", tier="Tier"), **options)
    order = [sites.ids.index(name) for name in FIELDS["name"]]
    assert sites.degrees and len(sites) == 3
    np.testing.assert_allclose(sites.coordinates[order], MASTS, atol=1e-6)
    ranges, tiers = sites.attributes.values()
    assert (1000 * ranges.values[order]).tolist() == pytest.approx(FIELDS["range_m"])
    assert (tiers.values[order].tolist(), tiers.unit) == (FIELDS["tier"], None)


@pytest.mark.parametrize("kind", TEXTS)
def test_text_formats(write, kind):
    check(write(TEXTS[kind]()))


@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.gpkg", "EPSG:3763"), ("a.gpkg", "EPSG:4807"), ("a!b.shp", "EPSG:3035"), ("a.fgb", "EPSG:32629")],
)
def test_layers_in_their_declared_systems(tmp_path, name, crs):
    path = layer(tmp_path / name.replace("!", ""), crs)
    for part in list(tmp_path.iterdir()):
        part.rename(part.with_stem(name.split(".")[0]))
    check(path.with_name(name))


@pytest.mark.parametrize("crs", [None, "EPSG:3763"])
def test_geoparquet(tmp_path, crs):
    check(geoparquet(tmp_path / "a.parquet", crs))


def test_packed_layers(tmp_path, write, zipped):
    layer(tmp_path / "masts.shp", "EPSG:3763")
    parts = {f"data/{part.name.upper()}": part.read_bytes() for part in tmp_path.glob("masts.*")}
    check(zipped({**parts, "README.txt": "x", "__MACOSX/data/._MASTS.SHP": "x"}))
    check(zipped({"doc.kml": kml(), "files/icon.png": "x"}, "a.kmz"))
    check(write(gzip.compress(layer(tmp_path / "a.gpkg").read_bytes())))


def test_a_shapefile_is_all_its_parts(tmp_path):
    path = layer(tmp_path / "a.shp", "EPSG:3763")
    before = file_digest(path, "--sites")
    path.with_suffix(".prj").unlink()
    assert file_digest(path, "--sites") != before
    with pytest.raises(InputError, match="--site-crs"):
        read_sites(path)
    check(path, crs="EPSG:3763")
    path.with_suffix(".shx").unlink()
    with pytest.raises(InputError, match="one part of a shapefile"):
        read_sites(path)


def test_a_shapefile_that_does_not_name_its_encoding(tmp_path):
    path = layer(tmp_path / "a.shp")
    path.with_suffix(".cpg").unlink()
    fields = path.with_suffix(".dbf")
    fields.write_bytes(fields.read_bytes().replace(b"Oriente", "Вышка 1".encode("cp1251")))
    assert read_sites(path, options=FileOptions("cp1251")).ids[2] == "Вышка 1"
    assert read_sites(path).ids[1] == "007"


def test_layers_are_chosen_by_name(tmp_path, zipped):
    path = layer(layer(tmp_path / "a.gpkg", name="masts"), name="homes", shapes=shapely.points(MASTS + 1))
    with pytest.raises(InputError, match=r"'masts', 'homes'.*--layer"):
        read_sites(path)
    with pytest.raises(InputError, match="not 'towers'"):
        read_sites(path, options=FileOptions(layer="towers"))
    both = FileOptions(layer="sites=Masts,users=homes")
    check(path, options=both)
    np.testing.assert_allclose(read_users(path, options=both).coordinates, MASTS + 1)
    both.check_used()
    check(zipped({"a.gpkg": path.read_bytes(), "b.csv": "x"}), options=FileOptions(layer="a.gpkg:masts"))


def test_folders_and_sheets_are_layers(write, tmp_path, notes):
    assert read_sites(write(kml()), options=FileOptions(layer="new")).ids == ("007", "Oriente")
    assert len(read_sites(write(kml()))) == 3
    assert "all of the folders 'old', 'new'" in notes.text
    book = openpyxl.Workbook()
    for sheet, x in ((book.active, 1), (book.create_sheet("2025"), 5)):
        sheet.append(["x", "y"])
        sheet.append([x, 2])
    book.save(tmp_path / "a.xlsx")
    assert read_sites(tmp_path / "a.xlsx", options=FileOptions(layer="2025")).coordinates.tolist() == [[5, 2]]


@pytest.mark.parametrize(("options", "message"), [({"layer": "a"}, "--layer 'a'"), ({"encoding": "gbk"}, "--encoding")])
def test_an_option_that_no_file_uses_is_refused(tmp_path, options, message):
    read_sites(geoparquet(tmp_path / "a.parquet", None), options=(files := FileOptions(**options)))
    with pytest.raises(InputError, match=message):
        files.check_used()


def test_the_key_of_a_geopackage_can_be_the_id(tmp_path):
    options = {"geometry_type": "Point", "crs": "EPSG:4326", "FID": "site_id"}
    points, ids = shapely.to_wkb(shapely.points(MASTS)), np.array([40, 50, 60])
    pyogrio.raw.write(str(tmp_path / "a.gpkg"), points, [ids], ["site_id"], **options)
    assert read_sites(tmp_path / "a.gpkg").ids == ("40", "50", "60")


def test_points_are_each_a_place_and_lines_none(tmp_path, notes):
    shapes = [shapely.LineString(MASTS), shapely.MultiPoint(MASTS[:2]), shapely.box(*MASTS[2] - 0.1, *MASTS[2] + 0.1)]
    sites = read_sites(layer(tmp_path / "a.gpkg", shapes=shapes))
    np.testing.assert_allclose(sites.coordinates, MASTS)
    assert sites.ids == ("2", "3", "4")
    assert "feature 1. A line is not a place" in notes.text


@pytest.mark.parametrize(
    ("geometry", "places"),
    [
        ({"type": "Point", "coordinates": ["1.5", "2", 30]}, [[1.5, 2]]),
        ({"type": "MultiPoint", "coordinates": [["1.5", "2"]]}, [[1.5, 2]]),
        ({"type": "GeometryCollection", "geometries": [{"type": "Point", "coordinates": [1, 2]}]}, [[1, 2]]),
        ({"points": [[1, 2], [3, 4]]}, [[1, 2], [3, 4]]),
        ({"type": "Point", "coordinates": [float("nan")] * 2}, []),
        ({"type": "Polygon", "coordinates": []}, []),
        ({"x": None}, []),
        ({"paths": [[[1, 2], [3, 4]]]}, []),
    ],
)
def test_geometries_as_programs_write_them(write, geometry, places):
    features = [{"geometry": each, "properties": {}} for each in ({"x": 5, "y": 6}, geometry)]
    assert read_sites(write(json.dumps({"features": features}))).coordinates.tolist() == [[5, 6], *places]


def test_a_kml_outline_is_its_centre_unless_a_point_labels_it(write):
    outer, hole = "0,0,9 4,0,9 4,2,9 0,2,9 0,0,9", "2.5,0.5 3.5,0.5 3.5,1.5 2.5,1.5 2.5,0.5"
    rings = f"<outerBoundaryIs><coordinates>{outer}</coordinates></outerBoundaryIs><coordinates>{hole}</coordinates>"
    polygon, label = f"<Polygon>{rings}</Polygon>", "<Point><coordinates>3,1</coordinates></Point>"
    shapes = [polygon, polygon + label, "<LineString><coordinates>0,0 1,1</coordinates></LineString>", ""]
    sites = read_sites(write("<kml>" + "".join(f"<Placemark>{shape}</Placemark>" for shape in shapes) + "</kml>"))
    np.testing.assert_allclose(sites.coordinates, [[13 / 7, 1], [3, 1]])


def test_an_island_on_the_date_line_keeps_its_centre(write):
    halves = shapely.MultiPolygon([shapely.box(179, -17, 180, -16), shapely.box(-180, -17, -179.5, -16)])
    assert read_sites(write(shapely.to_geojson(halves))).coordinates.tolist() == [[179.75, -16.5]]


def test_an_overpass_way_is_one_site_however_it_is_given(write):
    corners = [{"lon": x, "lat": y} for x, y in [(1, 5), (3, 5), (3, 7), (1, 7)]]
    elements = [
        {"type": "way", "id": 1, "nodes": [10, 11, 12, 13, 10], "tags": {"man_made": "tower"}},
        {"type": "way", "id": 2, "center": {"lon": 2, "lat": 6}},
        {"type": "way", "id": 3, "geometry": [*corners, corners[0]]},
        {"type": "relation", "id": 4, "bounds": {"minlon": 1, "maxlon": 3, "minlat": 5, "maxlat": 7}},
        *({"type": "node", "id": number, **corner} for number, corner in enumerate(corners, 10)),
    ]
    sites = read_sites(write(json.dumps({"elements": elements})))
    assert (sites.ids, sites.coordinates.tolist()) == (("1", "2", "3", "4"), [[2, 6]] * 4)


def test_nothing_is_followed_to_another_file(write, tmp_path, notes):
    other = layer(tmp_path / "other.gpkg", name="masts")
    reference = f"<OGRVRTDataSource><OGRVRTLayer name='masts'><SrcDataSource>{other}</SrcDataSource></OGRVRTLayer>"
    for disguise in ("", " ", "SQLite format 3\0", "fgb\x03fgb\x01", "<!-- <kml -->"):
        with pytest.raises(InputError):
            read_sites(write(f"{disguise}{reference}</OGRVRTDataSource>", "a.gpkg"))
    link = f"<NetworkLink><Link><href>{write(kml(), 'other.kml')}</href></Link></NetworkLink></Document>"
    assert len(read_sites(write(kml().replace("</Document>", link)))) == 3
    assert "links to other files" in notes.text


def test_a_given_system(write):
    check(write(table("E;N", lambda x, y: f"{x};{y}", projected("EPSG:3763"))), crs="EPSG:3763", columns="E,N")
    check(write(table("x;y;lat;lon", lambda x, y: f"{x};{y};0;0", projected("EPSG:3763"))), crs="3763")
    check(write(table("lon;lat", lambda x, y: f"{x};{y}", projected("EPSG:3857"))), crs="epsg:3857")
    check(write(table("X;Y", lambda x, y: f"{x};{y}")), crs="EPSG:4326")
    check(write(json.dumps(geojson(projected("EPSG:3763")))), crs="EPSG:3763")
    check(write(json.dumps(geojson(projected("EPSG:3763"), "EPSG:3763"))), crs="EPSG:3763")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (json.dumps(geojson(MASTS, "EPSG:4326")), {"crs": "EPSG:3763"}, "--site-crs is.*declares"),
        (json.dumps(geojson(MASTS, "EPSG:0")), {}, "EPSG:0. is not a known"),
        (json.dumps(geojson(MASTS * 1e5, "EPSG:4978")), {}, "not a known system for maps"),
        ("x,y\n1,2\n", {"crs": "Lambert"}, "--site-crs 'Lambert' is not a known"),
        ("x,y\n1,2\n", {"crs": "EPSG:5703"}, "--site-crs"),
        ("x,y\n-9.1,38.7\n", {"crs": "EPSG:3763"}, "look like degrees.*--site-crs"),
        ("x,y\n1000,2000\n", {"crs": "EPSG:3763", "unit": "m"}, "--unit m does not apply"),
        ("x,y\n5800000,3500000\n", {"crs": "EPSG:31467"}, "unless x is the northing.*x=2,y=1"),
        ("x,y\n1e11,1e11\n", {"crs": "EPSG:32629"}, "line 2.*no place on Earth"),
        ("wkt\nPOINT (480000 4280000)\n", {}, "line 2.*--site-crs"),
        ("wkt\nPOINT (1 2)\nPOINT (1)\n", {}, r"line 3, column 'wkt': 'POINT \(1\)'"),
        ("n,wkt\n1,SRID=4326;POINT (1 2)\n2,SRID=3857;POINT (1 2)\n", {}, "line 3.*another SRID"),
        ('wkt\nPOINT (1 2)\nPOINT (3 4)\n"CIRCULARSTRING (0 0, 1 1, 2 0)"\n', {}, "curves"),
        ("a;b\n1.5, 2.5;3.5, 4.5\n", {}, "all hold positions.*--site-columns"),
        ("n;at\n1;1.5, 2.5\n2;1.5, 2.5\n3;7\n", {}, "line 4, column 'at': '7'"),
        ("<kml><Placemark>", {}, "damaged"),
        ('<!DOCTYPE kml [<!ENTITY a "b">]><kml/>', {}, "entities"),
        ('{"a": [{"x": 1, "y": 2}], "b": [{"x": 1, "y": 2}]}', {}, "'a', 'b'.*--layer"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_mistakes_are_named(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_sites(write(text), **options)


def test_the_order_within_one_cell(write, notes):
    assert read_sites(write('n,at\na,"121.5,31.25"\n')).coordinates.tolist() == [[121.5, 31.25]]
    path = write('n,at\na,"2.5,48.5"\n')
    assert read_sites(path, columns="lon=at,lat=at").coordinates.tolist() == [[2.5, 48.5]]
    assert "latitude was taken" not in notes.text
    assert read_sites(path).coordinates.tolist() == [[48.5, 2.5]]
    assert "latitude was taken to be first" in notes.text


def test_a_box_is_in_degrees_or_in_the_projection(tmp_path):
    path, (x, y) = layer(tmp_path / "a.gpkg", "EPSG:3763"), projected("EPSG:3763")[1]
    assert read_sites(path, bbox=(-9.17, -9.15, 38.7, 38.8)).ids == ("007",)
    assert read_sites(path, bbox=(x - 9, x + 9, y - 9, y + 9)).ids == ("007",)


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intact")
    paths = [layer(folder / "a.fgb"), geoparquet(folder / "a.parquet", "EPSG:3763")]
    return [*(path.read_bytes() for path in paths), *(make().encode() for make in TEXTS.values())]


@settings(derandomize=True, max_examples=100, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.integers(0, len(TEXTS) + 1), st.floats(0, 1), st.sampled_from([0, 1, 4, 10**6]), st.binary(max_size=2))
def test_damaged_files_give_places_or_a_refusal(intact, write, which, where, length, splinter):
    content = bytearray(intact[which])
    content[(start := int(where * len(content))) : start + length] = splinter
    try:
        sites = read_sites(write(bytes(content)))
    except InputError as refusal:
        assert "--sites" in str(refusal) and content != intact[which]
    else:
        assert np.isfinite(sites.cartesian()).all()
