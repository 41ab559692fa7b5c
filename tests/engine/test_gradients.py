"""A gradient agrees with finite differences, or it raises."""

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import gec_jax
from gec_jax import tuning
from gec_jax.policies import GEC, HEC

pytestmark = pytest.mark.tiny

RANDOM = np.random.default_rng(0)
NODES, USERS = RANDOM.random((12, 2)) * 10, RANDOM.random((30, 2)) * 10
COUNTS, BYTES = np.array([5.0, 3.0, 2.0, 1.0]), np.array([100.0, 900.0, 250.0, 40.0])
TIER = np.arange(12) % 2
STORED = RANDOM.random((12, 4))
KEY = jax.random.key(0)
RAYLEIGH = {"radio": "snr", "fading": "rayleigh"}


@pytest.fixture(autouse=True, scope="module")
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def assert_gradient_is_right(function, point):
    """Each input by itself, along a random direction, in reverse mode."""
    point = jax.tree.map(jnp.asarray, point)
    evaluate = jax.jit(jax.value_and_grad(function))
    gradient = evaluate(point)[1]
    for name, value in point.items():
        step = 1e-6 * np.random.default_rng(1).normal(size=value.shape) * np.maximum(np.abs(value), 1)
        above, below = (evaluate(point | {name: value + sign * step})[0] for sign in (1, -1))
        assert abs(above - below) > 1e-12, name
        assert np.sum(np.asarray(gradient[name]) * step) == pytest.approx(float(above - below) / 2, rel=1e-3), name


def hit_rate_of(policy, drawn):
    return tuning.expected_hit_rate(tuning.smoothed_placement(policy, KEY, drawn.network, 0.3), drawn.users)


@pytest.mark.full_size
@pytest.mark.parametrize(
    ("radio", "numbers"),
    [
        (lambda x: {"radio": gec_jax.SmoothDisc(x["width"]), "side": x["side"]}, {"width": 0.1, "side": 10.5}),
        (lambda x: RAYLEIGH | {"path_loss": x["loss"], "outage": x["outage"]}, {"loss": 3.0, "outage": 0.2}),
        pytest.param(lambda x: RAYLEIGH | {"shadowing": x["dB"]}, {"dB": 6.0}, marks=pytest.mark.full_size),
    ],
)
def test_gradients_reach_every_number_of_a_network_with_tiers_and_bytes(radio, numbers):
    def hit(x):
        demand = {"weights": x["weights"], "sizes": x["sizes"], "weigh": "bytes"}
        tiers = {"range": x["range"][TIER], "tiers": TIER, "node_sizes": 1.0 + TIER}
        drawn = gec_jax.realize(x["nodes"], x["users"], x["popularity"], **demand, **tiers, **radio(x))
        return hit_rate_of(GEC(x["marks"], 0.0, 2.0, marks="fixed"), drawn)

    point = {"nodes": NODES, "users": USERS, "popularity": COUNTS, "weights": 1 + USERS[:, 0], "sizes": BYTES}
    assert_gradient_is_right(hit, point | numbers | {"range": np.array([3.0, 1.5]), "marks": 0.5 + STORED[:2]})


@pytest.mark.full_size
@pytest.mark.parametrize("radio", [{}, pytest.param(RAYLEIGH, marks=pytest.mark.full_size)], ids=["disc", "snr"])
def test_gradients_reach_the_links_and_popularity_of_a_sampled_network(radio):
    tiers = {"macro": {"density": 0.03, "range": 4, "size": 2}, "small": {"density": 0.1, "range": 2}}
    sampler = gec_jax.sampler(GEC(1.5, marks="fixed"), side=16, tier=tiers, sizes=BYTES, weigh="bytes", **radio)
    own = sampler.sample(KEY)

    def hit(x):
        drawn = sampler.sample(KEY, zipf=x["zipf"], range=x.get("range"))
        links = drawn.network.neighbours.stretched(x["longer"])
        users = drawn.users._replace(chance=drawn.users.chance * x["chance"]) if radio else drawn.users
        return hit_rate_of(
            GEC(1.0, marks="fixed"), drawn._replace(network=drawn.network._replace(neighbours=links), users=users)
        )

    point = {"zipf": 0.7, "longer": np.ones(own.network.neighbours.distance.shape)}
    if radio:
        point |= {"range": np.array([3.5, 1.8]), "chance": np.full(own.users.chance.shape, 0.9)}
    assert_gradient_is_right(hit, point)


