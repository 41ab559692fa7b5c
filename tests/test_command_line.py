"""The command as a process: a standard output that fails, and Ctrl-C."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full and POSIX signals")

# The command with a stand-in for the work of `compare`: one row, then something else, and then a file.
COMMAND = """
import hashlib, sys, tempfile, types
from pathlib import Path
from gec_jax.cli import main as cli

row = types.SimpleNamespace(
    policy="hec", unit="items", size=lambda: "7", header=lambda: list("abcdef"), cells=lambda: ["hec", *"12345"],
    to_dict=lambda: dict(policy="hec"),
)

def compare(on_row, report, **settings):
    on_row(row)
    {meanwhile}
    if report:
        Path(report).write_text("written")
    table = lambda: (row.header(), [row.cells()])
    return types.SimpleNamespace(exit_status=0, to_dict=row.to_dict, table=table, remarks=list)

cli._COMMANDS["compare"] = compare, cli._COMMANDS["compare"][1]
cli.main()
"""
# A very long call that releases the interpreter's lock and ignores signals, as a compilation does.
BUSY = "tempfile.mkdtemp(); print('busy', file=sys.stderr); hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)"


def command(*flags, meanwhile="pass"):
    return [sys.executable, "-c", COMMAND.format(meanwhile=meanwhile), "compare", *map(str, flags)]


def run(line, **options):
    return subprocess.run(line, **{"stderr": subprocess.PIPE, "text": True, "timeout": 120} | options)


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_closed_or_full_output_loses_no_file(tmp_path, flags):
    reader, writer = os.pipe()
    os.close(reader)
    with Path("/dev/full").open("w") as full, os.fdopen(writer, "w") as pipe:
        ends = {
            "pipe": run(command("--report", tmp_path / "pipe", *flags), stdout=pipe),
            "both": run(command("--report", tmp_path / "both", *flags), stdout=pipe, stderr=pipe),
            "closed": run(command("--report", tmp_path / "closed", *flags), preexec_fn=lambda: os.close(1)),
            "full": run(command("--report", tmp_path / "full", *flags), stdout=full),
        }
    assert {name: end.returncode for name, end in ends.items()} == {"pipe": 0, "both": 0, "closed": 0, "full": 2}
    assert {path.name for path in tmp_path.iterdir()} == set(ends)
    assert ends["pipe"].stderr == ends["closed"].stderr == "hec: 7 slots\n"
    assert ends["full"].stderr.endswith("standard output: No space left on device. Any files were written.\n")


def test_help_on_a_full_output_shows_no_traceback():
    with Path("/dev/full").open("w") as full:
        end = run([sys.executable, "-m", "gec_jax", "--help"], stdout=full)
    assert (end.returncode, end.stderr) == (2, "Error: cannot write: No space left on device.\n")


def test_nothing_is_printed_before_the_files_are_written(tmp_path):
    marker = "print('not yet written', flush=True)"
    with_file = run(command("--report", tmp_path / "a.html", meanwhile=marker), stdout=subprocess.PIPE).stdout
    without = run(command(meanwhile=marker), stdout=subprocess.PIPE).stdout
    assert with_file.index("not yet written") < with_file.index("hec")
    assert without.index("hec") < without.index("not yet written")


def test_ctrl_c_ends_a_call_that_ignores_it_and_leaves_no_temporary_file(tmp_path):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": {**os.environ, "TMPDIR": str(tmp_path)}}
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}  # Background jobs ignore it.
    with subprocess.Popen(command("--json", meanwhile=BUSY), text=True, **options, **restore) as process:
        try:
            assert "busy\n" in iter(process.stderr.readline, "")
            assert list(tmp_path.iterdir())
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            output, notes = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, notes) == (130, "Interrupted.\n")
    assert json.loads(output) == {"interrupted": True, "policies": [{"policy": "hec"}]}
    assert not list(tmp_path.iterdir())
