"""Files of places that could be misread."""

import numpy as np
import pytest

from gec_jax.core.errors import InputError
from gec_jax.files.node_mix import SiteColumns
from gec_jax.files.places import places_from_array, read_sites, read_users
from gec_jax.files.source import FileOptions
from gec_jax.settings.commands import SimulateSettings
from gec_jax.settings.kinds import Box
from gec_jax.studies.request import prepare

RANDOM = np.random.default_rng(5).random((40, 2))


def rows(header, positions):
    return "\n".join([header, *(f"{x:.5f},{y:.5f}" for x, y in positions)])


def box(text):
    return Box().clean("--bbox", text)


@pytest.mark.parametrize(
    ("header", "corner", "size"),
    [
        ("x,y", (36.7, -1.4), 0.2),
        ("POINT_X,POINT_Y", (70, 10), 20),
        ("x,y", (70, 10), 20),
        ("x,y", (-120, 26), (50, 22)),
        ("X,Y", (-170, -50), (340, 110)),
    ],
)
def test_degrees_under_x_and_y_are_not_taken_for_km(write, header, corner, size):
    path = write(rows(header, corner + RANDOM * size))
    with pytest.raises(InputError, match=r"look like degrees.*--site-columns lon="):
        read_sites(path)
    assert read_sites(path, columns="lon=1,lat=2").degrees
    assert not read_sites(path, unit="km").degrees
    assert not read_users(path, sites=places_from_array([[1, 2]], flag="--sites")).degrees


@pytest.mark.parametrize(("corner", "size"), [(0, 1), (0, 80), (-30, 60), (300, 5)])
def test_a_plane_is_read_without_doubt(write, notes, corner, size):
    assert not read_sites(write(rows("X,Y", corner + RANDOM * size)), bbox=(corner + size * 0.9, 999, -99, 999)).degrees
    assert "degrees" not in notes.text


@pytest.mark.parametrize(
    ("header", "unit", "km"),
    [
        ("X_1km,Y_1km", None, 4.3e3),
        ("x_mp_10km,y_mp_10km", "m", 4.3e3),
        ("x_100m,y_100m", None, 4.3e3),
        ("x1_km,y1_km", None, 4.3e6),
    ],
)
def test_the_size_of_a_grid_is_not_the_unit(write, header, unit, km):
    assert read_users(write(f"{header}\n4300000,2700000\n"), unit=unit).coordinates[0, 0] == km


@pytest.mark.parametrize("name", ["POP2021", "Einwohner_2022", "población total", "TOT_P_2018", "demand (GB)", "人口"])
def test_a_weight_with_a_year_or_a_suffix(write, name):
    assert read_users(write(f"lat,lon,traffic_zone,pop_id,{name}\n1,2,8,8,5\n3,4,9,9,7\n")).weights.tolist() == [5, 7]


def test_two_years_of_population_need_a_choice(write):
    with pytest.raises(InputError, match=r"'pop_2010', 'pop_2020'.*--weight-column"):
        read_users(write("lat,lon,pop_2010,pop_2020\n1,2,3,4\n"))


def test_blank_weights_are_zero_even_in_all_the_first_rows(write, notes):
    users = read_users(
        write("id,lat,lon,residents\n" + "".join(f"u{n},1,2,\n" for n in range(400)) + "a,1,2,NA\nb,1,2,6\n")
    )
    assert (users.weights.sum(), users.weights[-1], users.ids[-1], users.rows[-1]) == (6, 6, "b", 402)
    assert "401 blank weights" in notes.text


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Довгота,Широта", "cp1251"),
        ("долгота,широта", "koi8-r"),
        ("基站经度,基站纬度", "gbk"),
        ("經度,緯度", "big5"),
        ("経度,緯度", "shift_jis"),
        ("경도,위도", "euc-kr"),
        ("خط الطول,خط العرض", "cp1256"),
        ("ลองจิจูด,ละติจูด", "cp874"),
        ("Długość geograficzna,Szerokość geograficzna", "cp1250"),
        ("Längengrad,Breitengrad", "cp1252"),
        ("देशांतर,अक्षांश", "utf-8"),
        ("দ্রাঘিমাংশ,অক্ষাংশ", "utf-8"),
        ("Kinh độ,Vĩ độ", "utf-8"),
        ("Boylam,Enlem", "utf-8"),
        ("Bujur,Lintang", "utf-8"),
    ],
)
def test_the_words_for_longitude_and_latitude(write, header, encoding):
    east, north = header.split(",")
    path = write(f"{north},{east}\n10.5,20.5\n".encode(encoding))
    sites = read_sites(path, options=FileOptions(encoding))
    assert (sites.degrees, sites.coordinates.tolist()) == (True, [[20.5, 10.5]])
    try:  # Two words may be too few to show the code page.
        assert read_sites(path).coordinates.tolist() == [[20.5, 10.5]]
    except InputError as refusal:
        assert "give --encoding" in str(refusal) and encoding not in ("utf-8", "cp1251", "cp1252")


