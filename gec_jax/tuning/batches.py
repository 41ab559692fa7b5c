"""What each step of a descent looks at, and many steps in one compiled call that all devices share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from numpy.typing import NDArray

from gec_jax.core.network import listed_for
from gec_jax.core.sample import CatalogueArrays, Layout, Needed, Parts
from gec_jax.core.xla import OptimizationLevel, device, map_realizations
from gec_jax.engine import devices
from gec_jax.engine.planning import PreparedPolicy
from gec_jax.engine.scenario import Needs
from gec_jax.engine.simulator import Simulator
from gec_jax.engine.steps import Keys, as_key, derive_keys
from gec_jax.engine.stream import NetworkCache, Purpose, Streams
from gec_jax.model.grouping import Columns, density, grouped, level_of_items
from gec_jax.tuning.steps import DescentState, Parameters, Stepper

# A step looks at a torus with at least so many nodes, and so many of each tier. Of more than the most, it samples some.
_LEAST_NODES, _LEAST_OF_A_TIER, _MOST_NODES = 160, 24, 1500
_MOST_GROUPS, _LEAST_BATCH = 128, 2


class Allowance(NamedTuple):
    """Work is counted in pairs of a link and a group of items. Past `most_work` a step, groups are merged."""

    work: float
    most_work: float
    least_groups: int
    largest_batch: int
    least_users: int
    # The first batches are never stepped on, and candidates are compared on so many of them.
    check_batches: int


THOROUGH, BRIEF = Allowance(6e6, 24e6, 24, 8, 384, 4), Allowance(3e6, 1.5e6, 12, 4, 192, 2)


class Leg(NamedTuple):
    """So many `steps` from a `state`, with neighbours up to `reach` km. Unless it `moves`, it only takes gradients."""

    state: DescentState
    steps: np.int32
    reach: float
    moves: bool


class Trail(NamedTuple):
    """Each realization's cost and utility at each step, and the sums over the steps of the gradient and parameters."""

    figures: PyTree
    gradient: Parameters
    parameters: Parameters


def take_steps(
    shared: tuple[Stepper, CatalogueArrays, Layout, Leg, Keys], own_keys: Keys, map_each: Callable = map_realizations
) -> tuple[Needed, tuple[Array, DescentState, Trail]]:
    """What the buffers needed, the number of steps taken, the state after them and their trail, once for each device.

    Keys are by realization and then by step, and `shared` has those of the whole batch. A leg that moves ends early
    after a step that is not finite.
    """
    stepper, catalogue, layout, leg, every_key = shared
    size, most = every_key.policy.shape[:2]

    def draw(keys: Keys, step: Array) -> tuple[tuple[Array, Parts], Needed]:
        def one(data: Array) -> tuple[Parts, Needed]:
            parts, needed = layout.draw(as_key(data))
            return parts.only(*layout.stages), needed

        drawn, needed = map_each(one, keys.stages[:, step])
        return (keys.policy[:, step], drawn), needed

    def lagrangian(state: DescentState, parameters: Parameters, one: tuple[Array, Parts]) -> tuple[Array, Array]:
        policy = stepper.form.policy(parameters)
        drawn = one[1].joined(layout.fixed).realization(catalogue, jnp.asarray(leg.reach))
        drawn = drawn._replace(network=listed_for(policy, drawn.network))
        figures = stepper.objective(policy, as_key(one[0]), drawn, state.cooling * stepper.temperature)
        return jnp.sum(state.weights * figures), figures

    def advance(carry: tuple[Array, Array, DescentState, Trail, Needed]) -> tuple:
        step, _, state, trail, most_needed = carry

        def on_batch(parameters: Parameters) -> Array:
            # A line search may differentiate this, so every device works all of it out by itself.
            return map_each(functools.partial(lagrangian, state, parameters), draw(every_key, step)[0])[0].mean()

        batch, needed = draw(own_keys, step)
        own = map_each(functools.partial(jax.grad(lagrangian, 1, has_aux=True), state, state.parameters), batch)
        # All rows come in the batch's order, by one exchange, so that no sum depends on the number of devices.
        rows = lax.all_gather(jax.vmap(lambda row: ravel_pytree(row)[0])(own), devices.AXIS, tiled=True)[:size]
        gradient, figures = ravel_pytree((state.parameters, state.weights))[1](rows.mean(axis=0))
        state = lax.cond(leg.moves, lambda: stepper.update(state, gradient, figures, on_batch), lambda: state)
        sums = jax.tree.map(jnp.add, trail[1:], (gradient, state.parameters))
        trail = Trail(trail.figures.at[step].set(rows[:, -2:]), *sums)
        most_needed = {name: jnp.maximum(so_far, needed[name].max()) for name, so_far in most_needed.items()}
        return step + 1, leg.moves & ~jnp.isfinite(ravel_pytree((figures, sums))[0]).all(), state, trail, most_needed

    zero, zeros = jnp.zeros((), jnp.int32), jax.tree.map(jnp.zeros_like, leg.state.parameters)
    trail, needed = Trail(jnp.zeros((most, size, 2)), zeros, zeros), dict.fromkeys(layout.buffer_sizes, zero)
    first = zero, jnp.zeros((), bool), leg.state, trail, needed
    taken, _, state, trail, needed = lax.while_loop(lambda carry: (carry[0] < leg.steps) & ~carry[1], advance, first)
    return jax.tree.map(lambda array: array[None], (needed, (taken, state, trail)))


def take_steps_in_turn(shared: tuple, own_keys: Keys) -> tuple:
    """`take_steps` in the memory of one realization."""
    return take_steps(shared, own_keys, lax.map)


