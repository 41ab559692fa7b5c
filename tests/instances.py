"""Small placement problems of one fixed shape, with plain NumPy and SciPy answers."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from scipy import optimize, sparse

from gec_jax.core.network import Links, Network, Users
from gec_jax.core.sample import no_links

# More nodes than can move in one step.
NODES, USERS, ITEMS = 20, 40, 6


class Instance(NamedTuple):
    hears: np.ndarray
    weight: np.ndarray
    popularity: np.ndarray

    @property
    def demand(self):
        return self.weight[:, None] * self.popularity

    def users(self):
        """Every pair has an entry, so the table is full of entries that are not links."""
        count, nodes = self.hears.shape
        node = np.tile(np.arange(nodes, dtype=np.int32), count)
        start, length = np.arange(count, dtype=np.int32) * nodes, np.full(count, nodes, np.int32)
        links = Links(start, length, node, np.where(self.hears.ravel(), 0.5, np.inf))
        return Users(np.zeros((count, 2)), self.weight, links, self.hears.sum(axis=1), self.popularity)

    def network(self):
        nodes, popularity = self.hears.shape[1], self.demand.sum(axis=0)
        return Network(np.zeros((nodes, 2)), np.ones(nodes, bool), no_links(nodes), 0.0, popularity, self.users())

    def hit(self, share):
        """The hit rate if each node stores each item independently with probability `share`."""
        missed = np.where(self.hears[:, :, None], 1 - np.asarray(share, float)[None], 1).prod(axis=1)
        return np.sum(self.demand * (1 - missed))

    def relaxed(self, share):
        return np.sum(self.demand * np.minimum(1, self.hears @ np.asarray(share, float)))

    def optimum(self, slots, whole=True):
        """By an integer programme, or by its linear relaxation."""
        (users, nodes), items = self.hears.shape, self.popularity.shape[1]
        found = sparse.hstack([-sparse.kron(self.hears * 1.0, sparse.eye(items)), sparse.eye(users * items)])
        held = sparse.hstack([sparse.kron(sparse.eye(nodes), np.ones((1, items))), np.zeros((nodes, users * items))])
        scale = 1e4  # The solver's tolerances are absolute.
        solved = optimize.milp(
            np.concatenate([np.zeros(nodes * items), -scale * self.demand.ravel()]),
            integrality=whole * (np.arange((nodes + users) * items) < nodes * items),
            bounds=(0, 1),
            constraints=[optimize.LinearConstraint(found, ub=0), optimize.LinearConstraint(held, ub=slots)],
            options={"mip_rel_gap": 0},
        )
        assert solved.success
        return -solved.fun / scale


def instance(seed, reach=0.22, tilted=False, ties=False, places=NODES):
    """Nodes at that many distinct `places` in the unit square. The last is out of everyone's range."""
    random = np.random.default_rng(seed)
    nodes = random.random((places, 2))[np.arange(NODES) % places]
    nodes[-1] = 9
    hears = np.linalg.norm(random.random((USERS, 1, 2)) - nodes[None], axis=2) <= reach
    shape = (USERS if tilted else 1, ITEMS)
    popularity = random.integers(0, 2, shape) + np.eye(1, ITEMS) if ties else random.random(shape) ** 2
    weight = np.ones(USERS) if ties else random.random(USERS)
    return Instance(hears, weight / weight.sum(), popularity / popularity.sum(axis=1, keepdims=True))


def instances(tilted):
    """From nobody in range to everybody, with ties, unrequested items and coincident nodes."""
    return st.builds(
        instance,
        seed=st.integers(0, 2**16),
        reach=st.sampled_from([0.22, 0.0, 0.1, 0.4, 2.0]),
        tilted=st.just(tilted),
        ties=st.booleans(),
        places=st.sampled_from([NODES, 1, 5]),
    )


capacities = st.sampled_from([2, 0, 1, 3, ITEMS, ITEMS + 1, 10**9])
