"""Linking drawn users to the nodes that they hear."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from gec_jax.engine.layout import Nodes
from gec_jax.limits import MAX_INTERFERERS
from gec_jax.model.coverage.reception import Reception
from gec_jax.model.coverage.sinr import SINR
from gec_jax.model.demand.users import Users
from gec_jax.settings.errors import InputError
from gec_jax.space.links import Links, rows_at

# From a radius, and optionally what chooses among the nodes within it, to each user's links.
Finder = Callable[..., Links]


class Hearing(eqx.Module):
    @abc.abstractmethod
    def link(self, key: PRNGKeyArray, nodes: Nodes, position: Array, weight: Array, find: Finder) -> Users: ...


class InRange(Hearing):
    """Every node within `cutoff` times its range, each with its chance."""

    reception: Reception
    range: float
    cutoff: float

    def link(self, key: PRNGKeyArray, nodes: Nodes, position: Array, weight: Array, find: Finder) -> Users:
        ranges = self.range if nodes.traits is None else nodes.traits.range
        links = find(self.cutoff * ranges)
        return self.reception.hear(Users(position, weight, links, links.length), ranges)


class Interfered(Hearing):
    """One draw of who is heard, among the senders within `radius` km and over the `far_field` of all others."""

    model: SINR
    range: float
    radius: float
    far_field: float

    def link(self, key: PRNGKeyArray, nodes: Nodes, position: Array, weight: Array, find: Finder) -> Users:
        def choose(user: Array, node: Array, squared: Array) -> Array:
            ranges = self.range if nodes.traits is None else rows_at(nodes.traits.range, node)
            return self.model.heard(key, user, node, squared / jnp.square(ranges), self.far_field)

        links = find(self.radius, choose)
        return Users(position, weight, links, links.length)


def check_interferers(pairs: int) -> None:
    if pairs > MAX_INTERFERERS:
        raise InputError(
            f"--radio sinr would weigh {pairs:,} pairs of a user and a sender in each realization, and the limit is "
            f"{MAX_INTERFERERS:,}. Take a smaller area, with --side or --bbox."
        )
