"""Realizations for the user's own JAX code: `gec_jax.sampler` draws them, and `gec_jax.realize` takes positions."""

import dataclasses
from collections.abc import Callable
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import fail_if, length, without_gradient
from gec_jax.core.hit_rate import NO_GRADIENT
from gec_jax.core.network import Links, Network, ReachCheck, Users, Window, displacement, listed_for, radii_to_check
from gec_jax.core.sample import CatalogueArrays, Layout, Realization
from gec_jax.core.traits import Traits
from gec_jax.core.xla import rows_at
from gec_jax.engine.scenario import Needs, Scenario
from gec_jax.engine.stream import Streams
from gec_jax.limits import MAX_LINKS
from gec_jax.model.radio import Coverage, Reception, coverage_of
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import Bernoulli
from gec_jax.settings.commands import SamplerSettings
from gec_jax.settings.names import RADIOS
from gec_jax.studies.build import build_plan, build_simulator
from gec_jax.studies.request import Request

# A value that float32 has rounded up by this share still counts as the sampler's own.
_ROUNDING = 1e-6
_NO_DENSITY_GRADIENT = (
    "This figure has no gradient in density. That gradient is taken by stretching the distances in `neighbours` and "
    "`coverage`, which is right only for Poisson nodes on a torus with uniform users, and does not reach `position`."
)
# Sums of many such numbers still fit float32.
_LARGEST = 1e30


class _Drawing(eqx.Module):
    """What draws a realization. Poisson nodes on a torus are `scale_free`: stretched, they are only sparser."""

    layout: Layout
    catalogue: CatalogueArrays
    reception: Reception
    range: float
    reach_check: ReachCheck | None
    scale_free: bool = eqx.field(static=True)
    weighs_bytes: bool = eqx.field(static=True)
    radio_jumps: bool = eqx.field(static=True)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sampler:
    """Draws realizations of one scenario. It is a pytree, so it may be an argument of a jitted function."""

    # What `Policy.from_budget` takes.
    survey: Survey
    # The policy that it was built for, how far its neighbour lists reach, and bounds on what the policy loses by that.
    policy: Policy | None
    neighbourhood: Neighbourhood
    # The square of a random network, for `MultiHop`; None for real sites.
    window: Window | None
    # The greatest values that `sample` takes, or why it takes none.
    _limits: dict[str, NDArray | str]
    _drawing: _Drawing
    _origin: "Sampler | None" = None

    def sample(
        self,
        key: PRNGKeyArray,
        *,
        density: ArrayLike | None = None,
        range: ArrayLike | None = None,
        zipf: ArrayLike | None = None,
    ) -> Realization:
        """One realization. It raises at run time in the rare case that a buffer is too small.

        `density`, `range` and `zipf` replace the sampler's own, and may be traced. The first two may not be greater
        than its own. With tiers, `density` is that of all together, and `range` is one for all or one for each.
        """
        given = {"density": density, "range": range, "zipf": zipf}
        checked = {name: self._checked(name, value) for name, value in given.items() if value is not None}
        drawn = _sample(self._drawing, key, **checked)
        return drawn._replace(network=listed_for(self.policy, drawn.network))

    def _checked(self, name: str, given: ArrayLike) -> Array:
        limit, value = self._limits[name], jnp.asarray(given, float)
        if isinstance(limit, str):
            raise InputError(f"This sampler cannot take another {name}, because {limit}.")
        if value.shape not in ((), limit.shape):
            raise InputError(f"{name} has the shape {value.shape}. Give one number, and use jax.vmap for several.")
        is_valid = (value >= 0 if name == "zipf" else value > 0) & (value <= limit * (1 + _ROUNDING))
        allowed = "from 0 to 100" if name == "zipf" else f"above 0 and at most the sampler's own, {limit.round(9)}"
        message = f"{name} must be {allowed}. Build the sampler for the greatest density and range that you will use."
        return fail_if(value, ~jnp.all(is_valid), message)


