"""The parts of a descent: starts, units, groups of items, the multiplier and optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gec_jax
from gec_jax import InputError, tuning
from gec_jax.policies import GEC, HEC, Bernoulli
from gec_jax.settings.commands import TuneSettings
from gec_jax.studies.build import build_simulator
from gec_jax.studies.request import prepare
from gec_jax.theory import independent_marginals
from gec_jax.tuning.objective import Objective
from gec_jax.tuning.steps import Parametrization, Stepper, Target
from gec_jax.tuning.tuner import Tuner


@pytest.fixture(scope="module")
def survey():
    return gec_jax.sampler(side=40, items=12, zipf=0.8).survey


def test_thousands_of_items_fall_into_runs_of_rank_and_keep_their_own_values():
    marginals = np.linspace(0.02, 0, 5000)
    settings = TuneSettings(capacity=50, side=40, items=5000, zipf=0.9)
    tuner = Tuner(build_simulator(prepare(settings)), Bernoulli(marginals), Target(capacity=50))
    plan = tuner.batches.plan
    assert plan.columns.count == 128 and set(np.diff(plan.columns.member)) == {0, 1}
    assert np.all(plan.survey.sizes[:10] == 1) and plan.survey.popularity.sum() == pytest.approx(1)
    assert tuner.form.start.marginals @ plan.survey.sizes == pytest.approx(50)
    assert tuner.uncalibrated().rule().marginals == pytest.approx(marginals)


@pytest.mark.parametrize("shared", [(), ("p0",), ("p0", "mark_mean")])
def test_the_starts_have_the_budget_and_the_scale_spans_every_size(survey, shared):
    starts = GEC.starts(survey, 3, 0.95, shared=shared, mark_scale=0.0, decay=np.inf)
    starts = [HEC(2 * start.mark_mean, start.p0) for start in starts]
    assert [start.mean_cache(survey) for start in starts] == pytest.approx([3] * 3, rel=0.01)
    assert all(np.size(start.p0) == (1 if shared else 12) for start in starts)
    sizes = [starts[0].scaled(scale).mean_cache(survey) for scale in (0.01, 0.9, 1, 1.5, 4)]
    assert sizes == sorted(sizes) and sizes[0] < 0.05 and sizes[-1] == pytest.approx(12)


def test_units_lead_back_to_the_policy_and_their_edges_to_fixed_marks_and_a_hard_kernel(survey):
    soft, hard, _ = GEC.starts(survey, 3, None)
    form = Parametrization.of(soft, survey)
    for policy in (soft, hard):
        again = form.final(form.parameters(policy))
        assert all(getattr(again, name) == pytest.approx(getattr(policy, name)) for name in form.bounds)
    assert len(form.bounds) == 4 and np.isinf(hard.decay) and not hard.mark_scale.any()


@pytest.mark.parametrize("target", [Target(capacity=4), Target(hit=0.5), Target(hit=0.93)])
def test_the_steps_meet_their_constraint_at_the_known_optimum(survey, target):
    def figures_of(parameters):
        missed = survey.popularity * jnp.exp(-survey.mean_heard * parameters["marginals"])
        return jnp.stack([parameters["marginals"].sum(), 1 - missed.sum()])

    def step(state, _):
        figures, pull_back = jax.vjp(figures_of, state.parameters)
        return stepper.update(state, pull_back(state.weights)[0], figures, None), figures

    @jax.jit
    def run(first):
        gradients = [jax.grad(lambda values, row=row: figures_of(values)[row])(first) for row in (0, 1)]
        return jax.lax.scan(step, stepper.init(first, figures_of(first), gradients)[0], length=300)

    start = Bernoulli(np.full(12, 0.9 if target.hit == 0.93 else 0.3))
    stepper = Stepper(Parametrization.of(start, None), Objective(), target, 1.0)
    state, history = run({"marginals": start.marginals})
    cost, utility = np.mean(np.asarray(history)[-50:], axis=0)
    assert (cost if target.hit is None else utility) == pytest.approx(target.hit or target.capacity, rel=2e-3)
    best = independent_marginals(survey.popularity, float(cost), survey.mean_heard)
    assert np.asarray(state.parameters["marginals"]) == pytest.approx(best, abs=0.02)


class Point(gec_jax.Policy):
    x: jax.Array
    y: jax.Array

    def place(self, key, network):
        return jnp.zeros(network.shape, bool)

    def step_units(self, survey):
        return {"y": tuning.StepUnit(0.5, high=0.25)}


def begun(optimizer, steps, survey=None):
    form = Parametrization.of(Point(np.zeros(3), np.zeros(())), survey)
    stepper, zeros = Stepper(form, Objective(loss=sum), Target(), 1.0, steps, optimizer), form.parameters(form.start)
    return stepper, jax.jit(lambda zeros: stepper.init(zeros, jnp.zeros(2), [zeros, zeros])[0])(zeros)


def after_steps(optimizer, steps, survey=None):
    """Where the fields go from 0 on the Lagrangian x + x² − y, if they are told that the slopes are 1 and −1."""

    def lagrangian(values):
        return sum(values["x"] + values["x"] ** 2) - values["y"]

    stepper, state = begun(optimizer, steps, survey)
    update = jax.jit(
        lambda state: stepper.update(state, {"x": jnp.ones(3), "y": -jnp.ones(())}, jnp.zeros(2), lagrangian)
    )
    for _ in range(steps):
        state = update(state)
    return stepper.form.final(state.parameters)


def test_a_policys_own_unit_scales_its_steps_and_bounds_them(survey):
    assert after_steps(optax.sgd(0.1), 2, survey).y == pytest.approx(0.1)
    assert after_steps(optax.sgd(1.0), 2, survey).y == pytest.approx(0.25)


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
    assert after_steps(optimizer, steps).x == pytest.approx(moved, abs=1e-5)


@pytest.mark.parametrize(
    "moving",
    [optax.adam(optax.linear_schedule(0, 0.1, 5, 3)), optax.MultiSteps(optax.adamw(0.1), 4).gradient_transformation()],
    ids=["warm-up", "MultiSteps"],
)
def test_only_what_an_optimiser_never_moves_counts_as_frozen(moving):
    optimizer = optax.multi_transform({"go": moving, "stay": optax.set_to_zero()}, {"x": "go", "y": "stay"})
    stepper, state = begun(optimizer, 2)
    free = jax.jit(lambda state: stepper.free_entries(state))(state)
    assert free["x"].all() and not free["y"]


def test_an_optimiser_that_cannot_work_is_named():
    with pytest.raises(InputError, match="lookahead must be outermost"):
        after_steps(optax.chain(optax.clip(1), optax.lookahead(optax.sgd(0.1), 2, 0.5)), 1)
