import csv
import errno
import json
import os

import numpy as np
import pytest
from matplotlib.cbook import is_math_text

from gec_jax.core.errors import InputError
from gec_jax.files.output import check_writable, plot_text, printable, whole_file, write_csv, write_json


def reread(tmp_path, cell):
    write_csv(tmp_path / "out.csv", ["a", "b"], [[cell, 1]])
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as file:
        _, (text, _) = csv.reader(file)
    return text


@pytest.mark.parametrize("cell", ["=1+1", "+a", "-2+3", "@SUM(A1)", "\tx", "\rx", "  =a", "'=a", "＝a"])
def test_formulas_are_escaped(tmp_path, cell):
    assert reread(tmp_path, cell) == "'" + cell


@pytest.mark.parametrize("cell", ["-", "NA", "007", "-5", "'tis", 'a,"b"', "a\rb", "é=", -1.5, np.float64(-2.5)])
def test_ordinary_cells_are_unchanged(tmp_path, cell):
    assert reread(tmp_path, cell) == str(cell)


def test_a_full_disk_leaves_the_old_file(write, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = write("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_json(path, [1])
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_an_interruption_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), whole_file(tmp_path / "out") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_permissions_are_ordinary_and_links_survive(write, tmp_path):
    old = write("old")
    write_json(tmp_path / "new", {"a": np.arange(2), "b": np.float32(0.5)})
    assert (tmp_path / "new").stat().st_mode == old.stat().st_mode
    assert json.loads((tmp_path / "new").read_text()) == {"a": [0, 1], "b": 0.5}
    old.chmod(0o600)
    (tmp_path / "link").symlink_to(old)
    write_json(tmp_path / "link", 1)
    assert (old.read_text(), old.stat().st_mode & 0o777) == ("1\n", 0o600)


def test_json_holds_no_nan(tmp_path):
    with pytest.raises(InputError):
        write_json(tmp_path / "out", [np.nan])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["", "new/", "missing/out", "input.csv/out", "x" * 300, "a\0"], ids=range(6))
def test_unwritable_paths_are_refused_up_front(write, tmp_path, name):
    old = write("old")
    check_writable(old, "--out")
    check_writable(tmp_path / "fine", "--out")
    with pytest.raises(InputError, match="--out"):
        check_writable(f"{tmp_path}/{name}", "--out")
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "old")


def test_text_stays_text():
    assert printable("é\x1b[31m\n\u202e\udc80\x9b") == r"é\x1b[31m\n\u202e\udc80\x9b"
    for text in ["$x^$", r"\$a$ $b$", r"$\\$"]:
        assert not is_math_text(plot_text(text))
        assert plot_text(text).replace(r"\$", "$") == text


def test_only_the_first_process_writes(tmp_path, monkeypatch):
    monkeypatch.setattr("gec_jax.engine.hosts.is_first", lambda: False)
    write_json(tmp_path / "out.json", [1])
    write_csv(tmp_path / "absent/out.csv", ["a"], [[1]])
    assert not list(tmp_path.iterdir())
