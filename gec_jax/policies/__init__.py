"""Placement policies: (key, network) -> which node stores what."""

from gec_jax.core.errors import InputError
from gec_jax.policies.adaptive import AdaptiveGEC
from gec_jax.policies.base import Policy
from gec_jax.policies.capped_gec import CappedGEC
from gec_jax.policies.choice import fill_caches
from gec_jax.policies.fitted import Annealed, BestResponse
from gec_jax.policies.independent import Bernoulli, Independent, MostPopular
from gec_jax.policies.pipage import Pipage
from gec_jax.policies.pivotal import Pivotal
from gec_jax.policies.thinning import GEC, HEC, MaternI, Thinning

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

POLICIES: dict[str, type[Policy]] = {
    "most-popular": MostPopular,
    "independent": Independent,
    "bernoulli": Bernoulli,
    "matern1": MaternI,
    "hec": HEC,
    "gec": GEC,
    "pivotal": Pivotal,
    "capped-gec": CappedGEC,
    "best-response": BestResponse,
    "annealed": Annealed,
    "pipage": Pipage,
}


def policy_class(candidate: object) -> type[Policy]:
    if not (isinstance(candidate, type) and issubclass(candidate, Policy)):
        raise InputError(f"{candidate!r:.60} is not a policy's name or a subclass of gec_jax.Policy.")
    return candidate


def policy_name(kind: type[Policy]) -> str:
    """The command line's name for one of the package's classes, and the class's own name for any other."""
    return next((name for name, known in POLICIES.items() if known is kind), kind.__name__)
