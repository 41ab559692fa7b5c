"""The examples and figures of the README and the manual, and the saved notebooks."""

import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gec_jax
from gec_jax.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def shell_lines(page):
    return [line for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines()]


def pages_with(language):
    return pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, language)], ids=lambda p: p.name)


@pytest.mark.full_size
@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert "gec_jax" in namespace, "A page's examples must stand alone."


def test_every_command_shown_passes_the_checks():
    lines = [line for page in PAGES for line in shell_lines(page)]
    lines += [command.help.split("Example: ")[1] for command in main.commands.values()]
    shown = [shlex.split(found[1], comments=True) for line in lines if (found := re.search(r"\bgec (\w.*)", line))]
    assert {words[0] for words in shown} == set(main.commands)
    for name, *flags in shown:
        values = main.commands[name].make_context(name, flags).params
        del values["as_json"]
        getattr(gec_jax, name).settings(**values)


@pytest.mark.full_size
@pages_with("sh")
def test_shell_examples_run_at_full_size(page, tmp_path):
    """Lines that install, benchmark or need a cluster are left out."""
    lines = [line for line in shell_lines(page) if line.startswith(("gec ", "python -c "))]
    if not lines:
        pytest.skip("This page has no such line.")
    rng = np.random.default_rng(0)
    for name, header, rows in [("sites", "x,y", (60, 2)), ("users", "x,y", (300, 2)), ("views", "views", 200)]:
        np.savetxt(tmp_path / f"{name}.csv", rng.random(rows), delimiter=",", header=header, comments="")
    shutil.copytree(ROOT / "experiments", tmp_path / "experiments")
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for line in lines:
        line += " --realizations 8" * line.startswith("gec paper")  # In full it takes minutes.
        run = subprocess.run(line, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert run.returncode == 0, f"{line}\n{run.stderr}"


def value_and_error(cell):
    value, _, error = cell.partition(" ± ")
    return float(value), float(error or 0)


@pytest.mark.full_size
def test_the_headline_table_is_what_the_first_command_finds(tmp_path):
    command = [sys.executable, "-m", "gec_jax", "compare", "--plot", "sizes.png", "--json"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr
    assert (tmp_path / "sizes.png").read_bytes().startswith(b"\x89PNG")
    answer = json.loads(run.stdout)
    # These hold whatever the README says.
    found = [row["slots"] for row in answer["policies"]]
    assert (answer["target"], answer["limit"], found[:2]) == (0.7, 29, [73, 43])
    assert found[2:5] == pytest.approx([51, 59, 62], abs=2)
    *rows, bound = [re.split(r"\s{2,}", line) for line in blocks(ROOT / "README.md", "text")[0].splitlines()[2:]]
    assert bound == ["lower bound", str(answer["limit"])]
    for (name, slots, hit, cut, mean, *_), row in zip(rows, answer["policies"], strict=True):
        assert name == row["policy"]
        sizes = [int(size) for size in slots.split(" or ")]
        assert {row["slots"], row["also"]} & set(sizes), name
        assert row["hit"] >= answer["target"] - 1e-6, name
        if row["capped"] and row["slots"] != sizes[0]:
            continue  # The other figures are those of the neighbouring size.
        # Without a cap, a search stops within 0.001 of the target, which leaves the mean free by up to 1%.
        hit_slack, mean_slack = (0, 0) if row["capped"] else (0.001, 0.01 * row["cache_mean"])
        cells = [(hit, "hit", hit_slack + 5e-5), (mean, "cache_mean", mean_slack + 5e-3)]
        for cell, key, slack in [*cells, (hit if row["capped"] else cut, "hit_cut", 2 * hit_slack + 5e-5)]:
            value, error = value_and_error(cell)
            assert abs(row[key] - value) <= 4 * math.hypot(error, row[f"{key}_se"]) + slack, (name, key)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_saved_with_clean_results(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"] == []


def test_a_notebook_without_the_package_says_what_to_do_in_colab(tmp_path, monkeypatch):
    (set_up,) = {"".join(json.loads(path.read_text("utf-8"))["cells"][1]["source"]) for path in NOTEBOOKS}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "gec_jax", None)
    with pytest.raises(RuntimeError, match="pip wheel --no-deps"):
        exec(set_up, {})

    commands = []

    def install(command, check):
        commands.append(command)
        sys.modules["gec_jax"] = gec_jax

    monkeypatch.setattr(subprocess, "run", install)
    (tmp_path / "gec_jax-0.1.0-py3-none-any.whl").touch()
    exec(set_up, {})
    assert [str(command[-1]) for command in commands] == ["gec_jax-0.1.0-py3-none-any.whl"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_project_files_that_are_named_exist(page):
    paths = re.findall(r"\b(?:gec_jax|tests|experiments)/[\w/.]*[\w/]", page.read_text("utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []
