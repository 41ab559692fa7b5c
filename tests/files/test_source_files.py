import bz2
import gzip
import lzma
import os
import subprocess
import sys

import openpyxl
import pytest

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.places import read_sites
from gec_jax.files.source import open_source, read_json


def read_text(path, flag):
    with open_source(path, flag) as source:
        return source.text()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_text_in_any_encoding_and_packing(write, encoding, pack):
    assert read_text(write(pack("café = 1\r\n€\r".encode(encoding))), "study") == "café = 1\n€\n"


@pytest.mark.parametrize("name", ["Köln", "São Paulo", "Évry", "à côté", "37°15'S", "20 €", "Forlì"])
def test_one_western_name_among_many_plain_ones(write, notes, name):
    text = "plain\n" * 5000 + name
    assert read_text(write(text.encode("cp1252")), "study") == text
    assert "not UTF-8, so it is read as cp1252" in notes.text


def test_a_stray_byte_leaves_the_rest_readable(write, small_blocks):
    text = "été\n" * 1000
    assert read_text(write(text.encode() + b"\xff"), "study") == text + "\\xff"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": "NaN",\n "b": NaN}', "line 2, column 7.*finite"),
        ("[1e999]", "finite"),
        ("[" + "9" * 5000 + "]", "finite"),
        ('{"a": 1, "a": 2}', "'a' has two"),
        ('{"a": 1,}', "line 1"),
        ("[" * 100_000, "nests deeper"),
        (b"a\n\0\0b" + b" " * 50, "line 2 has a zero byte"),
        ("[1]".encode("utf-16")[:-1], "cut short"),
        (gzip.compress(b"[1]")[:-6], "cut short"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_bad_documents_are_refused(write, content, message):
    with pytest.raises(InputError, match=f"--params .*{message}"):
        read_json(write(content), "--params")


def test_brackets_in_strings_are_not_nesting(write):
    assert read_json(write('["\\"' + "[" * 100 + '", 1, 2.5]'), "--params") == ['"' + "[" * 100, 1, 2.5]


@pytest.mark.parametrize("name", ["missing.csv", ".", "a\0b", "x" * 5000], ids=range(4))
def test_unreadable_paths_are_refused(tmp_path, name):
    with pytest.raises(InputError, match="--sites"):
        read_sites(f"{tmp_path}/{name}")


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("MAX_FILE_BYTES", gzip.compress(b"1,2\n" * 1000), "size limit"),
        ("MAX_DOCUMENT_BYTES", b'{"features": []}' + b" " * 1000, "size limit"),
        ("MAX_LINES", b"1,2\n" * 1000, "500 lines"),
        ("MAX_LINE_BYTES", b"1" * 1000, "longer than"),
        ("MAX_COLUMNS", b"1," * 1000, "500 columns"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_limits(write, monkeypatch, limit, content, message):
    monkeypatch.setattr(limits, limit, 500)
    with pytest.raises(InputError, match=message):
        read_sites(write(content))


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    path = tmp_path / "sites.xlsx"
    openpyxl.Workbook().save(path)
    monkeypatch.setattr(limits, "MAX_DOCUMENT_BYTES", path.stat().st_size + 1)
    with pytest.raises(InputError, match="size limit"):
        read_sites(path)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")  # noqa: PTH112
def test_a_pipe_is_read_like_a_file():
    reading, writing = os.pipe()
    os.write(writing, gzip.compress(b"x,y\n1,2\n"))
    os.close(writing)
    assert read_sites(f"/dev/fd/{reading}").coordinates.tolist() == [[1, 2]]
    os.close(reading)


def test_readers_import_nothing_heavy(write):
    script = (
        "import sys, gec_jax.files.places, gec_jax.files.logs, gec_jax.files.output;"
        "heavy = {'jax', 'scipy', 'pyproj', 'openpyxl', 'matplotlib', 'pyarrow', 'pyogrio', 'rasterio', 'shapely'};"
        "print(*heavy & set(sys.modules));"
        "gec_jax.files.places.read_sites(sys.argv[1]);"
        "gec_jax.files.logs.read_popularity(sys.argv[1], item_column='x');"
        "print(*heavy & set(sys.modules))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script, write("x,y\n1,2\n1,3\n")], text=True)
    assert loaded.splitlines() == ["", "pyarrow"]
