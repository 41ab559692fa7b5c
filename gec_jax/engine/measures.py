"""What is measured of one placement."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from gec_jax.engine.estimators.hit_rate import found_items, hit_rates
from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.engine.estimators.retention import KnownRetention
from gec_jax.engine.layout import Realization
from gec_jax.engine.steps import Placed, cut_down
from gec_jax.model.demand.requests import Shares
from gec_jax.model.demand.tilts import Reals

# Far from the small numbers that a policy may fold into the same key.
_PATHS_STREAM = 2**31 - 1


class Score(eqx.Module):
    """Hit rates and what each scored node holds, and with `multi_hop` the gain.

    With `cut`, which is the columns' room and a cache's, nodes first drop what does not fit. `also` names further
    shares to weigh hits by. Columns that are `unequal` in size are added up on the host, where that is exact.
    """

    cut: tuple[Reals | None, float] | None
    multi_hop: MultiHop | None
    also: dict[str, Shares]
    unequal: bool = eqx.field(static=True)
    retention: KnownRetention | None = None

    def __call__(
        self, key: PRNGKeyArray, realization: Realization, placement: Placed, spared: Placed | None
    ) -> dict[str, Array]:
        network, users, results = realization.network, realization.users, {}
        if self.retention is not None:
            results["retention"] = self.retention.control(realization, placement)
        if self.cut is not None or spared is not None:
            results["hit_uncut"] = hit_rates(found_items(placement, users), users)[0]
            placement = cut_down(placement, network, self.cut) if spared is None else placement & spared
        found = found_items(placement, users)
        results["hit"], results["item_hit"] = hit_rates(found, users)
        for name, shares in self.also.items():
            results[name] = hit_rates(found, users._replace(popularity=shares.of(users)))[0]
        if self.multi_hop is not None:
            paths = self.multi_hop.paths(jax.random.fold_in(key, _PATHS_STREAM), network, users)
            results["gain"], cost = paths.gain(placement), paths.cost.sum()
            results["gain_share"] = results["gain"] / jnp.where(cost > 0, cost, 1)
        held = placement if self.unequal else jnp.sum(placement, axis=1, dtype=jnp.int32)
        traits = {} if network.traits is None else {"tier": network.traits.tier, "size": network.traits.size}
        return results | traits | {"held": held, "scored": realization.scored}


class Snapshot(eqx.Module):
    """The nodes themselves, and what each one stores."""

    def __call__(
        self, key: PRNGKeyArray, realization: Realization, placement: Placed, spared: Placed | None
    ) -> dict[str, Array]:
        return {"position": realization.network.position, "present": realization.network.present, "held": placement}
