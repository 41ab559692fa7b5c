"""Realizations for the user's own JAX code: `gec_jax.sampler` draws them, and `gec_jax.realize` takes positions."""

import dataclasses
import functools
from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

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
from gec_jax.model.radio import Coverage, RadioOptions, Reception, coverage_of
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import Bernoulli
from gec_jax.settings.commands import SamplerSettings
from gec_jax.settings.scenario import RADIOS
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
_LEAST_JUMP = 1e-3
_HAS_JUMP = (
    "This radio's chance has a cut-off or another step, so a gradient in positions, ranges, density or its own numbers "
    "would miss the links that cross it. Round the step off, as gec_jax.SmoothDisc does with jax.nn.sigmoid."
)


class _Kind(NamedTuple):
    """What selects a compiled program. Poisson nodes on a torus are `scale_free`: stretched, they are only sparser."""

    scale_free: bool
    weighs_bytes: bool
    radio_jumps: bool


@dataclasses.dataclass(frozen=True, eq=False)
class _Built:
    """What a sampler was built for. `limits` has the greatest values that `sample` takes, or why it takes none."""

    survey: Survey
    policy: Policy | None
    neighbourhood: Neighbourhood
    kind: _Kind
    limits: dict[str, NDArray[np.float64] | str]


class _Arrays(NamedTuple):
    layout: Layout
    catalogue: CatalogueArrays
    reception: Reception
    range: float
    reach_check: ReachCheck | None


class Sampler(eqx.Module):
    """Draws realizations of one scenario. It is a pytree, so it may be an argument of a jitted function."""

    _arrays: _Arrays
    _built: _Built = eqx.field(static=True)

    @property
    def survey(self) -> Survey:
        """What `Policy.from_budget` takes."""
        return self._built.survey

    @property
    def policy(self) -> Policy | None:
        """The policy that it was built for."""
        return self._built.policy

    @property
    def neighbourhood(self) -> Neighbourhood:
        """How far its neighbour lists reach, and bounds on what its policy loses by that."""
        return self._built.neighbourhood

    @property
    def window(self) -> Window | None:
        """The square of a random network, for `MultiHop`; None for real sites."""
        return getattr(self._arrays.layout.stages.get("nodes"), "window", None)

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
        drawn = _sample(self._arrays, self._built.kind, key, **checked)
        return drawn._replace(network=listed_for(self.policy, drawn.network))

    def _checked(self, name: str, given: ArrayLike) -> Array:
        limit, value = self._built.limits[name], jnp.asarray(given, float)
        if isinstance(limit, str):
            raise InputError(f"This sampler cannot take another {name}, because {limit}.")
        if value.shape not in ((), limit.shape):
            raise InputError(f"{name} has the shape {value.shape}. Give one number, and use jax.vmap for several.")
        is_valid = (value >= 0 if name == "zipf" else value > 0) & (value <= limit * (1 + _ROUNDING))
        allowed = "from 0 to 100" if name == "zipf" else f"above 0 and at most the sampler's own, {limit.round(9)}"
        message = f"{name} must be {allowed}. Build the sampler for the greatest density and range that you will use."
        return fail_if(value, ~jnp.all(is_valid), message)


def run(request: Request[SamplerSettings]) -> Sampler:
    settings, simulator = request.settings, build_simulator(request)
    scenario = simulator.scenario
    plan, policy, neighbourhood, needs = simulator.planner.given(Bernoulli(0.0)), None, Neighbourhood(0.0), Needs()
    if settings.has_policy:
        plan = build_plan(settings, request.saved, simulator)[1]
        policy, neighbourhood = plan.policy, plan.policy.neighbourhood(plan.survey)
        needs = Needs(min(neighbourhood.reach, plan.survey.diameter), policy.users_per_disc, merged=policy.merges_users)
    layout = Streams(scenario, 0, headroom=settings.headroom).layout(needs)
    check = _reach_check(plan.survey, needs.reach)
    arrays = _Arrays(layout, simulator.offer(plan), scenario.radio.reception, scenario.range, check)
    is_uniform = scenario.users is None and scenario.traffic is None
    is_endless = scenario.poisson_density is not None and scenario.window is not None and scenario.window.periodic
    jumps = bool(has_jump(scenario.radio.reception.coverage))
    kind = _Kind(is_uniform and is_endless, scenario.requests.weigh == "bytes", jumps)
    return Sampler(arrays, _Built(plan.survey, policy, neighbourhood, kind, _limits(request, scenario, needs)))


def _reach_check(survey: Survey, reach: float) -> ReachCheck | None:
    if reach >= survey.diameter:
        return None
    radii = radii_to_check(reach, survey.spacing, survey.diameter)
    return ReachCheck(radii, jnp.asarray(survey.neighbours_within(np.asarray(radii, float))), survey.tolerance)


