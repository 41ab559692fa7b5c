import functools
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
from click.testing import CliRunner

import gec_jax
from gec_jax.cli.main import _MOST_USED, main


def test_every_export_is_in_the_manual():
    manual = "".join(
        page.read_text("utf-8")
        for page in (Path(__file__).parents[1] / "docs").glob("*.md")
        if page.stem != "reference"
    )
    modules = gec_jax, gec_jax.plots, gec_jax.policies, gec_jax.theory, gec_jax.tuning
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", manual)] == []


def test_the_reference_lists_every_export_and_only_what_exists():
    page = (Path(__file__).parents[1] / "docs/reference.md").read_text("utf-8")
    entries = re.findall(r"^::: (\S+)\n.*\n +members: \[([^]]*)]", page, re.MULTILINE)
    listed = {f"{path}.{member.strip()}" for path, members in entries for member in members.split(",")}
    modules = gec_jax, gec_jax.plots, gec_jax.policies, gec_jax.theory, gec_jax.tuning
    assert {f"{module.__name__}.{name}" for module in modules for name in module.__all__} <= listed | dict(
        entries
    ).keys()
    for path, _, member in (name.rpartition(".") for name in listed):
        owner = functools.reduce(getattr, path.split(".")[1:], gec_jax)
        assert hasattr(owner, member) or member in owner.__annotations__, (path, member)


def test_the_version_is_the_installed_one():
    assert CliRunner().invoke(main, ["--version"]).output == f"gec, version {metadata.version('gec-jax')}\n"


@pytest.mark.parametrize("command", main.commands)
def test_help_does_not_wait_for_jax(command):
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "gec_jax", command, "-h"], capture_output=True)
    assert run.returncode == 0 and f"Example: gec {command}".encode() in run.stdout
    assert re.search(rb"\| +click$", run.stderr, re.MULTILINE) and not re.search(
        rb"\| +(jax|pyarrow)$", run.stderr, re.MULTILINE
    )


@pytest.mark.parametrize("command", main.commands)
def test_help_is_short_and_help_all_has_every_flag(command):
    def flags(option):
        return set(re.findall(r"^  (?:-h, )?(--[\w-]+)", CliRunner().invoke(main, [command, option]).output, re.M))

    every = {each.opts[0] for each in main.commands[command].params if each.opts[0].startswith("--")} | {"--help"}
    assert flags("--help-all") == every
    assert len(flags("--help")) == len(_MOST_USED[command].split()) + 3 <= 25