@pytest.mark.parametrize("chance", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("dtype", [bool, float])
def test_the_gradient_in_a_chance_is_right_at_0_and_1(chance, dtype):
    users = gec_jax.realize([[0, 0], [1, 0]], [[0, 0]], [1.0], range=3, outage=0.5).users

    def hit(chances):
        return gec_jax.hit_rate(np.ones((2, 1), dtype), users._replace(chance=chances))

    np.testing.assert_allclose(jax.jit(jax.grad(hit))(jnp.array([chance, 0.25])), [0.75, 1 - chance], atol=1e-5)


@pytest.mark.parametrize("radio", [{}, {"outage": 0.1}, {"radio": "snr"}, {"radio": "sinr", "key": KEY}])
@pytest.mark.parametrize("name", ["nodes", "users", "range"])
def test_links_that_are_heard_or_not_have_no_gradient(name, radio):
    point = {"nodes": NODES, "users": USERS, "range": 3.0, "popularity": COUNTS}

    def hit(value):
        return tuning.expected_hit_rate(STORED, gec_jax.realize(**point | {name: value}, **radio).users)

    with pytest.raises(gec_jax.InputError, match="SmoothDisc"):
        jax.eval_shape(jax.grad(hit), point[name])


@pytest.mark.full_size
def test_a_hard_disc_may_be_reported_beside_a_loss_and_has_gradients_in_other_things():
    def loss(x):
        smooth, hard = (
            gec_jax.realize(x["nodes"], USERS, x["popularity"], range=3, radio=radio)
            for radio in (gec_jax.SmoothDisc(), None)
        )
        reported = jax.lax.stop_gradient(gec_jax.hit_rate(STORED > 0.5, hard.users))
        fixed = gec_jax.realize(NODES, USERS, x["popularity"], range=3).users
        return (
            hit_rate_of(GEC(1.0, marks="fixed"), hard._replace(users=fixed))
            + gec_jax.hit_rate(STORED > 0.5, smooth.users)
            + 0 * reported
        )

    assert_gradient_is_right(loss, {"nodes": NODES, "popularity": COUNTS})


@pytest.mark.full_size
def test_one_vmap_covers_a_grid_with_the_values_and_gradients_of_poisson_nodes():
    sampler = gec_jax.sampler(side=30, items=3, radio=gec_jax.SmoothDisc(0.1))
    grid, chances = np.array([[0.1, 3.0, 0.0], [0.04, 3.0, 1.0], [0.07, 2.0, 2.0]]), np.array([0.8, 0.4, 0.1])

    def hit(point, sampler, key):
        drawn = sampler.sample(key, density=point[0], range=point[1], zipf=point[2])
        stored = jnp.broadcast_to(chances, drawn.network.shape)
        return tuning.expected_hit_rate(stored, drawn.users), drawn.network.present.sum()

    def exact(point):
        popularity = jnp.arange(1.0, 4) ** -point[2]
        area = jnp.pi * point[1] ** 2 * 0.2 * jax.nn.softplus(5.0)
        return -jnp.expm1(-point[0] * area * chances) @ popularity / popularity.sum()

    over_keys = jax.vmap(jax.value_and_grad(hit, has_aux=True), (None, None, 0))
    (hits, nodes), slopes = jax.jit(jax.vmap(over_keys, (0, None, None)))(grid, sampler, jax.random.split(KEY, 32))
    expected = *jax.vmap(jax.value_and_grad(exact))(grid), 900 * grid[:, 0]
    for found, mean in zip((hits, slopes, nodes), expected, strict=True):
        assert np.all(np.abs(found.mean(axis=1) - mean) < 4 * found.std(axis=1) / np.sqrt(32))


@pytest.mark.full_size
def test_the_gradient_in_density_raises_where_stretching_would_be_wrong():
    sampler = gec_jax.sampler(side=20, items=1, nodes="binomial", **RAYLEIGH)

    def covered(density):
        drawn = sampler.sample(KEY, density=density)
        return gec_jax.hit_rate(np.ones(drawn.network.shape, bool), drawn.users)

    with pytest.raises(gec_jax.InputError, match="no gradient in density"):
        jax.eval_shape(jax.grad(covered), 0.1)


class Crowded(gec_jax.Policy):
    def neighbourhood(self, survey):
        return gec_jax.Neighbourhood(4.0)

    def smoothed(self, key, network, temperature):
        count = tuning.sum_over_links(lambda own, other, shared, km: jnp.ones_like(km), network.neighbours)
        return jnp.broadcast_to(1 / (2 + count), network.shape)

    def place(self, key, network):
        return jax.random.uniform(key, network.shape) < self.smoothed(key, network, 0.0)


@pytest.mark.parametrize("rule", [Crowded().smoothed, Crowded().place, HEC(2.0).place, HEC(2.0).smoothed])
def test_only_a_rule_that_fades_with_distance_has_a_gradient_in_density(rule):
    sampler = gec_jax.sampler(Crowded(), side=20, items=1, **RAYLEIGH)

    def hit(density):
        drawn = sampler.sample(KEY, density=density)
        stored = rule(KEY, drawn.network, *[0.3] * (rule.__name__ == "smoothed"))
        return tuning.expected_hit_rate(stored, drawn.users)

    if rule.__name__ == "smoothed" and rule.__self__.fades_with_distance:
        assert jax.eval_shape(jax.grad(hit), 0.1).shape == ()
    else:
        with pytest.raises(gec_jax.InputError, match="comes within reach"):
            jax.eval_shape(jax.grad(hit), 0.1)


def test_a_sampler_and_a_gradient_work_under_shard_map_and_export():
    sampler, spec = gec_jax.sampler(HEC(3.0), side=12, items=2), jax.sharding.PartitionSpec("keys")
    seeds = np.arange(2 * jax.device_count())

    def total(radius, seeds):
        return jax.vmap(lambda seed: hit_rate_of(HEC(radius), sampler.sample(jax.random.key(seed))))(seeds)

    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("keys",))
    spread = jax.shard_map(total, mesh=mesh, in_specs=(jax.sharding.PartitionSpec(), spec), out_specs=spec)
    plain, mapped = (jax.jit(jax.value_and_grad(lambda km, f=f: f(km, seeds).sum())) for f in (total, spread))
    expected = np.array(jax.export.export(plain)(2.0).call(2.0))
    assert np.array(mapped(2.0)) == pytest.approx(expected) and np.all(expected != 0)


