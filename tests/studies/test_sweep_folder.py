"""Studies and their folder. A quick stand-in for the simulation lets these tests run many points."""

import errno
import json
import logging
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest

import gec_jax
from gec_jax import InputError
from gec_jax.plots import plot_sweep
from gec_jax.policies import GEC
from gec_jax.studies.sweep_study import Point, cell, read_study

STUDY = 'policy = ["hec", "gec"]\ncapacity = [1, 2, 3]\nrealizations = 4\n'

STAND_IN = """
import sys, time, zlib
from gec_jax.studies import sweep

def simulate(runner, request):
    time.sleep(0.002)
    hit = zlib.crc32(repr(sorted(request.settings.arguments().items())).encode()) / 2**32
    return {"hit": hit, "hit_se": 0.01, "cache_mean": 1.5, "cache_mean_se": 0.1, "cache_p95": 3, "nodes": 9.5}
"""
WRITER = f"""{STAND_IN}
import gec_jax
sweep.environment, sweep._REFRESH_SECONDS, sweep._Runner._json = dict, 0, simulate
study, out, part = sys.argv[1:]
gec_jax.sweep(study, out=out, part=part or None, progress=lambda label, done, total: print(done, flush=True))
"""


@pytest.fixture
def ran(monkeypatch):
    """The settings of each point that is run. A capacity of 13 fails."""
    scope, calls = {}, []
    exec(STAND_IN, scope)

    def simulate(runner, request):
        calls.append(request.settings.arguments())
        if request.settings.capacity == 13:
            raise MemoryError("no room\x1b[0m")
        return scope["simulate"](runner, request)

    monkeypatch.setattr("gec_jax.studies.sweep._Runner._json", simulate)
    return calls


@pytest.fixture
def sweep(tmp_path, ran):
    def run(text=STUDY, out="out", **settings):
        (tmp_path / "study.toml").write_text(text)
        ran.clear()
        return gec_jax.sweep(tmp_path / "study.toml", out=tmp_path / out, **settings)

    return run


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_setting_is_left_out_where_it_does_not_apply(sweep, ran, caplog):
    caplog.set_level(logging.INFO, "gec_jax")
    sweep(
        'policy = ["hec", "gec"]\nradius = [1, 2, 2.0]\nmark-mean = 3\nmarks = ["gamma", "fixed"]\nmark_scale = [1, 2]'
    )
    gec = {"policy": "gec", "mark_mean": 3}
    assert ran == [
        {"policy": "hec", "radius": 1},
        {"policy": "hec", "radius": 2},
        {**gec, "marks": "gamma", "mark_scale": 1},
        {**gec, "marks": "gamma", "mark_scale": 2},
        {**gec, "marks": "fixed"},
    ]
    assert "do not apply: --radius, --mark-mean, --marks, --mark-scale" in caplog.text


def test_the_table_loads_in_pandas_as_the_arrays_have_it(sweep, tmp_path):
    result = sweep(STUDY + 'decay = [5, inf]\nnodes = ["poisson", "lattice"]\njitter = 0.5')
    table, arrays = pd.read_csv(tmp_path / "out/results.csv"), result.to_arrays()
    assert len(table) == (3 + 6) * 2
    assert list(table) == list(arrays)
    assert list(table)[:6] == ["policy", "capacity", "realizations", "decay", "node_process", "jitter"]
    for name, column in arrays.items():
        if column.dtype.kind == "U":
            assert table[name].tolist() == column.tolist()
        else:
            np.testing.assert_allclose(table[name].to_numpy(), column, rtol=1e-12)
    assert np.isinf(table.decay).sum() == table.decay.isna().sum() == 6
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["rows"] == result.rows


def test_flags_replace_the_studys_settings(sweep, ran):
    sweep(STUDY + "range = [1, 2]", range=5, precision=0.01)
    assert [(point["range"], point["precision"], "realizations" in point) for point in ran] == [(5, 0.01, False)] * 6