def _limits(
    request: Request[SamplerSettings], scenario: Scenario, needs: Needs
) -> dict[str, NDArray[np.float64] | str]:
    limits: dict[str, NDArray[np.float64] | str] = {"range": np.array(scenario.range), "zipf": np.array(100.0)}
    if (mix := scenario.mix) is not None:
        limits["range"] = np.array([mix.rows.range[mix.rows.tier == tier].min() for tier in range(mix.tiers)])
    if scenario.process is None or isinstance(request.settings.nodes, np.ndarray):
        limits["density"] = "its nodes are given"
    else:
        limits["density"] = np.array(scenario.process.density)
    if request.links is not None:
        limits["range"] = "its links are listed in a file"
    elif scenario.has_fixed_nodes and scenario.users is None:
        limits["range"] = "its users fill the area that the sites cover. Give it `users`"
    elif needs.users_per_disc and scenario.sample_users(needs)[1]:
        limits["range"] = "its policy merges the users who hear the same nodes. Build one sampler for each range"
    if scenario.has_interference or scenario.radio.nearest_only:
        cause = "interference" if scenario.has_interference else "the nearest node that is heard"
        limits["density"] = limits["range"] = f"{cause} depends on it. Build one sampler for each value"
    if request.settings.popularity is not None or scenario.requests.tilt != "none":
        limits["zipf"] = "its popularity is given or tilted"
    return limits


@functools.partial(jax.jit, static_argnames="kind")
def _sample(
    arrays: _Arrays,
    kind: _Kind,
    key: PRNGKeyArray,
    density: Array | None = None,
    range: Array | None = None,
    zipf: Array | None = None,
) -> Realization:
    layout, check = arrays.layout, arrays.reach_check
    if density is not None:
        process, fixed = layout.stages["nodes"].process, lax.stop_gradient(density)  # type: ignore[attr-defined]
        layout = eqx.tree_at(lambda old: old.stages["nodes"].process, layout, process.with_density(fixed))
        check = check and check._replace(counts=check.counts * fixed / process.density)
    drawn = layout.sample(key, arrays.catalogue)
    drawn = drawn._replace(network=drawn.network._replace(reach_check=check))
    if density is not None:
        drawn = _stretched(drawn, density, kind.scale_free)
    if density is not None or range is not None:
        drawn = _relinked(drawn, arrays, range, kind.radio_jumps)
    return drawn if zipf is None else _with_zipf(drawn, zipf, kind.weighs_bytes)


def _stretched(drawn: Realization, density: Array, scale_free: bool) -> Realization:
    """The same realization, whose distances shrink as 1 / √density under differentiation."""
    stretch = jnp.sqrt(lax.stop_gradient(density) / density)

    def stretched(links: Links) -> Links:
        if not scale_free:
            return links._replace(distance=without_gradient(links.distance, density, _NO_DENSITY_GRADIENT))
        return links.stretched(stretch)

    position = without_gradient(drawn.network.position, density, _NO_DENSITY_GRADIENT)
    # The reach keeps its value and its slope of 0. That it depends on the density tells a policy that nodes cross it.
    reach = drawn.network.reach + 0 * stretch
    network = drawn.network._replace(position=position, neighbours=stretched(drawn.network.neighbours), reach=reach)
    return _with_users(drawn._replace(network=network), lambda old: old._replace(coverage=stretched(old.coverage)))


def _relinked(drawn: Realization, arrays: _Arrays, new_range: Array | None, jumps: bool) -> Realization:
    """Links were drawn at the sampler's own range, so they include those of any shorter one."""
    network, traits = drawn.network, drawn.network.traits
    if traits is None:
        ranges = arrays.range if new_range is None else new_range
    else:
        ranges = traits.range if new_range is None else rows_at(jnp.atleast_1d(new_range), traits.tier)
        network = network._replace(traits=traits._replace(range=ranges))
    # The control variates have mean zero only in the sampler's own scenario.
    drawn = drawn._replace(network=network, controls=jnp.zeros(0))
    return _with_users(drawn, lambda users: relinked(arrays.reception, users, ranges, jumps))


def _with_zipf(drawn: Realization, zipf: Array, weighs_bytes: bool) -> Realization:
    shares = jnp.exp(-zipf * jnp.log(jnp.arange(1, drawn.network.shape[1] + 1, dtype=zipf.dtype)))
    if weighs_bytes and drawn.network.sizes is not None:
        shares *= drawn.network.sizes
    shares /= shares.sum()
    drawn = drawn._replace(network=drawn.network._replace(popularity=shares))
    return _with_users(drawn, lambda users: users._replace(popularity=shares[None, :]))


