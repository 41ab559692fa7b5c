"""Random tables in random dialects read back, and damaged files give a result or InputError."""

import csv
import gzip
import io
import json
from collections import Counter
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gec_jax.core.errors import InputError
from gec_jax.files.columns import Vocabulary
from gec_jax.files.formats import read_table
from gec_jax.files.logs import read_popularity
from gec_jax.files.places import read_sites, read_users
from gec_jax.files.source import FileOptions, open_source, read_json

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(
    derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
names = st.sampled_from(["NA", "Null", "-", "007", "2022", "Main Page", "1,5"]) | st.text(
    "abé€0 ,;|\"'.", min_size=1, max_size=8
).map(str.strip).filter(bool)
dialects = st.fixed_dictionaries(
    {
        "separator": st.sampled_from([",", ";", "\t", " ", "|"]),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "marks": st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ",")]),
        "case": st.sampled_from([str.lower, str.upper, str.title]),
        "title": st.sampled_from([[], [["Export of 3 March"]], [["Sites, users and views"], []]]),
        "gaps": st.booleans(),
        "trailing": st.booleans(),
        "gzip": st.booleans(),
        "order": st.permutations(range(3)),
    }
)


def spelt(number, dialect):
    text = f"{number:,}" if isinstance(number, int) else f"{number:,.5f}"
    return text.translate({ord(","): dialect["marks"][0], ord("."): dialect["marks"][1]})


def saved(header, rows, dialect):
    text = io.StringIO(newline="")
    writer = csv.writer(
        text, delimiter=dialect["separator"], lineterminator=dialect["ending"], quoting=dialect["quoting"]
    )
    writer.writerows(dialect["title"])
    for row in [map(dialect["case"], header), *rows]:
        cells = [cell if isinstance(cell, str) else spelt(cell, dialect) for cell in row]
        writer.writerow([cells[i] for i in dialect["order"] if i < len(cells)] + [""] * dialect["trailing"])
        writer.writerows([[]] * dialect["gaps"])
    content = text.getvalue().encode(dialect["encoding"])
    return gzip.compress(content) if dialect["gzip"] else content


def options(dialect):
    """Random letters are no language, so their code page cannot be guessed."""
    return FileOptions("cp1252" if dialect["encoding"] == "cp1252" else None)


def coordinates(limit):
    return st.integers(-limit * 10**5, limit * 10**5).map(lambda steps: steps / 10**5)


@seeded
@given(st.dictionaries(names, st.tuples(coordinates(180), coordinates(90)), min_size=1), dialects, st.booleans())
def test_sites_read_back(write, sites, dialect, degrees):
    header, scale = (["id", "lon", "lat"], 1) if degrees else (["id", "easting", "northing"], 40_000)
    rows = [(name, x * scale, y * scale) for name, (x, y) in sites.items()]
    read = read_sites(write(saved(header, rows, dialect)), unit=None if degrees else "km", options=options(dialect))
    assert (read.ids, read.degrees) == (tuple(sites), degrees)
    np.testing.assert_allclose(read.coordinates, [row[1:] for row in rows], rtol=1e-13)


@seeded
@given(st.lists(st.tuples(names, st.integers(1, 10**7))), dialects)
def test_counts_read_back(write, rows, dialect):
    rows = [*rows, ("a million settles the marks", 10**6)]
    totals = Counter()
    for name, count in rows:
        totals[name] += count
    read = read_popularity(write(saved(["item", "count"], rows, dialect)), options=options(dialect))
    assert read.names == tuple(name for name, _ in totals.most_common())
    np.testing.assert_allclose(read.popularity * totals.total(), [count for _, count in totals.most_common()])


@seeded
@given(st.lists(names, min_size=1), dialects)
def test_logs_read_back(write, requests, dialect):
    read = read_popularity(write(saved(["time", "url"], enumerate(requests), dialect)), options=options(dialect))
    shares = {name: count / len(requests) for name, count in Counter(requests).items()}
    assert dict(zip(read.names, read.popularity, strict=True)) == pytest.approx(shares)


CELLS = {"a": "a", "": "", " é ": "é", '"q"': "q", '"a,b c"': "a,b c", '"x""y"': 'x"y', '5"': '5"', '"y\n3"': "y\n3"}
NO_DATA = [[], ["", "", ""], ["id", "url", "n"], ["\ufeffid", "url", "n"], ["# c"], ["Total", "", "9"]]


def every_row(path):
    with open_source(path, "file") as source:
        table = read_table(source, Vocabulary(lambda name: name == "url", []))
        batches = list(table.batches(range(len(table.header)), False))
    columns = ([batch.lines, *(cells.to_pylist() for cells in batch.cells.values())] for batch in batches)
    return [row for batch in columns for row in zip(*batch, strict=True)]


