"""The public names that need JAX. `gec_jax` loads this on the first use of one."""

from gec_jax.engine.estimators.hit_rate import hit_rate
from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.engine.layout import Realization
from gec_jax.engine.scenarios.arrays import realize
from gec_jax.model.coverage.base import Coverage, SmoothDisc
from gec_jax.model.demand.users import Users
from gec_jax.model.marks.base import MarkFamily
from gec_jax.model.network import Neighbourhood, Network, Survey
from gec_jax.model.nodes.base import NodeProcess, Pattern
from gec_jax.model.traits import Traits
from gec_jax.policies.base import Policy
from gec_jax.policies.evicting.base import EvictionRule, Lookup
from gec_jax.policies.evicting.order import CacheView, EvictionOrder
from gec_jax.space.links import Links, fold_links
from gec_jax.studies.saved import load_policy, save_policy
from gec_jax.studies.simulate.difference import difference
from gec_jax.studies.simulate.sampler import Sampler

__all__ = [
    "CacheView",
    "Coverage",
    "EvictionOrder",
    "EvictionRule",
    "Links",
    "Lookup",
    "MarkFamily",
    "MultiHop",
    "Neighbourhood",
    "Network",
    "NodeProcess",
    "Pattern",
    "Policy",
    "Realization",
    "Sampler",
    "SmoothDisc",
    "Survey",
    "Traits",
    "Users",
    "difference",
    "fold_links",
    "hit_rate",
    "load_policy",
    "realize",
    "save_policy",
]