# Only the drawing is traced. All else comes from the sampler that was built, which is compared by identity.
jax.tree_util.register_pytree_node(
    Sampler,
    lambda sampler: ([sampler._drawing], sampler._origin or sampler),
    lambda origin, leaves: dataclasses.replace(origin, _drawing=leaves[0], _origin=origin),
)


def run(request: Request[SamplerSettings]) -> Sampler:
    settings, simulator = request.settings, build_simulator(request)
    scenario = simulator.scenario
    plan, policy, neighbourhood, needs = simulator.planner.given(Bernoulli(0.0)), None, Neighbourhood(0.0), Needs()
    if settings.has_policy:
        plan = build_plan(settings, request.saved, simulator)[1]
        policy, neighbourhood = plan.policy, plan.policy.neighbourhood(plan.survey)
        needs = Needs(min(neighbourhood.reach, plan.survey.diameter), policy.users_per_disc, merged=policy.merges_users)
    survey, check, reception = plan.survey, None, scenario.reception
    if needs.reach < survey.diameter:
        radii = radii_to_check(needs.reach, survey.spacing, survey.diameter)
        check = ReachCheck(radii, jnp.asarray(survey.neighbours_within(np.asarray(radii, float))), survey.tolerance)
    is_uniform = scenario.users is None and scenario.traffic is None
    is_endless = scenario.poisson_density is not None and scenario.window is not None and scenario.window.periodic
    layout = Streams(scenario, 0, headroom=settings.headroom).layout(needs)
    static = is_uniform and is_endless, scenario.requests.weigh == "bytes", bool(reception.has_jump())
    drawing = _Drawing(layout, simulator.catalogue_arrays(plan), reception, scenario.range, check, *static)
    return Sampler(survey, policy, neighbourhood, scenario.window, _limits(settings, scenario, needs), drawing)


def _limits(settings: SamplerSettings, scenario: Scenario, needs: Needs) -> dict[str, NDArray | str]:
    tier, _, ranges, _ = scenario.node_mix.rows
    limits: dict[str, NDArray | str] = {"density": "its nodes are given", "zipf": np.array(100.0)}
    by_tier = np.array([ranges[tier == number].min() for number in range(scenario.node_mix.tiers)])
    limits["range"] = by_tier[0] if scenario.node_mix.are_alike else by_tier
    if scenario.process is not None and not isinstance(settings.nodes, np.ndarray):
        limits["density"] = np.array(scenario.process.density)
    if settings.links is not None:
        limits["range"] = "its links are listed in a file"
    elif scenario.has_fixed_nodes and scenario.users is None:
        limits["range"] = "its users fill the area that the sites cover. Give it `users`"
    elif needs.users_per_disc and scenario.sample_users(needs)[1]:
        limits["range"] = "its policy merges the users who hear the same nodes. Build one sampler for each range"
    if scenario.couples_links or scenario.nearest_only:
        cause = "the nearest node that is heard" if scenario.nearest_only else "interference"
        limits["density"] = limits["range"] = f"{cause} depends on it. Build one sampler for each value"
    if settings.popularity is not None or scenario.requests.tilt != "none":
        limits["zipf"] = "its popularity is given or tilted"
    return limits


