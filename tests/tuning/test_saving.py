"""Any policy comes back from its file as it was, and a file that does not suit is refused."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gec_jax
from gec_jax import InputError, load_policy, save_policy
from gec_jax.policies import GEC, HEC, POLICIES, AdaptiveGEC
from gec_jax.policies.independent import Rescaled

TIERS = ["small:density=0.08,size=1", "large:density=0.02,size=2"]


@pytest.fixture(scope="module", params=[[], TIERS], ids=["alike", "tiers"])
def survey(request):
    return gec_jax.sampler(side=20, items=6, zipf=0.8, tier=request.param or None).survey


@pytest.mark.parametrize("kind", [*POLICIES.values(), AdaptiveGEC], ids=lambda kind: kind.__name__)
def test_every_built_in_policy_comes_back(tmp_path, survey, kind):
    policy = kind.from_budget(survey, 2)
    save_policy(policy, tmp_path / "p.json")
    loaded = load_policy(tmp_path / "p.json")
    assert type(loaded) is kind
    for name, value in vars(policy).items():
        assert np.all(np.asarray(getattr(loaded, name)) == np.asarray(value)), name


def test_a_rescaled_policy_comes_back(tmp_path, survey):
    policy = Rescaled.between(POLICIES["bernoulli"].from_budget(survey, 2), survey, 2, 2.5)
    save_policy(policy, tmp_path / "p.json")
    assert eqx.tree_equal(load_policy(tmp_path / "p.json"), policy)
    assert np.all(policy.keep == 1) and policy.add.any()


def test_one_value_for_all_items_serves_any_catalogue(tmp_path):
    save_policy(HEC(0.0, 0.5), tmp_path / "p.json")
    result = gec_jax.simulate(params=tmp_path / "p.json", side=40, items=12, zipf=0.8, realizations=64)
    assert result.cache_mean == pytest.approx(6, abs=4 * result.cache_mean_se)


class Mixed(gec_jax.Policy):
    net: eqx.nn.Linear
    table: dict
    key: jax.Array
    rounds: int = eqx.field(static=True)

    def place(self, key, network):
        return jnp.zeros(network.shape, bool)


def mixed(seed, width=3):
    table = {"flags": np.arange(2) > seed, "counts": jnp.arange(3) + seed, "rate": 0.5 + seed, "name": f"n{seed}"}
    table |= {"half": jnp.full(2, 0.1 + seed, jnp.bfloat16), "empty": np.zeros((0, 2)), "function": jnp.tanh}
    return Mixed(eqx.nn.Linear(2, width, key=jax.random.key(seed)), table, jax.random.key(seed), 2 + seed)


def test_every_kind_of_leaf_comes_back_in_its_type(tmp_path):
    save_policy(mixed(0), tmp_path / "p.json")
    assert eqx.tree_equal(load_policy(tmp_path / "p.json", like=mixed(1)), mixed(0), typematch=True)


def test_a_file_and_a_policy_that_do_not_match_are_refused(tmp_path):
    own, built_in = tmp_path / "own.json", tmp_path / "hec.json"
    save_policy(mixed(0), own)
    save_policy(HEC(1.0), built_in)
    cases = [
        (own, None, "class 'Mixed'. Pass one of those as like"),
        (own, mixed(0, width=4), r"net.weight has shape \(3, 2\) in the file, but \(4, 2\)"),
        (own, HEC(1.0), "but not in"),
        (own, Mixed, "Give an instance"),
        (built_in, GEC(1.0), "holds a HEC, but like is a GEC"),
        (tmp_path / "missing.json", None, "missing.json"),
    ]
    for path, like, message in cases:
        with pytest.raises(InputError, match=message):
            load_policy(path, like=like)


class Banded(Mixed):
    edges: tuple = eqx.field(static=True)


def banded(edges, stride=1):
    return Banded(eqx.nn.Conv1d(1, 1, 2, stride, key=jax.random.key(0)), {}, jax.random.key(1), 2, edges)


def test_static_fields_are_kept_or_checked_and_a_skeleton_of_shapes_will_do(tmp_path):
    path = tmp_path / "p.json"
    save_policy(banded((1, (2.5, None), "a"), stride=3), path)
    loaded = load_policy(path, like=eqx.filter_eval_shape(banded, ()))
    assert eqx.tree_equal(loaded, banded((1, (2.5, None), "a"), stride=3), typematch=True)
    save_policy(banded((1, np.inf)), path)
    assert load_policy(path, like=banded((1, np.inf))).edges == (1, np.inf)
    with pytest.raises(InputError, match=r"edges is '\(1, inf\)' in the file, but '\(1, 2\)' in like"):
        load_policy(path, like=banded((1, 2)))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (eqx.tree_at(lambda old: old.radius, HEC(1.0), np.nan), "NaN"),
        (eqx.tree_at(lambda old: old.p0, HEC(1.0), 1.5), "p0 of HEC is 1.5"),
        ("hec", "Give a gec_jax.Policy"),
    ],
)
def test_what_could_not_be_read_back_is_not_written(tmp_path, policy, message):
    with pytest.raises(InputError, match=message):
        save_policy(policy, tmp_path / "p.json")
    assert not list(tmp_path.iterdir())


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=6,
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(place=st.integers(0, 12), value=ANY_JSON)
def test_any_value_in_any_leaf_is_refused_or_keeps_the_structure(tmp_path_factory, place, value):
    path, like = tmp_path_factory.getbasetemp() / "edited.json", mixed(0)
    save_policy(like, path)
    document = json.loads(path.read_text())
    document["parameters"][list(document["parameters"])[place]] = value
    path.write_text(json.dumps(document))
    try:
        loaded = load_policy(path, like=like)
    except InputError:
        return
    assert loaded.net.weight.shape == (3, 2) and type(loaded.rounds) is int


SMALL = {"side": 40, "items": 12, "zipf": 0.8, "realizations": 64}


@pytest.mark.full_size
def test_the_rules_that_compare_saves_earn_their_rows_and_are_sized_again(tmp_path):
    names = ["independent", "gec", "capped-gec"]
    rows = gec_jax.compare(policies=names, hit=0.65, save_rules=tmp_path / "rules", **SMALL)
    assert sorted(path.stem for path in (tmp_path / "rules").iterdir()) == sorted(names)
    for name in names:
        again = gec_jax.simulate(params=tmp_path / "rules" / f"{name}.json", **SMALL)
        assert again.hit == pytest.approx(rows[name].hit, abs=1e-5 if name == "capped-gec" else 4 * again.hit_se)
        assert again.cache_p95 == rows[name].slots

    given = [rows["gec"].rule, rows["gec"].rule.scaled(0.7)]
    sized = gec_jax.compare(policies=given, params=tmp_path / "rules" / "capped-gec.json", hit=0.65, **SMALL)
    assert [(row.policy, row.slots) for row in sized.policies[::2]] == [(name, rows[name].slots) for name in names[1:]]
    assert sized["gec-2"].hit == pytest.approx(0.65, abs=0.002)
    with pytest.raises(InputError, match="would overwrite the file of --params"):
        gec_jax.compare(params=tmp_path / "rules" / "gec.json", save_rules=tmp_path / "rules", **SMALL)
