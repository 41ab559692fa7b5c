"""The public names that need JAX. `gec_jax` loads this on the first use of one."""

from gec_jax.engine.estimators.hit_rate import hit_rate
from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.model.coverage.base import Coverage
from gec_jax.model.marks.base import MarkFamily
from gec_jax.model.network import Neighbourhood, Network, Survey
from gec_jax.policies.base import Policy
from gec_jax.policies.evicting.base import EvictionRule, Lookup
from gec_jax.space.links import fold_links
from gec_jax.studies.simulate.difference import difference

__all__ = [
    "Coverage",
    "EvictionRule",
    "Lookup",
    "MarkFamily",
    "MultiHop",
    "Neighbourhood",
    "Network",
    "Policy",
    "Survey",
    "difference",
    "fold_links",
    "hit_rate",
]
