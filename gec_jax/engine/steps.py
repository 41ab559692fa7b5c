"""The compiled steps of a chunk of realizations: draw each part, place, and measure."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32
from numpy.typing import NDArray

from gec_jax.core.marks import threefry
from gec_jax.core.network import Network
from gec_jax.core.sample import (
    STAGE_KEYS,
    Audience,
    CatalogueArrays,
    Layout,
    Needed,
    Neighbours,
    Nodes,
    Parts,
    Realization,
    Stage,
)
from gec_jax.core.xla import map_realizations
from gec_jax.engine import devices
from gec_jax.engine.compiling import compiler_options
from gec_jax.model.demand.columns import Cap
from gec_jax.policies.base import Policy
from gec_jax.policies.most_popular import keep_most_popular
from gec_jax.settings.errors import InputError

Placed = Bool[Array, "nodes items"]
# A pytree that makes named figures of a key, a realization, a placement, and the copies that a cut spares.
Measure = Callable[[PRNGKeyArray, Realization, Placed, Placed | None], dict[str, Array]]


class Shared(NamedTuple):
    """What the realizations of a chunk have in common."""

    fixed: Parts
    offer: CatalogueArrays
    reach: Array


class SinglePlacement(NamedTuple):
    """What each row of the network stores after a cut and before it, and the policy's own named `figures`."""

    stored: NDArray[np.bool_]
    uncut: NDArray[np.bool_]
    figures: dict[str, NDArray]


class Keys(NamedTuple):
    """The data of one realization's keys."""

    stages: UInt32[Array, "4 2"]
    policy: UInt32[Array, " 2"]


def derive_keys(purpose: int, seed: int, numbers: NDArray[np.uint32]) -> Keys:
    """The keys of these realizations. Neither the chunk nor the device enters into them.

    They are what `jax.random.fold_in` and `split` would give. NumPy has them sooner than a program could be started.
    """

    def folded(key: NDArray[np.uint32], data: NDArray[np.uint32]) -> NDArray[np.uint32]:
        return np.stack(threefry(key, np.zeros_like(data), data))

    stream = np.array([[purpose], [seed]], np.uint32)
    network, policy = (folded(stream, 2 * numbers + part) for part in range(2))
    stages = folded(network, np.arange(STAGE_KEYS, dtype=np.uint32)[:, None])
    return Keys(stages.T, policy.T)  # type: ignore[arg-type]


def as_key(data: Array) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")


def draw_part(stage: Stage, batch: tuple[Keys, Nodes | None]) -> tuple[Nodes | Audience | Neighbours, Needed]:
    return map_realizations(lambda one: stage.draw(as_key(one[0].stages), one[1]), batch)


def place_items(shared: tuple[Policy, Shared], batch: tuple[Keys, Parts]) -> Placed:
    return map_realizations(lambda one: _place(*shared, *one), batch)


def measure_placement(shared: tuple[Measure, Shared], batch: tuple[Keys, Parts, Placed, Placed | None]) -> dict:
    measure, common = shared
    return map_realizations(lambda one: _measure(measure, common, *one), batch)


def all_in_one(
    shared: tuple[Layout, Policy, Measure, Shared], batch: tuple[Keys, Placed | None]
) -> tuple[Needed, dict]:
    """Every step in one, so that no network outlives its measurement."""
    layout, policy, measure, common = shared

    def one(keyed: tuple[Keys, Placed | None]) -> tuple[Needed, dict[str, Array]]:
        keys, spared = keyed
        parts, needed = layout.draw(as_key(keys.stages))
        return needed, _measure(measure, common, keys, parts, _place(policy, common, keys, parts), spared)

    return map_realizations(one, batch)


def _place(policy: Policy, common: Shared, keys: Keys, parts: Parts) -> Placed:
    network = parts.joined(common.fixed).network(common.offer, common.reach)
    return checked_placement(policy, as_key(keys.policy), network)


def checked_placement(policy: Policy, key: PRNGKeyArray, network: Network) -> Placed:
    """`policy.place`, with a clear error when a policy of the user's returns something else."""
    return _checked(policy, policy.place(key, network), network)


def place_once(
    policy: Policy, keys: Keys, parts: Parts, catalogue: CatalogueArrays, reach: float, cut: Cap | None = None
) -> SinglePlacement:
    """Place on one network that is on the host, and then `cut` the caches down to a size if that is given."""
    compiled = devices.jit(_place_once, compiler_options=compiler_options())
    return SinglePlacement(*jax.device_get(compiled(policy, keys.policy, parts, catalogue, reach, cut)))


def _place_once(
    policy: Policy, key: Array, parts: Parts, catalogue: CatalogueArrays, reach: Array, cut: Cap | None
) -> tuple[Placed, Placed, dict[str, Array]]:
    network = parts.network(catalogue, reach)
    uncut, figures = policy.place_with_figures(as_key(key), network)
    return cut_down(_checked(policy, uncut, network), network, cut), uncut, figures


def cut_down(placement: Placed, network: Network, cut: Cap | None) -> Placed:
    """Each node drops what does not fit the `cut`, starting with what is least popular for its size."""
    if cut is None:
        return placement
    sizes = None if cut.sizes is None else jnp.asarray(cut.sizes)
    return keep_most_popular(placement, network._replace(sizes=sizes, _rounding=cut.rounding), cut.budget)


def _checked(policy: Policy, placement: Placed, network: Network) -> Placed:
    shape, dtype = getattr(placement, "shape", None), getattr(placement, "dtype", type(placement).__name__)
    if shape != network.shape or dtype != bool:  # noqa: E721
        raise InputError(
            f"{type(policy).__name__}.place returned {dtype} of shape {shape}. "
            f"It must return booleans of shape network.shape = {network.shape}."
        )
    return placement


def _measure(
    measure: Measure, common: Shared, keys: Keys, parts: Parts, placement: Placed, spared: Placed | None
) -> dict[str, Array]:
    drawn = parts.joined(common.fixed).realization(common.offer, common.reach)
    return {**measure(as_key(keys.policy), drawn, placement, spared), "controls": drawn.controls}
