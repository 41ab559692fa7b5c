"""Traffic that varies from place to place: a lognormal field on a periodic grid of pixels."""

import logging
import math
from numbers import Real
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from gec_jax.core.errors import InputError
from gec_jax.core.network import Users
from gec_jax.model.demand.tilts import taste_of_users

DEFAULT_PIXEL = 0.5  # km: a third of the rural range, at a cost that is small beside one realization's.
MAX_PIXELS = 2048  # Along one side.

# A wide map repeats, with a period of at least this many pixels, km and correlation ranges.
_PERIOD_PIXELS, _PERIOD_KM, _PERIOD_RANGES = 256, 100.0, 20
_MARGIN_RANGES = 3  # Opposite edges of an open region then have correlation below exp(−9).
_NOTED_ERROR = 1e-3

log = logging.getLogger("gec_jax")


class TrafficField(eqx.Module):
    """Traffic density D = exp(S) in kB/km², where S is Gaussian and constant on each pixel.

    S has mean `log_mean` and, between pixel centres d km apart, covariance
    `log_sd`² · exp(−3d / `correlation_range`), so the correlation is 5% at that range. `pixel` is in km.
    """

    log_mean: float
    log_sd: float
    correlation_range: float
    pixel: float = DEFAULT_PIXEL

    def __check_init__(self) -> None:
        for name, value in (("--pixel", self.pixel), ("correlation_range", self.correlation_range)):
            if isinstance(value, Real) and not 0 < float(value) < math.inf:
                raise InputError(f"{name} is {value}. Give a finite distance in km above 0.")

    @classmethod
    def urban(cls, pixel: float | None = None) -> Self:
        """Peak-hour downlink traffic of a dense city. Pixels over 0.03 km apart are all but independent."""
        return cls(15.999, 1.4116, 0.0154, DEFAULT_PIXEL if pixel is None else pixel)

    @classmethod
    def rural(cls, pixel: float | None = None) -> Self:
        """Peak-hour downlink traffic of the countryside."""
        return cls(10.2496, 1.3034, 1.7139, DEFAULT_PIXEL if pixel is None else pixel)

    def sample(self, key: PRNGKeyArray, pixels: int) -> Float[Array, "pixels pixels"]:
        """S = ln D on a periodic grid, indexed [x, y], by filtering white noise with the FFT."""
        noise = jnp.fft.rfft2(jax.random.normal(key, (pixels, pixels)))
        field = jnp.fft.irfft2(noise * jnp.sqrt(self._spectrum(pixels)).astype(noise.dtype), s=(pixels, pixels))
        return self.log_mean + self.log_sd * field

    def relative_traffic(
        self, key: PRNGKeyArray, position: Float[Array, "users 2"], pixels: int
    ) -> Float[Array, " users"]:
        """D_x / E[D] at each position (km) on the map that `sample` draws from `key`, repeated as needed.

        E[D] = exp(log_mean + log_sd²/2) is the mean over maps, so the result has mean 1.
        """
        cell = jnp.floor(position / self.pixel).astype(jnp.int32) % pixels
        log_density = self.sample(key, pixels)[cell[:, 0], cell[:, 1]]
        return jnp.exp(log_density - self.log_mean - self.log_sd**2 / 2)

    def correlation_error(self, pixels: int) -> Float[Array, ""]:
        """The largest gap between the correlation that `sample` gives two pixels and the exponential model's.

        It is 0, up to rounding, unless the grid is only a few ranges wide. No periodic field has the
        model's covariance then, and the negative eigenvalues are dropped.
        """
        drawn = jnp.fft.irfft2(self._spectrum(pixels), s=(pixels, pixels))
        return jnp.max(jnp.abs(drawn - self._correlation(pixels)))

    def _correlation(self, pixels: int) -> Float[Array, "pixels pixels"]:
        steps = jnp.arange(pixels, dtype=float)
        lag = jnp.minimum(steps, pixels - steps) * self.pixel
        return jnp.exp(-3 * jnp.hypot(lag[:, None], lag[None, :]) / self.correlation_range)

    def _spectrum(self, pixels: int) -> Float[Array, "pixels frequencies"]:
        """Eigenvalues of the correlation matrix: none negative, and scaled to keep the variance exact."""
        kept = jnp.maximum(jnp.fft.fft2(self._correlation(pixels)).real, 0)
        return (kept / jnp.mean(kept))[:, : pixels // 2 + 1]


class Traffic(eqx.Module):
    """A `field` on a grid of `pixels` a side, with its `tilt`. With a `map_key`, every realization has one map."""

    field: TrafficField
    pixels: int = eqx.field(static=True)
    tilt: str = eqx.field(static=True)
    map_key: UInt32[np.ndarray, " 2"] | None = None

    def shape(self, key: PRNGKeyArray, users: Users) -> Users:
        """Weight the users by local traffic and give them their tastes. One key is one traffic map."""
        if self.map_key is not None:
            key = jax.random.wrap_key_data(jnp.asarray(self.map_key), impl="threefry2x32")
        traffic = self.field.relative_traffic(key, users.position, self.pixels)
        weight = users.weight * traffic
        taste = None if self.tilt == "none" else taste_of_users(self.tilt, traffic, users.weight)
        return users._replace(weight=weight / weight.sum(), taste=taste)


class TrafficGrid(NamedTuple):
    """A field with its pixel fitted to a region, and the (static) number of pixels along a side."""

    field: TrafficField
    pixels: int


def fit_grid(field: TrafficField, extent: float, *, torus: bool) -> TrafficGrid:
    """The grid for a square region `extent` km wide. Called outside `jit`.

    On a torus the pixel is stretched or shrunk to the nearest size that divides the side. Otherwise it is
    kept, and the grid gains a margin that separates opposite edges. A region at least twice as wide as 256
    pixels, 100 km and 20 ranges is tiled with copies of one map, which keeps the distribution at each place
    and the covariance out to half the period.
    """
    pixel, reach = float(field.pixel), float(field.correlation_range)
    span = extent if torus else extent + pixel + _MARGIN_RANGES * reach
    copies = max(1, math.floor(span / max(_PERIOD_PIXELS * pixel, _PERIOD_KM, _PERIOD_RANGES * reach)))
    period = span / copies
    if period / pixel > MAX_PIXELS:
        raise InputError(
            f"--pixel {pixel:g} cuts {period:.4g} km into more than {MAX_PIXELS:,} pixels. "
            f"Raise --pixel to {1.01 * period / MAX_PIXELS:.3g} or more."
        )
    pixels = max(1, round(period / pixel)) if torus else math.ceil(period / pixel)
    if torus and not math.isclose(period / pixels, pixel):
        field = eqx.tree_at(lambda fitted: fitted.pixel, field, period / pixels)
        log.info("Traffic pixels are %.4g km, not %.4g, to fit the side exactly.", field.pixel, pixel)
    if copies > 1:
        log.info("The traffic map repeats every %.4g km.", pixels * field.pixel)
    error = float(jax.jit(TrafficField.correlation_error, static_argnums=1)(field, pixels))
    if error > _NOTED_ERROR:
        log.warning(
            "The window is narrow for a traffic range of %.4g km, so correlations are off by up to %.2g. "
            "Raise --side to remove this.",
            reach,
            error,
        )
    return TrafficGrid(field, pixels)
