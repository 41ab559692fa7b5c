import json
import logging

import numpy as np
import openpyxl
import pytest

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.places import check_comparable, check_range, places_from_array, read_sites, read_users

LON_LAT = [[144.5, -37.25], [145.75, -38.5]]


def feature(geometry, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def point(*position):
    return {"type": "Point", "coordinates": position}


@pytest.mark.parametrize(
    "text",
    [
        "LATITUDE,LONGITUDE\n-37.25,144.5\n-38.5,145.75",
        "lng\tlat\r144.5\t-37.25\r145.75\t-38.5\r",
        "X,Y,siteLat,siteLon\n1,2,-37.25,144.5\n3,4,-38.5,145.75\n",
        "lat,lat_error,Long (deg)\n-37.25,1,144.5\n-38.5,2,145.75\n",
        "X_WGS84;Y_WGS84;\n144,5;−37,25;\n;;\n145,75;-38,5;\n",
        "Sites by latitude, longitude\nRows,2\n\nlat,lon\n-37.25,144.5\n-38.5,145.75\n",
        "Sitelat,LONDEC\n-37.25,144.5\n-38.5,145.75\n",
        "lat_deg,lat_min,lat_sec,lon_deg,lon_min\n-37,15,0,144,30\n-38.0,30.0,,145,45\n,,,,\n",
        "DG_LAT;MN_LAT;NS_LAT;DG_LON;MN_LON;EW_LON\n37;15;S;144;30;E\n38;30;S;145;45;E\n",
        "lat,lat_dir,lon,lon_dir\n37.25,S,144.5,E\n-38.5,S,145.75,E\n",
        "lat,lat_min,lon,lon_min\n-37.25,-40,144.5,140\n-38.5,-40,145.75,140\n",
        "sep=;\nlat;lon\n-37,25;144,5\n-38,5;145,75\n",
        "# made by hand\n# lon lat\n  144.5   -37.25\n# more\n  145.75  -38.5\n",
        'note lat lon height\n"a b" -37.25 144.5 7\n -38.5 145.75 8\n',
        'size  note  lat  lon\n5"  "a  b"  -37.25  144.5\n7  c  -38.5  145.75 ',
        "\ufeff\ufeff\nlat,lon\n-37.25,144.5\n\ufeff\ufeff\n-38.5,145.75\n",
        "lat lon\n-37,25 144,5\n-38,5 145,75\n",
        '"lat" "lon"\n"1" -37.25 144.5\n"2" -38.5 145.75\n',
        "lat,lon\n37°15'S,144°30'0\"E\n38.5 S,E145.75\n",
        'note,lat,lon\n"two\nlines, ""quoted""",-37.25,144.5\n"padded" ,-38.5,145.75\n',
        "lat,lon\n-37.25,144.5\n\ufefflat,lon\n-38.5,145.75\n\x1a",
        "n,lat,lon\n1,-37.25,144.5\n2,-38.5,145.75\nTotal,-75.75,290.25\n",
    ],
)
def test_degrees_in_many_spellings(write, text):
    sites = read_sites(write(text))
    assert sites.degrees
    assert sites.coordinates.tolist() == LON_LAT


@pytest.mark.parametrize(
    ("text", "options", "km"),
    [
        ("y,x\n2,1\n", {}, [1, 2]),
        ("Easting,Northing\n320123.001,5812456.002\n", {"unit": "m"}, [320.123001, 5812.456002]),
        ("x (m);y (m)\n320.123,5;5 812 456\n", {}, [320.1235, 5812.456]),
        ('x,y\n"10,000","1,000,000"\n', {"unit": "ft"}, [3.048, 304.8]),
        ("x,y\n1.234,5.678\n", {}, [1.234, 5.678]),
        ("1,2\n", {"unit": "km"}, [1, 2]),
        ("320000 5812000\n", {"unit": "m"}, [320, 5812]),
        ("a,b,c\n1,2,3\n", {"columns": "y=A, x=3"}, [3, 1]),
        ("lat,lon,x,y\n1,2,3,4\n", {"columns": "y,x"}, [3, 4]),
    ],
)
def test_planar_files_keep_their_precision(write, text, options, km):
    sites = read_sites(write(text), **options)
    assert not sites.degrees
    np.testing.assert_allclose(sites.coordinates, [km], rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("lat,lon\n", {}, "no rows"),
        ("lat,lon\n,\nNA,NA\n", {}, "no row has coordinates"),
        ("lat,lon\n1,2\n\n3,oops\n", {}, "input.csv, line 4, column 'lon': 'oops'"),
        ('n,lat,lon\n"a\nb",1,2\nc,nan,2\n', {}, "line 4, column 'lat': 'nan'"),
        ("x,y\n1,\n2,3\n", {}, "line 2, column 'y': ''"),
        ("id,x,y\na,1,2\nb,3,4\nTotal,4,6\n", {}, "line 4.*sum of the other rows"),
        ("x,y\n1,1e300\n", {}, "beyond the limit"),
        ("lat,lon\n144.9,-37.8\n", {}, "swapped.*lat=lon,lon=lat"),
        ("lat,lon\n5812456,320123\n", {}, "projected.*--unit"),
        ("lat,lon\n37 E,144 N\n", {}, "not an angle"),
        ("lat,lon\n48,5,2,25\n", {}, "line 2 has 4 cells.*decimal commas"),
        ('n,lat,lon\n"a,1,2\nb,3,4\n', {}, "line 2: a quoted field"),
        ("n  x  y  z\n1  2  3  4\n5  6  7\n", {}, "line 3 has 3 cells"),
        ("x;y\n1,5;2,5\n1.5;2,5\n", {}, "line 3.*decimal mark"),
        ("x\ty\n1,234\t5,678\n", {}, "could be 1.234 or 1234"),
        ("-37.8,144.9\n-37.9,144.8\n", {}, "degrees or lengths.*lat=1,lon=2"),
        ('id,where\na,"[6.1, 49.6]"\n', {}, "column 'where' holds both coordinates"),
        ("x,y\n144.9,-37.8\n144.8,-37.9\n", {}, "look like degrees.*--site-columns lon=x,lat=y.*--unit km"),
        ("lat_d,lat_m,lon_d,lon_m\n1,75,2,3\n1,5,2,3\n", {}, "line 2, column 'lat_d'.*75"),
        ("lat/lon\n1/2\n", {}, "no separator"),
        ("a,b\n1,2\n", {}, "'a', 'b'.*--site-columns"),
        ("lat1,lon1,lat2,lon2\n1,2,3,4\n", {}, "several columns"),
        ("lat,lon\n1,2\n", {"unit": "m"}, "--unit m does not apply"),
        ("x_m,y_m\n1,2\n", {"unit": "ft"}, "mix ft and m"),
        ("north,east\n1,2\n", {"columns": "x=est,y=north"}, "Did you mean 'east'"),
        ("x,y\n1,2\n", {"columns": "lat=x,y=y"}, "--site-columns cannot be"),
        ("x,y\n1,2\n", {"columns": "x,1"}, "twice"),
        ("x,y,k\n1,2,a\n3,4,a\n", {"id_column": "k"}, "line 3.*repeated"),
        ("x,y\n1,2\n", {"bbox": (5, 6, 7, 8)}, "--bbox holds none.*1,1,2,2"),
        ("x,y\n1,2\n", {"bbox": (5, 6, 9, 8)}, "--bbox is no box"),
        ("x,y\n1,2\n", {"bbox": (3, 0, 0, 8)}, "--bbox is no box"),
        ("lat,lon\n1,2\n", {"bbox": (-38, -37, 144, 145)}, "longitudes first"),
        ("lat,lon\n1,\x1b[2J\n", {}, r"'\\x1b\[2J'"),
        (json.dumps(feature({"type": "Polygon"})), {}, "feature 1.*Polygon.*malformed"),
        (json.dumps(feature(point(1, float("nan")))), {}, "feature 1.*nan"),
        ('{"a": 1}', {}, "not GeoJSON"),
    ],
)
def test_mistakes_are_named(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_sites(write(text), **options)


def test_the_note_gives_columns_rows_and_extent(write, notes):
    read_sites(write("id,Y,X\na,0,0\nb,2,3\n"))
    assert "2 sites over 3.00 by 2.00 km; x from column 'X' and y from 'Y', in km" in notes.text


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("id,lat,lon\na,1,2\nb,,\nc,3,4\n", "left out 1 of 3 rows, which have no coordinates: line 3"),
        ("lat,lon\n48,2\n0,0\n", "both 0 on line 3"),
        ("x;y\n1,234;5,678\n", "read as 1.234"),
        ("lat,lon,name\n1,144.5,a\n2,14", "fewer than 3 cells on line 3"),
    ],
)
def test_doubts_earn_a_warning(write, notes, text, warning):
    read_sites(write(text))
    assert any(warning in r.getMessage() for r in notes.records if r.levelno == logging.WARNING)


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("name,area_id,SITE_ID,x,y\na,1,007,0,0\nb,2,NA,1,1\n", ("007", "NA")),
        ("id,name,x,y\n1,a,0,0\n1,b,1,1\n", ("a", "b")),
        ("name,x,y\na,0,0\nb,,\na,1,1\n", ("1", "3")),
    ],
)
def test_ids_are_the_files_own_or_row_numbers(write, text, ids):
    assert read_sites(write(text)).ids == ids


