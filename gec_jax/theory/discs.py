"""Areas of overlapping discs, and the quadrature that the formulas share."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

# Gauss–Legendre points in each integral.
_POINTS = 48


def alike(*values: ArrayLike) -> list[Array]:
    """The values as floating-point arrays of one shape."""
    return list(jnp.broadcast_arrays(*(jnp.asarray(value, float) for value in values)))


def lens_area(first: ArrayLike, second: ArrayLike, distance: ArrayLike) -> Array:
    """The exact area in km² common to discs of radii `first` and `second` whose centres are `distance` km apart."""
    a, b, d = alike(first, second, distance)
    heron = (a + b - d) * (d + a - b) * (d - a + b) * (d + a + b)
    crossing = heron > 0
    kite = jnp.sqrt(jnp.where(crossing, heron, 1))
    lens = a**2 * jnp.arctan2(kite, d**2 + a**2 - b**2) + b**2 * jnp.arctan2(kite, d**2 + b**2 - a**2) - kite / 2
    # The last terms are 0, and give the derivatives as equal discs part, and as a disc grows on the other's edge.
    smaller = jnp.minimum(a, b)
    inside = jnp.pi * smaller**2 - jnp.where((a == b) & (d == 0), (a + b) * d, 0)
    apart = jnp.where((smaller == 0) & (d == a + b), jnp.pi * smaller**2 / 2, 0)
    return jnp.where(crossing, jnp.maximum(lens, 0), jnp.where(d < a + b, inside, apart))


def integral(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """∫ from `low` to `high` by Gauss–Legendre. `function` is given points along a new last axis."""
    unit, weight = (
        jnp.asarray(values).reshape((1,) * low.ndim + (-1,)) for values in np.polynomial.legendre.leggauss(_POINTS)
    )
    half = (high - low)[..., None] / 2
    return jnp.sum(half * weight * function(low[..., None] + half * (unit + 1)), axis=-1)
