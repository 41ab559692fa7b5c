"""The parts of tuning that run on the host: classes of items, boxes of parameters, and the multiplier."""

import types

import numpy as np
import optax
import pytest
from oracle import zipf

import gec_jax
from gec_jax.policies.independent import best_marginals
from gec_jax.tuning.classes import item_classes
from gec_jax.tuning.descent import Descent, Target
from gec_jax.tuning.exclusion_space import MOST_STRETCH, exclusion_space

ITEMS = 12


@pytest.fixture(scope="module")
def survey():
    return gec_jax.sampler(items=ITEMS, zipf=0.8).survey


def space_for(survey, **options):
    classes = item_classes(survey.popularity, best_marginals(survey, 3), ITEMS)
    return exclusion_space(survey, classes, 3, **{"hard": False, "horizon": 3, "first_share": 1} | options)


def test_thousands_of_items_fall_into_runs_of_rank_and_the_top_ones_stay_alone():
    rank = np.random.default_rng(0).permutation(5000)
    popularity = zipf(5000, 0.9)[rank]
    classes = item_classes(popularity, 1.0 * (rank < 50), 128)
    by_rank = classes.member[np.argsort(rank)]
    assert 64 < len(classes.copies) <= 128
    assert set(np.diff(by_rank)) == {0, 1}
    assert np.all(classes.copies[:10] == 1)
    assert classes.total(popularity[None, :])[0] == pytest.approx(classes.mean(popularity) * classes.copies, rel=1e-4)


@pytest.mark.parametrize("stretch", [0.3, 1, 1.1, MOST_STRETCH])
def test_held_and_shared_parameters_stay_so_under_any_step_and_stretch(survey, stretch):
    rng = np.random.default_rng(1)
    for options in ({"mark_scale": 0.7, "p0": 0.9}, {"mark_mean": 1.5, "decay": 4}):
        space = space_for(survey, shared=("mark_mean", "mark_scale", "p0"), **options)
        moved = {name: value + rng.normal(size=np.shape(value)) for name, value in space.starts(survey, 3)[0].items()}
        policy = space.policy(space.clip(moved), stretch)
        assert all(np.all(getattr(policy, name) == value) for name, value in options.items())
        assert [np.ptp(values) for values in (policy.mark_mean, policy.mark_scale, policy.p0)] == [0, 0, 0]
        assert min(policy.mark_mean[0], policy.mark_scale[0], policy.decay, policy.p0[0], 1 - policy.p0[0]) >= 0


@pytest.mark.parametrize("options", [{}, {"shared": ("p0",)}, {"shared": ("p0", "radius")}])
def test_the_rivals_start_at_the_budget_and_the_stretch_spans_every_size(survey, options):
    space = space_for(survey, hard=True, **options)
    starts = space.starts(survey, 3)
    assert [space.policy(start).mean_cache(survey) for start in starts] == pytest.approx([3] * 3, rel=0.01)
    sizes = [space.policy(starts[0], stretch).mean_cache(survey) for stretch in (0.01, 0.9, 1, 1.5, MOST_STRETCH)]
    assert sizes == sorted(sizes)
    assert sizes[0] < 0.05
    assert sizes[-1] == pytest.approx(ITEMS)


class ClosedForm:
    """Stands in for batches: independent coins on Poisson nodes, whose best p0 is known."""

    size, task = 2, None

    def __init__(self, survey, space):
        self.survey, self.space, self.queries = survey, space, []

    def draw(self, number, reach):
        return reach

    def gradient(self, query, reach):
        self.queries.append(types.SimpleNamespace(**query._asdict(), reach=reach))
        p0, heard = query.point["p0"] * self.space.p0_unit, self.survey.mean_heard
        missed = self.survey.popularity * np.exp(-heard * p0)
        gradient = {name: np.zeros_like(value) for name, value in query.point.items()}
        gradient["p0"] = (query.weights[0] + query.weights[1] * heard * missed) * self.space.p0_unit
        return gradient, np.tile([p0.sum(), 1 - missed.sum()], (self.size, 1))


@pytest.mark.parametrize("target", [Target(capacity=4), Target(hit=0.5), Target(hit=0.93)])
def test_the_descent_meets_its_constraint_at_the_known_optimum(survey, target):
    # The start allows for a mark that the closed form ignores, so it is far from the optimum.
    space = space_for(survey, mark_mean=1.0, mark_scale=0.0, decay=np.inf)
    descent = Descent(space, survey, ClosedForm(survey, space), target, 3)
    descent.run(300, None, lambda done: None)
    cost, worth = np.mean(descent.history[-50:], axis=0)
    assert (cost if target.hit is None else worth) == pytest.approx(target.hit or target.capacity, rel=2e-3)
    assert space.policy(descent.best()).p0 == pytest.approx(best_marginals(survey, cost), abs=0.02)


def test_the_reach_follows_marks_that_grow_and_the_temperature_falls(survey):
    def grow(gradient, point):
        return {name: 0 * value + 0.004 * (name == "mark_mean") for name, value in point.items()}

    space = space_for(survey, mark_scale=0.0, decay=np.inf, first_share=0.2)
    stand_in = ClosedForm(survey, space)
    Descent(space, survey, stand_in, Target(capacity=3), 3).run(300, optax.stateless(grow), lambda done: None)
    steps = [query for query in stand_in.queries if query.heat > 0]
    assert steps[-1].reach > 2 * steps[0].reach
    assert all(query.reach >= 2 * space.policy(query.point).mark_mean.max() for query in steps)
    assert steps[-1].heat < 0.2 * steps[0].heat
