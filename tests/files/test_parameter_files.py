"""Parameter files: what was written is read back, old files stay readable, and every field is checked."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gec_jax
from gec_jax import InputError, load_policy, save_policy
from gec_jax.policies import GEC, HEC, CappedGEC

STORED = Path(__file__).parents[1] / "stored" / "parameters-1"
THIRDS = np.arange(4) / 3
POLICIES = {
    "gec": GEC(THIRDS, 0.25, np.inf, THIRDS, "weibull"),
    "hec": HEC(THIRDS, 1.0),
    "capped-gec": CappedGEC(2, 4.8, -THIRDS, THIRDS),
}


def edited(folder, policy, path, value):
    """The stored file with one field changed; `...` removes it."""
    document = holder = json.loads((STORED / f"{policy}.json").read_text())
    for key in path[:-1]:
        holder = holder[key]
    if value is ...:
        del holder[path[-1]]
    else:
        holder[path[-1]] = value
    (folder / "edited.json").write_text(json.dumps(document))
    return folder / "edited.json"


@pytest.mark.parametrize("name", POLICIES)
def test_a_policy_comes_back_exactly(tmp_path, name):
    save_policy(POLICIES[name], tmp_path / "p.json")
    restored = load_policy(tmp_path / "p.json")
    assert (json.loads((tmp_path / "p.json").read_text())["policy"], type(restored)) == (name, type(POLICIES[name]))
    assert all(np.array_equal(value, getattr(restored, field)) for field, value in vars(POLICIES[name]).items())


BUILT_IN = [path for path in sorted(STORED.parent.glob("parameters-*/*.json")) if path.stem != "custom"]


@pytest.mark.parametrize("path", BUILT_IN, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_version_open_whole(tmp_path, path):
    save_policy(load_policy(path), tmp_path / "again.json")
    old, new = (json.loads(each.read_text()) for each in (path, tmp_path / "again.json"))
    assert new["version"] == 3
    assert all(new.get(key) == old.get(key) for key in ("policy", "items", "parameters", "rescaled"))


def test_a_capacity_in_items_is_refused_for_bytes_though_the_first_version_names_no_unit():
    with pytest.raises(InputError, match="has a capacity in items, not bytes"):
        gec_jax.simulate(params=STORED / "capped-gec.json", items=4, sizes=[1, 2, 3, 4])


def test_another_catalogue_size_is_refused_with_the_reason_before_jax_is_loaded():
    code = (
        "import sys, gec_jax\n"
        "try: gec_jax.simulate(params=sys.argv[1])\n"
        "except gec_jax.InputError as error: print('jax' in sys.modules, error)"
    )
    run = subprocess.run([sys.executable, "-c", code, STORED / "gec.json"], capture_output=True, text=True, check=True)
    assert run.stdout.startswith("False `params`")
    assert "tuned for a catalogue of 4 items, but this one has 100" in run.stdout


@pytest.mark.parametrize(
    ("policy", "path", "value", "message"),
    [
        ("gec", ["version"], 4, "version 4, which is newer"),
        ("gec", ["version"], ..., "version is .?missing"),
        ("gec", ["format"], "other", "not a parameter file"),
        ("gec", ["policy"], "gek", "Did you mean gec"),
        ("gec", ["policy"], "hec", "unknown field 'marks'"),
        ("gec", ["items"], True, "items is True"),
        ("gec", ["tuning"], 3, "tuning must be an object"),
        ("gec", ["parameters"], [], "parameters must be an object"),
        ("gec", ["parameters", "p0"], ..., "lacks the field p0"),
        ("gec", ["parameters", "p0", 2], 1.5, "p0 of GEC is 1.5"),
        ("gec", ["parameters", "mark_mean"], [1, 2], r"mark_mean has shape \(2,\), and needs \(4,\)"),
        ("gec", ["parameters", "mark_scale", 0], "inf", "mark_scale is too large"),
        ("gec", ["parameters", "decay"], 0, "decay of GEC is 0"),
        ("gec", ["parameters", "decay"], float("nan"), "not valid JSON"),
        ("gec", ["parameters", "marks"], "\x1b[2J", r"'\\x1b\[2J' is not known"),
        ("hec", ["parameters", "radius"], -1, "radius of HEC is -1"),
        ("capped-gec", ["parameters", "capacity"], "many", "must be a number"),
        ("capped-gec", ["parameters", "overlap"], 1, r"needs \(4,\)"),
    ],
)
def test_a_bad_field_is_named(tmp_path, policy, path, value, message):
    with pytest.raises(InputError, match=f"edited.json.*{message}"):
        load_policy(edited(tmp_path, policy, path, value))


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=5,
)
PATHS = [(name, ["parameters", field]) for name, policy in POLICIES.items() for field in vars(policy)]
PATHS += [("gec", [key]) for key in ("format", "version", "policy", "items", "tuning", "parameters")]


@settings(max_examples=200, deadline=None, derandomize=True)
@given(where=st.sampled_from(PATHS), value=ANY_JSON)
def test_any_value_in_any_field_is_refused_or_is_finite(tmp_path_factory, where, value):
    try:
        policy = load_policy(edited(tmp_path_factory.getbasetemp(), *where, value))
    except InputError:
        return
    numbers = [values for name, values in vars(policy).items() if name not in ("marks", "decay") and values is not None]
    assert all(np.isfinite(values).all() for values in numbers)
