"""Plans for caches that evict, against plain LRU caches and `gec replay`. All share one small town and its log."""

from collections import OrderedDict

import numpy as np
import pytest

import gec_jax
from gec_jax import InputError

pytestmark = pytest.mark.tiny

SITES = np.array([[0, 0], [0.8, 0], [1.6, 0], [0.8, 0.9], [4, 0], [4.7, 0]])
NAMES, RANGE, DAY = np.array(list("ABCDEF")), 1, 40_000
APART = np.linalg.norm(SITES[:, None] - SITES[None], axis=2)


@pytest.fixture(scope="module")
def days():
    """The site and the item of each request of three steady days."""
    random, popularity = np.random.default_rng(0), np.arange(1.0, 401) ** -0.9
    site = random.choice(len(SITES), 3 * DAY, p=np.array([8, 4, 2, 1, 3, 2]) / 20)
    return site, random.choice(len(popularity), 3 * DAY, p=popularity / popularity.sum())


@pytest.fixture(scope="module")
def town(days, tmp_path_factory):
    """The log has the first two days."""
    folder = tmp_path_factory.mktemp("town")
    rows = "".join(f"{name},{x},{y}\n" for name, (x, y) in zip(NAMES, SITES, strict=True))
    (folder / "sites.csv").write_text("id,x_km,y_km\n" + rows)
    requests = enumerate(zip(*(each[: 2 * DAY] for each in days), strict=True))
    rows = "".join(
        f"{1_700_000_000 + 7 * n},/{item},{NAMES[site]},{500 + item % 7 * 300}\n" for n, (site, item) in requests
    )
    (folder / "log.csv").write_text("time,url,cell,length\n" + rows)
    return {"sites": folder / "sites.csv", "trace": folder / "log.csv", "location": "site=cell", "range": RANGE}


def served(sizes, sites, items, reach=RANGE):
    """The share of the second day's requests that each LRU cache serves. The nearest cache stores what all miss."""
    caches, hits = [OrderedDict() for _ in sizes], np.zeros(len(sizes))
    heard = [
        [other for other in np.argsort(row, kind="stable") if row[other] <= reach and sizes[other]] for row in APART
    ]
    for number, (site, item) in enumerate(zip(sites[: 2 * DAY].tolist(), items[: 2 * DAY].tolist(), strict=True)):
        holders = [other for other in heard[site] if item in caches[other]]
        if holders:
            caches[holders[0]].move_to_end(item)
            hits[holders[0]] += number >= DAY
        elif heard[site]:
            cache = caches[heard[site][0]]
            cache[item] = True
            if len(cache) > sizes[heard[site][0]]:
                cache.popitem(last=False)
    return hits / DAY


def least_total(sites, items, target):
    """By an exact knapsack over each site's hits at every size, from the depth of each request in its LRU stack."""
    best = np.zeros(1)
    for site in range(len(SITES)):
        stack, depths = [], np.zeros(401)
        for number in np.flatnonzero(sites[: 2 * DAY] == site):
            if items[number] in stack:
                depths[1 + stack.index(items[number])] += number >= DAY
                stack.remove(items[number])
            stack.insert(0, items[number])
        best = np.max([np.pad(best + hits, (size, 400 - size)) for size, hits in enumerate(depths.cumsum())], axis=0)
    return np.argmax(best >= target * DAY)


@pytest.mark.full_size
def test_sites_that_answer_alone_get_the_knapsack_of_their_curves_and_hold_on_a_further_day(town, days):
    plan = gec_jax.plan(hit=0.55, policy="lru", serve="nearest", **town)
    assert plan.total_searched == pytest.approx(least_total(*days, 0.55), rel=0.03)
    assert plan.total == plan.total_searched + plan.margin < plan.equal_total
    assert plan.margin > 0 or plan.hit_confirmed >= 0.55
    assert 0.55 <= plan.hit == plan.hit_nearest == pytest.approx(served(plan.sizes, *days, 0).sum())
    assert served(plan.sizes, *(each[DAY:] for each in days), 0).sum() == pytest.approx(0.55, abs=0.01)


@pytest.mark.full_size
def test_the_figures_of_cooperating_caches_are_those_of_plain_ones(town, days):
    plan = gec_jax.plan(hit=0.55, policy="multi-lru-one", max_load=0.2, **town)
    by_site = served(plan.sizes, *days)
    assert plan.hit == pytest.approx(by_site.sum()) and plan.hit >= 0.55
    assert plan.load_max == pytest.approx(by_site.max()) and plan.load_max <= 0.2
    assert plan.hit_nearest == pytest.approx(served(plan.sizes, *days, 0).sum())
    without = [served(plan.sizes * (name != NAMES), *days).sum() for name in NAMES]
    assert (plan.hit_worst_outage, plan.worst_site) == (pytest.approx(min(without)), NAMES[np.argmin(without)])
    assert "evict by multi-lru-one" in plan.advice and plan.to_dict()["bound"] is None


@pytest.mark.parametrize(
    ("rule", "limits"),
    [
        ({"policy": "multi-lru-one"}, {"step": 25, "max_size": 100}),
        ({"policy": "s3-fifo", "bytes_column": "length", "weigh": "bytes"}, {"max_sites": 2}),
        pytest.param({"policy": "qlru-delta", "evict": "sieve"}, {}, marks=pytest.mark.full_size),
        pytest.param({"policy": "gec-ttl", "mark_mean": 0.3}, {"step": 50}, marks=pytest.mark.full_size),
    ],
)
def test_the_site_table_reaches_the_target_in_a_replay(rule, limits, town, tmp_path):
    plan = gec_jax.plan(hit=0.55, site_table=tmp_path / "sizes.csv", **rule, **limits, **town)
    assert plan.cache_max <= limits.get("max_size", np.inf) and plan.sites_used <= limits.get("max_sites", np.inf)
    assert not np.any(plan.sizes % limits.get("step", 1))
    sized = town | {"sites": tmp_path / "sizes.csv", "size_column": "size"}
    again = gec_jax.replay(capacity="1B" if plan.unit == "bytes" else 1, **rule, **sized)
    assert again.hit == pytest.approx(plan.hit) and again.hit >= 0.55


@pytest.mark.full_size
def test_a_candidate_shows_what_it_adds_and_takes_no_user_unless_it_is_built():
    scenario = {"sites": [[0, 0]], "users": [[0.4, 0], [5, 0]], "range": 1, "items": 10, "zipf": 0, "requests": 4000}
    plan = gec_jax.plan(total=20, policy="lru", candidates=[[0.4, 0.1], [5, 0.1]], add=1, **scenario)
    assert plan.sizes.tolist() == [10, 0, 10] and plan.hit == plan.hit_nearest == 1
    assert plan.site_loss[2] == pytest.approx(0.5, abs=0.02) and plan.site_figures["load"][1] == 0


def test_a_target_that_only_evicting_caches_reach_is_refused_with_their_name(tmp_path):
    (tmp_path / "log.csv").write_text("url\n" + "".join(f"/{number // 10}\n/old\n" for number in range(200)))
    scenario = {"hit": 0.8, "trace": tmp_path / "log.csv", "sites": [[0, 0]], "users": [[0, 0]], "range": 1}
    with pytest.raises(InputError, match=r"Lower --hit to 0\.5 or less.*--policy multi-lru-one they reach 0\.95"):
        gec_jax.plan(**scenario)
    assert gec_jax.plan(policy="multi-lru-one", **scenario).total == 2
    with pytest.raises(InputError, match=r"best plan found reaches 0\.95"):
        gec_jax.plan(policy="multi-lru-one", **scenario | {"hit": 0.99})
