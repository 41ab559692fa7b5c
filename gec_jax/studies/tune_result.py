"""The result of `gec tune`, and its figure."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from gec_jax.files.output import plot_text
from gec_jax.policies.base import named_leaves
from gec_jax.studies.results import NOT_IN_JSON
from gec_jax.studies.simulate_result import Simulation
from gec_jax.studies.style import new_axes, policy_style

_EXIT_INTERRUPTED = 130
_WINDOW = 20
_LOGARITHMIC_ITEMS = 300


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


def plot_tuning(tuning: Tuning, axes: Any = None) -> Any:
    """Draw a result of `tune` on four axes: the loss, the constraint, and the tuned parameters by item rank."""
    axes = new_axes(2, 2, size=(9.5, 6.4)) if axes is None else axes
    loss, constraint, left, right = np.ravel(axes)
    colour, history = policy_style(tuning.policy)["color"], tuning.history
    _draw_steps(loss, history["loss"], colour)
    has_constraint = tuning._constraint is not None and not tuning.rule.capped
    loss.set(title="Loss", ylabel="smoothed Lagrangian" if has_constraint else "smoothed loss")
    if has_constraint and tuning._constraint == "hit":
        _draw_steps(constraint, history["worth"], colour)
        constraint.set(title="Constraint", ylabel="smoothed hit rate")
    elif has_constraint or tuning.objective == "loss":
        _draw_steps(constraint, history["cost"], colour)
        constraint.set(
            title="Constraint" if has_constraint else "Cache", ylabel=f"smoothed mean {tuning.unit} per node"
        )
    else:
        _draw_steps(constraint, history["worth"], colour)
        figure = "gain" if tuning.objective == "gain" else "hit rate"
        constraint.set(title="Under the cap", ylabel=f"smoothed {figure}")
    if has_constraint:
        constraint.axhline(tuning.target, color="black", linestyle="--", linewidth=1, label="target")
    constraint.legend(frameon=False)
    if tuning.policy in ("gec", "hec", "capped-gec", "AdaptiveGEC"):
        _draw_parameters(left, right, tuning, colour)
    else:
        _draw_arrays([left, right], tuning, colour)
    return axes


def _draw_arrays(panels: list[Axes], tuning: Tuning, colour: str) -> None:
    """The largest tuned arrays of a policy about which nothing more is known."""
    arrays = {name: np.asarray(leaf) for name, leaf in named_leaves(tuning.rule).items() if name in tuning.tuned}
    names = sorted(arrays, key=lambda name: -arrays[name].size)
    for axes, name in zip(panels, names, strict=False):
        is_by_item = arrays[name].shape[-1:] == (tuning.items,)
        for row in arrays[name].reshape(-1, tuning.items if is_by_item else arrays[name].size):
            axes.plot(np.arange(1, len(row) + 1), row, ".", markersize=4, color=colour)
        axes.set(title=plot_text(name), xlabel="item rank" if is_by_item else "entry")
    for axes in panels[len(names) :]:
        axes.set_axis_off()


def _draw_steps(axes: Axes, values: np.ndarray, colour: str) -> None:
    step = np.arange(1, len(values) + 1)
    before = np.maximum(step - _WINDOW, 0)
    sums = np.append(0, np.cumsum(values))
    axes.plot(step, values, color=colour, alpha=0.25, linewidth=0.7, label="each batch")
    axes.plot(step, (sums[step] - sums[before]) / (step - before), color=colour, label=f"last {_WINDOW} steps")
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_parameters(left: Axes, right: Axes, tuning: Tuning, colour: str) -> None:
    rule, rank = vars(tuning.rule), np.arange(1, tuning.items + 1)
    is_tiered = len(rule.get("tiers", ())) > 1

    def draw(axes: Axes, values: ArrayLike, **style: str) -> None:
        """Rows are tiers, which get colours of their own."""
        for row, each in enumerate(np.atleast_2d(values)):
            (dots,) = axes.plot(rank, np.broadcast_to(each, rank.shape), ".", markersize=4, color=colour)
            dots.set(**style | ({"color": f"C{row}", "label": plot_text(rule["tiers"][row])} if is_tiered else {}))
        axes.set(xlabel="item rank", xscale="log" if tuning.items > _LOGARITHMIC_ITEMS else "linear")

    if tuning.rule.capped:
        draw(left, rule["bias"])
        left.set(title="Bias of the score", ylabel="bias")
        draw(right, rule["prior"])
        right.set(title="Prior that a neighbour stores the item", ylabel="log-odds")
        return
    # The marks of an item that is stored nowhere mean nothing.
    cached = np.where(np.asarray(rule["p0"]) > 0, 1, np.nan)
    if "slopes" in rule:
        draw(left, rule["mark_mean"] * np.exp(np.atleast_2d(rule["offsets"])[:, :1]) * cached)
        left.set(title="Mean mark of a usual node", ylabel="km")
        draw(right, rule["p0"])
        right.set(title="Chance of a candidate, before the node adapts it", ylabel="p0", ylim=(-0.03, 1.03))
        if is_tiered:
            left.legend(frameon=False)
        return
    if tuning.policy == "hec":
        draw(left, rule["radius"] * cached)
        left.set(title="Exclusion radius", ylabel="km")
    else:
        draw(left, rule["mark_mean"] * cached, label="mean")
        draw(left, rule["mark_scale"] * cached, label="scale", color="0.45", markerfacecolor="none")
        kernel = "hard exclusion" if np.isinf(rule["decay"]) else f"decay {float(rule['decay']):.3g} per km"
        left.set(title=f"Marks ({kernel})", ylabel="km")
        left.legend(frameon=False)
    draw(right, rule["p0"])
    right.set(title="Chance that a survivor stores the item", ylabel="p0", ylim=(-0.03, 1.03))
