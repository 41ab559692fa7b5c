"""Each message about places or links that recommends a flag is followed, and the files must then be read rightly."""

import json
import re
import shlex
from typing import NamedTuple

import numpy as np
import pytest

from gec_jax import InputError, limits
from gec_jax.settings.commands import SimulateSettings
from gec_jax.studies.request import prepare

PLANE = "x_km,y_km\n0,0\n2,1\n"
TOWN = "lon,lat\n3,0.01\n3.02,0.02\n"
UTM = "x,y\n500000,1105.3\n502225.5,2210.6\n"  # The same town in EPSG:32631.
IN_METRES = UTM.replace("x,y", "x_m,y_m")
GRID = "ncols 2\nnrows 1\nxllcorner {}\nyllcorner {}\ncellsize {}\n3 4\n"
LINKED = {"sites": PLANE, "users": PLANE}


class Case(NamedTuple):
    """The group in `advice` is the flags as the message words them. `filled` gives values where it has none."""

    files: dict
    advice: str
    outcome: object
    filled: str = ""
    flags: str = ""


def sites_at(*positions):
    return lambda request: np.allclose(request.sites.coordinates, positions, atol=1e-4)


def users_at(*positions):
    return lambda request: np.allclose(request.users.coordinates, positions, atol=1e-4)


def weights(*values):
    return lambda request: list(request.users.weights if values else []) == list(values)


def chances(*values):
    return lambda request: request.links.chance.tolist() == list(values)


def shape(x, y):
    return {"type": "Feature", "properties": {}, "geometry": {"type": "Point", "coordinates": [x, y]}}


