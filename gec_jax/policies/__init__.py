"""Placement policies: (key, network) -> which node stores what."""

from gec_jax.policies.adaptive import AdaptiveGEC
from gec_jax.policies.annealed import Annealed
from gec_jax.policies.best_response import BestResponse
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.policies.choice import fill_caches
from gec_jax.policies.independent import Bernoulli, Independent
from gec_jax.policies.matern import HEC, MaternI
from gec_jax.policies.most_popular import MostPopular
from gec_jax.policies.pipage import Pipage
from gec_jax.policies.pivotal import Pivotal
from gec_jax.policies.thinning import GEC, Thinning

__all__ = [
    "GEC",
    "HEC",
    "AdaptiveGEC",
    "Annealed",
    "Bernoulli",
    "BestResponse",
    "CappedGEC",
    "Independent",
    "MaternI",
    "MostPopular",
    "Pipage",
    "Pivotal",
    "Thinning",
    "fill_caches",
]
