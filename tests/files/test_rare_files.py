"""Files that few people have: each gives the right values, or a message that names the cause."""

import json
import struct
from datetime import timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gec_jax.core.errors import InputError
from gec_jax.files.links import read_links
from gec_jax.files.logs import read_popularity, read_trace
from gec_jax.files.places import places_from_array, read_sites

APACHE = '::1 - - [05/Jun/2023:21:20:00 +0000] "GET /a HTTP/1.1" 200 9\n'
W3C = "#Fields: cs-uri-stem sc-status\n/a 200\n/a 200\n/b 200\n"


@pytest.mark.parametrize(
    "text",
    [
        "\n" + W3C,
        json.dumps([["item", "views"], ["/a", 2], ["/b", 1]]),
        json.dumps({"/a": {"views": 2}, "/b": {"views": 1}}),
        "item,views\n/a,2\n/b,1\nTotal,3\n",
    ],
)
def test_counts(write, text):
    catalogue = read_popularity(write(text))
    assert dict(zip(catalogue.names, 3 * catalogue.popularity, strict=True)) == pytest.approx({"/a": 2, "/b": 1})


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (APACHE * 30 + "starting up\n" * 5, {}, "line 31, .*not in the log format"),
        (APACHE.replace("200", "404"), {}, "every request failed"),
        (W3C + "#Fields: sc-status\n200\n", {}, "no longer has 'cs-uri-stem'"),
        ("url,kbit\na,1\n", {"bytes_column": "kbit"}, "not in bytes"),
        ("time,url,url\n1,a,b\n", {"item_column": "url"}, "columns 2, 3 are all 'url'"),
        ("time,url\n30.02.2024 10:00,a\n", {}, "line 2, column 'time'.*not a time"),
        ('[{"url": "a"}, 7]', {}, "record 2: '7' is no record"),
    ],
)
def test_refused_logs(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_trace(write(text), **options)


@pytest.mark.parametrize(
    "content",
    [
        "url,time\na,1700000001\nb,1700000002\nc,17000",
        b"".join(struct.pack("<IQIq", second, second, 5, -1) for second in (1, 2, 3))[:-5],
    ],
)
def test_a_last_request_that_was_cut_is_left_out(write, notes, content):
    assert read_trace(write(content)).read(0, 9)["time"].tolist() == [0, 1]
    assert "cut short" in notes.text


def test_half_of_a_character_is_spelt_out(write):
    assert read_popularity(write('{"url": "a\\ud83d"}\n' * 2)).names == ("a\\ud83d",)


def test_durations_are_times(tmp_path):
    times = [timedelta(milliseconds=step) for step in (0, 1500)]
    pq.write_table(pa.table({"time": times, "url": ["a", "b"]}), tmp_path / "log")
    assert read_trace(tmp_path / "log").read(0, 2)["time"].tolist() == [0, 1.5]


def test_a_hemisphere_may_be_a_word(write):
    header = "lat,lat_dir,lon,lon_dir\n"
    assert read_sites(write(header + "33.5,South,70.5,West\n")).coordinates.tolist() == [[-70.5, -33.5]]
    with pytest.raises(InputError, match=r"line 2, column 'lon'.*not an angle"):
        read_sites(write(header + "48.4,N,4.5,O\n"))


def test_a_quoted_line_break_may_lie_between_blocks(write, small_blocks):
    sites = read_sites(write("id,x_km,y_km,note\n" + "".join(f's{n},{n},0,"a,\n{"b" * 90}"\n' for n in range(200))))
    assert sites.coordinates[:, 0].tolist() == list(range(200))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("user,site,probability\n1,1,1.5\n", {}, "line 2.*from 0 to 1"),
        ("user,site,probability\n1,1,0.5\n1,1,0.7\n", {}, "line 3.*second probability"),
        ("user,site,probability\n1,1,0\n", {}, "0 links"),
        ("user,site,rsrp\n1,1,-inf\n", {"threshold": -90}, "no signal"),
        ("a,b\n1,1\n", {"columns": {"user": "a", "site": "a"}}, "two roles"),
    ],
)
def test_refused_links(write, text, options, message):
    places = places_from_array([[0, 0]], flag="--sites")
    with pytest.raises(InputError, match=message):
        read_links(write(text), places, places, **options)
