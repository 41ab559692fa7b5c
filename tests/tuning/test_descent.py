"""The parts of a descent, on problems with closed forms: groups of items, parameters, optimisers and the multiplier."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from gec_jax.tuning.exclusion import exclusion_for
from gec_jax.tuning.fit import Fit
from gec_jax.tuning.groups import groups_of
from gec_jax.tuning.parametrization import clipped
from gec_jax.tuning.updates import Updater
from oracle import zipf

import gec_jax
from gec_jax import InputError
from gec_jax.engine.planning import uncapped_plan
from gec_jax.model.grouping import Columns
from gec_jax.policies import Bernoulli
from gec_jax.policies.base import MAX_SCALE, best_marginals
from gec_jax.tuning.steps import Target
from gec_jax.tuning.tuner import Trail

ITEMS = 12
UPDATE = eqx.filter_jit(Updater.update)


@pytest.fixture(scope="module")
def survey():
    return gec_jax.sampler(items=ITEMS, zipf=0.8).survey


def family_for(survey, **options):
    return exclusion_for(survey, 3, **{"hard": False, "horizon": 3, "first_share": 1} | options)


def test_thousands_of_items_fall_into_runs_of_rank_and_the_top_ones_stay_alone(survey):
    rank = np.random.default_rng(0).permutation(5000)
    popularity, stored = zipf(5000, 0.9)[rank], 1.0 * (rank < 50)
    large = type(survey)(**vars(survey) | {"popularity": popularity})
    plan = groups_of(uncapped_plan(Bernoulli(stored), Columns(5000), large), stored, 128).plan
    assert plan.columns.count == 128
    assert set(np.diff(plan.columns.member[np.argsort(rank)])) == {0, 1}
    assert np.all(plan.survey.sizes[:10] == 1)
    assert plan.survey.popularity.sum() == pytest.approx(1)
    assert plan.policy.marginals @ plan.survey.sizes == pytest.approx(50)


@pytest.mark.parametrize("scale", [0.3, 1, 1.1, MAX_SCALE])
def test_held_and_shared_parameters_stay_so_under_any_step_and_scale(survey, scale):
    rng = np.random.default_rng(1)
    for options in ({"mark_scale": 0.7, "p0": 0.9}, {"mark_mean": 1.5, "decay": 4}):
        family = family_for(survey, shared=("mark_mean", "mark_scale", "p0"), **options)
        moved = {name: value + rng.normal(size=np.shape(value)) for name, value in family.starts(survey, 3)[0].items()}
        policy = family.final(clipped(moved, family.bounds)).scaled(scale, family.held)
        assert all(np.all(getattr(policy, name) == value) for name, value in options.items())
        values = [np.asarray(each).item() for each in (policy.mark_mean, policy.mark_scale, policy.decay, policy.p0)]
        assert min(*values, 1 - values[-1]) >= 0


@pytest.mark.parametrize("options", [{}, {"shared": ("p0",)}, {"shared": ("p0", "radius")}])
def test_the_untuned_policies_start_at_the_budget_and_the_scale_spans_every_size(survey, options):
    family = family_for(survey, hard=True, **options)
    starts = [family.final(start) for start in family.starts(survey, 3)]
    assert [start.mean_cache(survey) for start in starts] == pytest.approx([3] * 3, rel=0.01)
    sizes = [starts[0].scaled(scale).mean_cache(survey) for scale in (0.01, 0.9, 1, 1.5, MAX_SCALE)]
    assert sizes == sorted(sizes)
    assert sizes[0] < 0.05
    assert sizes[-1] == pytest.approx(ITEMS)


class ClosedForm:
    """Stands in for batches: independent coins on Poisson nodes, whose best p0 is known."""

    most_steps = 7

    def __init__(self, survey, family):
        self.survey, self.family, self.steps = survey, family, []

    def run(self, leg, first):
        state, rows = leg.state, []
        for _ in range(leg.steps):
            p0, heard = state.parameters["p0"] * self.family.p0_unit, self.survey.mean_heard
            missed = self.survey.popularity * np.exp(-heard * p0)
            gradient = {name: np.zeros_like(value) for name, value in state.parameters.items()}
            gradient["p0"] = (state.weights[0] + state.weights[1] * heard * missed) * self.family.p0_unit
            figures = np.array([p0.sum(), 1 - missed.sum()])
            if leg.moves:
                self.steps.append(leg._replace(state=state))
                state = jax.device_get(UPDATE(leg.updater, state, gradient, figures, None))
            rows.append(Trail(gradient, np.tile(figures, (2, 1)), state.parameters))
        return state, jax.tree.map(lambda *each: np.array(each, float), *rows)


@pytest.mark.parametrize("target", [Target(capacity=4), Target(hit=0.5), Target(hit=0.93)])
def test_the_descent_meets_its_constraint_at_the_known_optimum(survey, target):
    # The start allows for a mark that the closed form ignores, so it is far from the optimum.
    family = family_for(survey, mark_mean=1.0, mark_scale=0.0, decay=np.inf)
    fit = Fit(family, survey, ClosedForm(survey, family), target, 3)
    fit.run(300, None, lambda done: None)
    cost, utility = np.mean(fit.history[-50:], axis=0)
    assert (cost if target.hit is None else utility) == pytest.approx(target.hit or target.capacity, rel=2e-3)
    assert family.final(fit.best()).p0 == pytest.approx(best_marginals(survey, cost), abs=0.02)


def test_the_reach_follows_marks_that_grow_and_the_temperature_falls(survey):
    def grow(gradient, parameters):
        return {name: 0 * value + 0.004 * (name == "mark_mean") for name, value in parameters.items()}

    family = family_for(survey, mark_scale=0.0, decay=np.inf, first_share=0.2)
    stand_in = ClosedForm(survey, family)
    Fit(family, survey, stand_in, Target(capacity=3), 3).run(300, optax.stateless(grow), lambda done: None)
    steps = stand_in.steps
    assert len(steps) == 300 and steps[-1].reach > 2 * steps[0].reach
    assert all(step.reach >= 2 * family.policy(step.state.parameters).mark_mean.max() for step in steps)
    assert steps[-1].state.cooling < 0.2 * steps[0].state.cooling


def after_steps(optimizer, steps):
    """Where a parameter goes from 0 on the Lagrangian x + x², if it is told that the slope is 1."""
    updater, figures = Updater({}, Target(), steps, optimizer, has_loss=True), jnp.zeros(2)
    state = updater.init({"x": np.zeros(3)}, {"x": 1.0}, figures, figures)
    update = jax.jit(
        lambda state: updater.update(state, {"x": jnp.ones(3)}, figures, lambda p: sum(p["x"] + p["x"] ** 2))
    )
    for _ in range(steps):
        state = update(state)
    return np.asarray(state.parameters["x"])


@pytest.mark.parametrize(
    ("optimizer", "steps", "moved"),
    [
        (optax.MultiSteps(optax.sgd(0.1), 2), 4, -0.2),
        (optax.lookahead(optax.sgd(0.1), 2, 0.25), 4, -0.1),
        (optax.contrib.sophia(0.1, b1=0.0, b2=0.0, gamma=1.0, weight_decay=0, clip_threshold=1.0), 2, -0.15),
        (optax.chain(optax.sgd(4.0), optax.scale_by_backtracking_linesearch(9, decrease_factor=0.125)), 1, -0.5),
    ],
    ids=["MultiSteps", "lookahead", "sophia", "line search"],
)
def test_optimisers_that_wrap_others_or_measure_curvature_take_their_own_steps(optimizer, steps, moved):
    assert after_steps(optimizer, steps) == pytest.approx(moved, abs=1e-5)


@pytest.mark.parametrize(
    "moving",
    [optax.adam(optax.linear_schedule(0, 0.1, 5, 3)), optax.MultiSteps(optax.adamw(0.1), 4).gradient_transformation()],
    ids=["warm-up", "MultiSteps"],
)
def test_only_what_an_optimiser_never_moves_counts_as_frozen(moving):
    optimizer = optax.multi_transform({"go": moving, "stay": optax.set_to_zero()}, {"x": "go", "y": "stay"})
    updater = Updater({"x": (-1, 0)}, Target(), 2, optimizer, has_loss=True)
    free = updater.free_entries({"x": np.zeros(3), "y": np.ones(())})
    assert free["x"].all() and not free["y"]


def test_an_optimiser_that_cannot_work_is_named():
    with pytest.raises(InputError, match="lookahead must be outermost"):
        after_steps(optax.chain(optax.clip(1), optax.lookahead(optax.sgd(0.1), 2, 0.5)), 1)
