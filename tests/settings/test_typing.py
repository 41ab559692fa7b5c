"""Editors, help() and type checkers see every setting."""

import inspect
import pydoc
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gec_jax
from gec_jax.core.marks import MARKS
from gec_jax.model.nodes import PROCESSES
from gec_jax.policies import POLICIES
from gec_jax.settings import names

SCRIPT = """
from pathlib import Path
import numpy as np
import gec_jax
from gec_jax.policies import GEC

hit: float = gec_jax.simulate("gec", mark_mean=1.2, side=40, realizations=16).hit
gec_jax.simulate(GEC(1.2), sites=np.zeros((3, 2)), popularity=[3, 2, 1], precision=None, seed=np.int64(3))
gec_jax.compare(hit=0.7, policies=["hec", GEC], plot=Path("sizes.png"), on_row=print)["hec"].slots
gec_jax.place("best-response", sites="sites.csv", capacity="500MB", bytes_column="size", bundles="none")
gec_jax.plots.plot_tuning(gec_jax.tune(hit=0.7, shared=["p0"]))
gec_jax.sweep("study.toml", out="folder", bbox={"west": 1, "south": 2, "east": 3, "north": 4})
gec_jax.simulate("gec", mark_maen=1.2)  # call-arg
gec_jax.simulate("gec", mark_mean=1.2, side="big")  # arg-type
gec_jax.compare(capacity=20)  # call-arg
gec_jax.place("hec", sites="sites.csv", capacity=2, density=0.1)  # call-arg
gec_jax.simulate("gec", mark_mean=1.2).rule.no_such_field  # attr-defined
gec_jax.simlate("gec")  # attr-defined
"""


@pytest.mark.full_size
def test_mypy_accepts_valid_calls_and_flags_the_others(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", str(tmp_path / "script.py")]
    report = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True).stdout
    found = {(int(line), code) for line, code in re.findall(r"script\.py:(\d+): error: .*\[([\w-]+)\]", report)}
    lines = enumerate(SCRIPT.split("\n"), 1)
    assert found == {(number, line.split("# ")[1]) for number, line in lines if "# " in line}, report


def test_help_shows_each_setting_with_its_default_and_unit():
    text = pydoc.render_doc(gec_jax.simulate, renderer=pydoc.plaintext)
    assert "range: Communication range in km. [default: 3]" in text
    assert "simulate(policy=None,*," in "".join(text.split())
    parameters = inspect.signature(gec_jax.compare).parameters
    assert parameters["side"].default == 100
    assert "capacity" not in parameters


def test_a_policy_cannot_be_given_twice():
    with pytest.raises(TypeError, match="policy"):
        gec_jax.simulate("gec", policy="hec", capacity=3)


def test_every_name_has_its_class():
    assert (list(MARKS), list(PROCESSES)) == (list(names.MARKS), list(names.PROCESSES))
    assert {name: kind.capped for name, kind in POLICIES.items()} == {n: e.capped for n, e in names.POLICIES.items()}
