"""GEC's rule on given marks and weights, exact and smoothed, and the blocks of items in which it is applied."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import without_gradient
from gec_jax.core.network import Network, fold_links
from gec_jax.core.sums import sum_over_links
from gec_jax.core.xla import rows_at

# The factored kernel fits float32 while decay × reach is at most this limit times 2^squarings.
_FACTORED_LIMIT, _SQUARINGS = 125, (1, 4)
# A length in km that stands in for zero as a divisor. Its inverse square still fits float32.
_NEXT_TO_NOTHING = 1e-15
_NO_GRADIENT = (
    "Hard exclusion at temperature 0 has no gradient in radii, marks or distances. Give a temperature above 0."
)
# Working arrays for this many items stay in the processor's cache.
_BLOCK_ITEMS = 128
# The number of float32 values in the widest vector register. XLA uses it only for rows that fill it exactly.
_VECTOR_WIDTH = 16


class Kernel(NamedTuple):
    """The chance of a deletion with its corner rounded off, as `smoothed_retention` describes."""

    rate: Array
    temperature: Array
    curvature: Array
    least_distance: Array

    @classmethod
    def of(cls, decay: ArrayLike, temperature: ArrayLike) -> "Kernel":
        temperature = jnp.asarray(temperature, float)
        width = 1 / jnp.asarray(decay, float) + temperature
        rate, curvature = 1 / jnp.maximum(width, _NEXT_TO_NOTHING), 0.25 / jnp.maximum(temperature, _NEXT_TO_NOTHING)
        # Under the hard rule two marks of 0 never conflict, even at one place.
        return cls(rate, temperature, curvature, jnp.where(width > 0, 0, 100 * _NEXT_TO_NOTHING))

    def log_spared(self, distance: Array, marks: Array, competes: ArrayLike = 1.0) -> Array:
        """ln(1 − `competes` · f). `marks` is the sum of both marks, and `competes` the chance of a lower weight."""
        gap = jnp.maximum(distance, self.least_distance) - marks
        corner = jnp.maximum(gap + 2 * self.temperature, 0)
        hinge = jnp.where(gap > 0, gap + self.temperature, self.curvature * corner * corner)
        return jnp.log(jnp.maximum(1 - competes * jnp.exp(-self.rate * hinge), jnp.finfo(gap.dtype).eps ** 2))


class FactoredKernel(NamedTuple):
    """The chance of a deletion within `reach` km, with no exponential for each pair and item.

    A root of that chance is a product of a factor for each mark and one for the link. So many `squarings` restore it.
    """

    decay: Array
    reach: Array
    squarings: int

    @property
    def is_too_steep(self) -> Array:
        return self.decay * self.reach > _FACTORED_LIMIT * 2**self.squarings

    def of_marks(self, marks: Array) -> Array:
        # A mark as long as the reach already conflicts with every neighbour.
        cap = self.reach + 1 / (self._rate * 100)
        return jnp.exp(self._rate * (jnp.minimum(marks, cap) - self.reach / 3))

    def of_links(self, distance: Array) -> Array:
        return jnp.exp(self._rate * (self.reach * (2 / 3) - distance))

    def deletes(self, own: Array, other: Array, link: Array) -> Array:
        root = own * link * other
        chance = jnp.where(root < 1, root, 1)
        for _ in range(self.squarings):
            chance = chance * chance
        return chance

    @property
    def _rate(self) -> Array:
        return self.decay / 2**self.squarings


class DirectKernel(NamedTuple):
    """The chance of a deletion at any decay, with the methods of `FactoredKernel`."""

    decay: Array

    def of_marks(self, marks: Array) -> Array:
        return marks

    def of_links(self, distance: Array) -> Array:
        """The floor makes the hard rule, in which two marks of 0 never conflict, the limit of the soft one."""
        return jnp.maximum(distance, jnp.finfo(distance.dtype).tiny)

    def deletes(self, own: Array, other: Array, link: Array) -> Array:
        gap = link - own - other
        return jnp.where(gap > 0, jnp.exp(-self.decay * jnp.maximum(gap, 0)), 1)


class HardKernel(DirectKernel):
    """The same for an infinite decay, without the exponential."""

    def deletes(self, own: Array, other: Array, link: Array) -> Array:
        return (own + other >= link).astype(own.dtype)


ExactKernel = FactoredKernel | DirectKernel


def with_best_kernel(
    rule: Callable[[ExactKernel], Array], decay: Array, reach: Array, squarings: Sequence[int] = _SQUARINGS
) -> Array:
    """`rule(kernel)` for the quickest kernel that is exact at this decay."""
    factored = [FactoredKernel(decay, reach, each) for each in squarings]
    too_steep = sum(kernel.is_too_steep.astype(jnp.int32) for kernel in factored)
    kernels: list[ExactKernel] = [*factored, DirectKernel(decay), HardKernel(decay)]
    best = jnp.where(jnp.isinf(decay), len(kernels) - 1, too_steep)
    return lax.switch(best, [functools.partial(rule, kernel) for kernel in kernels])


def retention_probability(
    network: Network, marks: Float[Array, "nodes items"], weights: Float[Array, "nodes items"], decay: ArrayLike
) -> Float[Array, "nodes items"]:
    """∏_y [1 − 1{v ≥ u_y} f(r, m, n_y)], with f(r, m, n) = exp(−decay · max(0, r − m − n)).

    The node has mark m and weight v; each neighbour y is r km away, with mark n_y and weight u_y. An infinite
    `decay` is the hard limit, in which two marks of 0 never conflict.
    """

    def product(kernel: ExactKernel) -> Array:
        # In place of its distance, each link carries the kernel's term for that distance.
        values = kernel.of_marks(marks)
        links = network.neighbours._replace(distance=kernel.of_links(network.neighbours.distance))

        def step(kept: Array, own: tuple[Array, Array], other: Array, link: Array) -> Array:
            own_value, own_weight = own
            link = jnp.where(link < jnp.inf, link, kernel.of_links(jnp.full((), jnp.inf, link.dtype)))
            chance = kernel.deletes(own_value, rows_at(values, other), link[:, None])
            return kept - kept * jnp.where(rows_at(weights, other) <= own_weight, chance, 0)

        return fold_links(links, step, jnp.ones_like(values), (values, weights))

    return with_best_kernel(product, jnp.asarray(decay, marks.dtype), network.reach)


def smoothed_retention(
    network: Network,
    marks: Float[Array, "nodes items"],
    weights: Float[Array, "nodes items"],
    decay: ArrayLike,
    temperature: ArrayLike,
) -> Float[Array, "nodes items"]:
    """∏_y [1 − 1{v ≥ u_y} f_T(r − m − n_y)], with f_T(g) = exp(−h_T(g + T) / (1 / decay + T)).

    The node has mark m (km) and weight v; each neighbour y is r km away, with mark n_y and weight u_y. h_T is
    max(0, ·) with its corner replaced by a parabola from −T to T, and T is the `temperature` in km. The shift
    by T offsets the longer tail, so that smoothing hardly changes the excluded area. Gradients reach `marks` and
    `decay` (per km), and at an infinite `decay` they need T > 0.
    """
    kernel = Kernel.of(decay, temperature)
    retention = jnp.exp(sum_over_links(_log_spared, network.neighbours, (marks, weights), (marks, weights), kernel))
    return unless_hard(retention, (marks, network.neighbours.distance), decay, temperature)


def unless_hard(value: Array, lengths: PyTree, decay: ArrayLike, temperature: ArrayLike) -> Array:
    """`value`, whose gradient in the `lengths` raises if the kernel is a step."""
    with jax.ensure_compile_time_eval():
        flags = jnp.isinf(decay), jnp.equal(temperature, 0)
        known = [flag for flag in flags if not isinstance(flag, jax.core.Tracer)]
        is_hard = all(known) and flags[0] & flags[1]
    return without_gradient(value, lengths, _NO_GRADIENT, is_hard)


def _log_spared(own: tuple[Array, Array], other: tuple[Array, Array], kernel: Kernel, distance: Array) -> Array:
    (mark, weight), (other_mark, other_weight) = own, other
    return jnp.where(other_weight <= weight, kernel.log_spared(distance, mark + other_mark), 0)


def per_item(values: ArrayLike, items: int) -> Float[Array, " items"]:
    """Broadcast one value for all items, or one for each, to an array with one for each."""
    _check_length(jnp.shape(values), items)
    return jnp.broadcast_to(jnp.asarray(values, float), (items,))


def per_item_on_host(values: ArrayLike, items: int) -> NDArray[np.float64]:
    """`per_item` in NumPy, for use outside `jit`."""
    _check_length(np.shape(values), items)
    return np.broadcast_to(np.asarray(values, float), (items,))


def _check_length(shape: tuple[int, ...], items: int) -> None:
    if shape not in ((), (1,), (items,)):
        raise InputError(
            f"A policy parameter has shape {shape}, but the catalogue has {items} items. "
            "Give one value for all, or one for each."
        )


def whole_vectors(*parameters: Float[Array, " items"]) -> list[Float[Array, " padded"]]:
    """Pad with zeros to a multiple of the vector width, since a CPU handles leftover items one at a time."""
    return [jnp.pad(values, (0, -len(values) % _VECTOR_WIDTH)) for values in parameters]


def map_item_blocks(function: Callable[..., Array], key: PRNGKeyArray, *parameters: Array) -> Array:
    """Call `function(key, *parameters)` on blocks of items and join its (nodes, block) results.

    Working arrays then stay in the cache however large the catalogue is. The last block is padded with zeros.
    """
    items = parameters[0].shape[0]
    blocks = -(-items // _BLOCK_ITEMS)
    if blocks == 1:
        return function(key, *parameters)
    width = -(-items // (_VECTOR_WIDTH * blocks)) * _VECTOR_WIDTH
    split = [jnp.pad(values, (0, blocks * width - items)).reshape(blocks, width) for values in parameters]
    results = lax.map(lambda block: function(*block), (jax.random.split(key, blocks), *split))
    return jnp.moveaxis(results, 0, 1).reshape(results.shape[1], -1)[:, :items]
