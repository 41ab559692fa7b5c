"""First and second derivatives of every public differentiable function match finite differences, or raise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gec_jax
from gec_jax import theory, tuning
from gec_jax.policies import GEC, HEC, AdaptiveGEC, Bernoulli, CappedGEC, Pivotal
from gec_jax.policies.capped_gec import REVISIONS

pytestmark = pytest.mark.tiny

RANDOM = np.random.default_rng(0)
NODES, USERS = 6 * RANDOM.random((5, 2)), 6 * RANDOM.random((6, 2))
SHARES, CHANCES, SCORES = np.array([0.6, 0.3, 0.1]), RANDOM.uniform(0.1, 0.9, (5, 3)), RANDOM.normal(size=(5, 3))
CERTAIN = np.where(CHANCES > 0.6, 1, np.where(CHANCES < 0.3, 0, CHANCES))
TOGETHER = NODES[[0, 0, 2, 3, 4]]
ALL, KEY = np.ones(5, bool), jax.random.key(0)
# These are not JAX functions, or have no derivative of their own.
OTHERS = {"StepUnit", "counting_bound", "independent_hit_rate", "independent_marginals", "descent"}


class Row(NamedTuple):
    """A function with the points at which its derivatives are right, to that `tolerance`, by steps of that size.

    Differences are taken to one side, into the domain: down from an entry of 1, and up from any other.
    """

    function: object
    points: list
    tolerance: float = 1e-4
    step: float = 1e-4
    # Whether the second derivative is right too. If not, it must raise.
    twice: bool = True


def drawn(nodes=NODES, users=USERS, **options):
    return gec_jax.realize(nodes, users, SHARES, **{"range": 3.0} | options)


def smoothed(make):
    return lambda temperature, *fields: tuning.smoothed_placement(make(*fields), KEY, drawn().network, temperature)


def over_links(reduce, *terms):
    def function(nodes, values, scale):
        network = drawn(nodes, side=7.0, reach=2.5).network

        def term(own, other, shared, distance):
            return jnp.sin(own[1] - 2 * other[1] + shared * distance**2 + network.displacement(own[0], other[0])[:, :1])

        return reduce(*terms, term, network.neighbours, (nodes, values), (nodes, values), scale)

    return Row(function, [(NODES, SCORES, 0.3), (TOGETHER, SCORES, 0.3)])


def under(radio):
    def function(nodes, users, km, *numbers):
        return gec_jax.hit_rate(CHANCES > 0.5, drawn(nodes, users, range=km, **radio(*numbers)).users)

    return function


def adaptive(mark, p0, slopes, evenly=False):
    return AdaptiveGEC(mark, p0, 9.0, slopes=slopes, evenly=evenly)


def gain(stored, nodes=NODES):
    seen = drawn(nodes)
    return gec_jax.MultiHop(2).paths(KEY, seen.network, seen.users).gain(stored)


GEC_POINTS = [(0.1, 1.3, 0.5, 4.0, 0.8), (0.1, 1.3, 0.5, np.inf, 1.0)]
ROWS = {
    "matern1_intensity": Row(theory.matern1_intensity, [(0.1, 2.0), (0.0, 2.0), (0.1, 0.0)]),
    "matern2_intensity": Row(theory.matern2_intensity, [(0.1, 2.0), (0.0, 2.0), (0.1, 0.0)]),
    "gec_intensity": Row(theory.gec_intensity, [*GEC_POINTS, (0.1, 1.3, 0.0, 4.0, 0.0)], 1e-3),
    "gec_intensity, lognormal": Row(
        lambda *point: theory.gec_intensity(*point, marks="lognormal"), [(0.1, 1.3, 0.5), (0.1, 1.3, 0.0)], 1e-3
    ),
    "deletion_probability": Row(theory.deletion_probability, [(3.0, 0.8, 0.9, 2.0), (0.0, 0.8, 0.0, np.inf)]),
    "poisson_contact": Row(theory.poisson_contact, [(0.1, 2.0, 0.5), (0.1, 0.0, 1.0), (0.1, 2.0, 0.0)]),
    "hit_rate_from_contact": Row(theory.hit_rate_from_contact, [(SHARES, CERTAIN[0])]),
    "approximate_matern2_eta": Row(
        theory.approximate_matern2_eta, [(0.1, 2.0, 3.0), (0.1, 0.0, 3.0), (0.1, 2.0, 0.0)], 1e-3
    ),
    "approximate_matern2_contact": Row(theory.approximate_matern2_contact, [(0.1, 2.0, 3.0), (0.1, 0.0, 3.0)], 1e-3),
    "approximate_gec_eta": Row(
        theory.approximate_gec_eta,
        [(0.1, 1.3, 3.0, 0.5), (0.1, 1.3, 3.0, 0.0)],
        2e-2,
        twice=False,
    ),
    "approximate_gec_contact": Row(theory.approximate_gec_contact, [(0.1, 1.3, 0.5, 0.1)], 2e-2, twice=False),
    "matern2_hit_rate_bounds": Row(
        theory.matern2_hit_rate_bounds, [(SHARES, 0.1, 2.0, 3.0, 1.0), (SHARES, 0.1, 7.0, 3.0, 0.5)]
    ),
    "gec_hit_rate_bounds": Row(
        lambda mean, scale: theory.gec_hit_rate_bounds(SHARES, 0.1, mean, 3.0, scale), [(1.3, 0.5), (1.3, 0.0)], 1e-3
    ),
    "poisson_second_order": Row(theory.poisson_second_order, [(0.1, 2.0), (0.0, 0.0)]),
    "matern1_second_order": Row(theory.matern1_second_order, [(0.1, 2.0, 3.0), (0.1, 2.0, 0.0), (0.1, 0.0, 3.0)], 1e-3),
    "matern2_second_order": Row(theory.matern2_second_order, [(0.1, 2.0, 3.0), (0.1, 2.0, 0.0), (0.1, 0.0, 3.0)], 1e-3),
    "boolean_covariance": Row(theory.boolean_covariance, [(0.1, 2.0, 3.0), (0.1, 2.0, 0.0), (0.1, 0.0, 3.0)]),
    "matern2_cache_variance": Row(theory.matern2_cache_variance, [(0.1, np.array([2.0, 3.0, 0.0]), CERTAIN[0])]),
    "gec_cache_variance": Row(
        lambda *point: theory.gec_cache_variance(*point, copies=9),
        [(0.1, 1.3, 0.5), (0.1, 1.3, 0.0)],
        0.1,
        1e-5,
        twice=False,
    ),
    "bernoulli_gain_variance": Row(
        theory.bernoulli_gain_variance, [(SHARES, CHANCES[0], 2.5), (SHARES, CERTAIN[0], 0.0)]
    ),
    "sampled_gain_variance": Row(theory.sampled_gain_variance, [(SHARES, CHANCES), (SHARES, CERTAIN)]),
    "gain_variance_bound": Row(theory.gain_variance_bound, [(SHARES, CHANCES[0])]),
    "chernoff_overflow_bound": Row(theory.chernoff_overflow_bound, [(CHANCES, 2.0), (CERTAIN, 3.0)]),
    "bernstein_overflow_bound": Row(theory.bernstein_overflow_bound, [(CHANCES, 2.0), (CERTAIN, 3.0)]),
    "cantelli_overflow_bound": Row(theory.cantelli_overflow_bound, [(2.0, 1.5, 3.0), (0.0, 0.0, 3.0)]),
    "poisson_hop_costs": Row(lambda *point: theory.poisson_hop_costs(*point, 2), [(0.1, 3.0), (0.1, 2.0)]),
    "expected_cache_size": Row(lambda stored: tuning.expected_cache_size(stored, ALL), [(CERTAIN,)]),
    "cache_size_distribution": Row(
        lambda stored: tuning.cache_size_distribution(stored, ALL), [(CHANCES,), (CERTAIN,)]
    ),
    "cache_size_quantile": Row(
        lambda stored, level: tuning.cache_size_quantile(stored, ALL, level), [(CHANCES, 0.9), (CERTAIN, 0.5)]
    ),
    "soft_highest": Row(
        tuning.soft_highest,
        [(SCORES, 1.5, 0.4, 3 * SHARES), (0 * SCORES, 2.0, 0.4, np.ones(3)), (SCORES, 4.0, 0.4, SHARES)],
    ),
    "expected_hit_rate": Row(lambda stored: tuning.expected_hit_rate(stored, drawn().users), [(CHANCES,), (CERTAIN,)]),
    "user_hit_rates": Row(
        lambda stored, down: tuning.user_hit_rates(stored, drawn(outage=down).users), [(CHANCES, 0.2), (CERTAIN, 0.0)]
    ),
    "hit_rate, in the demand": Row(
        lambda shares, weights, sizes: gec_jax.hit_rate(
            CHANCES > 0.5,
            gec_jax.realize(NODES, USERS, shares, range=2.0, weights=weights, sizes=sizes, weigh="bytes").users,
        ),
        [(SHARES, USERS[:, 0], CHANCES[0]), (np.array([0.5, 0.5, 0]), np.arange(6.0), np.arange(3.0))],
    ),
    "hit_rate, smooth disc": Row(
        under(lambda width: {"radio": gec_jax.SmoothDisc(width)}),
        [(NODES, USERS, 2.0, 0.3), (USERS[:5], USERS, 2.0, 0.3)],
    ),
    "hit_rate, fading": Row(
        under(lambda loss: {"radio": "snr", "fading": "rayleigh", "path_loss": loss}), [(NODES, USERS, 2.0, 3.0)]
    ),
    "hit_rate, fading and shadowing": Row(
        under(lambda: {"radio": "snr", "fading": "rayleigh", "shadowing": 6.0}), [(NODES, USERS, 2.0)], 1e-2, 1e-2
    ),
    "multi-hop gain": Row(gain, [(CHANCES,), (CERTAIN,)]),
    "sum_over_links": over_links(tuning.sum_over_links),
    "max_over_links": over_links(tuning.max_over_links),
    "softmax_over_links": over_links(tuning.softmax_over_links, lambda own, other, _, km: 50 * other[1] - km**2),
    "smoothed_retention": Row(
        lambda marks, decay, temperature: tuning.smoothed_retention(drawn().network, marks, SCORES, decay, temperature),
        [(CHANCES, 2.0, 0.3), (CERTAIN, np.inf, 0.3), (CHANCES, 2.0, 0.0)],
    ),
    "smoothed_placement": Row(smoothed(GEC), [(0.3, 0.9, 0.4, 2.0, CERTAIN[0])]),
    "smoothed_placement, HEC": Row(smoothed(HEC), [(0.3, np.array([0.0, 1.5, 3.0]), CERTAIN[0])]),
    "smoothed_placement, Bernoulli": Row(smoothed(Bernoulli), [(0.0, CERTAIN[0])]),
    "smoothed_placement, CappedGEC": Row(
        smoothed(lambda bias, rows: CappedGEC(1.5, 9.0, bias, revisions=rows)),
        [(0.4, SHARES, np.hstack(list(REVISIONS.values()))[1:2])],
        1e-3,
        1e-5,
    ),
    "smoothed_placement, AdaptiveGEC": Row(smoothed(adaptive), [(0.3, 0.9, CHANCES[0], np.full((4, 7), 0.03))], 1e-3),
    "smoothed_placement, Pivotal": Row(smoothed(Pivotal), [(0.5, CHANCES[0])], 1e-2, 1e-3),
}
SLOW = ["gec_cache_variance", "matern2_second_order", "matern2_hit_rate_bounds", "approximate_gec_contact"]


@pytest.fixture(autouse=True, scope="module")
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def as_number(function):
    """Every entry of the result counts, each with a weight of its own."""

    def number(point):
        values = jnp.concatenate([jnp.ravel(each) for each in jax.tree.leaves(function(*point))])
        return values @ np.cos(np.arange(len(values)))

    return number


def test_the_table_leaves_no_function_out():
    assert {name.partition(",")[0] for name in ROWS} >= {*theory.__all__, *tuning.__all__} - OTHERS


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.full_size] * (name in SLOW)) for name in ROWS])
def test_both_derivatives_match_finite_differences(name):
    function, points, tolerance, step, twice = ROWS[name]
    number = as_number(function)
    value, slope = jax.jit(number), jax.grad(number)
    derivatives = jax.jit(lambda point, along: jax.jvp(slope, (point,), (along,)) if twice else [slope(point)])
    if not twice:
        with pytest.raises(gec_jax.InputError, match="no second derivative"):
            jax.jit(jax.hessian(number)).lower(points[0])
    for point in points:
        point = [np.asarray(each, float) for each in point]
        inward = [np.where(each == 1, -1, 1) * np.random.default_rng(1).uniform(0.5, 1, each.shape) for each in point]
        for moved in (number for number, each in enumerate(point) if np.isfinite(each).all()):
            along = [each * (number == moved) for number, each in enumerate(inward)]
            found = [np.sum(each[moved] * along[moved]) for each in derivatives(point, along)]
            values = [value([at + k * step * way for at, way in zip(point, along, strict=True)]) for k in range(4)]
            first, second = np.array([[-11, 18, -9, 2], [12, -30, 24, -6]]) @ np.array(values) / 6 / [step, step**2]
            rounding = 1e-13 * max(abs(float(values[0])), 0.1) / step**2
            assert found[0] == pytest.approx(first, rel=tolerance, abs=1e-7), (point, moved)
            assert not twice or found[1] == pytest.approx(second, rel=10 * tolerance, abs=10 * rounding), (point, moved)


class CutOff(gec_jax.Coverage):
    edge: float = 1.2

    def chance(self, ratio):
        return jnp.where(ratio < self.edge, jnp.exp(-(ratio**2)), 0)


def exact_hit(policy):
    return gec_jax.hit_rate(policy.place(KEY, drawn().network), drawn().users)


REFUSED = {
    "an exact rule": (lambda radius: exact_hit(HEC(radius)), 2.0, "smoothed_placement"),
    "a hard kernel": (lambda radius: smoothed(HEC)(0.0, radius), 2.0, "temperature above 0"),
    "a traced temperature": (lambda radius: jax.jit(smoothed(HEC))(0.0, radius), 2.0, "temperature above 0"),
    "a hard cap": (lambda bias: smoothed(CappedGEC)(0.0, 1.0, 4.0, bias), SHARES, "temperature above 0"),
    "hard games": (lambda marginals: smoothed(Pivotal)(0.0, marginals), SHARES, "temperature above 0"),
    "hard candidacies": (lambda p0: smoothed(adaptive)(0.0, 0.9, p0, 0.0), SHARES, "temperature above 0"),
    "even draws": (lambda p0: smoothed(adaptive)(0.3, 0.9, p0, 0.0, True), SHARES, "evenly=False"),
    "who plays whom": (lambda nodes: Pivotal(0.4).smoothed(KEY, drawn(nodes).network, 0.5), NODES, "who plays whom"),
    "fixed marks": (lambda scale: GEC(1.0).marks.sample(KEY, jnp.ones(3), scale, 5), np.zeros(3), "marks='fixed'"),
    "an empty cache": (lambda slots: tuning.soft_highest(SCORES, slots, 0.3), 0.0, "capacity above 0"),
    "a certain contact": (lambda contact: theory.gain_variance_bound(SHARES, contact), 1.0, "Stay between"),
    "a cut-off": (lambda km: under(lambda: {"radio": CutOff()})(NODES, USERS, km), 2.0, "cut-off"),
    "its place": (lambda edge: under(lambda: {"radio": CutOff(edge)})(NODES, USERS, 2.0), 1.2, "cut-off"),
    "nearest nodes": (lambda nodes: gain(CHANCES, nodes), NODES, "nearest nodes change"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_derivative_that_cannot_be_right_says_what_to_use(name):
    function, at, message = REFUSED[name]
    with pytest.raises((gec_jax.InputError, jax.errors.JaxRuntimeError), match=message):
        jax.block_until_ready(jax.jit(jax.grad(as_number(function)))([at]))