def test_paths_start_at_the_study_and_a_box_is_one_value(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/sites.csv").write_text("x,y\n0,0\n1,1\n")
    (tmp_path / "users.csv").write_text("x,y\n0,0\n")
    monkeypatch.chdir(tmp_path)
    for box, points in [("[0, 1, 0, 1]", 1), ("[[0, 1, 0, 1], [0, 2, 0, 2]]", 2)]:
        Path("data/study.toml").write_text(f'policy = "hec"\nradius = 1\nsites = "sites.csv"\nbbox = {box}')
        study = read_study(Path("data/study.toml"), {"users": Path("users.csv")})
        assert len(study.points) == points
        assert [entry.source for entry in study.points[0].inputs.values()] == [
            Path("data/sites.csv"),
            Path("users.csv"),
        ]


def test_an_extended_study_runs_only_what_is_new(sweep, ran, tmp_path):
    sweep()
    assert (sweep().reused, ran) == (6, [])
    extended = STUDY.replace("[1, 2, 3]", "[4, 3, 2.0, 1]") + "range = [3, 5]\nmark-scale = [1, 2]"
    result = sweep(extended)
    assert (result.reused, result.computed, len(ran)) == (6, 18, 18)
    assert pd.read_csv(tmp_path / "out/results.csv").capacity[:8].tolist() == [4, 4, 3, 3, 2, 2, 1, 1]


def test_a_narrowed_study_loses_nothing(sweep, ran, caplog):
    sweep()
    assert len(sweep(STUDY.replace("[1, 2, 3]", "[3, 4]")).rows) == 4
    assert "no longer has 4 of the finished points" in caplog.text
    assert (sweep().reused, ran) == (6, [])


def test_a_default_counts_only_where_it_means_the_same():
    def key(**settings):
        return Point({"policy": "hec", "radius": 1} | settings).key

    assert key(items=100, seed=0, truncation=1e-4) == key() != key(seed=1)
    assert key(popularity="a", items=100) != key(popularity="a")
    assert key(precision=1e-5, truncation=1e-4) != key(precision=1e-5)
    assert key(command="simulate") == key() != key(command="replay")
    tuned = {"command": "tune", "capacity": 2}
    assert Point(tuned | {"seed": 0}).key == Point(tuned).key != Point(tuned | {"decay": 10.0}).key


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"tier": ["a:density=0.1,size=2", "b:density=0.2"]}, "93c753f6cdb9d22522bb"),
        ({"popularity": [3, 2, 1], "zipf": None}, "68897ff90e3d50ac96dd"),
        ({"nodes": np.ones((3, 4, 2))}, "b7d63f7f031104c8e0bd"),
        ({"sites": [[0, 0], [1, 1]], "range": 2.5, "seed": 3}, "dd8a511abe67c2a07df7"),
    ],
)
def test_a_point_has_the_key_that_format_1_gave_it(ran, tmp_path, settings, key):
    gec_jax.sweep({"policy": "hec", "radius": 1} | settings, out=tmp_path)
    assert [path.stem for path in tmp_path.glob("points/*")] == [key]


def test_another_study_is_refused(sweep, tmp_path):
    sweep()
    before = contents(tmp_path / "out")
    with pytest.raises(InputError, match=r"different study, with --realizations 4 \(now 8\)\."):
        sweep(realizations=8)
    assert contents(tmp_path / "out") == before


def test_a_changed_input_is_refused_but_a_touched_or_moved_one_is_not(sweep, tmp_path):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text(f"item,count\n{name},5\nother,2\n")
    study = STUDY + 'popularity = ["a.csv", "b.csv"]'
    sweep(study)
    (tmp_path / "a.csv").rename(tmp_path / "c.csv")
    (tmp_path / "b.csv").touch()
    assert sweep(study.replace("a.csv", "c.csv")).reused == 12
    (tmp_path / "b.csv").write_text("item,count\nb.csv,6\nother,2\n")
    with pytest.raises(InputError, match=r"another version of 'b\.csv'"):
        sweep(study.replace("a.csv", "c.csv"))


def test_an_input_that_changes_during_the_run_stops_it(sweep, tmp_path):
    counts = tmp_path / "counts.csv"
    counts.write_text("item,count\na,5\nb,2\n")
    study = f'policy = "hec"\nradius = 1\npopularity = "counts.csv"\nrange = {list(range(1, 20))}'
    with pytest.raises(InputError, match="changed during the sweep"):
        sweep(study, progress=lambda *_: counts.write_text("item,count\na,1\nb,2\n"))


def test_a_changed_array_is_refused(sweep):
    sweep(popularity=[3, 2, 1])
    assert sweep(popularity=np.array([3.0, 2, 1])).reused == 6
    with pytest.raises(InputError, match="another version of 'popularity array'"):
        sweep(popularity=[3, 2, 2])


def test_a_failed_point_is_reported_and_tried_again(sweep, ran, tmp_path):
    study = 'policy = "hec"\ncapacity = [13, 1, 2]'
    result = sweep(study)
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert (result.exit_status, result.failed, result.computed) == (1, 1, 2)
    assert (table.hit.isna().tolist(), table.error[0]) == ([True, False, False], r"MemoryError: no room\x1b[0m")
    assert "failed" in repr(result)
    sweep(study)
    assert [point["capacity"] for point in ran] == [13]


@pytest.mark.parametrize("room", [0, 1, 2, 5, 8])
def test_a_full_disk_loses_no_finished_point(sweep, ran, tmp_path, monkeypatch, room):
    writes = iter(range(room))

    def fsync(_):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        sweep()
    saved = len(list(tmp_path.glob("out/points/*")))
    assert saved >= len(ran) - 1
    assert sweep().reused == saved
    sweep(out="alone")
    assert contents(tmp_path / "out") == contents(tmp_path / "alone")