@seeded
@given(
    st.dictionaries(st.integers(0, 39), st.sampled_from([*CELLS, *NO_DATA]), max_size=6),
    st.sampled_from([",", "\t", ";"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_each_row_keeps_its_cells_and_its_line(write, monkeypatch, odd, separator, ending, trailing):
    monkeypatch.setattr("gec_jax.files.source.CHUNK_BYTES", 200)
    text, expected = separator.join(["id", "url", "n"]) + "\n", []
    for n in range(-30, 40):
        cell = odd.get(n, "a")
        if isinstance(cell, str):
            expected.append((text.count("\n") + 1, str(n), CELLS[cell], "1"))
        text += separator.join(([str(n), cell, "1"] if isinstance(cell, str) else cell) + [""] * trailing) + "\n"
    assert every_row(write(text.replace("\n", ending))) == expected


def test_a_quoted_cell_may_span_blocks(write, small_blocks):
    rows = every_row(write("id,url\n" + "".join(f'{n},"one\ntwo, three\nfour"\n' for n in range(500))))
    assert rows == [(2 + 3 * n, str(n), "one\ntwo, three\nfour") for n in range(500)]


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["name", "x", "y", "count"], ["a", 1, 2.5, 3]]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


TABLE = 'name,lat,lon,count\n"a, b",1.5,2.5,3\nc,4,5,"6,000.5"\n'
FEATURE = {
    "id": 1,
    "geometry": {"type": "MultiPoint", "coordinates": [[1, 2.5]]},
    "properties": {"weight": 2},
}
# Each file, and the readers that must take it.
INTACT = [
    (TABLE.encode(), "sites users popularity"),
    (TABLE.encode("utf-16"), "sites users popularity"),
    (gzip.compress(TABLE.encode(), mtime=0), "sites users popularity"),
    (b"# x y\n1 2\n3 4\n", "sites users"),
    (b"a\nb\na\n", "popularity"),
    (json.dumps({"features": [FEATURE]}).encode(), "sites users json"),
    (workbook(), "sites users popularity"),
]
splinters = st.binary(max_size=3) | st.sampled_from(
    [b'"', b",", b";", b" ", b"\n", b"#", b"-", b"[", b"e999", b"null", b"\xef\xbb\xbf", b"sep=\t\n"]
)


def read_with_every_reader(path):
    """Returns the names of the readers that took the file."""
    takers = set()
    for read in (read_sites, read_users):
        with suppress(InputError):
            places = read(path)
            assert np.isfinite(places.cartesian()).all()
            assert len(places) == len(set(places.ids)) > 0
            takers.add(read.__name__.removeprefix("read_"))
    with suppress(InputError):
        assert read_popularity(path).popularity.sum() == pytest.approx(1)
        takers.add("popularity")
    with suppress(InputError):
        json.dumps(read_json(path, "--params"), allow_nan=False)
        takers.add("json")
    return takers


@pytest.mark.parametrize("which", range(len(INTACT)))
def test_intact_files_are_read(write, which):
    content, readers = INTACT[which]
    assert read_with_every_reader(write(content)) >= set(readers.split())


@seeded
@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from(["", " ", ",,,", "# note", "name,lat,lon,count"]))))
def test_lines_without_data_are_no_damage(write, extras):
    lines = TABLE.splitlines()
    for place, line in extras[:3]:
        lines.insert(max(place, line.startswith("name")), line)
    assert read_with_every_reader(write("\n".join(lines))) == {"sites", "users", "popularity"}


@settings(seeded, max_examples=200)
@given(st.sampled_from(range(len(INTACT))), st.data())
def test_damaged_files_give_a_result_or_a_refusal(write, which, data):
    content = bytearray(INTACT[which][0])
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(content)))
        splinter = data.draw(splinters)
        content[start : start + data.draw(st.sampled_from([0, len(splinter), 5, 9999]))] = splinter
    takers = read_with_every_reader(write(bytes(content)))
    assert takers >= set(INTACT[which][1].split()) or content != INTACT[which][0]


@seeded
@given(st.lists(splinters | st.sampled_from([b"x", b"y", b"item", b"count", b"1", b"2.5"]), max_size=30))
def test_noise_never_crashes_and_does_no_harm_in_quotes(write, pieces):
    read_with_every_reader(write(b"".join(pieces)))
    name = b"".join(pieces).decode(errors="ignore").replace("\0", "").replace('"', '""')
    assert "sites" in read_with_every_reader(write(f'lat,lon,note\n1.5,2.5,a\n3.5,4.5,"{name}"\n'))


values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["Point", "1", "EPSG:3857"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["name", "type"]), inner),
    max_leaves=4,
)


@settings(seeded, max_examples=50)
@given(values, st.sampled_from(["features", "geometry", "type", "coordinates", "properties", "crs", "name"]))
def test_misshapen_geojson_gives_a_result_or_a_refusal(write, value, key):
    def spoilt(members):
        return {name: value if name == key else member for name, member in members.items()}

    document = json.dumps({"crs": {"properties": {"name": "EPSG:3857"}}, "features": [FEATURE]})
    assert "sites" in read_with_every_reader(write(document))
    read_with_every_reader(write(json.dumps(json.loads(document, object_hook=spoilt))))