def _with_users(drawn: Realization, change: Callable[[Users], Users]) -> Realization:
    """Change the users who score a placement, and any that the policy sees."""
    seen = None if drawn.network.users is None else change(drawn.network.users)
    return drawn._replace(network=drawn.network._replace(users=seen), users=change(drawn.users))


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
    options = RadioOptions(path_loss, fading, shadowing, threshold, no_noise, reuse)
    reception = _reception("disc" if radio is None else radio, options, outage)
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
    network = Network(
        nodes,
        jnp.asarray(is_present),
        neighbours,
        jnp.asarray(jnp.inf if reach is None else reach),
        shares[0] if len(shares) == 1 else jnp.sum(weight[:, None] * shares, axis=0),
        demand,
        sizes,
        traits=_traits(count, ranges, node_sizes, tiers),
        reach_check=check,
        side=side,
    )
    return Realization(network, demand, network.present, jnp.zeros(0), {})


def _reception(radio: str | Coverage, options: RadioOptions, outage: ArrayLike) -> Reception:
    coverage = coverage_of(radio, options)
    taken = RADIOS[radio] if isinstance(radio, str) else ()
    for name, value in options._asdict().items():
        is_default = isinstance(value, Real | str) and value == RadioOptions._field_defaults[name]
        if not is_default and name not in taken and not (taken and name == "path_loss"):
            raise InputError(f"{name} has no effect with this radio. Leave it out, or give radio='snr' or 'sinr'.")
    if options.fading not in ("none", "rayleigh"):
        raise InputError(f"fading is {options.fading!r:.60}. Give 'none' or 'rayleigh'.")
    if isinstance(outage, Real) and outage == 0:
        return Reception(coverage)
    return Reception(coverage, 1 - _amounts("outage", outage, (), most=1))


def _heard(reception: Reception, users: Users, ranges: Array, key: PRNGKeyArray | None) -> Users:
    """From users who are linked to every node to those who are linked as the radio says."""
    if not reception.couples_links:
        return relinked(reception, users, ranges, has_jump(reception.coverage))
    if key is None:
        raise InputError("This radio couples the links, so they are drawn at random. Give realize a `key`.")
    distance = users.coverage.distance.reshape(len(users.weight), -1)
    user, node = jnp.indices(distance.shape)
    ratio = lax.stop_gradient(distance / jnp.broadcast_to(ranges, distance.shape[1:])[None, :])
    heard = reception.draw(key, user[:, :1], node, ratio, 0.0)
    links, count = _all_links(without_gradient(jnp.where(heard, distance, jnp.inf), (ranges, reception), NO_GRADIENT))
    return users._replace(coverage=links, heard=count)


def relinked(reception: Reception, users: Users, ranges: ArrayLike, jumps: ArrayLike) -> Users:
    """The users' links at these ranges. If the radio's chance `jumps`, a gradient would miss the links that cross."""
    linked = reception.relink(users, ranges)
    if linked.chance is None:
        return linked
    causes = users.coverage.distance, ranges, reception.coverage
    return linked._replace(chance=without_gradient(linked.chance, causes, _HAS_JUMP, jumps))


def has_jump(coverage: Coverage) -> ArrayLike:
    """Whether a radio of the user's has a step in its chance, which stays however narrowly it is bracketed."""
    if coverage.couples_links or type(coverage).chance.__module__.startswith("gec_jax."):
        return False
    # A radio whose numbers are known is judged at once, even under `jit`.
    with jax.ensure_compile_time_eval():
        ratios = jnp.geomspace(1e-2, 1e2, 4097)
        low, high = ratios[:-1], ratios[1:]
        for _ in range(12):
            middle = (low + high) / 2
            first, second = jnp.abs(jnp.diff(jnp.stack(list(map(coverage.chance, (low, middle, high)))), axis=0))
            low, high = jnp.where(first > second, low, middle), jnp.where(first > second, middle, high)
        return jnp.maximum(first, second).max() > _LEAST_JUMP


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


def _traits(count: int, ranges: Array, node_sizes: ArrayLike | None, tiers: ArrayLike | None) -> Traits | None:
    if ranges.ndim == 0 and node_sizes is None and tiers is None:
        return None
    tier = jnp.zeros(count, jnp.int32) if tiers is None else _amounts("tiers", tiers, (count,)).astype(jnp.int32)
    size = _amounts("node_sizes", 1.0 if node_sizes is None else node_sizes, (), (count,))
    return Traits(tier, tier, jnp.broadcast_to(ranges, (count,)), jnp.broadcast_to(size, (count,)))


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
    return jnp.asarray(
        fail_if(array, ~((array > -np.inf) & (array < np.inf)).all(), f"{name} has a coordinate that is not finite.")
    )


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
