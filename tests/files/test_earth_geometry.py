import numpy as np
import pytest
from pyproj import Geod

from gec_jax.model.places import Places

WGS84 = Geod(ellps="WGS84")
CENTRES = [(145, -37.8), (179.999, -17), (15, 78), (0, 89.99), (-61.5, 0)]


def scattered(centre, metres, count=50):
    """Places around a centre, with their azimuths and their distances from it in km."""
    random = np.random.default_rng(0)
    azimuth, distance = random.uniform(0, 360, count), random.uniform(1, metres, count)
    lon, lat, _ = WGS84.fwd(np.full(count, centre[0]), np.full(count, centre[1]), azimuth, distance)
    return on_earth(np.column_stack([lon, lat])), np.radians(azimuth), distance / 1000


def on_earth(coordinates):
    return Places(np.array(coordinates, dtype=float), True, [str(i) for i in range(len(coordinates))])


@pytest.mark.parametrize("centre", CENTRES)
def test_chords_match_geodesics(centre):
    places, _, distance = scattered(centre, 100_000)
    chords = np.linalg.norm(places.cartesian() - on_earth([centre]).cartesian(), axis=1)
    np.testing.assert_allclose(chords, distance, rtol=2e-5)


@pytest.mark.parametrize("centre", CENTRES)
def test_axes_and_maps_point_east_and_north(centre):
    places, azimuth, distance = scattered(centre, 1000)
    origin, expected = (
        on_earth([centre]),
        np.column_stack([np.sin(azimuth), np.cos(azimuth)]) * distance[:, None],
    )
    local = (places.cartesian() - origin.cartesian()) @ origin.tangent_axes()[0].T
    np.testing.assert_allclose(local, expected, atol=1e-6)
    np.testing.assert_allclose(places.planar(about=origin), expected, atol=1e-6)


def test_far_places_and_the_date_line_leave_the_map_centred():
    near = scattered((180, -17), 5000)[0].coordinates
    flat = on_earth([*near, (2, 48), (-61, 16)]).planar()
    assert np.abs(flat[:-2]).max() < 10


def test_planar_places_stay_as_they_are():
    places = Places(np.array([[320.5, 5812.25]]), False, ["a"])
    assert places.cartesian().tolist() == [[320.5, 5812.25, 0]]
    assert places.planar().tolist() == [[320.5, 5812.25]]
    assert places.tangent_axes().tolist() == [[[1, 0, 0], [0, 1, 0]]]
