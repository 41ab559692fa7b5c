"""What is measured of one placement."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from gec_jax.core.hit_rate import found_items, hit_rates
from gec_jax.core.network import Network
from gec_jax.core.sample import Realization
from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.engine.estimators.retention import KnownRetention
from gec_jax.engine.steps import Placed, cut_down
from gec_jax.model.demand.columns import Cap
from gec_jax.model.demand.requests import Shares

# Paths fold this into the policy's key. It is far from the small numbers that a policy may fold in.
_PATHS_STREAM = 2**31 - 1


class Score(eqx.Module):
    """The hit rates of a placement and what each scored node holds; with `multi_hop`, also the gain.

    `cut` is the size of each item and the size to which every cache is first cut. `also` names further ways to weigh
    the hits. If items are `unequal` in size, the whole placement is returned, since only the host can add up bytes
    exactly. With `by_user`, each user's hit rate and weight are returned too.
    """

    cut: Cap | None
    multi_hop: MultiHop | None
    also: dict[str, Shares]
    unequal: bool = eqx.field(static=True)
    retention: KnownRetention | None = None
    by_user: bool = eqx.field(static=True, default=False)

    def __call__(
        self, key: PRNGKeyArray, realization: Realization, placement: Placed, spared: Placed | None
    ) -> dict[str, Array]:
        network = realization.network
        users = realization.users
        results = {"scored": realization.scored, "checksum": _checksum(network)}
        if self.retention is not None:
            results["retention"] = self.retention.control(realization, placement)
        if self.cut is not None or spared is not None:
            results["hit_uncut"] = hit_rates(found_items(placement, users), users)[0]
            placement = cut_down(placement, network, self.cut) if spared is None else placement & spared
        found = found_items(placement, users)
        results["hit"], results["item_hit"] = hit_rates(found, users)
        for name, shares in self.also.items():
            results[name] = hit_rates(found, users._replace(popularity=shares.of(users)))[0]
        if self.by_user:
            results["user_hit"] = jnp.sum(found.astype(users.weight.dtype) * users.popularity, axis=1)
            results["user_weight"] = users.weight
        if self.multi_hop is not None:
            paths = self.multi_hop.paths(jax.random.fold_in(key, _PATHS_STREAM), network, users)
            cost = paths.cost.sum()
            results["gain"] = paths.gain(placement)
            results["gain_share"] = results["gain"] / jnp.where(cost > 0, cost, 1)
        results["held"] = placement if self.unequal else jnp.sum(placement, axis=1, dtype=jnp.int32)
        if network.traits is not None:
            results["tier"] = network.traits.tier
            results["size"] = network.traits.size
        return results


def _checksum(network: Network) -> Array:
    """A number by which two runs can tell whether they met the same nodes."""
    return jnp.sum(jnp.where(network.present[:, None], network.position, 0) ** 2)


class Snapshot(eqx.Module):
    """The nodes themselves, and what each one stores."""

    def __call__(
        self, key: PRNGKeyArray, realization: Realization, placement: Placed, spared: Placed | None
    ) -> dict[str, Array]:
        return {"position": realization.network.position, "present": realization.network.present, "held": placement}