@jax.jit
def _sample(
    drawing: _Drawing,
    key: PRNGKeyArray,
    density: Array | None = None,
    range: Array | None = None,
    zipf: Array | None = None,
) -> Realization:
    layout, check = drawing.layout, drawing.reach_check
    if density is not None:
        process, fixed = layout.stages["nodes"].process, lax.stop_gradient(density)  # type: ignore[attr-defined]
        layout = eqx.tree_at(lambda old: old.stages["nodes"].process, layout, process.with_density(fixed))
        check = check and check._replace(counts=check.counts * fixed / process.density)
    drawn = layout.sample(key, drawing.catalogue)
    drawn = _changed(drawn, reach_check=check)
    if density is not None:
        drawn = _stretched(drawn, density, drawing.scale_free)
    if density is not None or range is not None:
        # Links were drawn at the sampler's own range, so they include those of any shorter one.
        traits, ranges = drawn.network.traits, drawing.range if range is None else range
        if traits is not None:
            ranges = traits.range if range is None else rows_at(jnp.atleast_1d(range), traits.tier)
            traits = traits._replace(range=ranges)
        drawn = _changed(
            drawn, lambda users: drawing.reception.relink(users, ranges, drawing.radio_jumps), traits=traits
        )
        drawn = drawn._replace(controls=jnp.zeros(0))  # They have mean zero only in the sampler's own scenario.
    if zipf is None:
        return drawn
    weights = jnp.exp(-zipf * jnp.log(jnp.arange(1, drawn.network.shape[1] + 1, dtype=zipf.dtype)))
    weights *= drawn.network.sizes if drawing.weighs_bytes and drawn.network.sizes is not None else 1
    shares = weights / weights.sum()
    return _changed(drawn, lambda users: users._replace(popularity=shares[None, :]), popularity=shares)


def _stretched(drawn: Realization, density: Array, scale_free: bool) -> Realization:
    """The same realization, whose distances shrink as 1 / √density under differentiation."""
    network, stretch = drawn.network, jnp.sqrt(lax.stop_gradient(density) / density)

    def stretched(links: Links) -> Links:
        if scale_free:
            return links.stretched(stretch)
        return links._replace(distance=without_gradient(links.distance, density, _NO_DENSITY_GRADIENT))

    return _changed(
        drawn,
        lambda users: users._replace(coverage=stretched(users.coverage)),
        position=without_gradient(network.position, density, _NO_DENSITY_GRADIENT),
        neighbours=stretched(network.neighbours),
        # It keeps its value and its slope of 0. That it depends on the density tells a policy that nodes cross it.
        reach=network.reach + 0 * stretch,
    )


def _changed(
    drawn: Realization, change: Callable[[Users], Users] = lambda users: users, **fields: object
) -> Realization:
    """With other `fields` in the network, and a `change` in the users who score it and in any that a policy sees."""
    network = drawn.network._replace(users=drawn.network.users and change(drawn.network.users), **fields)
    return drawn._replace(network=network, users=change(drawn.users))