def test_coincident_sites_are_kept_unless_merged(write, notes):
    path = write("id,lat,lon\na,1,180\nb,3,4\nc,1,-180\n")
    assert len(read_sites(path)) == 3
    assert "3 sites stand at 2 distinct places" in notes.text
    assert read_sites(path, merge_coincident=True).ids == ("a", "b")


def test_a_box_can_cross_the_date_line_and_bring_a_file_within_the_limit(write, monkeypatch):
    path = write("lon,lat\n0,1\n179,0\n-179,0\n181,5\n178,50\n")
    monkeypatch.setattr(limits, "MAX_NODES", 3)
    assert read_sites(path, bbox=(179, -179, 0, 5)).ids == ("2", "3", "4")
    with pytest.raises(InputError, match=r"limit of 3 sites.*--bbox"):
        read_sites(path)


def test_geojson_takes_the_geometry_not_the_properties(write, notes):
    features = [feature(point(*p, 30), X=1, Y=float("nan"), ANT_ID=i) for i, p in enumerate(LON_LAT)]
    sites = read_sites(write(json.dumps({"features": [*features, feature(None)]})))
    assert (sites.coordinates.tolist(), sites.ids) == (LON_LAT, ("0", "1"))
    assert "no coordinates: feature 3" in notes.text


