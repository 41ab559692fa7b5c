"""`gec_jax.sampler`: realizations for the user's own JAX code."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import fail_if, without_gradient
from gec_jax.core.network import Links, ReachCheck, Users, Window, listed_for, radii_to_check
from gec_jax.core.sample import CatalogueArrays, Layout, Realization
from gec_jax.core.xla import rows_at
from gec_jax.engine.scenarios.arrays import has_jump, relinked
from gec_jax.engine.scenarios.base import Needs, Scenario
from gec_jax.engine.stream import Streams
from gec_jax.model.coverage.reception import Reception
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Policy
from gec_jax.policies.independent import Bernoulli
from gec_jax.settings.commands import SamplerSettings
from gec_jax.studies.build import build_plan, build_simulator
from gec_jax.studies.request import Request

# A value that float32 has rounded up by this share still counts as the sampler's own.
_ROUNDING = 1e-6
_NO_DENSITY_GRADIENT = (
    "This figure has no gradient in density. That gradient is taken by stretching the distances in `neighbours` and "
    "`coverage`, which is right only for Poisson nodes on a torus with uniform users, and does not reach `position`."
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
