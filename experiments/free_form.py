"""Does a free-form distribution of marks, or a free-form deletion kernel, beat fixed marks with a hard kernel?

Each is tuned for the least mean cache, and for the least 95th percentile, that reach a hit rate of 0.7 in the default
scenario. All are then scored on the same fresh realizations. Only public functions are used.

python experiments/free_form.py [mean] [p95]
"""

import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import gec_jax
from gec_jax import tuning

HIT = 0.7
TUNING = {"hit": HIT, "realizations": 32}
SCORING = {"seed": 1, "realizations": 128}
# Sizes are corrected for the small miss of the target. Near it, the hit rate grows as this power of the size.
ELASTICITY = 0.55
PIECES = 8
REACH = 6.0
# The kernel has one level up to each of these multiples of an item's radius.
EDGES = (0.4, 0.6, 0.8, 1.0, 1.2, 1.5)
SUREST = 0.9999


class FreeMarks(gec_jax.MarkFamily):
    """The quantile function is piecewise linear, and rises by `rises`² over each piece. All 0 is fixed marks."""

    rises: jax.Array

    def quantile(self, level, xp):
        """For a mean of 1."""
        rises = xp.asarray(self.rises) ** 2
        height = 1 + sum(rises[piece] * xp.clip(level * PIECES - piece, 0, 1) for piece in range(PIECES))
        return height / (1 + xp.sum(rises * (1 - (xp.arange(PIECES) + 0.5) / PIECES)))

    def from_noise(self, normal, uniform, mean, scale):
        return mean * self.quantile(uniform, jnp)

    def exceeded_with(self, probability, mean, scale):
        return mean * self.quantile(1 - probability, np)


class FreeKernel(gec_jax.Policy):
    """A neighbour of lower weight deletes a copy with a chance that is a staircase in distance / `radius`."""

    radius: jax.Array
    p0: jax.Array
    levels: jax.Array

    coordination: ClassVar[str] = "one exchange"
    parameter_bounds: ClassVar[dict] = {"radius": (0, REACH), "p0": (0, 1), "levels": (0, SUREST)}

    def neighbourhood(self, survey):
        return gec_jax.Neighbourhood(REACH)

    def smoothed(self, key, network, temperature):
        drops, width = self.levels - jnp.append(self.levels[1:], 0), jnp.maximum(2 * temperature, 1e-6)

        def log_spared(weight, other_weight, shared, distance):
            radius, drops, width = shared
            inside = [jnp.clip(0.5 + (edge * radius[None, :] - distance) / width, 0, 1) for edge in EDGES]
            deleted = sum(drops[step] * inside[step] for step in range(len(EDGES)))
            return jnp.where(other_weight < weight, jnp.log1p(-deleted), 0)

        weights, shared = jax.random.uniform(key, network.shape), (self.radius, drops, width)
        return self.p0[None, :] * jnp.exp(
            tuning.sum_over_links(log_spared, network.neighbours, weights, weights, shared)
        )

    def place(self, key, network):
        return jax.random.uniform(jax.random.fold_in(key, 1), network.shape) < self.smoothed(key, network, 0.0)


class HardKernel(FreeKernel):
    """The control: it gets the same further steps, but its kernel stays hard."""

    fixed_parameters: ClassVar[tuple[str, ...]] = ("levels",)


def size_needed(rule, objective):
    """The mean or the 95th percentile at the target, with its standard error. The percentile is interpolated."""
    result = gec_jax.simulate(rule, **SCORING)
    size, se = result.cache_mean, result.cache_mean_se
    if objective == "p95":
        above = result.cache_p95
        step = result.overflow[above - 1] - result.overflow[above]
        size, se = above - (0.05 - result.overflow[above]) / step, result.overflow_se[above] / step
    return size * (HIT / result.hit) ** (1 / ELASTICITY), np.hypot(se, size * result.hit_se / HIT / ELASTICITY)


def study(objective):
    def tuned(name, policy, **options):
        rule = gec_jax.tune(policy, objective=objective, **TUNING, **options).rule
        print("{:4} {:28} {:.2f} ± {:.2f}".format(objective, name, *size_needed(rule, objective)), flush=True)
        return rule

    fixed = tuned("fixed marks, hard kernel", "hec")
    # The marks start spread over about ±45% of their mean. The scale is not used, but 0 would mean fixed marks.
    marks = tuned("free marks", "gec", marks=FreeMarks(jnp.full(PIECES, 0.45)), mark_scale=1.0, decay=np.inf).marks
    print("     quantiles 0, 1/8, ... 1 over the mean:", marks.quantile(np.linspace(0, 1, PIECES + 1), np).round(2))
    start = jnp.minimum(fixed.radius, REACH), jnp.asarray(fixed.p0)
    kernel = tuned("free kernel", FreeKernel(*start, jnp.array([0.95, 0.9, 0.8, 0.6, 0.25, 0.1])))
    print(f"     chance of a deletion up to {EDGES} radii:", np.round(kernel.levels, 2))
    tuned("hard kernel, the same steps", HardKernel(*start, SUREST * (jnp.array(EDGES) <= 1)))


if __name__ == "__main__":
    for objective in sys.argv[1:] or ["mean", "p95"]:
        study(objective)
