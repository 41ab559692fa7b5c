"""The examples of the README and the manual."""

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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_project_files_that_are_named_exist(page):
    paths = re.findall(r"\b(?:gec_jax|tests|experiments)/[\w/.]*[\w/]", page.read_text("utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []
