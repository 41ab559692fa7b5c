import jax
import numpy as np
import pytest
from hypothesis import given, settings
from instances import ITEMS, NODES, capacities, instance, instances

from gec_jax.engine.scenario import Needs
from gec_jax.engine.stream import Purpose
from gec_jax.policies import Annealed, BestResponse
from gec_jax.settings.commands import SimulateSettings
from gec_jax.sizing.score import ExactDemand
from gec_jax.studies.build import build_simulator
from gec_jax.studies.request import prepare

pytestmark = pytest.mark.tiny

KEY = jax.random.key(0)


@jax.jit
def both(capacity, rounds, network):
    return BestResponse(capacity).place(KEY, network), Annealed(capacity, rounds).place(KEY, network)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(problem=instances(False), capacity=capacities)
def test_caches_are_full_and_noise_never_costs_anything(problem, capacity):
    plain, annealed = both(float(capacity), 5.0, problem.network())
    assert np.all(np.sum(annealed, axis=1) == min(capacity, ITEMS))
    assert problem.hit(annealed) >= problem.hit(plain) - 1e-6


def test_more_rounds_come_nearer_to_the_optimum():
    problems = [instance(seed) for seed in range(6)]
    best = np.array([problem.optimum(2) for problem in problems])
    plain, annealed = (
        best - [problem.hit(both(2.0, rounds, problem.network())[1]) for problem in problems]
        for rounds in (0.0, 1000.0)
    )
    assert annealed.min() >= -1e-9 and annealed.mean() < plain.mean() / 3


def test_merged_users_give_every_placement_the_same_hit_rate():
    streams = build_simulator(prepare(SimulateSettings(policy="annealed", capacity=1, side=14, items=ITEMS))).streams
    drawn = [next(streams.each(Needs(0.0, 256, merged=merged), Purpose.SCORE, 0, 1)) for merged in (False, True)]
    nodes = len(drawn[0].nodes.present)
    stored = np.random.default_rng(0).random((nodes, ITEMS)) < 0.3
    every, merged = (
        ExactDemand.of(parts.fitting.users._replace(popularity=np.ones((1, ITEMS))), nodes) for parts in drawn
    )
    assert merged.weight @ merged.user_hit(stored) == pytest.approx(every.weight @ every.user_hit(stored), rel=1e-5)
    assert NODES < np.count_nonzero(merged.weight) <= len(every.merged().weight) + 1 < len(every.weight) / 5