def realize(
    nodes: ArrayLike,
    users: ArrayLike,
    popularity: ArrayLike,
    *,
    range: ArrayLike,
    radio: str | Coverage | None = None,
    side: ArrayLike | None = None,
    reach: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    sizes: ArrayLike | None = None,
    weigh: str = "requests",
    node_sizes: ArrayLike | None = None,
    tiers: ArrayLike | None = None,
    present: ArrayLike | None = None,
    outage: ArrayLike = 0.0,
    path_loss: float = 4.0,
    fading: str = "none",
    shadowing: float = 0.0,
    threshold: float = 0.0,
    no_noise: bool = False,
    reuse: int = 1,
    key: PRNGKeyArray | None = None,
) -> Realization:
    """A realization of these nodes (n, 2) and users (m, 2), in km. Every number and position may be traced.

    `popularity` has counts or shares for each item, or a row of them for each user, and `weights` has each user's
    traffic. Both are scaled to sum to 1. `sizes` are the items' bytes; with `weigh="bytes"` hit rates count those.
    `range` is in km, one for all nodes or one for each. `node_sizes` multiply the capacity, `tiers` number each node's
    tier from 0, and a node that is not `present` is padding. `side` makes the plane a torus.

    `radio` is a `Coverage`, or a name with the options from `path_loss` to `reuse`; by default it is the hard disc.
    A radio that couples links, such as "sinr", draws them from the `key`.

    Every pair of nodes is linked, unless a `reach` in km is given. Time and memory grow with n × (n + m) either way.
    """
    nodes, users = _positions("nodes", nodes), _positions("users", users)
    count = len(nodes)
    if (pairs := count * (count + len(users))) > MAX_LINKS:
        raise InputError(f"realize would hold {pairs:,} pairs, and the limit is {MAX_LINKS:,}. Use gec_jax.sampler.")
    options = {"fading": fading, "shadowing": shadowing, "threshold": threshold, "no_noise": no_noise, "reuse": reuse}
    reception = _reception("disc" if radio is None else radio, outage, path_loss=path_loss, **options)
    ranges = _amounts("range", range, (), (count,))
    is_present = np.ones(count, bool) if present is None else _amounts("present", present, (count,)) > 0
    if side is not None:
        side = _positive("side", side, ())
        nodes, users = nodes % side, users % side

    weight = _shares("weights", np.ones(len(users)) if weights is None else weights, (len(users),))
    shares, sizes = _requests(popularity, weight, sizes, weigh)
    to_users = jnp.where(is_present[None, :], _distances(users, nodes, side), jnp.inf)
    demand = _heard(reception, Users(users, weight, *_all_links(to_users), shares, nodes=count), ranges, key)

    is_pair = is_present[:, None] & is_present[None, :] & ~np.eye(count, dtype=bool)
    between = jnp.where(is_pair, _distances(nodes, nodes, side), jnp.inf)
    neighbours, check = _all_links(between)[0], None
    if reach is not None:
        reach = _amounts("reach", reach, (), most=np.inf)
        neighbours, check = neighbours.within(reach), _pair_counts(between, is_present, reach)
    traits = None
    if ranges.ndim or node_sizes is not None or tiers is not None:
        tier = _amounts("tiers", np.zeros(count) if tiers is None else tiers, (count,)).astype(jnp.int32)
        size = _amounts("node_sizes", 1.0 if node_sizes is None else node_sizes, (), (count,))
        traits = Traits(tier, tier, jnp.broadcast_to(ranges, (count,)), jnp.broadcast_to(size, (count,)))
    network = Network(
        nodes,
        jnp.asarray(is_present),
        neighbours,
        jnp.asarray(jnp.inf if reach is None else reach),
        shares[0] if len(shares) == 1 else jnp.sum(weight[:, None] * shares, axis=0),
        demand,
        sizes,
        traits=traits,
        reach_check=check,
        side=side,
    )
    return Realization(network, demand, network.present, jnp.zeros(0), {})


def _reception(radio: str | Coverage, outage: ArrayLike, **options: Any) -> Reception:
    coverage = coverage_of(radio, **options)
    taken = RADIOS[radio] if isinstance(radio, str) else ()
    for name, value in options.items():
        is_default = isinstance(value, Real | str) and value == realize.__kwdefaults__[name]  # type: ignore[index]
        if not is_default and not (taken and name in (*taken, "path_loss")):
            raise InputError(f"{name} has no effect with this radio. Leave it out, or give radio='snr' or 'sinr'.")
    if options["fading"] not in ("none", "rayleigh"):
        raise InputError(f"fading is {options['fading']!r:.60}. Give 'none' or 'rayleigh'.")
    is_always_up = isinstance(outage, Real) and outage == 0
    return Reception(coverage, None if is_always_up else 1 - _amounts("outage", outage, (), most=1))


def _heard(reception: Reception, users: Users, ranges: Array, key: PRNGKeyArray | None) -> Users:
    """From users who are linked to every node to those who are linked as the radio says."""
    if not reception.coverage.couples_links:
        return reception.relink(users, ranges, reception.has_jump())
    if key is None:
        raise InputError("This radio couples the links, so they are drawn at random. Give realize a `key`.")
    distance = users.coverage.distance.reshape(len(users.weight), -1)
    user, node = jnp.indices(distance.shape)
    ratio = lax.stop_gradient(distance / jnp.broadcast_to(ranges, distance.shape[1:])[None, :])
    heard = reception.draw(key, user[:, :1], node, ratio, 0.0)
    links, count = _all_links(without_gradient(jnp.where(heard, distance, jnp.inf), (ranges, reception), NO_GRADIENT))
    return users._replace(coverage=links, heard=count)


