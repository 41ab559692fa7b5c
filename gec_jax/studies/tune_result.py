"""The result of `gec tune`, and its figure."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gec_jax.files.output import plot_text
from gec_jax.policies.base import named_leaves
from gec_jax.studies.results import NOT_IN_JSON
from gec_jax.studies.simulate_result import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXIT_INTERRUPTED = 130
# The steps over which a curve is averaged, and the number of items from which ranks are on a logarithmic axis.
_WINDOW, _LOGARITHMIC_ITEMS = 20, 300
# The built-in parameters that are drawn, in the order in which they are chosen.
_TITLES = {
    "mark_mean": "Mean mark (km)",
    "radius": "Exclusion radius (km)",
    "p0": "Chance p0 of storing the item",
    "bias": "Bias of the score",
    "prior": "Log-odds that a neighbour stores the item",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tuning(Simulation):
    """The `Simulation` of the tuned policy `rule`, on realizations that tuning never saw.

    `objective` and `target` (a hit rate or a capacity) say what was asked. `tuned` names the parameters that were
    free, and `held` the Python numbers of a policy object, which were not. `history` has an entry for each step
    under "cost" (items per node), "worth" (hit rate or gain) and "loss". Those are smoothed values on small
    batches: they show how the descent went, and are not results.
    """

    objective: str = field(default="mean", metadata=NOT_IN_JSON)
    target: float = field(default=0.0, metadata=NOT_IN_JSON)
    history: dict[str, NDArray[np.float64]] = field(default_factory=dict, metadata=NOT_IN_JSON)
    interrupted: bool = field(default=False, metadata=NOT_IN_JSON)
    tuned: tuple[str, ...] = field(default=(), metadata=NOT_IN_JSON)
    held: tuple[str, ...] = field(default=(), metadata=NOT_IN_JSON)
    # Which of "hit" and "capacity" the target is, if there is one.
    _constraint: str | None = None

    @property
    def exit_status(self) -> int:
        return _EXIT_INTERRUPTED if self.interrupted else 0

    def remarks(self) -> list[str]:
        ending = "Interrupted after" if self.interrupted else "Tuned in"
        remarks = [f"{ending} {len(self.history['cost']):,} steps, and scored by the exact rule on other realizations."]
        if self.held:
            remarks.append(f"Held as Python numbers: {', '.join(self.held)}. To tune one, give it as an array.")
        return [*remarks, *super().remarks()]


def plot_tuning(tuning: Tuning, axes: NDArray[np.object_] | None = None) -> NDArray[np.object_]:
    """Draw a result of `tune` on four axes: the loss, the constraint, and two parameters by item rank."""
    from gec_jax.studies.style import new_axes, policy_style

    axes = new_axes(2, 2, size=(9.5, 6.4)) if axes is None else axes
    loss, constraint, *panels = np.ravel(axes)
    colour, held = policy_style(tuning.policy)["color"], None if tuning.rule.capped else tuning._constraint
    _draw_steps(loss, tuning.history["loss"], colour, "Loss", "Lagrangian" if held else "loss")
    if held == "capacity" or (not held and tuning.objective == "loss"):
        values, figure = tuning.history["cost"], f"mean {tuning.unit} per node"
    else:
        values, figure = tuning.history["worth"], "gain" if tuning.objective == "gain" else "hit rate"
    _draw_steps(constraint, values, colour, "Constraint" if held else figure.capitalize(), figure)
    if held:
        constraint.axhline(tuning.target, color="black", linestyle="--", linewidth=1, label="target")
    constraint.legend(frameon=False)

    leaves, tiers = named_leaves(tuning.rule), vars(tuning.rule).get("tiers", ())
    largest = sorted(tuning.tuned, key=lambda name: -np.size(leaves[name]))
    names = list(dict.fromkeys([*(name for name in _TITLES if name in leaves), *largest]))
    for panel, name in zip(panels, names, strict=False):
        values = np.asarray(leaves[name], float)
        if name in ("mark_mean", "radius"):  # The marks of an item that is stored nowhere mean nothing.
            values = values * np.where(np.asarray(leaves.get("p0", 1)) > 0, 1, np.nan)
        is_by_item = values.shape[-1:] == (tuning.items,)
        for number, row in enumerate(values.reshape(-1, tuning.items if is_by_item else values.size)):
            style = {"label": plot_text(tiers[number])} if len(tiers) > 1 and is_by_item else {"color": colour}
            panel.plot(np.arange(1, len(row) + 1), row, ".", markersize=4, **style)
        panel.set(title=_TITLES.get(name, plot_text(name)), xlabel="item rank" if is_by_item else "entry")
        panel.set_xscale("log" if is_by_item and tuning.items > _LOGARITHMIC_ITEMS else "linear")
        if len(tiers) > 1 and is_by_item:
            panel.legend(frameon=False)
    for panel in panels[len(names) :]:
        panel.set_axis_off()
    return axes


def _draw_steps(axes: "Axes", values: NDArray[np.float64], colour: str, title: str, figure: str) -> None:
    step = np.arange(1, len(values) + 1)
    before, sums = np.maximum(step - _WINDOW, 0), np.append(0, np.cumsum(values))
    axes.plot(step, values, color=colour, alpha=0.25, linewidth=0.7, label="each batch")
    axes.plot(step, (sums[step] - sums[before]) / (step - before), color=colour, label=f"last {_WINDOW} steps")
    axes.set(title=title, xlabel="step", ylabel=f"smoothed {figure}")
    axes.locator_params("x", integer=True)
