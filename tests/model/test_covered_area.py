"""Where the users of a site file stand when no file lists them."""

import logging

import jax
import numpy as np
import pytest
from scipy.spatial import cKDTree

import gec_jax
from gec_jax.engine.sites import covered_area, share_outside_extent
from gec_jax.model.places import Places

pytestmark = pytest.mark.tiny


def boxed(sites, west, east, south, north, degrees):
    grid = np.meshgrid(np.linspace(west, east, 3), np.linspace(south, north, 3), indexing="ij")
    return Places(np.array(sites, float), degrees, tuple(map(str, range(len(sites)))), box=np.stack(grid, axis=-1))


@pytest.mark.parametrize(
    ("places", "reach"),
    [
        (boxed([[1, 1], [5, 3], [2, 3.5]], 0, 6, 0, 4, False), [20, 2, 1]),
        (boxed([[0, 0], [5, 3], [2, 3.5]], 0, 6, 0, 4, False), [2, 2.5, 1]),
        (boxed([[179.6, 70.02], [180.9, 70.3], [180, 70.39]], 179.5, 181, 70, 70.4, True), [30, 25, 10]),
    ],
)
def test_users_are_uniform_over_what_is_covered_of_the_box(places, reach):
    reach, tree = np.array(reach, float), cKDTree(places.cartesian())
    area = covered_area(places, tree, places.planar(), reach, 1.0)
    users, _ = jax.jit(lambda area: area.sample(jax.random.key(0), 1 << 15, 1 << 17))(area)
    weight, node, distance = map(np.asarray, (users.weight, *users.coverage[2:]))
    user = np.repeat(np.arange(len(weight)), users.coverage.length)
    heard = np.bincount(node[: len(user)], weight[user] * np.isfinite(distance[: len(user)]))

    low, high = places.box[0, 0], places.box[2, 2]
    points = Places(low + np.random.default_rng(0).random((400_000, 2)) * (high - low), places.degrees, [""] * 400_000)
    in_range = np.linalg.norm(points.cartesian()[:, None] - tree.data, axis=2) <= reach
    area_weight = in_range.any(axis=1) * (np.cos(np.radians(points.coordinates[:, 1])) if places.degrees else 1)
    np.testing.assert_allclose(heard, np.average(in_range, 0, area_weight), atol=0.006)
    assert np.mean(weight > 0) > 0.6
    stand = places.at(np.asarray(users.position, float)[weight > 0]).coordinates
    assert np.all(np.abs((stand - (low + high) / 2 + 180) % 360 - 180) <= 0.51 * (high - low))


def test_a_box_keeps_the_demand_and_without_one_a_warning_says_where_it_went(tmp_path, caplog):
    (sites := tmp_path / "sites.csv").write_text("x,y,range\n1,1,20\n5,3,1\n")
    scenario = {"sites": sites, "range_column": "range", "items": 1}
    with caplog.at_level(logging.WARNING, "gec_jax"):
        users = gec_jax.sampler(bbox="west=0,east=6,south=0,north=4", **scenario).sample(jax.random.key(0)).users
        assert "outside" not in caplog.text
        gec_jax.sampler(**scenario)
    assert "of the demand lies outside the 4 by 2 km" in caplog.text
    assert float(users.weight @ (users.heard == 2).astype(float)) == pytest.approx(np.pi / 24, abs=0.02)


def test_the_share_outside_counts_overlapping_discs_once():
    square = np.array([[0, 0], [0, 10], [10, 0], *[[10, 10]] * 5, [5, 5]], float)
    assert share_outside_extent(square, np.ones(9)) == pytest.approx(3 / 5, abs=0.04)
