"""Large files take faster paths, which must give what the careful ones do."""

from unittest import mock

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gec_jax.files.source import open_source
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