def test_geojson_in_a_declared_projection(write):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32631"}}
    sites = read_sites(write(json.dumps({"crs": crs, "features": [feature(point(500_000, 0))]})))
    np.testing.assert_allclose(sites.coordinates, [[3, 0]], atol=1e-9)


def test_a_workbook_with_a_cover_sheet(tmp_path, notes):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in [["Our users"], [], [None, "x", "y", "weight"], [None, 1.234, 2, 1.125], [None, 3, 4, 2]]:
        sheet.append(row)
    book.save(tmp_path / "users.xlsx")
    users = read_users(tmp_path / "users.xlsx")
    assert (users.coordinates.tolist(), users.weights.tolist()) == ([[1.234, 2], [3, 4]], [1.125, 2])
    assert "read the sheet 'Data'" in notes.text


def test_weights(write):
    path = write("x,y,population,demand\n0,0,5,0\n1,1,7,0\n2,2,0,0\n")
    assert read_users(path, weight_column="Population", bbox=(1, 2, 0, 9)).weights.tolist() == [7, 0]
    assert read_users(path, weight_column="none").weights is None
    with pytest.raises(InputError, match=r"'population', 'demand'.*--weight-column"):
        read_users(path)
    with pytest.raises(InputError, match="every weight"):
        read_users(path, weight_column=4)
    with pytest.raises(InputError, match="line 2, column 'weight': '-1' is negative"):
        read_users(write("x,y,weight\n0,0,-1\n"))


@pytest.mark.parametrize("array", [[], [1, 2], [[1, 2, 3]], [[1, np.nan]], [[1], [1, 2]], [[1j, 2]], "ab", None])
def test_bad_arrays_are_refused(array):
    with pytest.raises(InputError, match="--sites"):
        places_from_array(array, flag="--sites")


@pytest.mark.parametrize(
    ("range_km", "user", "warning"),
    [(1, [0, 0], ""), (150, [0, 0], "exceeds"), (0.01, [0, 0], "tiny"), (1, [50, 50], "No user")],
)
def test_an_absurd_range_earns_a_hint(notes, range_km, user, warning):
    sites = places_from_array([[0, 0], [0, 0], [0, 1], [3, 0], [3, 1]], flag="--sites")
    check_range(sites, places_from_array([user], flag="--users"), range_km)
    assert warning in notes.text
    assert ("--range is in km" in notes.text) == bool(warning)


def test_degrees_and_lengths_do_not_mix(write):
    with pytest.raises(InputError, match="--sites is in degrees but --users"):
        check_comparable(read_sites(write("lat,lon\n1,2\n")), places_from_array([[1, 2]], flag="--users"))
