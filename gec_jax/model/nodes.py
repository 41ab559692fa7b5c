"""Random node patterns other than Poisson's, each with its closed-form K beside its sampler."""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray
from numpy import ndarray

from gec_jax.core.errors import InputError
from gec_jax.core.gradients import varying
from gec_jax.core.sample import NodeProcess, Pattern, Poisson, StationaryProcess
from gec_jax.core.xla import device, one_at_a_time
from gec_jax.limits import MAX_NODES

_LARGE_MEAN = 2048.0
_TAIL = 7.0  # Standard deviations; a Gaussian step in the plane is longer with probability 2e-11.
MAX_GINIBRE_NODES = 2_000  # Time grows with the cube of the count, and memory with its square.
_MAX_MODES = 10_000_000  # Past this, float32 no longer resolves the waves' phases.
# Ginibre's points are eliminated in blocks of so many, and drawn on combs of so many teeth.
_BLOCK, _COMB = 32, 256


class GivenPatterns(NodeProcess):
    """Each realization is one of the `patterns`, chosen at random."""

    patterns: Float[ndarray, "patterns nodes 2"]

    has_ties: ClassVar[bool] = True

    has_fixed_count: ClassVar[bool] = True

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        patterns, nodes, _ = self.patterns.shape
        chosen = jnp.asarray(self.patterns)[jax.random.randint(key, (), 0, patterns)]
        return Pattern(jnp.pad(chosen, ((0, max(0, size - nodes)), (0, 0)))[:size], jnp.int32(nodes))

    def buffer_size(self, side: float) -> int:
        return self.patterns.shape[1]


def round_at_random(key: PRNGKeyArray, value: ArrayLike) -> Int[Array, ""]:
    """One of the two integers around `value`, with mean exactly `value`."""
    whole = jnp.floor(value)
    return whole.astype(jnp.int32) + (jax.random.uniform(key) < value - whole).astype(jnp.int32)


def poisson_count(key: PRNGKeyArray, mean: ArrayLike) -> Int[Array, ""]:
    """`jax.random.poisson`, whose test of acceptance drowns in the rounding of float32 when the mean is large.

    There the count is the quantile of a normal score, by its Cornish-Fisher series, which is off by about mean^-1.5.
    """
    small = jax.random.poisson(key, varying(jnp.minimum(mean, _LARGE_MEAN)), dtype=jnp.int32)
    z, large = jax.random.normal(key), jnp.maximum(mean, _LARGE_MEAN)
    root, whole = jnp.sqrt(large), jnp.floor(large)
    rest = root * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * root) + (3 * z**4 + 7 * z**2 - 16) / (810 * large)
    count = whole.astype(jnp.int32) + jnp.floor(large - whole + rest).astype(jnp.int32)
    return jnp.where(large > _LARGE_MEAN, count, small)


def wrap(position: Float[Array, "nodes 2"], side: ArrayLike) -> Float[Array, "nodes 2"]:
    """The same places on the torus, in [0, side)²."""
    wrapped = jnp.mod(position, side)
    # A tiny negative coordinate rounds up to `side` itself.
    return jnp.where(wrapped < side, wrapped, 0)


class Binomial(StationaryProcess):
    """n = density · side² uniform nodes; a fractional n is rounded at random, which keeps the mean.

    K(r) = πr² on the plane, and (1 − 1/n) πr² on a torus with n nodes.
    """

    has_fixed_count: ClassVar[bool] = True

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        count_key, position_key = jax.random.split(key)
        count = round_at_random(count_key, self.density * jnp.square(side))
        return Pattern(jax.random.uniform(position_key, (size, 2)) * side, count)

    def ripley_k(self, r: ArrayLike) -> Array:
        return jnp.pi * jnp.square(r)

    def buffer_size(self, side: float) -> int:
        return math.floor(self.density * side**2) + 1