IN_TOWN = [3, 0.01], [3.02, 0.02]
CASES = {
    "degrees as x and y": Case(
        {"sites": "X (map),Y (map)\n3.01,50.01\n3.02,50.02\n"},
        r"give (--site-columns .+?)\. If",
        lambda r: r.sites.degrees,
    ),
    "km that look like degrees": Case(
        {"sites": "x,y\n3.01,50.01\n3.02,50.02\n"}, r"(--unit km) says", lambda r: not r.sites.degrees
    ),
    "users in degrees as x and y": Case(
        {"sites": TOWN, "users": "x,y\n3.01,50.01\n3.02,50.02\n"},
        r"give (--user-columns \S+)\.$",
        lambda r: r.users.degrees,
    ),
    "metres as km": Case({"sites": UTM}, r"give (--unit m)", sites_at([500, 1.1053], [502.2255, 2.2106])),
    "metres as km, by their system": Case(
        {"sites": UTM}, r"system with (--site-crs)", sites_at(*IN_TOWN), "EPSG:32631"
    ),
    "metres beside an array": Case({"sites": UTM, "users": [[500, 1]]}, r"give (--unit m)", users_at([500, 1])),
    "no header, degrees": Case({"sites": "0.01,3\n0.02,3.02\n"}, r"Give (--site-columns \S+)", sites_at(*IN_TOWN)),
    "no header, plane": Case(
        {"sites": "0,0\n2,1\n"}, r"Give (--site-columns) .* or (x=\S+) for", sites_at([0, 0], [2, 1])
    ),
    "unknown names": Case(
        {"sites": "a,b\n0.01,3\n0.02,3.02\n"}, r"with (--site-columns) lat=A", sites_at(*IN_TOWN), "lat=a,lon=b"
    ),
    "two pairs": Case(
        {"sites": "lat1,lon1,lat2,lon2\n0.01,3,5,5\n"},
        r"with (--site-columns) lat=A",
        sites_at(IN_TOWN[0]),
        "lon=2,lat=1",
    ),
    "two columns of positions": Case(
        {"sites": "a;b\n0.01, 3.0;5.5, 5.5\n"}, r"Give (--site-columns) one", sites_at(IN_TOWN[0]), "a"
    ),
    "order in a cell": Case(
        {"sites": 'n,my place\na,"[0.01, 3.0]"\n'}, r"Give (--site-columns .+?) if latitude", sites_at(IN_TOWN[0])
    ),
    "swapped": Case(
        {"sites": "site lat,site lon\n144.9,-37.8\n"}, r"give (--site-columns .+)\.", sites_at([144.9, -37.8])
    ),
    "metres named as degrees": Case(
        {"sites": UTM.replace("x,y", "lon,lat")}, r"give (--site-crs)", sites_at(*IN_TOWN), "32631"
    ),
    "metres named as degrees, on a plane": Case(
        {"sites": "lon,lat\n5000,2000\n"}, r"or (--site-columns \S+) and (--unit)", sites_at([5, 2]), "m"
    ),
    "GeoJSON in metres": Case(
        {"sites": json.dumps(shape(500000, 1105.3))}, r"give (--site-crs)", sites_at(IN_TOWN[0]), "32631"
    ),
    "GeoJSON on a plane": Case({"sites": json.dumps(shape(5000, 2000))}, r"or (--unit)", sites_at([5, 2]), "m"),
    "a local grid that says nothing": Case(
        {"sites": "wkt\nPOINT (5 8)\nPOINT (70 40)\n"}, r"give (--unit m)", sites_at([0.005, 0.008], [0.07, 0.04])
    ),
    "a unit for degrees": Case(
        {"sites": "lon,lat,x,y\n3,1,5000,2000\n"}, r"with (--site-columns) x=A", sites_at([5, 2]), "x=x,y=y", "--unit m"
    ),
    "degrees with a system": Case(
        {"sites": "x,y\n3,0.01\n"},
        r"Leave (--site-crs) out, or give (EPSG:4326)",
        sites_at(IN_TOWN[0]),
        "",
        "--site-crs 32631",
    ),
    "northing first": Case(
        {"sites": "x,y\n5800000,3500000\n"},
        r"give (--site-columns \S+)\.",
        lambda r: abs(r.sites.coordinates[0, 0] - 9) < 0.01,
        "",
        "--site-crs 31467",
    ),
    "planar users": Case({"sites": TOWN, "users": UTM}, r"system with (--user-crs)", users_at(*IN_TOWN), "32631"),
    "planar sites": Case(
        {"sites": IN_METRES, "users": TOWN}, r"degrees but.*system with (--site-crs)", sites_at(*IN_TOWN), "32631"
    ),
    "users in degrees, unnoticed": Case(
        {"sites": TOWN, "users": "x,y\n3,0\n"}, r"(--user-columns) lon=A", users_at([3, 0]), "lon=x,lat=y"
    ),
    "a box in another order": Case(
        {"sites": "lon,lat\n3,50.5\n20,20\n"}, r"give (--bbox \S+),", sites_at([3, 50.5]), "", "--bbox 2,50,4,51"
    ),
    "a box that holds nothing": Case(
        {"sites": PLANE}, r"(--bbox) holds none.*spans (\S+)\.", sites_at([0, 0], [2, 1]), "", "--bbox 7,8,7,8"
    ),
    "too many sites": Case({"sites": PLANE + "9,9\n" * 9}, r"part with (--bbox)", sites_at([0, 0], [2, 1]), "0,2,0,1"),
    "null island": Case({"sites": "lon,lat\n0,0\n30,1\n"}, r"or use (--bbox)", sites_at([30, 1]), "29,31,0,2"),
    "coincident": Case({"sites": PLANE + "0,0\n"}, r"(--merge-coincident) keeps", sites_at([0, 0], [2, 1])),
    "repeated ids": Case(
        {"sites": "k,n,x,y\na,p,0,0\na,q,2,1\n"},
        r"Give (--id-column)",
        lambda r: r.sites.ids == ("p", "q"),
        "n",
        "--id-column k",
    ),
    "two weights": Case({"users": "x,y,load,traffic\n1,1,3,4\n"}, r"with (--weight-column)", weights(4), "traffic"),
    "no weight": Case(
        {"users": "x,y,load,traffic\n1,1,3,4\n"}, r"give (--weight-column none)", lambda r: r.users.weights is None
    ),
    "an unknown weight": Case({"users": "x,y,homes\n1,1,3\n"}, r"give (--weight-column)", weights(3), "homes"),
    "unused ranges": Case(
        {"sites": "x,y,Indoor radius\n0,0,200 m\n2,1,1 km\n"},
        r"give (--range-column .+)\.",
        lambda r: np.allclose(sorted(r.mix.rows.range), [0.2, 1]),
    ),
    "unused sizes": Case(
        {"sites": "x,y,storage\n0,0,1\n2,1,4\n"}, r"give (--size-column \S+)\.", lambda r: r.mix.has_sizes
    ),
    "unused tiers": Case(
        {"sites": "x,y,tier\n0,0,a\n2,1,b\n"},
        r"give (--tier-column \S+)\.",
        lambda r: list(r.mix.tier_names) == ["a", "b"],
    ),
    "several operators": Case(
        {"sites": 'x,y,operator\n0,0,"A & B, Ltd"\n2,1,C\n'}, r"give (--site-filter .*)\.", sites_at([0, 0])
    ),
    "a value that no row has": Case(
        {"sites": "x,y,net\n0,0,7\n2,1,8\n"},
        r"Give (--site-filter) one.*: '7'",
        sites_at([0, 0]),
        "net=7",
        "--site-filter net=9",
    ),
    "a bare range among units": Case(
        {"sites": "x,y,r\n0,0,200\n2,1,1 km\n"},
        r"give (--range-unit)",
        lambda r: np.allclose(sorted(r.mix.rows.range), [0.2, 1]),
        "m",
        "--range-column r",
    ),
    "ranges in metres": Case(
        {"sites": "x,y,r\n0,0,200\n2,1,900\n"},
        r"(--range-unit) is that",
        lambda r: r.range < 1,
        "m",
        "--range-column r",
    ),
    "a grid in metres": Case(
        {"sites": TOWN, "users": GRID.format(499500, 605.3, 1000)}, r"Give (--user-crs)", weights(3, 4), "32631"
    ),
    "a grid's band": Case(
        {"sites": PLANE, "users": GRID.format(0, 0, 1)},
        r"Give (--weight-column) one",
        weights(3, 4),
        "1",
        "--weight-column people",
    ),
    "a grid on Earth": Case(
        {"sites": IN_METRES, "users": GRID.format(3, 0, 0.01)},
        r"system with (--site-crs)",
        weights(3, 4),
        "32631",
        "--user-crs 4326",
    ),
    "a crowded grid": Case(
        {"sites": PLANE, "users": "ncols 11\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 0.1\n" + "1 " * 11},
        r"with (--bbox)",
        weights(1, 1),
        "0,0.2,0,1",
    ),
    "folders": Case(
        {
            "sites": "<kml>"
            + "".join(
                f"<Folder><name>f{x}</name><Placemark><Point><coordinates>{x},1</coordinates></Point></Placemark></Folder>"
                for x in (1, 2)
            )
            + "</kml>"
        },
        r"(--layer) names",
        sites_at([2, 1]),
        "f2",
    ),
    "unknown ends of links": Case(
        {**LINKED, "links": "from,to\n1,2\n"}, r"with (--link-columns) user=COLUMN", chances(1), "user=from,site=to"
    ),
    "an unknown probability": Case(
        {**LINKED, "links": "a,b,my q\n1,2,0.5\n"},
        r"Give (--link-columns .+?) if",
        chances(0.5),
        "",
        "--link-columns user=a,site=b",
    ),
    "an unknown strength": Case(
        {**LINKED, "links": "user,site,q\n1,2,5\n2,2,1\n"}, r"(--link-columns db=\S+)", chances(1), "", "--threshold 3"
    ),
    "an unknown gain": Case(
        {**LINKED, "links": "user,site,q\n1,2,5\n2,2,1\n"},
        r"(--link-columns gain=\S+)",
        chances(1),
        "",
        "--threshold 3",
    ),
    "sure links": Case(
        {**LINKED, "links": "user,site,q\n1,2,5\n2,2,0\n"}, r"or (--link-columns \S+) if every", chances(1, 1)
    ),
    "two strengths": Case(
        {**LINKED, "links": "user,site,snr,rsrp\n1,2,5,-90\n"},
        r"Give (--link-columns \S+)",
        chances(1),
        "",
        "--threshold 3",
    ),
    "no threshold": Case(
        {**LINKED, "links": "user,site,gain\n1,2,3e-9\n2,2,0\n"}, r"as (--threshold \S+)\.", chances(1)
    ),
    "no threshold for losses": Case(
        {**LINKED, "links": "user,site,loss\n1,2,99.5\n"}, r"as (--threshold \S+)\.", chances(1)
    ),
    "too high a threshold": Case(
        {**LINKED, "links": "user,site,snr\n1,2,3.5\n"}, r"as (--threshold \S+)\.", chances(1), "", "--threshold 9"
    ),
    "a threshold without strengths": Case(
        {**LINKED, "links": "user,site,delay\n1,2,3\n"},
        r"give (--link-columns) db=",
        chances(1),
        "db=delay",
        "--threshold 2",
    ),
}


def as_settings(flags):
    words = shlex.split(flags)
    following = [*words[1:], "--"]
    return {
        word[2:].replace("-", "_"): value.startswith("--") or value
        for word, value in zip(words, following, strict=False)
        if word.startswith("--")
    }


@pytest.mark.parametrize("name", CASES)
def test_advice_works_when_it_is_followed(write, notes, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_NODES", 10 if "sites" in CASES[name].files else limits.MAX_NODES)
    monkeypatch.setattr(limits, "MAX_USERS", 10)
    case = CASES[name]
    files = {key: write(text, key) if isinstance(text, str) else text for key, text in case.files.items()}
    settings = {"policy": "most-popular", "capacity": 1, **files, **as_settings(case.flags)}
    try:
        prepare(SimulateSettings(**settings))
        messages = notes.messages
    except InputError as refusal:
        messages = [str(refusal)]
    found = next(filter(None, (re.search(case.advice, message) for message in messages)), None)
    assert found, messages
    notes.clear()
    request = prepare(SimulateSettings(**settings | as_settings(" ".join([*found.groups(), case.filled]))))
    assert case.outcome(request)
    assert found.string not in notes.messages
