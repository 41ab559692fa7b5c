"""Figures of results. Each function takes a result and Matplotlib axes, and returns the axes."""

from gec_jax.studies.compare_figure import plot_comparison
from gec_jax.studies.place_map import plot_placement, plot_plan
from gec_jax.studies.replay_result import plot_replay
from gec_jax.studies.stats_result import plot_stats
from gec_jax.studies.sweep_result import plot_sweep
from gec_jax.studies.tune_result import plot_tuning

__all__ = ["plot_comparison", "plot_placement", "plot_plan", "plot_replay", "plot_stats", "plot_sweep", "plot_tuning"]