@pytest.mark.parametrize("damage", ["", '{"settings": {', "[1]", '{"settings": {}, "files": {}, "result": {}}'])
def test_a_damaged_point_is_run_again(sweep, tmp_path, damage):
    rows = sweep().rows
    next(tmp_path.glob("out/points/*")).write_text(damage)
    again = sweep()
    assert (again.computed, again.rows) == (1, rows)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("results.csv", "mine", "no sweep.json"),
        ("sweep.json", "[]", "no sweep"),
        ("sweep.json", '{"format": 2}', "Upgrade"),
    ],
)
def test_other_folders_are_not_overwritten(sweep, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        sweep(out=".")
    assert (tmp_path / name).read_text() == text


def start_writer(study, out, part=""):
    writer = subprocess.Popen([sys.executable, "-c", WRITER, study, out, part], stdout=subprocess.PIPE)
    for _ in range(2):  # The second line follows a finished point.
        assert writer.stdout.readline()
    return writer


@pytest.mark.full_size
@pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
def test_one_writer_at_a_time_and_a_kill_at_any_moment(tmp_path):
    study, dice = tmp_path / "study.toml", random.Random(0)
    study.write_text(STUDY + f"seed = {list(range(40))}")
    for _ in range(6):
        with start_writer(study, tmp_path / "killed") as writer:
            try:
                time.sleep(dice.uniform(0, 0.06))
                writer.send_signal(signal.SIGSTOP)
                with pytest.raises(InputError, match="in use by another sweep"):
                    gec_jax.sweep(study, out=tmp_path / "killed")
            finally:
                writer.kill()
    assert 0 < len(list(tmp_path.glob("killed/points/*.json"))) < 240
    for out in ("killed", "alone"):
        with start_writer(study, tmp_path / out) as writer:
            writer.communicate()
        assert writer.returncode == 0
    assert contents(tmp_path / "killed") == contents(tmp_path / "alone")


def test_parts_share_a_study_and_the_last_writes_the_table(sweep, ran, tmp_path):
    whole = sweep(out="alone")
    shares = []
    for number in (3, 1, 4, 2):
        assert not (tmp_path / "out/results.csv").exists()
        result = sweep(part=(number, 4))
        shares += ran
        assert result.missing == 6 - len(shares) == result.to_dict().get("missing", 0)
        assert ("without --part" in repr(result)) == (number != 2)
    assert (len(shares), result.rows) == (6, whole.rows)
    assert contents(tmp_path / "out") == contents(tmp_path / "alone")
    assert sweep(part="9/9", out="empty").missing == 6


@pytest.mark.parametrize("part", ["0/3", "4/3", "2", "1/0", "a/b", 0.5])
def test_a_part_that_does_not_exist_is_refused(sweep, part):
    with pytest.raises(InputError, match=r"--part is .*from 1 to N"):
        sweep(part=part)


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
def test_three_parts_at_once_one_killed_and_then_finished(sweep, tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "parts"
    study.write_text(STUDY + f"seed = {list(range(40))}")
    with ExitStack() as cleanup:
        writers = []
        for number in (1, 2, 3):
            writers.append(cleanup.enter_context(start_writer(study, out, f"{number}/3")))
            cleanup.callback(writers[-1].kill)
            writers[-1].send_signal(signal.SIGSTOP)
        with pytest.raises(InputError, match="in use by another sweep"):
            gec_jax.sweep(study, out=out)
        for writer in writers:
            writer.send_signal(signal.SIGCONT)
        writers[1].kill()
        assert [writer.wait() for writer in writers] == [0, -signal.SIGKILL, 0]
    assert 160 < len(list(out.glob("points/*.json"))) < 240
    assert sweep(study.read_text(), out="parts").rows == sweep(study.read_text(), out="alone").rows
    assert contents(out / "points") == contents(tmp_path / "alone/points")


def test_a_dict_is_a_study(sweep, ran, tmp_path):
    rows = sweep().rows
    study = {"policy": ("hec", "gec"), "capacity": np.arange(1, 4), "realizations": 4, "hops": None}
    again = gec_jax.sweep(study, out=tmp_path / "out")
    assert (again.reused, again.rows) == (6, rows)
    more = gec_jax.sweep(study | {"capacity": range(1, 3), "hops": [None, 2]}, out=tmp_path / "out")
    assert (more.reused, more.computed) == (4, 4)
    with pytest.raises(InputError, match=r"Study: .*Did you mean capacity"):
        gec_jax.sweep({"capcity": 1}, out=tmp_path / "out")


@pytest.mark.parametrize(
    ("settings", "points"),
    [
        ({"popularity": [3, 2, 1]}, 1),
        ({"popularity": [np.array([3, 2, 1]), np.array([1, 1])]}, 2),
        ({"sites": [[0, 0], [1, 1]]}, 1),
        ({"sites": list(np.eye(2))}, 1),
        ({"sites": [np.eye(2), np.ones((3, 2))]}, 2),
        ({"nodes": np.ones((3, 4, 2))}, 1),
        ({"nodes": ["poisson", np.ones((3, 4, 2)), np.ones((4, 3, 2))]}, 3),
        ({"tier": {"a": {"density": 1}, "b": {"density": 2}}}, 1),
        ({"tier": [{"a": {"density": 1}}, ["a:density=2", "b:density=1"]]}, 2),
    ],
)
def test_an_array_is_one_value_and_a_list_of_arrays_an_axis(settings, points):
    study = read_study({"policy": "hec", "radius": 1, **settings}, {})
    (name,) = settings
    assert len({point.key for point in study.points}) == len({cell(value) for value in study.axes[name]}) == points


@pytest.mark.parametrize(
    ("policies", "names"),
    [
        (["hec", "gec"], ["hec,gec"]),
        (["hec,gec", "lru"], ["hec,gec", "lru"]),
        ([["hec"], ["gec"]], ["hec", "gec"]),
        (["hec", GEC(1.0), GEC], ["hec,GEC,GEC"]),
    ],
)
def test_a_list_of_policies_to_compare_is_one_value(policies, names):
    study = read_study({"command": "compare", "policies": policies}, {})
    assert [cell(point.values["policies"]) for point in study.points] == names


def test_objects_are_known_by_their_fields(ran, tmp_path):
    first = gec_jax.sweep({"policy": [GEC(1.0), GEC(np.array([1.0, 2.0]))]}, out=tmp_path)
    assert len(set(first["policy"])) == 2
    second = gec_jax.sweep({"policy": [GEC(np.array([1.0, 3.0])), GEC(np.array([1.0, 2.0]))]}, out=tmp_path)
    assert (second.reused, second.computed, second.rows[1]) == (1, 1, first.rows[1])


CELL = """
import functools, logging, jax, gec_jax
log, RATE = logging.getLogger("mine"), {rate}
helper = jax.jit(lambda x, power={power}: x ** power * RATE)
class Base(gec_jax.Policy):
    shift = {shift}
    @property
    def level(self): return {level}
class Mine(Base):
    def place(self, key, network):
        import own_helpers
        log.debug("x" in {{"x", "y", "z"}})
        return jax.random.uniform(key, network.shape) < helper({chance}) + own_helpers.extra
"""


@pytest.mark.parametrize("edit", ["rate", "power", "shift", "level", "chance", "extra"])
def test_a_point_is_run_again_just_if_code_that_its_object_reaches_was_edited(ran, tmp_path, monkeypatch, edit):
    def run(**changes):
        values = dict.fromkeys(["rate", "power", "shift", "level", "chance"], 1) | changes
        cell = {"__name__": "__main__"}
        monkeypatch.setitem(sys.modules, "own_helpers", helpers := ModuleType("own_helpers"))
        helpers.extra = values.get("extra")
        exec(CELL.format(**values), cell)
        return gec_jax.sweep({"policy": cell["Mine"](), "density": [0.1, 0.2]}, out=tmp_path).computed

    assert [run(), run(), run(**{edit: 2}), run()] == [2, 0, 2, 0]


def test_two_lambdas_on_one_line_are_two_policies_and_a_cap_is_an_axis():
    class Scored(gec_jax.Policy):
        score: object
        capacity: int = 1
        capped = True

        def place(self, key, network):
            return gec_jax.policies.fill_caches(network, self.score(network.popularity)[None], self.capacity)

    study = read_study({"policy": [Scored(lambda p: p), Scored(lambda p: -p)], "capacity": [2, 3]}, {})
    assert len({point.key for point in study.points}) == 4


def test_the_plot_has_a_line_for_each_other_setting(sweep):
    result = sweep(STUDY + "decay = [5, inf]")
    axes = plot_sweep(result)
    assert axes.get_legend_handles_labels()[1] == ["hec", "gec, decay=5", "gec, decay=inf"]
    np.testing.assert_array_equal(axes.containers[0][0].get_xydata().T, [[1, 2, 3], result["hit"][:3]])
    assert len(plot_sweep(result, x="cache_mean").containers) == 3
    with pytest.raises(InputError, match="Did you mean hit"):
        plot_sweep(result, y="hits")


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "experiments").glob("*.toml")), ids=lambda p: p.name
)
def test_the_example_studies_are_valid(path):
    assert len(read_study(path, {}).points) > 1
