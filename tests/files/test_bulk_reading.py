"""Large files take faster paths, which must give what the careful ones do."""

import tracemalloc
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gec_jax.files.requests.trace import open_trace
from gec_jax.files.source import open_source
from gec_jax.files.tables import coding
from gec_jax.files.tables.arrays import as_arrow
from gec_jax.files.tables.formats import read_table
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.table import as_list
from gec_jax.settings.errors import InputError

seeded = settings(
    derandomize=True, max_examples=100, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
cells = st.sampled_from(
    [
        "7",
        "a",
        "",
        " é ",
        "\u00a0b",
        '"q"',
        '"a,b"',
        '"x""y"',
        '5"',
        '"open',
        ' "s"',
        '"2\n3"',
        "#",
        "# c",
        "Total",
        "-",
        "id",
        "\ufeffid",
    ]
)
odd_rows = st.lists(cells, min_size=3, max_size=3) | st.lists(cells, max_size=4) | st.just(["id", "url", "n"])


def every_row(path, bulk_bytes):
    with mock.patch("gec_jax.files.tables.delimited.BULK_BYTES", bulk_bytes), open_source(path, "file") as source:
        try:
            table = read_table(source, Vocabulary(lambda name: name == "url", []))
            batches = list(table.batches(range(len(table.header)), False))
        except InputError as refusal:
            return str(refusal)
    return [row for batch in batches for row in zip(batch.lines, *map(as_list, batch.cells.values()), strict=True)]


@seeded
@given(
    st.dictionaries(st.integers(0, 39), odd_rows, max_size=4),
    st.sampled_from([",", "\t", " ", "::"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "u"]),
    st.booleans(),
)
def test_blocks_split_at_once_give_the_same_rows(write, odd, separator, ending, lead, trailing):
    rows = [["id", "url", "n"], *(odd.get(n, [f"{lead}{n}", f"/{n % 7}", "1"]) for n in range(-30, 40))]
    path = write("".join(separator.join(row + [""] * trailing) + ending for row in rows))
    with mock.patch("gec_jax.files.source.CHUNK_BYTES", 200):
        assert every_row(path, 1) == every_row(path, 10**9)


def test_a_quoted_cell_may_span_blocks(write, small_blocks):
    rows = every_row(write("id,url\n" + "".join(f'{n},"one\ntwo, three\nfour"\n' for n in range(500))), 1)
    assert rows == [(2 + 3 * n, str(n), "one\ntwo, three\nfour") for n in range(500)]


@seeded
@given(st.lists(st.lists(st.text("ab\0é", max_size=20) | st.just("c" * 600), min_size=1, max_size=30)), st.booleans())
def test_names_are_numbered_as_they_come_even_if_they_seek_one_place(batches, clash):
    coder, expected = coding.Coder(), {}
    for names in batches:
        cells = as_arrow(["before", *names])[1:]
        codes = coder.encode(cells, coding.fingerprints(cells) * np.array([1, not clash], np.uint64))
        assert codes.tolist() == [expected.setdefault(name, len(expected)) for name in names]
    assert coder.names().to_pylist() == list(expected)


@pytest.mark.parametrize(
    "line", ["{0},c{1},/v/{1},{0}\n", '{{"time": {0}, "user": {1}, "url": "/v/{1}", "size": {0}}}\n']
)
def test_memory_does_not_grow_with_the_length_of_a_trace(write, small_blocks, monkeypatch, line):
    monkeypatch.setattr("gec_jax.files.source.CHUNK_BYTES", 2**14)
    monkeypatch.setattr("gec_jax.files.tables.records._KEY_LINES", 10)
    monkeypatch.setattr("gec_jax.files.requests.stream._READ_AHEAD", 1)  # How far it gets depends on the load.
    peaks = []
    for rows in (9, 8_000, 40_000):
        path = write(
            "time,user,url,size\n" * ("time" not in line) + "".join(line.format(n, n % 50) for n in range(rows))
        )
        tracemalloc.start()
        with open_trace(path, bytes_column="size") as trace:
            held = [pa.total_allocated_bytes() + tracemalloc.get_traced_memory()[0] for _ in trace]
        tracemalloc.stop()
        peaks.append(max(held))
    assert peaks[2] < 1.2 * peaks[1] + 2**18


def test_names_that_differ_in_two_bytes_have_different_fingerprints():
    names = {
        bytes(a if n == i else b if n == j else 48 for n in range(24)).decode()
        for i, j in [(7, 11), (7, 15), (15, 23), (0, 8)]
        for a in range(128)
        for b in range(128)
    }
    assert len(np.unique(coding.fingerprints(as_arrow([*names]))[:, 1])) == len(names)
