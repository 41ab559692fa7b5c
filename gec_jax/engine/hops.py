"""The multi-hop gain as it applies to one scenario."""

import logging

import jax
import numpy as np
from scipy import special

from gec_jax.core.errors import InputError
from gec_jax.engine.estimators.multi_hop import MultiHop
from gec_jax.engine.scenarios.base import Scenario
from gec_jax.theory.formulas import poisson_hop_costs

# The window stands for the plane if no more than this share of the paths would leave it.
_LEAVING = 1e-3
_LARGEST_COST = 1e35
_log = logging.getLogger("gec_jax")


def multi_hop_for(scenario: Scenario, hops: int, path_loss: float) -> MultiHop:
    """Link costs in closed form for Poisson nodes far from any edge, and measured for all others."""
    if hops >= scenario.nodes:
        raise InputError(f"--hops {hops} needs {hops + 1} nodes, and the network has {scenario.nodes:g}. Lower --hops.")
    if scenario.spacing**path_loss < 1 / _LARGEST_COST or scenario.longest_link**path_loss > _LARGEST_COST:
        raise InputError(f"At these distances, --path-loss {path_loss:g} gives costs beyond float32. Lower it.")
    if scenario.process is None:
        return MultiHop(hops, path_loss)
    density, costs = scenario.process.density, None
    if special.pdtr(hops, density * np.pi * scenario.true_reach**2) > _LEAVING:
        message = f"Paths of --hops {hops} reach farther than this window can show. Raise --side."
        if scenario.is_plane:
            raise InputError(message)
        _log.warning(message)  # A torus of a given side is what was asked for.
    elif scenario.poisson_heard is not None:
        costs = jax.jit(poisson_hop_costs, static_argnums=2)(density, path_loss, hops)
    return MultiHop(hops, path_loss, scenario.window, costs)
