"""The public names that need JAX. `gec_jax` loads this on the first use of one."""

# ruff: noqa: F401
from gec_jax.core.gradients import without_gradient
from gec_jax.core.hit_rate import hit_rate
from gec_jax.core.marks import MarkFamily
from gec_jax.core.network import Links, Network, Users, fold_links
from gec_jax.core.sample import NodeProcess, Pattern, Realization
from gec_jax.core.traits import Traits
from gec_jax.engine.steps import MultiHop
from gec_jax.model.radio import Coverage, SmoothDisc
from gec_jax.model.survey import Neighbourhood, Survey
from gec_jax.policies.base import Policy
from gec_jax.replay.orders import CacheView, EvictionOrder
from gec_jax.replay.rules import EvictionRule, Lookup
from gec_jax.studies.difference import difference
from gec_jax.studies.sampler import Sampler, realize
from gec_jax.studies.saved import load_policy, save_policy
