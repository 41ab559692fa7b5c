"""The node processes, by their names in `settings.names`."""

from gec_jax.core.sample import Poisson, StationaryProcess
from gec_jax.model.nodes.base import Binomial
from gec_jax.model.nodes.cluster import MaternCluster, Thomas
from gec_jax.model.nodes.ginibre import Ginibre
from gec_jax.model.nodes.lattice import Lattice

PROCESSES: dict[str, type[StationaryProcess]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "thomas": Thomas,
    "matern-cluster": MaternCluster,
    "ginibre": Ginibre,
    "lattice": Lattice,
}
