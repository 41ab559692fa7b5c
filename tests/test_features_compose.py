"""Each policy with each feature gives a right answer, by plain NumPy on its own placement, or a refusal by name."""

import numpy as np
import oracle
import pytest

import gec_jax
from gec_jax.settings.names import POLICIES

pytestmark = pytest.mark.tiny

RANDOM = np.random.default_rng(5)
SITES, USERS, ITEMS = RANDOM.random((10, 2)) * 3, RANDOM.random((40, 2)) * 3, 48
POPULARITY, SIZES = oracle.zipf(ITEMS, 0.7), RANDOM.integers(1, 6, ITEMS) * 100.0
IS_BIG = np.arange(10) < 3
FEATURES = {
    "bundles": {"bundles": 4},
    "bytes": {"sizes": SIZES},
    "tiers": {"tier_column": "tier", "tier": "big:range=1.5,size=2"},
    "radio": {"radio": "snr", "fading": "rayleigh"},
}
FEATURES["all"] = {name: value for feature in FEATURES.values() for name, value in feature.items()}


@pytest.mark.full_size
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("policy", POLICIES)
def test_a_placement_on_a_site_file_has_its_hit_rate_and_keeps_its_cap(policy, feature, tmp_path):
    settings = FEATURES[feature]
    rows = [f"{x},{y},{'big' if big else 'small'}" for (x, y), big in zip(SITES, IS_BIG, strict=True)]
    (tmp_path / "sites.csv").write_text("\n".join(["x_km,y_km,tier", *rows]))
    room, is_big = settings.get("sizes", np.ones(ITEMS)), IS_BIG * ("tier" in settings)
    capacity, ratio = 12 * room.mean() // 1, oracle.distances(USERS, SITES) / np.where(is_big, 1.5, 1)
    town = {"sites": tmp_path / "sites.csv", "users": USERS, "popularity": POPULARITY, "range": 1}
    options = {"annealed": {"rounds": 10}, "gec": {"mark_scale": 0.1}}.get(policy, {})
    placed = gec_jax.place(policy, capacity=capacity, **town, **settings, **options)
    heard = np.exp(-(ratio**4)) if "radio" in settings else ratio <= 1
    found = 1 - np.prod(1 - heard[:, :, None] * placed.stored[None], axis=1)
    assert placed.hit == pytest.approx(np.mean(found @ POPULARITY), abs=1e-5)
    assert 0.1 < placed.hit <= placed.bound + 1e-6
    filled = placed.stored @ room / (capacity * (1 + is_big))
    assert 0.7 < filled.mean() < 1.3 and (filled.max() <= 1 or not POLICIES[policy].capped)
