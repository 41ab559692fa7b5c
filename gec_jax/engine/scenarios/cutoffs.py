"""How far the users of a random network look for nodes, and what that leaves out."""

from typing import NamedTuple

import numpy as np

from gec_jax.model.coverage.base import Disc
from gec_jax.model.coverage.reception import Profile, Reception
from gec_jax.model.coverage.sinr import SINR
from gec_jax.model.demand.columns import Values
from gec_jax.space.window import Window

# The fewest and the most nodes around a user whose interference is added up one by one.
_SENDERS = 64, 1024


class Tiers(NamedTuple):
    """Nodes per km² and their range in km, for each tier or for all."""

    density: Values
    range: Values

    @property
    def in_range(self) -> float:
        """The mean number of nodes within their range of a point."""
        return float(self.density @ (np.pi * self.range**2))


def link_cutoff(
    reception: Reception, profile: Profile, tiers: Tiers, window: Window, tolerance: float
) -> tuple[float, float, Values]:
    """The cutoff in ranges, the bias that it may cause, and the mean number heard of each tier far from any edge."""
    if type(reception.coverage) is Disc:
        return 1.0, 0.0, tiers.density * (profile.area(1) * np.array([window.disc_area(each) for each in tiers.range]))
    widest = (window.side / 2 if window.periodic else window.diameter) / tiers.range.max()
    enough, ample = (profile.leaving(share * tolerance / tiers.in_range) for share in (1, 1e-4))
    # A light tail is followed to its end, since that costs little.
    cutoff = min(widest, ample if ample < 1.3 * enough else enough)
    bias = min(1.0, tiers.in_range * (profile.area(np.inf) - profile.area(cutoff)))
    return cutoff, bias, tiers.density * profile.area(cutoff) * np.pi * tiers.range**2


def sender_radius(model: SINR, tiers: Tiers, window: Window, tolerance: float) -> tuple[float, float, float]:
    """The km within which nodes count as senders, the bias that this may cause, and the mean power of all beyond.

    A square with edges has no other nodes than its own. A torus stands for the plane.
    """
    if not window.periodic:
        return window.diameter, 0.0, 0.0
    radii = np.sqrt(np.geomspace(*_SENDERS, 17) / (np.pi * tiers.density.sum()))
    # A window that holds fewer than three such discs side by side is searched whole anyway.
    for radius in np.where(3 * radii > window.side, window.side / 2, radii).tolist():
        if (bias := model.far_field_bias(*tiers, radius)) <= tolerance:
            break
    return radius, bias, model.far_field(*tiers, radius)