class ClusterProcess(StationaryProcess):
    """Poisson centres, each with a Poisson number of nodes (mean `cluster_size`) scattered around it.

    K(r) = πr² + (cluster_size / density) · P(two nodes of one cluster lie within r). Centres are not nodes.
    """

    cluster_size: float
    cluster_radius: float

    # The default `cluster_radius`, in node spacings 1/√density.
    default_radius: ClassVar[float]

    def __init__(self, density: float, cluster_size: float = 5.0, cluster_radius: float | None = None) -> None:
        self.density, self.cluster_size = density, cluster_size
        self.cluster_radius = self.default_radius / density**0.5 if cluster_radius is None else cluster_radius

    @abc.abstractmethod
    def scatter(self, key: PRNGKeyArray, size: int) -> Float[Array, "size 2"]:
        """Offsets of nodes from their centres, in cluster radii."""

    @abc.abstractmethod
    def sibling_within(self, distance: Array) -> Array:
        """The probability that two nodes of one cluster lie within `distance` cluster radii."""

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        centres_key, count_key, choice_key, place_key, scatter_key = jax.random.split(key, 5)
        mean_centres = self.density * jnp.square(side) / self.cluster_size
        centres = poisson_count(centres_key, mean_centres)
        # A Poisson total dealt out uniformly gives each centre an independent Poisson count. A centre's
        # place follows from its number, so centres need no buffer of their own.
        count = poisson_count(count_key, centres.astype(float) * self.cluster_size)
        chosen = jax.random.randint(choice_key, (size,), 0, jnp.maximum(centres, 1), dtype=jnp.int32)
        centre = jax.vmap(lambda number: jax.random.uniform(jax.random.fold_in(place_key, number), (2,)))
        position = centre(chosen) * side + self.scatter(scatter_key, size) * self.cluster_radius
        return Pattern(wrap(position, side), count)

    def ripley_k(self, r: ArrayLike) -> Array:
        siblings = self.cluster_size * self.sibling_within(jnp.asarray(r) / self.cluster_radius)
        return jnp.pi * jnp.square(r) + siblings / self.density

    def buffer_size(self, side: float) -> int:
        mean = self.density * side**2
        variance_ratio = 1 + self.cluster_size
        return math.ceil(mean + 4.5 * math.sqrt(mean * variance_ratio) + 4 * variance_ratio)


class MaternCluster(ClusterProcess):
    """The Matérn cluster process: each node is uniform within `cluster_radius` km of its centre.

    K(r) = πr² + (cluster_size / density) h(z) with z = r / (2 cluster_radius), where h(z) = 1 past z = 1 and
    h(z) = (2/π)[4z² arccos z + arcsin z − z(1 + 2z²)√(1 − z²)] before. By default a cluster has 5 nodes on
    average and its radius is the node spacing 1/√density, which is the spread of the default `Thomas`.
    """

    default_radius: ClassVar[float] = 1.0

    def scatter(self, key: PRNGKeyArray, size: int) -> Float[Array, "size 2"]:
        area, turn = jax.random.uniform(key, (size, 2)).T
        angle = 2 * jnp.pi * turn
        return jnp.sqrt(area)[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)

    def sibling_within(self, distance: Array) -> Array:
        inside = distance < 2
        z = jnp.where(inside, distance / 2, 0)  # Keeps the gradient finite past the diameter.
        h = 4 * z**2 * jnp.arccos(z) + jnp.arcsin(z) - z * (1 + 2 * z**2) * jnp.sqrt(1 - z**2)
        return jnp.where(inside, 2 / jnp.pi * h, 1)


