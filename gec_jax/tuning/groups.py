"""Items of like popularity, tuned as one, so that the cost of a step does not grow with the catalogue."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.gec import per_item_on_host
from gec_jax.engine.planning import Plan
from gec_jax.model.grouping import Columns, density, grouped, level_of_items
from gec_jax.model.survey import room_of
from gec_jax.policies.base import with_fields


class Groups(NamedTuple):
    """`levels` groups the columns of some plan, and `plan` is the same policy for those groups."""

    levels: Columns
    plan: Plan

    def for_items(self, values: NDArray) -> NDArray[np.float64]:
        """Each item's value, from its group's. An item that is in no bundle gets that of the least popular group."""
        return np.apply_along_axis(lambda row: self.plan.columns.for_items(row, row[-1]), -1, values)


def groups_of(plan: Plan, marginals: NDArray, most: int) -> Groups:
    """At most `most` groups. They are small where items are much requested, or much stored by their `marginals`."""
    survey, columns, levels = plan.survey, plan.columns, Columns(plan.survey.items)
    if survey.items > most:
        stored = room_of(survey) * marginals
        weight = survey.popularity + stored * (survey.popularity.sum() / max(stored.sum(), 1e-300))
        level = level_of_items(weight, density(survey.popularity, survey.sizes), most)
        levels = grouped(level, int(level.max()) + 1, survey.sizes)
        member = level if columns.member is None else np.append(level, levels.count)[columns.member]
        columns = Columns(levels.count, member.astype(np.int32), levels.sizes)
        popularity = levels.total(survey.popularity)
        survey = dataclasses.replace(survey, popularity=popularity, sizes=levels.sizes, grouped=True)

    def mean(row: NDArray) -> NDArray:
        return levels.mean(per_item_on_host(row, plan.survey.items))

    policy, rule = plan.policy, plan.rule()
    for name in policy.item_parameters:
        values = getattr(rule, name)
        # A parameter that has one value for all items keeps one.
        if columns.member is not None and np.shape(values)[-1:] > (1,):
            values = np.apply_along_axis(mean, -1, np.atleast_1d(getattr(policy, name)))
        policy = with_fields(policy, **{name: values})
    # The fractions of a unit that single columns leave empty mean nothing for groups.
    rounding = plan.rounding and plan.rounding._replace(spare=None, slack=None)
    return Groups(levels, dataclasses.replace(plan, policy=policy, columns=columns, survey=survey, rounding=rounding))