class Batches:
    """Numbered batches of `size` small realizations, in which items of like popularity are tuned as one group.

    `levels` groups the columns of the given plan, and `plan` has those groups as its columns. The number of devices
    enters nowhere, so it cannot change the result.

    Args:
        marginals: About how much each column is stored.
        reach: How far the policy looks, or a user's nodes lie, in km.
        is_local: Whether a sample of the nodes can stand for all.
        detail: The share of the affordable groups to take, or None if items may not be grouped.
    """

    def __init__(
        self,
        simulator: Simulator,
        plan: PreparedPolicy,
        marginals: NDArray,
        reach: float,
        allowance: Allowance,
        size: int | None,
        is_local: bool,
        detail: float | None,
    ) -> None:
        wanted = np.clip(_LEAST_OF_A_TIER / simulator.scenario.node_mix.share.min(), _LEAST_NODES, _MOST_NODES)
        self.scenario = small = simulator.scenario.cropped(reach, float(wanted))
        # About three faint links stand for one that is heard.
        heard = plan.survey.mean_heard * (1 if small.is_deterministic else 3)
        self.nodes = allowance.least_users if small.nodes > _MOST_NODES and is_local else None
        self.users = self.nodes or max(allowance.least_users, int(1.5 * small.nodes))
        looking = min(small.nodes, self.nodes + self.users * heard) if self.nodes else small.nodes
        neighbours = min(small.nodes, small.neighbours_within(np.array([reach]))[0])
        # A node's own marks cost about as much as four links.
        links = 4 * small.nodes + looking * neighbours + self.users * heard
        groups = int(np.clip(allowance.most_work / (_LEAST_BATCH * links), allowance.least_groups, _MOST_GROUPS))
        groups = groups if detail else plan.survey.items
        affordable = np.clip(allowance.work / (links * groups), _LEAST_BATCH, allowance.largest_batch)
        self.size = size or 1 << int(np.log2(affordable))
        self.work = links * groups * self.size
        self.levels, self.plan = _grouped(plan, marginals, max(BRIEF.least_groups, int(groups * (detail or 1))))
        self.catalogue: CatalogueArrays = devices.replicate(simulator.catalogue_arrays(self.plan))
        is_whole = small is simulator.scenario
        self._streams = simulator.streams if is_whole else Streams(small, simulator.seed, NetworkCache(32 << 20))
        # Progress is shown, and Ctrl-C is heard, only between calls.
        self.most_steps = 5 if device().sequential else 25
        self._is_short_of_memory = False

    def run(self, stepper: Stepper, leg: Leg, first: int) -> tuple[DescentState, Trail]:
        """A leg of at most `most_steps`, on the batches from `first` on. The `stepper` is on the devices."""
        numbers = np.add.outer(np.arange(self.size), (first + np.arange(self.most_steps)) * self.size)
        keys = derive_keys(Purpose.TUNE, self._streams.seed, numbers.ravel().astype(np.uint32))
        keys = jax.tree.map(lambda data: data.reshape(*numbers.shape, *data.shape[1:]), keys)
        # The last realization is repeated to fill the devices evenly.
        padded = np.minimum(np.arange(self.size + -self.size % jax.device_count()), self.size - 1)
        own_keys = devices.split(jax.tree.map(lambda data: data[padded], keys))

        def start(layout: Layout) -> tuple:
            shared, level = (stepper, self.catalogue, layout, *devices.replicate((leg, keys))), OptimizationLevel.SOME
            try:
                if not self._is_short_of_memory:
                    return devices.fetch(devices.sharded(take_steps, level).if_it_fits(shared, own_keys))
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
                self._is_short_of_memory = True
            return devices.fetch(devices.sharded(take_steps_in_turn, level)(shared, own_keys))

        taken, state, trail = jax.tree.map(lambda copies: copies[0], self.with_layout(leg.reach, start))
        return state, jax.tree.map(np.float64, trail._replace(figures=trail.figures[:taken]))

    def with_layout(self, reach: float, run: Callable[[Layout], tuple]) -> PyTree:
        """What `run` makes of a layout that suffices. Lists come in steps of area, so that marks can move a little."""
        reach = max(min(self.scenario.reach_class(reach, 4, 2**0.5), self.scenario.diameter), 1e-9)
        needs = Needs(reach, self.plan.policy.users_per_disc, rough=True, merged=self.plan.policy.merges_users)
        return self._streams.with_layout(needs, run)


def _grouped(plan: PreparedPolicy, marginals: NDArray, most: int) -> tuple[Columns, PreparedPolicy]:
    """Groups are small where items are much requested, or much stored by their `marginals`."""
    survey, columns, levels = plan.survey, plan.columns, Columns(plan.survey.items)
    if survey.items > most:
        stored = survey.item_sizes * marginals
        weight = survey.popularity + stored * (survey.popularity.sum() / max(stored.sum(), 1e-300))
        level = level_of_items(weight, density(survey.popularity, survey.sizes), most)
        levels = grouped(level, int(level.max()) + 1, survey.sizes)
        member = level if columns.member is None else np.append(level, levels.count)[columns.member]
        columns = Columns(levels.count, member.astype(np.int32), levels.sizes)
        popularity = levels.total(survey.popularity)
        survey = dataclasses.replace(survey, popularity=popularity, sizes=levels.sizes, grouped=True)
    # The fractions of a unit that single columns leave empty mean nothing for groups.
    rounding = plan.rounding and plan.rounding._replace(spare=None, slack=None)
    return levels, dataclasses.replace(plan, columns=columns, survey=survey, rounding=rounding)
