"""Running realizations until there are enough, and summing up what a policy did."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gec_jax.errors import InputError
from gec_jax.estimators.cache_size import CacheSizes, cache_sizes
from gec_jax.estimators.moments import Moments
from gec_jax.limits import MAX_REALIZATIONS
from gec_jax.network import Neighbourhood, Survey
from gec_jax.policies.base import Policy
from gec_jax.simulation.measures import Measure, Score
from gec_jax.simulation.scenario import Scenario
from gec_jax.simulation.stream import Needs, Purpose, Streams
from gec_jax.simulation.survey import take_survey

# Called with what is being done, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]

_FIRST_LOOK = 32
_LOOK_MULTIPLE = 16
_FEWEST = 4
_SMALL_NETWORK = 1500


class Effort(NamedTuple):
    """A fixed number of `realizations`, or else as many as bring the hit rate's standard error to `precision`."""

    realizations: int | None = None
    precision: float = 1e-3


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a policy did over many realizations. `moments` holds every measured quantity."""

    policy: Policy
    hit: float
    hit_se: float
    cache: CacheSizes
    neighbourhood: Neighbourhood
    moments: Moments


class Simulator:
    """One scenario and seed. Every policy meets the same realizations, so that differences are quiet.

    `tolerance` bounds the bias of truncated neighbour lists. `share` keeps networks between runs.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        *,
        tolerance: float = 1e-4,
        share: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self.scenario, self.seed = scenario, seed
        self.progress: Progress = progress or (lambda label, done, total: None)
        self._tolerance, self._share = tolerance, share

    @functools.cached_property
    def survey(self) -> Survey:
        return take_survey(self.scenario, self._tolerance)

    @functools.cached_property
    def streams(self) -> Streams:
        return Streams(self.scenario, self.seed, self.survey.popularity, share=self._share)

    def few(self, most: int) -> Effort:
        """That many realizations for a rough look, or fewer of a large network, where each tells more."""
        return Effort(min(most, max(_FEWEST, math.ceil(most * _SMALL_NETWORK / self.scenario.nodes))))

    def evaluate(
        self, policy: Policy, effort: Effort, purpose: Purpose = Purpose.SCORE, *, label: str = "", **extras: Any
    ) -> Evaluation:
        """Score a policy by its exact rule. `extras` are further fields of `Score`."""
        neighbourhood = policy.neighbourhood(self.survey)
        needs = Needs(min(float(neighbourhood.reach), self.scenario.diameter), policy.users_per_disc)
        moments = self.run(Score(policy, **extras), needs, effort, purpose, label=label or type(policy).__name__)
        hit = moments.mean("hit")
        share = float(np.clip(hit.value, 0, 1))
        return Evaluation(policy, share, float(hit.se), cache_sizes(moments), neighbourhood, moments)

    def run(self, measure: Measure, needs: Needs, effort: Effort, purpose: Purpose, *, label: str) -> Moments:
        """Average a measure over realizations.

        Under a `precision`, the error is looked at only a few times, each after the count that the last look
        predicted. Stopping at the first lucky dip would make the error look smaller than it is.
        """
        moments, target = Moments(measure.bases), effort.realizations or _FIRST_LOOK
        while moments.count < target:
            self.progress(label, moments.count, target)
            for samples in self.streams.measure(measure, needs, purpose, moments.count, target):
                moments.add(measure.on_host(samples))
                self.progress(label, moments.count, target)
            if effort.realizations is None:
                target = _next_look(moments, effort.precision)
        return moments


def _next_look(moments: Moments, precision: float) -> int:
    se = float(moments.mean("hit").se)
    if not se > precision:
        return moments.count
    predicted = 1.1 * moments.count * (se / precision) * (se / precision)
    if predicted > MAX_REALIZATIONS:
        raise InputError(
            f"--precision {precision:g} needs about {predicted:.2g} realizations, and the limit is "
            f"{MAX_REALIZATIONS:,}. Raise --precision or --side."
        )
    return math.ceil(predicted / _LOOK_MULTIPLE) * _LOOK_MULTIPLE
