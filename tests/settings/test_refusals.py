"""Every kind of mistake exits 2 before JAX is imported and leaves no file; the API raises the same message."""

import csv
import gzip
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import gec_jax
from gec_jax import InputError, limits
from gec_jax.cli.main import main

FILES = {
    "sites.csv": "id,lat,lon\na,48.85,2.35\nb,48.86,2.36\n",
    "planar.csv": "x,y\n1,2\n3,4\n",
    "cell.csv": "lat,lon\n48.85,2.35\n48.86,oops\n",
    "escape.csv": "lat,lon\n48.85,\x1b[2J[bold]\n",
    "swapped.csv": "lat,lon\n144.9,-37.8\n",
    "unplaced.csv": "id,lat,lon\na,,\nb,,\n",
    "weights.csv": "x,y,weight\n1,2,-3\n",
    "empty.csv": "",
    "zeros.csv": "item,count\na,0\nb,0\n",
    "doubt.csv": "item,views,likes\na,1,2\nb,3,4\n",
    "sized.csv": "item,count,size\na,2,1000\nb,1,3000\n",
    "deep.json": '{"a":' * 1000 + "1" + "}" * 1000,
    "nan.json": '{"policy": NaN}',
    "other.json": '{"hello": 1}',
    "good.toml": 'policy = "hec"\nradius = [1, 2]',
}
HEC = "simulate --policy hec --radius 1"
GEC = "simulate --policy gec --mark-mean 1"
MISTAKES = {
    # Values.
    f"{HEC} --range nan": "--range is nan",
    f"{HEC} --density inf": "--density is inf",
    f"{HEC} --side -5": "--side is -5",
    f"{HEC} --zipf many": "--zipf is 'many'",
    f"{HEC} --items 0": "--items is 0",
    f"{HEC} --realizations 2.5": "--realizations is 2.5.*whole",
    f"{HEC} --seed -1": "--seed is -1",
    f"{GEC} --p0 1.5": "--p0 is 1.5",
    f"{GEC} --decay -inf": "--decay is -inf",
    "compare --hit 70": "--hit is 70",
    "simulate --policy independent --capacity 2.5": "whole number of slots",
    # Flags against each other.
    f"{HEC} --capacity 3": "--radius does not apply with --capacity",
    f"{HEC} --mark-scale 2": "--mark-scale does not apply to --policy hec",
    f"{HEC} --realizations 8 --precision 0.1": "--precision does not apply with --realizations",
    f"{HEC} --sites sites.csv --density 1": "--density does not apply with --sites",
    f"{HEC} --cluster-size 4": "--cluster-size does not apply to --nodes poisson",
    f"{HEC} --item-column a": "--item-column has no effect without --popularity",
    f"{HEC} --tilt zipf": "--tilt has no effect",
    "simulate --policy gec": "needs a size",
    "tune --hit 0.7 --capacity 3 --out tuned.json": "either --hit",
    "place --policy hec --radius 1 --out placed.csv": "needs --sites",
    "simulate --policy hec --capacity 5MB": "--capacity is in bytes.*--bytes-column",
    "simulate --policy hec --capacity 5Mb": "--capacity is '5Mb'.*MB",
    f"{HEC} --cut-to 1GiB": "--cut-to is in bytes",
    f"{HEC} --weigh bytes": "--weigh has no effect without --bytes-column",
    f"{HEC} --bytes-column size": "--bytes-column has no effect without --popularity",
    f"{HEC} --bundles 0": "--bundles is 0.*or none",
    "simulate --policy hec --capacity 2 --popularity sized.csv --bytes-column size": "write 2B",
    # Names.
    "simulate --policy gce --capacity 3": "Did you mean gec",
    "compare --policies hec,independant": "Did you mean independent",
    f"{HEC} --nodes poison": "Did you mean poisson",
    f"{HEC} --sites sites.csv --site-columns lat=latt,lon=lon": "Did you mean 'lat'",
    # Files.
    f"{HEC} --sites missing.csv": "missing.csv cannot be read",
    f"{HEC} --sites .": "cannot be read",
    f"{HEC} --sites cut.gz": "cut short",
    f"{HEC} --sites cell.csv": "cell.csv, line 3, column 'lon': 'oops'",
    f"{HEC} --sites escape.csv": r"'\\x1b\[2J\[bold\]'",
    f"{HEC} --sites swapped.csv": "swapped",
    f"{HEC} --sites unplaced.csv": "no row has coordinates",
    f"{HEC} --sites sites.csv --bbox 0,1,0,1": "--bbox holds none",
    f"{HEC} --sites sites.csv --users planar.csv": "in degrees but --users is in planar",
    f"{HEC} --users weights.csv": "line 2, column 'weight': '-3' is negative",
    f"{HEC} --popularity empty.csv": "is empty",
    f"{HEC} --popularity zeros.csv": "every count",
    f"{HEC} --popularity doubt.csv": "'views', 'likes'.*--count-column",
    "simulate --params nan.json": "nan.json, line 1, column 12",
    "simulate --params other.json": "other.json",
    # Limits.
    f"{HEC} --side 100000": "limit is 2,000,000.*--side",
    f"{HEC} --items 20000000": "--items is 20000000",
    f"{HEC} --side 3000 --items 100000 --bundles none": "past the limit.*--items",
    f"{HEC} --sites deep.json": "nests deeper",
    "simulate --params deep.json": "nests deeper",
    # Output.
    "compare --plot missing/sizes.png": "--plot: cannot write",
    "compare --plot sizes.doc": "must end in",
    "tune --hit 0.7 --out missing/tuned.json": "--out: cannot write",
    "place --sites sites.csv --policy hec --radius 1 --out sites.csv": "would overwrite",
    "sweep good.toml": "needs --out",
    "sweep good.toml --out sites.csv": "is a file",
    "sweep good.toml --out sites.csv/below": "--out: cannot write",
    "sweep missing.toml --out out": "missing.toml cannot be read",
}
STUDIES = {
    "": "has no settings",
    "policy = hec": "line 1, column 10.*'policy = hec'",
    'policy = "hec"\nradus = 1': "Did you mean radius",
    'policy = "hec"\nradius = [1, nan]': "--radius is nan",
    'policy = "hec"\nradius = 2020-01-01': "--radius is",
    'policy = "hec"\nradius = 1' + "0" * 5000: "not valid TOML",
    'policy = "hec"\nradius = []': "empty list",
    'policy = "hec"\nradius = [[1, 2]]': "one flat list",
    'policy = "gec"\nmark-mean = 1\nmark_mean = 2': "set twice",
    '[study]\npolicy = "hec"': "is a table",
    'policy = ["hec", "matern1"]\nradius = 1\ndecay = [1, 2]': "--decay does not apply to --policy hec",
    'policy = ["hec", "gec"]\nradius = 1': "--policy gec needs a size",
    'policy = "hec"\nradius = 1\nside = [10, 100000]': "limit is 2,000,000",
    'policy = "hec"\nradius = 1\nsites = ["sites.csv", "cell.csv"]': "cell.csv, line 3",
    'policy = "hec"\nradius = 1\nsites = "missing.csv"': "missing.csv cannot be read",
    f'policy = "hec"\nradius = {list(range(1000))}\nseed = {list(range(1000))}': "1,000,000 points",
    "radius = " + "[" * 5000 + "]" * 5000: "nests too deeply",
    "a." * 100_000 + "a = 1": "nests too deeply",
    "#" * (limits.MAX_STUDY_BYTES + 1): "size limit",
}
for number, (text, message) in enumerate(STUDIES.items()):
    FILES[f"study{number}.toml"] = text
    MISTAKES[f"sweep study{number}.toml --out out"] = message


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    (folder / "cut.gz").write_bytes(gzip.compress(FILES["sites.csv"].encode())[:-10])
    return folder