def _requests(
    popularity: ArrayLike, weight: Array, sizes: ArrayLike | None, weigh: str
) -> tuple[Float[Array, "#users items"], Float[Array, " items"] | None]:
    """Each item's share of what is weighed, and the sizes as an array."""
    counts = _floats("popularity", popularity)
    items = counts.shape[-1] if counts.ndim else 1
    shares = jnp.atleast_2d(_shares("popularity", counts, (items,), (1, items), (len(weight), items)))
    item_sizes = None if sizes is None else _amounts("sizes", sizes, (items,))
    if weigh == "requests":
        return shares, item_sizes
    if weigh != "bytes" or item_sizes is None:
        raise InputError(f"weigh is {weigh!r:.60}. Give 'requests', or 'bytes' together with `sizes`.")
    requested = shares * item_sizes[None, :]
    total = jnp.sum(weight[:, None] * requested)
    return requested / fail_if(total, total == 0, "Every item that is requested has size 0. Check `sizes`."), item_sizes


@jax.jit
def _distances(points: Array, nodes: Array, side: ArrayLike | None) -> Float[Array, "points nodes"]:
    return length(displacement(nodes[None, :, :], points[:, None, :], side))


def _all_links(distance: Float[Array, "rows nodes"]) -> tuple[Links, Array]:
    """A table of every pair, and the number of links in each row."""
    rows, nodes = distance.shape
    start, node = jnp.arange(rows, dtype=jnp.int32) * nodes, jnp.tile(jnp.arange(nodes, dtype=jnp.int32), rows)
    links = Links(start, jnp.full(rows, nodes, jnp.int32), node, distance.ravel())
    return links, jnp.sum(jnp.isfinite(distance), axis=1, dtype=jnp.int32)


@jax.jit
def _pair_counts(between: Float[Array, "nodes nodes"], present: Bool[ArrayLike, " nodes"], reach: Array) -> ReachCheck:
    between, reach = lax.stop_gradient((between, reach))
    diameter = jnp.max(jnp.where(jnp.isfinite(between), between, 0))
    radii = radii_to_check(jnp.minimum(reach, diameter), diameter, diameter)
    pairs = jnp.bincount(jnp.searchsorted(radii, between.ravel()), length=len(radii) + 1)[:-1]
    return ReachCheck(radii, jnp.cumsum(pairs).astype(float) / jnp.maximum(jnp.sum(present), 1).astype(float))


def _floats(name: str, values: ArrayLike) -> Array | NDArray:
    """In NumPy unless traced, so that a constant is checked at once, even under `jit`."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    try:
        return jnp.asarray(values, float) if is_traced else np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {values!r:.60}. Give numbers.") from None


def _positions(name: str, values: ArrayLike) -> Float[Array, "points 2"]:
    array = _floats(name, values)
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise InputError(f"{name} has the shape {array.shape}. Give an array (n, 2) of x and y in km.")
    is_finite = (array > -np.inf) & (array < np.inf)
    return jnp.asarray(fail_if(array, ~is_finite.all(), f"{name} has a coordinate that is not finite."))


def _amounts(name: str, values: ArrayLike, *shapes: tuple[int, ...], most: float = _LARGEST) -> Array:
    """Numbers from 0 to the `most`, in one of the `shapes`."""
    array = _floats(name, values)
    if array.shape not in shapes or not array.size:
        raise InputError(f"{name} has the shape {array.shape}. Give the shape {' or '.join(map(str, shapes))}.")
    is_valid = ((array >= 0) & (array <= most)).all()
    return jnp.asarray(fail_if(array, ~is_valid, f"{name} has a value that is not a number from 0 to {most:g}."))


def _positive(name: str, values: ArrayLike, *shapes: tuple[int, ...]) -> Array:
    """Amounts with one above 0 in each row."""
    is_empty = (_floats(name, values)[None] == 0).all(axis=-1).any()
    return fail_if(_amounts(name, values, *shapes), is_empty, f"{name} is 0 throughout. Give a number above 0.")


def _shares(name: str, values: ArrayLike, *shapes: tuple[int, ...]) -> Array:
    array = _positive(name, values, *shapes)
    return array / array.sum(axis=-1, keepdims=True)
