"""Linking drawn users to the nodes that they hear: how far to look for those, and what that leaves out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.network import Users, Window
from gec_jax.core.sample import Finder, Hearing, Nodes
from gec_jax.core.xla import rows_at
from gec_jax.limits import MAX_INTERFERERS
from gec_jax.model.coverage.reception import Profile, Reception

# The fewest and the most nodes around a user whose interference is added up one by one.
_SENDERS = 64, 1024
# No truncation may move a hit rate by more than this unasked. To keep to it, up to so many times more senders count.
MOST_BIAS = 0.003
_MORE_SENDERS = 64


class ByChance(Hearing):
    """Each link has the chance that the radio gives it."""

    reception: Reception

    def link(self, key: PRNGKeyArray, nodes: Nodes, position: Array, weight: Array, find: Finder) -> Users:
        return self.reception.hear(super().link(key, nodes, position, weight, find), self.ranges(nodes))


class Interfered(Hearing):
    """One draw of who is heard, among the senders within the cutoff and over the `far_field` of all others."""

    reception: Reception
    far_field: float

    def link(self, key: PRNGKeyArray, nodes: Nodes, position: Array, weight: Array, find: Finder) -> Users:
        def choose(user: Array, node: Array, squared: Array) -> Array:
            ranges = self.range if nodes.traits is None else rows_at(nodes.traits.range, node)
            return self.reception.draw(key, user, node, jnp.sqrt(squared) / ranges, self.far_field)

        links = find(self.cutoff * self.range, choose)
        return Users(position, weight, links, links.length)


def check_interferers(pairs: int) -> None:
    if pairs > MAX_INTERFERERS:
        raise InputError(
            f"Interference would take {pairs:,} pairs of a user and a sender in each realization, and the limit is "
            f"{MAX_INTERFERERS:,}. Take a smaller area, with --side or --bbox."
        )


class Tiers(NamedTuple):
    """Nodes per km² and their range in km, for each tier or for all."""

    density: NDArray[np.float64]
    range: NDArray[np.float64]

    @property
    def in_range(self) -> float:
        """The mean number of nodes within their range of a point."""
        return float(self.density @ (np.pi * self.range**2))


def link_cutoff(
    reception: Reception, profile: Profile, tiers: Tiers, window: Window, tolerance: float, is_plane: bool
) -> tuple[float, float, NDArray[np.float64]]:
    """The cutoff in ranges, the bias that it may cause, and the mean number heard of each tier far from any edge.

    Where the window `is_plane`, the bias also covers the nodes that it lacks.
    """
    shown = (true_reach(window) if is_plane else np.inf) / tiers.range.max()
    if reception.coverage.is_disc:
        bias = min(1.0, tiers.in_range * max(0.0, 1 - shown**2))
        return 1.0, bias, tiers.density * (profile.area(1) * np.array([window.disc_area(each) for each in tiers.range]))
    widest = (window.side / 2 if window.periodic else window.diameter) / tiers.range.max()
    enough, generous = (profile.leaving(share * tolerance / tiers.in_range) for share in (1, 1e-4))
    # A light tail is followed to its end, since that costs little.
    cutoff = min(widest, generous if generous < 1.3 * enough else enough)
    bias = min(1.0, tiers.in_range * (profile.area(np.inf) - profile.area(min(cutoff, shown))))
    return cutoff, bias, tiers.density * profile.area(cutoff) * np.pi * tiers.range**2


def sender_radius(
    reception: Reception, tiers: Tiers, window: Window, tolerance: float, is_plane: bool
) -> tuple[float, float, float]:
    """The km within which nodes count as senders, the bias that this may cause, and the mean power of all beyond.

    A square with edges has no other nodes than its own, unless it `is_plane`.
    """
    if not (window.periodic or is_plane):
        return window.diameter, 0.0, 0.0
    counts = np.append(np.geomspace(*_SENDERS, 17), _SENDERS[1] * np.geomspace(2**0.5, _MORE_SENDERS, 12))
    radii = np.sqrt(counts / (np.pi * tiers.density.sum()))
    model, senders = reception.coverage, tiers.density * reception.share_up
    # A window that holds fewer than three such discs side by side is searched whole anyway.
    for count, radius in zip(counts, np.where(3 * radii > window.side, true_reach(window), radii), strict=True):
        radius = min(float(radius), true_reach(window))
        bias = model.far_field_bias(senders, tiers.range, radius)
        if bias <= tolerance or (count >= _SENDERS[1] and not MOST_BIAS < bias < 1):
            break
    return radius, bias, model.far_field(senders, tiers.range, radius)


def true_reach(window: Window) -> float:
    """The km around a scored point within which the window looks like the plane."""
    return window.side / 2 if window.periodic else window.margin