def test_a_width_and_a_length_are_not_degrees(write):
    assert read_sites(write("x,y,szerokość,długość\n1,2,3,4\n")).coordinates.tolist() == [[1, 2]]


def test_garbled_headings_name_the_flag(write):
    path = write("Первая,Вторая\n1,2\n".encode("cp866"))
    with pytest.raises(InputError, match="garbled, give --encoding"):
        read_sites(path)
    assert len(read_sites(path, columns="x=первая,y=вторая", options=FileOptions("cp866"))) == 1


def test_the_hemisphere_in_place_of_the_degree_sign(write):
    sites = read_sites(write("lat\tlon\n22S54'36\"\t43W10'30.0''\n"))
    np.testing.assert_allclose(sites.coordinates, [[-43.175, -22.91]])


@pytest.mark.parametrize("corner", [(13.3, 52.4), (-74.1, 40.6), (3.3, 6.4), (77.1, 28.5), (151.1, -33.9)])
def test_a_box_in_another_order_is_never_taken_as_it_stands(write, corner):
    path = write(rows("lon,lat", corner + RANDOM / 5))
    (west, south), (east, north) = corner, np.add(corner, 0.1)
    kept = read_sites(path, bbox=(west, east, south, north)).ids
    assert len(kept) == (RANDOM < 0.5).all(axis=1).sum()
    assert read_sites(path, bbox=box(f"west={west},south={south}, East={east},north={north}")).ids == kept
    for other in [(west, south, east, north), (south, west, north, east)]:
        with pytest.raises(InputError, match=r"west=.*south="):
            read_sites(path, bbox=other)


def test_named_edges_are_believed(write):
    named = box({"west": 13.3, "east": 52.4, "south": 13.4, "north": 52.5})
    assert read_sites(write("lon,lat\n13.35,52.45\n20,20\n"), bbox=box(named)).ids == ("1", "2")


@pytest.mark.parametrize(
    "text", ["west=1,east=2,south=3", "west=1,west=2,south=3,north=4", "west=a,east=2,south=3,north=4"]
)
def test_bad_edges_are_refused(text):
    with pytest.raises(InputError, match="--bbox"):
        box(text)


def test_further_columns_follow_the_box_and_merging(write):
    path = write("x,y,Reach (miles),disk_GB\n9,9,oops,\n1,1,2,30\n1,1,4,50\n2,2,6,70\n")
    numbers = SiteColumns(range=3, size="disk gb")
    sites = read_sites(path, site_columns=numbers, bbox=(0, 3, 0, 3), merge_coincident=True)
    found = [(values.tolist(), unit) for values, unit in sites.attributes.values()]
    assert found == [([2 * 1.609344, 6 * 1.609344], "km"), ([30, 70], "gb")]
    assert sites.rows.tolist() == [2, 4]
    with pytest.raises(InputError, match=r"line 2, column 'Reach \(miles\)': 'oops'"):
        read_sites(path, site_columns=numbers)
    with pytest.raises(InputError, match="line 2, column 'disk_GB': '' is empty"):
        read_sites(path, site_columns=SiteColumns(tier=4))
    with pytest.raises(InputError, match="no column 'tier' for --tier-column"):
        read_sites(path, site_columns=SiteColumns(tier="tier"))


def test_the_flags_reach_the_readers(write, zipped):
    files = {
        "sites": zipped({"a.csv": "x,y\n500000,0\n", "b.csv": "x,y\n"}),
        "users": write("x,y,Вес\n333958.47,0,5\n".encode("cp866")),
    }
    flags = {
        "site_crs": "EPSG:32631",
        "user_crs": "EPSG:3857",
        "layer": "a",
        "encoding": "cp866",
        "weight_column": "вес",
    }
    request = prepare(SimulateSettings(**{"policy": "most-popular", "capacity": 1, **files, **flags}))
    np.testing.assert_allclose([request.sites.coordinates, request.users.coordinates], [[[3, 0]]] * 2, atol=1e-6)
    assert request.users.weights.tolist() == [5]


@pytest.mark.parametrize("sites", [None, [[1, 2]]])
@pytest.mark.parametrize("setting", [{"site_crs": "4326"}, {"user_crs": "4326"}, {"layer": "a"}, {"encoding": "gbk"}])
def test_the_flags_are_refused_without_a_file(sites, setting):
    with pytest.raises(InputError, match="--" + next(iter(setting)).replace("_", "-")):
        prepare(SimulateSettings(**{"policy": "most-popular", "capacity": 1, "sites": sites, **setting}))
