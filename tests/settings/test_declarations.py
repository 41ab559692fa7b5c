"""Settings are frozen records, and their declarations are checked."""

import dataclasses
import inspect
import pickle

import numpy as np
import pytest

import gec_jax
from gec_jax import InputError
from gec_jax.core.errors import NoEffectError, flag
from gec_jax.settings.base import Setting, Settings
from gec_jax.settings.commands import SimulateSettings
from gec_jax.settings.kinds import Number


def hec(**settings):
    return SimulateSettings(policy="hec", radius=1, **settings)


@pytest.mark.parametrize("rule", ["needs", "excludes", "default_depends_on"])
def test_a_misspelt_name_fails_when_the_command_is_declared(rule):
    with pytest.raises(NameError, match=r"'popularty'. Did you mean popularity"):

        class Misspelt(Settings):
            command = "misspelt"
            speed = Setting(Number(), 1, "Speed.", **{rule: ("popularty",)})


def test_a_misspelt_name_is_not_taken_for_a_setting_that_was_left_out():
    with pytest.raises(NameError, match="Did you mean realizations"):
        hec().among(["realisations"])


def test_settings_are_frozen_and_a_copy_is_checked():
    settings = hec(side="20")
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.side = 30
    assert (settings.replace(side=30).side, settings.side) == (30, 20)
    with pytest.raises(NoEffectError, match="--decay does not apply") as refusal:
        settings.replace(decay=3)
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)


def test_spelling_out_the_default_truncation_changes_nothing():
    default = inspect.signature(gec_jax.simulate).parameters["truncation"].default
    assert hec(precision=1e-4, truncation=default).tolerance == hec(precision=1e-4).tolerance == pytest.approx(1e-5)
    assert hec().tolerance == hec(precision=0.01).tolerance == 1e-4
    assert hec(precision=1e-4, truncation=1e-4).tolerance == 1e-4
    assert "0.0001, or a tenth of --precision" in SimulateSettings.truncation.describe()


def test_nodes_may_be_an_array_of_patterns():
    settings = hec(nodes=[[1, 2], [3, 4], [5, 6]], side=10)
    assert (settings.nodes.shape, settings.mean_density) == ((1, 3, 2), 0.03)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"nodes": np.ones((2, 3, 3))}, r"shape \(2, 3, 3\)"),
        ({"nodes": [[[1, 2]], [[1, 2], [3, 4]]]}, "as many nodes in every pattern"),
        ({"nodes": [[1, 200]]}, "coordinate 200.*--side"),
        ({"nodes": [[1, np.nan]]}, "coordinate nan"),
        ({"nodes": [[1, 2]], "density": 1}, "--density does not apply"),
        ({"nodes": object()}, "NodeProcess"),
    ],
)
def test_unusable_nodes_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        hec(**settings)


@pytest.mark.parametrize(
    ("flags", "missing"),
    [
        ({"fading": "rayleigh"}, {"radio": "snr"}),
        ({"shadowing": 4}, {"radio": "sinr"}),
        ({"threshold": -3}, {"radio": "sinr"}),
        ({"path_loss": 3}, {"radio": "snr"}),
        ({"path_loss": 3}, {"hops": 2}),
        ({"path_loss": 3, "sites": "a", "users": "b", "links": "c"}, {"hops": 2}),
        ({"tilt": "zipf"}, {"traffic": "urban"}),
        ({"pixel": 1}, {"traffic": "rural"}),
        ({"site_filter": "net=1"}, {"sites": "a"}),
        ({"unit": "m"}, {"users": "a"}),
        ({"range_unit": "m", "sites": "a"}, {"range_column": "r"}),
        ({"weigh": "bytes", "popularity": "a"}, {"bytes_column": "size"}),
        ({"cut_to": "1MB", "popularity": "a"}, {"bytes_column": "size"}),
        ({"links": "c"}, {"sites": "a", "users": "b"}),
        ({"link_columns": "db=x", "sites": "a", "users": "b"}, {"links": "c"}),
        ({"tier": "a:size=2", "sites": "a"}, {"tier_column": "kind"}),
    ],
    ids=lambda settings: "+".join(settings),
)
def test_the_flag_that_a_refusal_asks_for_is_accepted(flags, missing):
    with pytest.raises(InputError) as refusal:
        hec(**flags)
    assert all(flag(name) in str(refusal.value) for name in missing)
    assert set(hec(**flags, **missing).given) == {"policy", "radius", *flags, *missing}
