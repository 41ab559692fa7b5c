"""The determinantal process of chosen waves of the lowest Landau level, on the unit torus.

Wave m of N is ψ_m(x, y) = exp(2πi m x − πN(y − m/N)²), with m read modulo N as the value nearest to Ny,
which drops tails below exp(−πN/4). The points have density ∝ |det ψ_m(point)|². They are drawn one at a
time (Clifford and Clifford's chain rule): with the waves in random order, point k has density |h|², where h
is the combination of the first k waves that vanishes at the earlier points. Finding every h is one Gaussian
elimination, done in blocks; it is stable because each pivot h(point) is drawn where h is large.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from gec_jax.core.gradients import varying
from gec_jax.core.xla import device, one_at_a_time

_BLOCK = 32
_COMB = 256


def sample_levels(key: PRNGKeyArray, modes: Int[Array, " size"], total: Int[Array, ""]) -> Float[Array, "size 2"]:
    """One point for each of the distinct `modes` below `total`, then finite padding for the others."""
    # Each pattern needs 16 · size² bytes, so under `vmap` a CPU draws them in turn.
    return one_at_a_time(_sample)(key, modes, total)


def _sample(key: PRNGKeyArray, modes: Int[Array, " size"], total: Int[Array, ""]) -> Float[Array, "size 2"]:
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
        number = state[0]
        comb_key, tooth_key = jax.random.split(jax.random.fold_in(key, number))
        shift, height = jax.random.uniform(comb_key, (2,))
        folded = _sum_by_tooth(amplitude * _turn(frequency.astype(float) * shift / _COMB), tooth)
        density = _power(jnp.fft.ifft(folded, norm="forward"))
        return (
            number + 1,
            (_choose(tooth_key, density).astype(float) + shift) / _COMB,
            jnp.sum(density) < height * bound,
        )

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
