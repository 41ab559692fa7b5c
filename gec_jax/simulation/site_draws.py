"""Single realizations on real sites, for work that goes on outside `jit`."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from gec_jax.demand.requests import Demand
from gec_jax.demand.users import Users
from gec_jax.simulation.compiling import compiler_options
from gec_jax.simulation.layout import Layout, Realization
from gec_jax.simulation.simulator import Simulator
from gec_jax.simulation.site_layout import SiteLayout
from gec_jax.simulation.site_scenario import SiteScenario
from gec_jax.simulation.stream import Needs, Purpose, realization_keys

_SAMPLES = 16


class OneTrafficMap(Demand):
    """Demand whose traffic map is the same in every realization."""

    map_key: UInt32[Array, " 2"] = eqx.field(kw_only=True)

    def shape(self, key: PRNGKeyArray, users: Users) -> Users:
        return super().shape(jax.random.wrap_key_data(self.map_key, impl="threefry2x32"), users)


def hold_traffic(demand: Demand, seed: int) -> Demand:
    """Fix the map, so that one placement is fitted and scored under the same traffic."""
    if demand.field is None:
        return demand
    fields = {field.name: getattr(demand, field.name) for field in dataclasses.fields(demand)}
    return OneTrafficMap(**fields, map_key=np.array([len(Purpose), seed], np.uint32))  # type: ignore[arg-type]


def site_layout(simulator: Simulator, needs: Needs) -> SiteLayout:
    layout = simulator.scenario.layout(*needs, simulator.survey.popularity)
    assert isinstance(layout, SiteLayout)
    return layout


def draw_each(
    simulator: Simulator, needs: Needs, purpose: Purpose, numbers: range
) -> Iterator[tuple[PRNGKeyArray, Realization]]:
    """The policy's key and the realization, for each of the `numbers`. A full buffer is regrown."""
    number, stream = numbers.start, np.array([simulator.seed, purpose], np.uint32)
    draw = jax.jit(_draw, compiler_options=compiler_options(quick=True))
    while number < numbers.stop:
        layout = jax.device_put(site_layout(simulator, needs))
        while number < numbers.stop:
            key, drawn = draw(layout, stream, np.uint32(number))
            if shortfall := layout.shortfall(jax.device_get(drawn.needed)):
                simulator.scenario.grow(*needs, shortfall)
                break
            number += 1
            yield key, drawn


def _draw(layout: Layout, stream: Array, number: Array) -> tuple[PRNGKeyArray, Realization]:
    layout_key, policy_key = realization_keys(stream[0], stream[1], number)
    return policy_key, layout.draw(layout_key)


def sample_count(simulator: Simulator) -> int:
    """1 if the demand is known exactly, and otherwise the number of independent samples that stand for it."""
    scenario = simulator.scenario
    listed = isinstance(scenario, SiteScenario) and scenario.users is not None
    steady = scenario.demand.field is None or isinstance(scenario.demand, OneTrafficMap)
    return 1 if listed and steady else _SAMPLES


def demand_samples(simulator: Simulator, numbers: range) -> Iterator[Users]:
    """The scoring users of those realizations. A file of users under even traffic keeps its float64."""
    audience = site_layout(simulator, Needs()).audience
    if isinstance(audience, Users) and simulator.scenario.demand.field is None:
        return (audience for _ in numbers)
    return (drawn.users for _, drawn in draw_each(simulator, Needs(), Purpose.SCORE, numbers))