@pytest.fixture
def gec(monkeypatch):
    monkeypatch.setattr("gec_jax.cli.main.configure_jax", lambda: None)
    return lambda line: CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_named_alike_by_the_command_and_the_api(gec, inputs, monkeypatch, line):
    monkeypatch.chdir(inputs)
    before = set(inputs.rglob("*"))
    command, *words = line.replace("sweep ", "sweep --study ").split()
    settings = {flag[2:].replace("-", "_"): value for flag, value in zip(words[::2], words[1::2], strict=True)}
    with pytest.raises(InputError, match=MISTAKES[line]) as refusal:
        getattr(gec_jax, command)(**settings)
    result = gec(line + " --json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.endswith(f"Error: {refusal.value}\n")
    assert set(inputs.rglob("*")) == before


def test_no_refusal_waits_for_jax(inputs):
    script = """if True:
        import sys
        sys.modules["jax"] = sys.modules["matplotlib"] = None
        from gec_jax.cli.main import main
        for line in sys.stdin:
            try:
                main(line.split())
            except SystemExit as end:
                print(end.code)
    """
    lines = "\n".join(MISTAKES)
    run = subprocess.run([sys.executable, "-c", script], input=lines, cwd=inputs, capture_output=True, text=True)
    assert "Traceback" not in run.stderr
    assert run.stdout.split() == ["2"] * len(MISTAKES)


def test_a_misspelt_flag_or_argument_earns_a_suggestion(gec):
    result = gec("simulate --policy hec --radus 1")
    assert (result.exit_code, "--radius" in result.stderr) == (2, True)
    with pytest.raises(InputError, match="Did you mean radius"):
        gec_jax.simulate("hec", radus=1)


@pytest.mark.parametrize(
    "settings",
    [
        {"range": True},
        {"range": [1, 2]},
        {"range": 1j},
        {"sites": [[0, float("nan")]]},
        {"sites": [1, 2, 3]},
        {"sites": 5},
        {"popularity": []},
        {"popularity": [1, -1]},
        {"popularity": {"a": 1}},
    ],
    ids=str,
)
def test_python_values_that_no_flag_can_have_are_refused(settings):
    with pytest.raises(InputError, match=f"--{next(iter(settings))}"):
        gec_jax.simulate("hec", radius=1, **settings)


def test_doubts_are_voiced_before_the_run(gec, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sites.csv").write_text("id,x,y\na,3200,5812\nb,,\nc,3700,6312\n")
    notes = gec("simulate --sites sites.csv --params missing.json").stderr
    assert "left out 1 of 3 rows, which have no coordinates: line 3" in notes
    assert re.search(r"--range 3 is tiny.*--unit", notes)


def test_users_text_stays_text(gec, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=1+1", "[bold]$x^$"]
    for count, name in enumerate(names, 2):
        Path(name).write_text(f"\x1b[31mitem,count\n@a,{count}\nNA,1\n007,1\n-,1\n")
    Path("study.toml").write_text(f'policy = "hec"\nradius = [1, 2]\npopularity = {json.dumps(names)}')
    result = gec("sweep study.toml --out out --side 20 --realizations 2 --plot out/hit.svg")
    assert result.exit_code == 0
    assert names[1] in result.stdout
    assert "\x1b" not in result.stdout + result.stderr
    with Path("out/results.csv").open() as file:
        assert [row["popularity"] for row in csv.DictReader(file)][:2] == ["'=1+1", names[1]]
    assert names[1] in Path("out/hit.svg").read_text()


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        (
            "--hit 0.95 is out of reach. Lower --hit, or raise --range.",
            "`hit=0.95` is out of reach. Lower `hit`, or raise `range`.",
        ),
        ("Give --items 1,000, or --cut-to 3.", "Give `items` 1,000, or `cut_to=3`."),
        (
            "--sites 2024.csv has no column 'a --b'. The node's --tier",
            "`sites` 2024.csv has no column 'a --b'. The node's `tier`",
        ),
        ("Run `gec tune --policy gec` on a--b.csv or --c.csv.", "Run `gec tune --policy gec` on a--b.csv or --c.csv."),
    ],
)
def test_in_python_a_message_names_arguments_and_leaves_the_users_text_alone(monkeypatch, written, shown):
    monkeypatch.setattr(InputError, "shows_flags", False)
    assert str(InputError(written)) == shown


def test_in_python_only_a_message_about_a_file_also_lists_the_flags(monkeypatch, tmp_path):
    monkeypatch.setattr(InputError, "shows_flags", False)
    with pytest.raises(InputError, match=r"^`mark_mean` does not apply to `policy` hec[^-]*$"):
        gec_jax.simulate("hec", mark_mean=1)
    with pytest.raises(InputError, match=r"`sites`.*As flags: --sites"):
        gec_jax.simulate("hec", radius=1, sites=tmp_path / "none.csv")
