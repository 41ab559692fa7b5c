"""Links with probabilities or strengths, under the names that tools give them."""

import numpy as np
import pytest

import gec_jax
from gec_jax import InputError
from gec_jax.settings.commands import SimulateSettings
from gec_jax.studies.request import prepare


@pytest.fixture
def scenario(write):
    sites = write("id,x_km,y_km\na,0,0\nb,5,0\n", "sites.csv")
    users = write("id,x_km,y_km\nu,1,0\nv,6,0\n", "users.csv")
    return {"policy": "most-popular", "capacity": 1, "items": 1, "sites": sites, "users": users}


@pytest.fixture
def chances(write, scenario):
    """The chance that each user hears each site, given a column's name and its cells for u-a, u-b and v-b."""

    def _chances(name, cells, ends="user,site", pairs=("u,a", "u,b", "v,b"), **settings):
        path = write(f"{ends},{name}\n" + "".join(map("{},{}\n".format, pairs, cells)))
        links = prepare(SimulateSettings(links=path, **scenario | settings)).links
        matrix = np.zeros((2, 2))
        matrix[links.user, links.site] = links.chance
        return matrix.tolist()

    return _chances


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Prob.", [0.25, 0, 1]),
        ("p_success", [0.25, 0, 1]),
        ("coverage (%)", [25, 0, 100]),
        ("link_availability", ["25%", "0%", "100%"]),
    ],
)
def test_other_words_for_probability(chances, name, cells):
    assert chances(name, cells) == chances(name, cells, ends="rx_id,Transmitter") == [[0.25, 0], [0, 1]]


@pytest.mark.parametrize(
    ("name", "cells", "threshold"),
    [
        ("connected", ["True", "no", "yes"], None),
        ("RSRP", [-80, -111, -110], -110),
        ("rx_power", [-80, "-inf", -90], -110),
        ("level", ["-80 dBm", "", "-90 dBm"], -110),
        ("sinr", [12, -3, 0], 0),
        ("snr_linear", [12, 0.5, 1], 0),
        ("path_gain", [1e-7, 9e-10, 1e-9], -90),
        ("path_gain", [1e-7, 0, 1e-20], -300),
        ("path_loss_dB", [90, 131, 130], 130),
        ("pathloss", [-90, "-inf", -130], -130),
    ],
)
def test_a_strength_is_held_against_the_threshold(chances, name, cells, threshold):
    assert chances(name, cells, threshold=threshold) == [[1, 0], [0, 1]]
    if threshold is not None:
        with pytest.raises(InputError, match=rf"'{name}' holds.*--threshold"):
            chances(name, cells)


def test_repeated_measurements_give_a_share_and_a_probability_multiplies_it(chances):
    pairs = ["u,a"] * 4
    assert chances("rssi", [-70, -95, -60, -65], pairs=pairs, threshold=-90)[0] == [0.75, 0]
    assert chances("rssi,probability", ["-70,0.5", "-95,0.5"] * 2, pairs=pairs, threshold=-90)[0] == [0.25, 0]


def test_naming_the_strength_keeps_the_probability(chances):
    assert chances("q,probability", ["5,0.5", "1,1", "5,1"], link_columns="db=q", threshold=3) == [[0.5, 0], [0, 1]]


def test_columns_that_cannot_decide_are_noted(chances, notes):
    assert chances("distance_km,remark", ["1,x", "4,y", "1,z"]) == [[1, 1], [0, 1]]
    assert "not read 'distance_km', 'remark', so every row is a sure link" in notes.text


@pytest.mark.parametrize(
    ("name", "cells", "settings", "cause"),
    [
        ("quality", [0.5, 0, 1], {}, "'quality' may say how good"),
        ("outage_probability", [0.5, 0, 1], {}, "'outage_probability' may say how good"),
        ("rsrp,sinr", ["-80,3"] * 3, {"threshold": 0}, "could each say"),
        ("probability", [0.5, 0, 1], {"threshold": -90}, "--threshold needs a column of strengths"),
        ("gain", [1e-9, 1e-8, 0], {"threshold": 1e-9}, "none passes 1e-09 dB"),
        ("g", [1, -1, 0], {"threshold": 0, "link_columns": "gain=g"}, "line 3.*negative"),
        ("g", [1, 1, 0], {"link_columns": "gian=g"}, "Did you mean gain"),
        ("g", [1, 1, 0], {"link_columns": "db=g,gain=g"}, "two strengths"),
        ("p", [1, 1, 0], {"fading": "rayleigh"}, "--fading does not apply with --links"),
    ],
)
def test_doubt_is_refused(chances, name, cells, settings, cause):
    with pytest.raises(InputError, match=cause):
        chances(name, cells, **settings)


def test_only_places_that_were_left_out_may_be_unknown(chances):
    whole, west = "west=-1,east=9,south=-1,north=1", "west=-1,east=2,south=-1,north=1"
    assert (
        chances("p", [1, 1, 1], bbox=west) == chances("p", [1, 1], pairs=["1,1", "2,2"], bbox=west) == [[1, 0], [0, 0]]
    )
    with pytest.raises(InputError, match="'w' is no user"):
        chances("p", [1, 1], pairs=["u,a", "w,a"], bbox=whole)
    with pytest.raises(InputError, match=r"'0' is no user.*numbered from 1 to 2"):
        chances("p", [1, 1], pairs=["0,0", "1,1"], bbox=west)


def test_a_sweep_over_thresholds(write, scenario, tmp_path):
    links = write("user,site,sinr_db\nu,a,5\nv,b,-5\n")
    study = {"threshold": [-10, 0], "links": links, "realizations": 2, **scenario}
    assert gec_jax.sweep(study, out=tmp_path / "out")["hit"].tolist() == pytest.approx([1, 0.5])
