"""Figures of results. Each function takes a result and Matplotlib axes, and returns the axes."""

from gec_jax.plots.comparison import plot_comparison
from gec_jax.plots.patterns import plot_stats
from gec_jax.plots.placement import plot_placement
from gec_jax.plots.sweep import plot_sweep
from gec_jax.plots.tuning import plot_tuning

__all__ = ["plot_comparison", "plot_placement", "plot_stats", "plot_sweep", "plot_tuning"]
