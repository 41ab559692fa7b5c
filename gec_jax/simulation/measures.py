"""What is measured on one realization."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.errors import InputError
from gec_jax.estimators import cache_size
from gec_jax.estimators.hit_rate import best_conceivable_hit_rate, found_items, hit_rates
from gec_jax.estimators.multi_hop import MultiHop
from gec_jax.network import Network
from gec_jax.policies.base import Policy
from gec_jax.policies.most_popular import keep_most_popular
from gec_jax.simulation.layout import Realization

# Far from the small numbers that a policy may fold into the same key.
_PATHS_STREAM = 2**31 - 1


class Measure(eqx.Module):
    """A pure function from one realization to named numbers, one of which is "hit"."""

    # The sums that others may be divided by.
    bases: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray, realization: Realization) -> dict[str, Array]: ...

    def on_host(self, samples: dict[str, NDArray]) -> dict[str, NDArray]:
        """Turn a batch of results into the quantities to average."""
        return samples


class Score(Measure):
    """A policy's hit rates and cache sizes, and with `multi_hop` its gain.

    With `cut_to`, nodes first drop what does not fit that many slots.
    """

    policy: Policy
    cut_to: ArrayLike | None = None
    multi_hop: MultiHop | None = None

    bases: ClassVar[tuple[str, ...]] = cache_size.BASES

    def __call__(self, key: PRNGKeyArray, realization: Realization) -> dict[str, Array]:
        network, users = realization.network, realization.users
        placement = checked_placement(self.policy, key, network)
        results = {}
        if self.cut_to is not None:
            results["hit_uncut"] = hit_rates(found_items(placement, users), users)[0]
            placement = keep_most_popular(placement, network.popularity, self.cut_to)
        results["hit"], results["item_hit"] = hit_rates(found_items(placement, users), users)
        if self.multi_hop is not None:
            paths = self.multi_hop.paths(jax.random.fold_in(key, _PATHS_STREAM), network, users)
            results["gain"], cost = paths.gain(placement), paths.cost.sum()
            results["gain_share"] = results["gain"] / jnp.where(cost > 0, cost, 1)
        return results | cache_size.count_sizes(placement, realization.scored)

    def on_host(self, samples: dict[str, NDArray]) -> dict[str, NDArray]:
        others = {name: values for name, values in samples.items() if name != "sizes"}
        return others | cache_size.size_sums(samples["sizes"])


class CountingBound(Measure):
    """The hit rate that no placement with that many `slots` a node can pass."""

    slots: ArrayLike

    def __call__(self, key: PRNGKeyArray, realization: Realization) -> dict[str, Array]:
        return {"hit": best_conceivable_hit_rate(realization.users, self.slots)}


class Snapshot(eqx.Module):
    """The nodes themselves, and with a `policy` what each one stores."""

    policy: Policy | None = None

    def __call__(self, key: PRNGKeyArray, realization: Realization) -> dict[str, Array]:
        network = realization.network
        stored = {} if self.policy is None else {"placement": checked_placement(self.policy, key, network)}
        return {"position": network.position, "present": network.present, **stored}


def checked_placement(policy: Policy, key: PRNGKeyArray, network: Network) -> Bool[Array, "nodes items"]:
    """`policy.place`, with a clear error when a policy of the user's returns something else."""
    placement = policy.place(key, network)
    shape, dtype = getattr(placement, "shape", None), getattr(placement, "dtype", type(placement).__name__)
    if shape != network.shape or dtype != bool:  # noqa: E721
        raise InputError(
            f"{type(policy).__name__}.place returned {dtype} of shape {shape}. "
            f"It must return booleans of shape network.shape = {network.shape}."
        )
    return placement
