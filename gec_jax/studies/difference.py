"""`gec_jax.difference`: how two simulations or replays differ, realization by realization."""

import math

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.engine.estimates import Estimate, Moments
from gec_jax.studies.replay_result import Replay
from gec_jax.studies.simulate_result import Simulation

# Two programs may add up the same float32 numbers in different orders.
_SAME = 1e-5


def difference(a: Simulation | Replay, b: Simulation | Replay, figure: str = "hit") -> Estimate[float]:
    """The `value` and the standard error `se` of a's hit rate minus b's, or of another `figure` of their `samples`.

    `a` and `b` are results of `simulate`, `tune` or `replay` with the same seed and the same nodes. What the network
    and the requests add to both then cancels, so the error is usually far less than the two errors combined. The
    difference is taken over the realizations that both have, and corrected by the control variates of both.
    """
    _check(a, b, figure)
    count = min(a.realizations, b.realizations)
    if count == 1:  # Nothing to pair. A log may leave nothing to chance, and one long run has an error of its own.
        errors = (getattr(each, f"{figure}_se") for each in (a, b))
        return Estimate(getattr(a, figure) - getattr(b, figure), math.hypot(*errors))
    controls = _distinct_columns(np.column_stack([a._draws.controls[:count], b._draws.controls[:count]]))
    change = a.samples[figure][:count] - b.samples[figure][:count]
    moments = Moments(("nodes",))
    nodes = a.samples["nodes"][:count]
    if figure == "cache_mean":  # It is a mean over all nodes, so a realization counts by its nodes.
        moments.add({"change": change * nodes, "nodes": nodes, "controls": controls})
        return moments.ratio("change", "nodes").as_floats()
    moments.add({"change": change, "nodes": nodes, "controls": controls})
    return moments.mean("change").as_floats()


def _check(a: Simulation | Replay, b: Simulation | Replay, figure: str) -> None:
    for result in (a, b):
        if not isinstance(result, Simulation | Replay):
            raise InputError(f"difference takes results of simulate, tune or replay, not a {type(result).__name__}.")
    shared = [name for name in a.samples if name in b.samples and name != "nodes"]
    if figure not in shared:
        raise InputError(
            f"The two results do not both have the figure {figure!r:.60}. Choose from {', '.join(shared)}."
        )
    if figure == "cache_mean" and a.unit != b.unit:
        raise InputError(f"One result counts caches in {a.unit} and the other in {b.unit}. Give both the same items.")
    if a._draws.seed != b._draws.seed:
        raise InputError(
            f"The results are not paired: their seeds are {a._draws.seed} and {b._draws.seed}. Run both with one seed."
        )
    count = min(a.realizations, b.realizations)
    same_counts = np.array_equal(a.samples["nodes"][:count], b.samples["nodes"][:count])
    if not (same_counts and np.allclose(a._draws.checksum[:count], b._draws.checksum[:count], rtol=_SAME, atol=0)):
        raise InputError(
            "The results are not paired: their nodes differ. Run both on the same sites, or with the same pattern, "
            "density, side and edge."
        )


def _distinct_columns(controls: NDArray[np.float64]) -> NDArray[np.float64]:
    """A control that both results have must count once, or it would cost two degrees of freedom."""
    gaps = np.array([np.abs(controls - column[:, None]).max(axis=0) for column in controls.T])
    if not gaps.size:
        return controls
    repeats = np.tril(gaps <= 1e-3 * np.abs(controls).max(axis=0)[:, None], -1).any(axis=1)
    return controls[:, ~repeats]