def test_distances_and_reductions_over_links_go_the_short_way_round_a_torus():
    network = gec_jax.realize(
        [[0.5, 5], [9.5, 5], [0.5, 7], [5, 0]], USERS, COUNTS, range=3, side=10, reach=2.1
    ).network
    assert network.distance(network.position[0], network.position[:3]) == pytest.approx([0, 1, 2])

    def along(own, other, shared, distance):
        return network.displacement(own, other)

    links = network.neighbours, network.position, network.position
    np.testing.assert_allclose(tuning.max_over_links(along, *links), [[0, 2], [1, 0], [0, -2], [0, 0]])
    nearer = 1 / (1 + np.exp(-1))
    mean = tuning.softmax_over_links(lambda own, other, shared, km: 900 - km, along, *links)
    np.testing.assert_allclose(mean, [[-nearer, 2 * (1 - nearer)], [1, 0], [0, -2], [0, 0]])
    farthest = tuning.max_over_links(lambda own, other, shared, km: km, network.neighbours)
    np.testing.assert_allclose(farthest[:, 0], [2, 1, 2, 0])


def crowding(x, summed=tuning.sum_over_links):
    """A sum over neighbours whose term closes over a traced value, and takes a module and whole numbers."""
    links = gec_jax.realize(x["nodes"], USERS, COUNTS, range=3, reach=6.0).network.neighbours
    layer = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=KEY)

    def term(own, other, module, distance):
        return own * other[0] * other[1][:, None] * jax.vmap(module)(distance) * distance ** -x["power"]

    return jnp.sum(jnp.sin(summed(term, links, x["stored"], (x["stored"], TIER + 1), layer)))


def dense_sum(term, links, own, other, shared):
    row, is_link = np.repeat(np.arange(12), 12), jnp.isfinite(links.distance)[:, None]
    theirs = jax.tree.map(lambda array: jnp.asarray(array)[links.node], other)
    values = term(own[row], theirs, shared, jnp.where(is_link, links.distance[:, None], 1))
    return jnp.where(is_link, values, 0).reshape(12, 12, -1).sum(axis=1)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, pytest.param(jax.hessian, marks=pytest.mark.full_size)])
def test_a_sum_over_links_has_the_derivatives_of_the_dense_sum(derivative):
    point = {"nodes": NODES, "stored": STORED, "power": 0.5}
    found, dense = (
        jax.jit(derivative(crowding), static_argnums=1)(point, f) for f in (tuning.sum_over_links, dense_sum)
    )
    np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree(dense)[0], rtol=1e-8, atol=1e-11)


def test_a_mode_that_is_not_supported_says_what_to_use():
    links = gec_jax.realize(NODES, USERS, COUNTS, range=3).network.neighbours

    def folded(scale):
        def add(total, own, other, distance):
            return total + jnp.where(jnp.isfinite(distance), scale**2, 0)

        return gec_jax.fold_links(links, add, jnp.zeros(12)).sum()

    assert float(jax.jacfwd(folded)(2.0)) == pytest.approx(4 * 12 * 11)
    with pytest.raises(gec_jax.InputError, match=r"fold_links has no reverse.*sum_over_links"):
        jax.grad(folded)(2.0)
    with pytest.raises(gec_jax.InputError, match="twice in reverse mode"):
        jax.eval_shape(jax.grad(jax.grad(lambda p: crowding({"nodes": NODES, "stored": STORED, "power": p}))), 0.5)
