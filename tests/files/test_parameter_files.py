"""Parameter files: what was written is read back, old files stay readable, and every field is checked."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gec_jax import InputError
from gec_jax.files.parameters import Saved, read_parameters, write_parameters
from gec_jax.model.marks import MARKS
from gec_jax.policies import GEC, HEC
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.studies.saved import plain_parameters, restore_policy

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
    write_parameters(tmp_path / "p.json", Saved(name, 4, plain_parameters(POLICIES[name])), {})
    restored_name, restored = restore_policy(read_parameters(tmp_path / "p.json", 4))
    assert (restored_name, type(restored)) == (name, type(POLICIES[name]))
    assert all(np.array_equal(value, getattr(restored, field)) for field, value in vars(POLICIES[name]).items())


@pytest.mark.parametrize("name", POLICIES)
def test_files_of_the_first_version_are_still_read(name):
    policy = restore_policy(read_parameters(STORED / f"{name}.json", 4))[1]
    for field, value in json.loads((STORED / f"{name}.json").read_text())["parameters"].items():
        found = getattr(policy, field)
        assert type(found) is MARKS[value] if field == "marks" else np.array_equal(found, np.asarray(value, float))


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
        ("gec", ["version"], ..., "version is missing"),
        ("gec", ["format"], "other", "not a parameter file"),
        ("gec", ["policy"], "gek", "Did you mean gec"),
        ("gec", ["policy"], "hec", "unknown field 'marks'"),
        ("gec", ["items"], True, "items is True"),
        ("gec", ["tuning"], 3, "tuning must be an object"),
        ("gec", ["parameters"], [], "parameters must be an object"),
        ("gec", ["parameters", "p0"], ..., "lacks the field p0"),
        ("gec", ["parameters", "p0", 2], 1.5, "p0, value 3 is 1.5"),
        ("gec", ["parameters", "mark_mean"], [1, 2], "has 2 values, and needs 4"),
        ("gec", ["parameters", "mark_scale", 0], "inf", "must be a number"),
        ("gec", ["parameters", "decay"], 0, "decay is 0"),
        ("gec", ["parameters", "decay"], float("nan"), "not valid JSON"),
        ("gec", ["parameters", "marks"], "\x1b[2J", r"'\\x1b\[2J' is not known"),
        ("hec", ["parameters", "radius"], -1, "radius is -1"),
        ("capped-gec", ["parameters", "capacity"], 2.5, "whole number"),
        ("capped-gec", ["parameters", "overlap"], 1, "is not a list"),
    ],
)
def test_a_bad_field_is_named(tmp_path, policy, path, value, message):
    with pytest.raises(InputError, match=f"--params .*edited.json.*{message}"):
        read_parameters(edited(tmp_path, policy, path, value), 4)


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
        saved = read_parameters(edited(tmp_path_factory.getbasetemp(), *where, value), 4)
    except InputError:
        return
    assert all(np.isfinite(values).all() for name, values in saved.parameters.items() if name not in ("marks", "decay"))
