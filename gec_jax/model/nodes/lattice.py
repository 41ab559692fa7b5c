"""Nodes on a square grid, each moved a little."""

import math
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from gec_jax.core.errors import InputError
from gec_jax.core.sample import Pattern, StationaryProcess
from gec_jax.limits import MAX_NODES
from gec_jax.model.nodes.base import wrap

DEFAULT_JITTER = 0.1  # In node spacings.
_TAIL = 7.0  # Standard deviations; a Gaussian step in the plane is longer with probability 2e-11.


class Lattice(StationaryProcess):
    """A randomly shifted square lattice whose nodes each move by a Gaussian step.

    `jitter` is the standard deviation of each coordinate in km, by default a tenth of the spacing
    a = 1/√density. K(r) = a² Σ_{z ≠ 0} P(|az + √2 · jitter · N| ≤ r) over integer pairs z, N standard normal.

    A square lattice of n nodes closes on a square torus, at a tilt, just when n is a sum of two squares.
    Any other mean count is met by drawing one of the two such n around it.
    """

    jitter: float

    def __init__(self, density: float, jitter: float | None = None) -> None:
        self.density = density
        self.jitter = DEFAULT_JITTER / density**0.5 if jitter is None else jitter

    def __check_init__(self) -> None:
        if isinstance(self.jitter, Real) and not 0 <= float(self.jitter) < math.inf:
            raise InputError(f"--jitter is {self.jitter}. Give a finite distance in km, 0 or more.")

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        count_key, shift_key, jitter_key = jax.random.split(key, 3)
        a, b = _two_squares(count_key, self.density * jnp.square(side))
        position = (_tilted_grid(a, b, size) + jax.random.uniform(shift_key, (1, 2))) * side
        position += self.jitter * jax.random.normal(jitter_key, (size, 2))
        return Pattern(wrap(position, side), a**2 + b**2)

    def ripley_k(self, r: ArrayLike) -> Array:
        radius = jnp.asarray(r, dtype=float) * self.density**0.5
        spread = self.jitter * (2 * self.density) ** 0.5
        reach = jnp.ceil(jnp.max(radius) + _TAIL * spread).astype(jnp.int32)

        def add_site(index: Array, total: Array) -> Array:
            row, column = jnp.divmod(index, reach)
            return total + _lands_within(radius, jnp.hypot(row, column + 1).astype(total.dtype), spread)

        quadrant = jax.lax.fori_loop(0, reach * (reach + 1), add_site, jnp.zeros_like(radius))
        return 4 * quadrant / self.density

    @property
    def has_ties(self) -> bool:
        return self.jitter == 0

    def buffer_size(self, side: float) -> int:
        mean = self.density * side**2
        if mean > MAX_NODES:
            raise InputError(f"A lattice has at most {MAX_NODES:,} nodes, not {mean:,.0f}. Lower --side.")
        # A sum of two squares follows any x within 2√2 x^¼ + 1 (Bambah and Chowla).
        return math.ceil(mean + 3 * mean**0.25 + 1)


def _two_squares(key: PRNGKeyArray, mean: Array) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Integers a, b for which a² + b² is next below or next above `mean`, and equals it on average."""
    b = jnp.arange(math.isqrt(MAX_NODES // 2) + 2, dtype=jnp.int32)
    rest = jnp.floor(mean).astype(jnp.int32) - b**2
    # The half keeps a square root that is a little low from rounding down.
    a = jnp.where(rest < 0, -1, jnp.sqrt(jnp.maximum(rest, 0).astype(float) + 0.5).astype(jnp.int32))
    below, above = jnp.where(rest < 0, -1, a**2 + b**2), (a + 1) ** 2 + b**2
    low, high = jnp.argmax(below), jnp.argmin(above)
    up = jax.random.uniform(key) * (above[high] - below[low]).astype(float) < mean - below[low].astype(float)
    return jnp.where(up, a[high] + 1, a[low]), jnp.where(up, b[high], b[low])


def _tilted_grid(a: Int[Array, ""], b: Int[Array, ""], size: int) -> Float[Array, "size 2"]:
    """The n = a² + b² points that the steps (a, b)/n and (b, −a)/n reach on the unit torus."""
    a, b = a.astype(jnp.uint32), b.astype(jnp.uint32)  # Products reach n^1.5, which needs all 32 bits.
    n = jnp.maximum(a**2 + b**2, 1)
    along, across = jnp.divmod(jnp.arange(size, dtype=jnp.uint32) % n, jnp.maximum(jnp.gcd(a, b), 1))
    x = (along * a + across * b) % n
    y = (along * b + n - across * a) % n
    return jnp.stack([x, y], axis=1).astype(float) / n.astype(float)


def _lands_within(radius: Array, distance: Array, spread: ArrayLike) -> Array:
    """P(|d + spread · N| ≤ radius) for |d| = distance: the Rice density by Gauss-Legendre quadrature."""
    scale = jnp.where(jnp.greater(spread, 0), spread, 1)
    centre = distance / scale
    start = jnp.maximum(-centre, -_TAIL)
    half = (jnp.clip((radius - distance) / scale, start, _TAIL) - start) / 2

    def rice(point: Array) -> Array:
        step = start + half * (point + 1)
        return (centre + step) * jnp.exp(-(step**2) / 2) * i0e(centre * (centre + step))

    points, weights = (jnp.asarray(part) for part in np.polynomial.legendre.leggauss(32))
    smooth = half * jnp.tensordot(weights, jax.vmap(rice)(points), axes=1, precision="highest")
    sharp = distance <= radius * (1 + 4 * jnp.finfo(radius.dtype).eps)
    return jnp.where(jnp.greater(spread, 0), smooth, sharp.astype(smooth.dtype))