class Thomas(ClusterProcess):
    """The Thomas process. `cluster_radius` is the standard deviation σ of each coordinate, in km.

    K(r) = πr² + (cluster_size / density)(1 − exp(−r²/4σ²)). By default a cluster has 5 nodes on average
    and σ is half the node spacing 1/√density.
    """

    default_radius: ClassVar[float] = 0.5

    def scatter(self, key: PRNGKeyArray, size: int) -> Float[Array, "size 2"]:
        return jax.random.normal(key, (size, 2))

    def sibling_within(self, distance: Array) -> Array:
        return -jnp.expm1(-jnp.square(distance) / 4)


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
        self.jitter = 0.1 / density**0.5 if jitter is None else jitter

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        count_key, shift_key, jitter_key = jax.random.split(key, 3)
        a, b = _two_squares(count_key, self.density * jnp.square(side))
        position = (_tilted_grid(a, b, size) + jax.random.uniform(shift_key, (1, 2))) * side
        position += self.jitter * jax.random.normal(jitter_key, (size, 2))
        return Pattern(wrap(position, side), a**2 + b**2)

    def ripley_k(self, r: ArrayLike) -> Array:
        radius, spread = jnp.asarray(r, float) * self.density**0.5, self.jitter * (2 * self.density) ** 0.5
        reach = jnp.ceil(jnp.max(radius) + _TAIL * spread).astype(jnp.int32)

        def add_site(index: Array, total: Array) -> Array:
            return total + _lands_within(radius, jnp.hypot(index // reach, index % reach + 1).astype(float), spread)

        # One quadrant stands for all four.
        return 4 * jax.lax.fori_loop(0, reach * (reach + 1), add_site, jnp.zeros_like(radius)) / self.density

    @property
    def has_ties(self) -> bool:  # type: ignore[override]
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


class Ginibre(StationaryProcess):
    """The β-Ginibre process, β = `repulsion` in (0, 1]: 1 (the default) is Ginibre's, and 0 would be Poisson.

    K(r) = πr² − (β / density)(1 − exp(−π density r²/β)).

    On a torus it is the determinantal process of the lowest Landau level: of N = density · side²/β
    orthogonal waves each is kept with probability β, and gives one node. The pair correlation is the
    plane's, up to the Gaussian tail that reaches around the torus.

    Rounding depends on `size`, so now and then a larger buffer gives another, equally valid, pattern.
    """

    repulsion: float = 1.0

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        total_key, keep_key, position_key, shift_key = jax.random.split(key, 4)
        total = round_at_random(total_key, self.density * jnp.square(side) / self.repulsion)
        # One more than fits, so that an overflow shows in the count.
        modes = _kept_modes(keep_key, total, self.repulsion, size + 1)
        # Each pattern needs 16 · size² bytes, so under `vmap` a CPU draws them in turn.
        position = one_at_a_time(sample_levels)(position_key, modes[:size], total)
        position += jax.random.uniform(shift_key, (1, 2))
        return Pattern(wrap(position * side, side), jnp.sum(modes < total, dtype=jnp.int32))

    def ripley_k(self, r: ArrayLike) -> Array:
        disc, hole = jnp.pi * jnp.square(r), self.repulsion / self.density
        return disc + hole * jnp.expm1(-disc / hole)

    def buffer_size(self, side: float) -> int:
        mean = self.density * side**2
        if round(mean) > MAX_GINIBRE_NODES:
            raise InputError(
                f"--side {side:g} holds {mean:,.0f} nodes, and a Ginibre pattern of more than "
                f"{MAX_GINIBRE_NODES:,} takes too long to draw. Lower --side to "
                f"{0.999 * math.sqrt(MAX_GINIBRE_NODES / self.density):.4g} or less."
            )
        if mean / self.repulsion > _MAX_MODES:
            raise InputError(
                f"--repulsion {self.repulsion:g} is too weak to draw with {mean:,.0f} nodes. "
                f"Raise it above {mean / _MAX_MODES:.2g}, or use --nodes poisson, which it amounts to."
            )
        return math.ceil(mean + 4.5 * math.sqrt(mean * (1 - self.repulsion)) + 4)


def _kept_modes(key: PRNGKeyArray, total: Int[Array, ""], keep: ArrayLike, size: int) -> Int[Array, " size"]:
    """The first of 0 … total − 1 to be kept, each with probability `keep`; then `total` as padding."""
    skipped = jnp.floor(jnp.log1p(-jax.random.uniform(key, (size,))) / jnp.log1p(-jnp.asarray(keep, float)))
    steps = jnp.minimum(skipped, total.astype(skipped.dtype)).astype(jnp.int32) + 1
    return jax.lax.associative_scan(lambda a, b: jnp.minimum(a + b, total + 1), steps) - 1


def sample_levels(key: PRNGKeyArray, modes: Int[Array, " size"], total: Int[Array, ""]) -> Float[Array, "size 2"]:
    """One point on the unit torus for each of the distinct `modes` below `total`, then finite padding for the others.

    Wave m of N is ψ_m(x, y) = exp(2πi m x − πN(y − m/N)²), with m read modulo N as the value nearest to Ny,
    which drops tails below exp(−πN/4). The points have density ∝ |det ψ_m(point)|². They are drawn one at a
    time (Clifford and Clifford's chain rule): with the waves in random order, point k has density |h|², where h
    is the combination of the first k waves that vanishes at the earlier points. Finding every h is one Gaussian
    elimination, done in blocks; it is stable because each pivot h(point) is drawn where h is large.
    """
    order_key, point_key = jax.random.split(key)
    size = len(modes)
    blocks = -(-size // _BLOCK)
    shuffled = modes[jnp.argsort(jnp.where(modes < total, jax.random.uniform(order_key, (size,)), 2))]
    modes = jnp.concatenate([shuffled, jnp.full(blocks * _BLOCK - size, total)])
    index = jnp.arange(len(modes))

    def draw_block(earlier: tuple[Array, Array], block: Array) -> tuple[tuple[Array, Array], Array]:
        # For each earlier point: every wave's value there, and a combination that is 1 there and 0 at
        # the other points of its block and of the blocks before.
        values, cardinals = earlier
        rows = block * _BLOCK + jnp.arange(_BLOCK)

        def vanish_on(other: Array, panel: Array) -> Array:
            parts = jnp.matmul(panel, values[other].T, precision="highest").reshape(2, _BLOCK, 2, _BLOCK)
            real, imag = parts[0, :, 0] - parts[1, :, 1], parts[0, :, 1] + parts[1, :, 0]
            at_points = jnp.block([[real, -imag], [imag, real]])
            return panel - jnp.matmul(at_points, cardinals[other], precision="highest")

        def draw_point(panel: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
            own = row % _BLOCK
            point, value = _draw_from(jax.random.fold_in(point_key, row), panel[own], modes, total)
            at_point = jnp.matmul(panel, value, precision="highest")
            cardinal = panel[own] / jnp.where(at_point[own] == 0, 1, at_point[own])
            return (panel - jnp.outer(at_point, cardinal)).at[own].set(cardinal), (point, value)

        own_waves = _stacked((rows[:, None] == index[None, :]).astype(complex))
        panel = jax.lax.complex(*jnp.split(jax.lax.fori_loop(0, block, vanish_on, varying(own_waves)), 2))
        panel, drawn = jax.lax.scan(draw_point, panel, rows)
        points, value = drawn
        return (values.at[block].set(_stacked(value)), cardinals.at[block].set(_stacked(panel))), points

    empty = jnp.zeros((blocks, 2 * _BLOCK, len(modes)))
    _, points = jax.lax.scan(draw_block, varying((empty, empty)), jnp.arange(blocks))
    return points.reshape(-1, 2)[:size]


def _draw_from(
    key: PRNGKeyArray, combination: Complex[Array, " size"], modes: Int[Array, " size"], total: Int[Array, ""]
) -> tuple[Float[Array, " 2"], Complex[Array, " size"]]:
    """A point with density |Σ combination · ψ|², and every ψ there up to a common phase."""
    mode_key, y_key, x_key = jax.random.split(key, 3)
    period = jnp.maximum(total, 1)
    length = period.astype(float)
    # Waves are orthogonal along x, so y is a mixture of their Gaussians. It is kept as a whole number of
    # modes and a fraction, which float32 holds well however many modes there are.
    mode = modes[_choose(mode_key, _power(combination))]
    step = jax.random.normal(y_key) * jnp.sqrt(length / (4 * jnp.pi))
    nearest, fraction = mode + jnp.round(step).astype(jnp.int32), step - jnp.round(step)
    frequency = (modes - nearest + period // 2) % period - period // 2
    exponent = jnp.pi * jnp.square(frequency.astype(float) - fraction) / length
    # Cutting off at exp(−40) keeps subnormal numbers, which are slow, out of the products.
    envelope = jnp.where((modes < total) & (exponent < 40), jnp.exp(-exponent), 0).astype(combination.dtype)
    x = _draw_along(x_key, combination * envelope, frequency)
    return jnp.stack([x, (nearest.astype(float) + fraction) / length]), envelope * _turn(frequency.astype(float) * x)


def _draw_along(
    key: PRNGKeyArray, amplitude: Complex[Array, " size"], frequency: Int[Array, " size"]
) -> Float[Array, ""]:
    """x in [0, 1) with density |Σ amplitude · exp(2πi frequency x)|², by rejection from shifted combs.

    By Parseval's identity the density summed over a comb's teeth is at most `bound`, and equal to it unless
    two frequencies alias, so the first comb is nearly always accepted.
    """
    tooth = frequency % _COMB
    bound = _COMB * jnp.sum(jnp.square(_sum_by_tooth(jnp.abs(amplitude), tooth)))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        comb_key, tooth_key = jax.random.split(jax.random.fold_in(key, state[0]))
        shift, height = jax.random.uniform(comb_key, (2,))
        folded = _sum_by_tooth(amplitude * _turn(frequency.astype(float) * shift / _COMB), tooth)
        density = _power(jnp.fft.ifft(folded, norm="forward"))
        x = (_choose(tooth_key, density).astype(float) + shift) / _COMB
        return state[0] + 1, x, jnp.sum(density) < height * bound

    start = jnp.zeros((), jnp.int32), jnp.zeros(()), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], attempt, varying(start))[1]


def _choose(key: PRNGKeyArray, weight: Float[Array, " options"]) -> Int[Array, ""]:
    """An index drawn by weight. Rounding changes the winner of this race far less often than a search's."""
    return jax.random.categorical(key, jnp.log(weight))


def _stacked(matrix: Complex[Array, "rows columns"]) -> Float[Array, "2*rows columns"]:
    """Real parts above imaginary parts: on a CPU, XLA multiplies real matrices twice as fast."""
    return jnp.vstack([matrix.real, matrix.imag])


def _power(value: Array) -> Array:
    return jnp.square(value.real) + jnp.square(value.imag)


def _turn(turns: Array) -> Array:
    angle = 2 * jnp.pi * (turns - jnp.round(turns))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def _sum_by_tooth(values: Array, tooth: Array) -> Array:
    """A GPU adds what is scattered in no fixed order, so there it is a masked sum. That is slow on a CPU."""
    if device().sequential:
        return jax.ops.segment_sum(values, tooth, _COMB)
    return jnp.where(jnp.arange(_COMB, dtype=tooth.dtype)[:, None] == tooth[None, :], values[None], 0).sum(axis=1)


class Superposition(StationaryProcess):
    """K(r) = πr² + Σ (λ_k / λ)² (K_k(r) − πr²)."""

    parts: tuple[StationaryProcess, ...]

    def __init__(self, parts: tuple[StationaryProcess, ...]) -> None:
        self.density = sum(part.density for part in parts)
        self.parts = parts

    def sample(self, key: PRNGKeyArray, side: ArrayLike, size: int) -> Pattern:
        keys, row = jax.random.split(key, len(self.parts)), jnp.arange(size, dtype=jnp.int32)
        position, tier, count = jnp.zeros((size, 2)), jnp.zeros_like(row), jnp.zeros((), jnp.int32)
        for number, part in enumerate(self.parts):
            drawn = part.sample(keys[number], side, size)
            position = jnp.where((row >= count)[:, None], jnp.roll(drawn.position, count, axis=0), position)
            tier, count = jnp.where(row >= count, number, tier), count + drawn.count
        return Pattern(position, count, tier)

    def ripley_k(self, r: ArrayLike) -> Array:
        disc = jnp.pi * jnp.square(r)
        return disc + sum((part.density / self.density) ** 2 * (part.ripley_k(r) - disc) for part in self.parts)

    def with_density(self, density: ArrayLike) -> "Superposition":
        return Superposition(tuple(part.with_density(part.density / self.density * density) for part in self.parts))

    @property
    def has_fixed_count(self) -> bool:  # type: ignore[override]
        return all(part.has_fixed_count for part in self.parts)

    @property
    def is_poisson(self) -> bool:  # type: ignore[override]
        return all(part.is_poisson for part in self.parts)

    @property
    def has_ties(self) -> bool:  # type: ignore[override]
        return any(part.has_ties for part in self.parts)

    def buffer_size(self, side: float) -> int:
        return sum(part.buffer_size(side) for part in self.parts)


PROCESSES: dict[str, type[StationaryProcess]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "thomas": Thomas,
    "matern-cluster": MaternCluster,
    "ginibre": Ginibre,
    "lattice": Lattice,
}
