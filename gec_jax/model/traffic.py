"""How local traffic changes which items are popular.

With t = D_x / E[D] the relative traffic, a user asks for the item of rank i = 1 … M in proportion to p_i · w_i:

- "exponential": w_i = t^i. Quiet places ask for the first items and busy places for the last.
- "zipf": w_i = i^(ln t), the same on a logarithmic scale of rank. Zipf γ becomes Zipf γ − ln t.
- "two-level": for every user, w_i = (traffic where t > 1) / (traffic elsewhere) if i ≤ M/2, and 1 after.
  If all users are on one side of 1 there is no such ratio, and no tilt.

Each is w_i = exp(taste · trait_i), with a taste for each user and a trait for each rank.
"""

import copy
import functools
import logging
import math
from collections.abc import Sequence
from numbers import Real
from types import ModuleType
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.core.network import Users
from gec_jax.core.sample import Shares
from gec_jax.model.catalogue import Catalogue
from gec_jax.model.grouping import Columns, Values, density
from gec_jax.model.tastes import LocalBundler, LocalDemand, Tastes, membership

Reals = Array | NDArray
# A larger catalogue is tilted only at knots whose ranks grow by this ratio, and is interpolated between them.
_EVERY_RANK_UP_TO = 2048
_KNOT_RATIO = 1.04
DEFAULT_PIXEL = 0.5  # km: a third of the rural range, at a cost that is small beside one realization's.
MAX_PIXELS = 2048  # Along one side.
# A wide map repeats, with a period of at least this many pixels, km and correlation ranges.
_PERIOD_PIXELS, _PERIOD_KM, _PERIOD_RANGES = 256, 100.0, 20
_MARGIN_RANGES = 3  # Opposite edges of an open region then have correlation below exp(−9).
_NOTED_ERROR = 1e-3
log = logging.getLogger("gec_jax")


def taste_of_users(
    tilt: str, traffic: Float[Array, " users"], user_weight: Float[Array, " users"]
) -> Float[Array, " #users"]:
    """`user_weight` is each user's share of space before traffic, 0 for padding."""
    if tilt != "two-level":
        return _log(traffic)
    busy = jnp.sum(user_weight * traffic, where=traffic > 1)
    quiet = jnp.sum(user_weight * traffic, where=traffic <= 1)
    return jnp.where((busy > 0) & (quiet > 0), _log(busy) - _log(quiet), 0)[None]


def trait_of_ranks(tilt: str, rank: NDArray[np.float64], items: int) -> NDArray[np.float64]:
    return {"exponential": rank, "zipf": np.log(rank), "two-level": 1.0 * (2 * rank <= items)}[tilt]


def local_popularity(popularity: Reals, trait: Reals, taste: Reals, xp: ModuleType) -> Float[Array, "users ranks"]:
    """Every row sums to `popularity.sum()`, and popularity 0 stays 0. `xp` is NumPy or `jax.numpy`."""
    # Counting traits from the favoured end keeps the exponents that matter small, and so exact in float32.
    favoured = xp.where(taste > 0, trait.max(), trait.min())
    log_popularity = xp.where(popularity > 0, xp.log(xp.where(popularity > 0, popularity, 1)), -xp.inf)
    logits = log_popularity[None, :] + taste[:, None] * (trait[None, :] - favoured[:, None])
    weight = xp.exp(logits - logits.max(axis=1, keepdims=True))
    return popularity.sum() * weight / weight.sum(axis=1, keepdims=True)


def knots_of(items: int) -> tuple[NDArray[np.float64], csr_array]:
    """Ranks between which a tilt is taken as linear, and each item's part in each of them: (knots, items).

    They are 4% apart, counted from the nearer end. That changes a w_i that matters by about 0.01%.
    """
    rank = np.arange(1.0, items + 1)
    knots = rank
    if items > _EVERY_RANK_UP_TO:
        steps = np.floor(_KNOT_RATIO ** np.arange(np.log(items / 2) / np.log(_KNOT_RATIO)))
        knots = np.unique(np.concatenate([steps, items + 1 - steps, [items // 2, items // 2 + 1]]))
    place = np.interp(rank, knots, np.arange(len(knots)))
    below = np.floor(place).astype(np.int32)
    rows = np.concatenate([below, np.minimum(below + 1, len(knots) - 1)])
    parts = np.concatenate([1 - (place - below), place - below])
    return knots, csr_array((parts, (rows, np.tile(np.arange(items, dtype=np.int32), 2))), (len(knots), items))


def _log(traffic: Array) -> Array:
    """A finite logarithm, since padding may carry no traffic."""
    return jnp.log(jnp.where(traffic > 0, traffic, jnp.finfo(jnp.result_type(traffic, float)).tiny))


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


class _TiltedShares(Shares):
    """Popularity and traits at some ranks, and what a request there adds to each column and to the whole.

    Without `spread`, the ranks are the columns. `rest` is the share of the items that were cut off.
    """

    popularity: Reals
    trait: Reals
    spread: Reals | None
    gross: Reals
    rest: float

    def of(self, users: Users, xp: ModuleType = jnp) -> Float[Array, "#users columns"]:
        if users.taste is None:
            return super().of(users, xp)
        local = local_popularity(xp.asarray(self.popularity), xp.asarray(self.trait), xp.asarray(users.taste), xp)
        gross = local * self.gross[None, :]
        with jax.default_matmul_precision("highest"):
            by_column = gross if self.spread is None else local @ self.spread
        return by_column / (xp.sum(users.weight * gross.sum(axis=1)) + self.rest)

    def asked(self, users: Users) -> Values | float:
        if users.taste is None:
            return 1.0
        each = np.asarray(local_popularity(self.popularity, self.trait, users.taste, np)) @ self.gross + self.rest
        return each / np.sum(users.weight * each)


class _LocalShares(Shares):
    """What a log says: a row of `local` shares for each listed user, and its `total` demand.

    Under interference each user is listed several times in a row.
    """

    local: Reals
    total: Reals

    def of(self, users: Users, xp: ModuleType = jnp) -> Float[Array, "#users columns"]:
        return xp.repeat(xp.asarray(self.local), len(users.weight) // len(self.local), axis=0)

    def asked(self, users: Users) -> Values:
        return np.repeat(self.total, len(users.weight) // len(self.total))


class Requests:
    """A catalogue under a `tilt`, or with the `tastes` of a log's places.

    With `weigh` "bytes", hit rates are shares of the bytes requested. `periods` has the requests of consecutive
    parts of a log.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        tilt: str = "none",
        weigh: str = "requests",
        tastes: Tastes | None = None,
        periods: Sequence["Requests"] = (),
    ) -> None:
        self.catalogue = catalogue
        self.tilt = tilt
        self.weigh = weigh
        self.tastes = tastes
        self.periods = periods
        self.by_weigh = {"requests": catalogue.popularity}
        if catalogue.byte_share is not None:
            self.by_weigh["bytes"] = catalogue.byte_share
        self._user_order: NDArray[np.intp] | slice = slice(None)
        self._local_demands: dict[str, LocalDemand] = {}

    @property
    def popularity(self) -> Values:
        """Each item's share of what is weighed, over all users and before any tilt."""
        return self.by_weigh[self.weigh]

    @property
    def is_same_everywhere(self) -> bool:
        """Whether all users have the same tastes."""
        return self.tilt == "none" and self.tastes is None

    @property
    def hit_names(self) -> dict[str, str]:
        """Where items differ in size, what the hit rate is called under each way of weighing."""
        return {} if self.catalogue.sizes is None else {"requests": "request_hit", "bytes": "byte_hit"}

    def for_users(self, order: NDArray[np.intp]) -> "Requests":
        """The same requests for a network that lists the users in this order."""
        other = copy.copy(self)
        other._user_order = order
        other.periods = [period.for_users(order) for period in self.periods]
        return other

    def shares(self, columns: Columns, weigh: str) -> Shares:
        even = columns.total(self.by_weigh[weigh])
        if self.tastes is None:
            return Shares(even) if self.tilt == "none" else self._tilted(even, columns, self.by_weigh[weigh])
        if (pairs := len(self.tastes.weight) * columns.count) > limits.MAX_TASTE_ITEMS:
            raise InputError(
                f"--location gives {len(self.tastes.weight):,} places, whose tastes take {columns.count:,} items or "
                f"bundles. That is {pairs:,} pairs, and the limit is {limits.MAX_TASTE_ITEMS:,}. Take a part of the "
                "sites with --bbox, round the coordinates in the log, or accept coarser bundles with --bundles."
            )
        order, weight = self._user_order, self.tastes.weight
        local = self._local_demand(weigh).table(columns) / weight[:, None]
        return _LocalShares(even, local[order], (self.tastes.asked[weigh] / weight)[order])

    def local_bundler(self, hears: csr_array | float, per_cache: int | None) -> LocalBundler:
        """For users who hear each site with the chances in `hears`, or who hear so many random nodes."""
        tastes = self.tastes
        assert tastes is not None and tastes.borrowing is not None
        if isinstance(hears, float):  # Each area then stands for the nodes in it.
            hears = hears * csr_array(membership(tastes.borrowing.area, len(tastes.borrowing.nearby)).T)
        else:  # Under interference each user is listed several times in a row.
            places = np.arange(len(tastes.weight))[self._user_order]
            copies = hears.shape[0] // len(places)
            hears = membership(np.repeat(places, copies), len(places)) @ hears / copies
        return LocalBundler(tastes, self.weigh, self.catalogue.sizes, hears, per_cache)

    def mean_popularity(self, taste: Values, weight: Values) -> Values:
        """Each item's share of what is weighed among users of these tastes and weights."""
        mean = sum(
            weight[first : first + 1024] @ self._gains(taste[first : first + 1024])
            for first in range(0, len(taste), 1024)
        )
        tilted = self.popularity * (self._knots[1].T @ (mean / weight.sum()))
        return tilted / (tilted.sum() + 1 - self.popularity.sum())

    def density_range(self, columns: Columns, users: Users) -> tuple[Values, Values]:
        """Bounds on the popularity for each slot or byte among each column's items, for each user or for all."""
        if self.tastes is not None:
            greatest = self._local_demand(self.weigh).greatest_density(columns, self.catalogue.sizes)
            greatest = (greatest / self.tastes.weight[:, None])[self._user_order]
            greatest = np.repeat(greatest, len(users.weight) // len(greatest), axis=0)
            return np.zeros_like(greatest), greatest
        least, greatest = columns.extremes(density(self.popularity, self.catalogue.sizes))
        if users.taste is None:
            return least[None, :], greatest[None, :]
        (knots, parts), gains = self._knots, self._gains(np.asarray(users.taste, float))
        gains = gains / (np.sum(users.weight * (gains @ (parts @ self.popularity))) + 1 - self.popularity.sum())
        first, last = columns.extremes(np.arange(1.0, len(self.popularity) + 1))
        # A tilt rises or falls with rank, so it is greatest and least at the knots around a column's items.
        before = gains[:, np.clip(np.searchsorted(knots, first, side="right") - 1, 0, len(knots) - 1)]
        after = gains[:, np.minimum(np.searchsorted(knots, last), len(knots) - 1)]
        with np.errstate(invalid="ignore"):
            return least * np.minimum(before, after), greatest * np.maximum(before, after)

    def _local_demand(self, weigh: str) -> LocalDemand:
        assert self.tastes is not None
        if weigh not in self._local_demands:
            self._local_demands[weigh] = self.tastes.demand(weigh)
        return self._local_demands[weigh]

    @functools.cached_property
    def _knots(self) -> tuple[Values, csr_array]:
        return knots_of(len(self.catalogue))

    def _gains(self, taste: Values) -> Values:
        """The factor by which each taste changes the popularity at each knot."""
        knots, parts = self._knots
        popularity, trait = parts @ self.catalogue.popularity, trait_of_ranks(self.tilt, knots, len(self.catalogue))
        return np.asarray(local_popularity(popularity, trait, taste, np)) / np.maximum(popularity, 1e-300)

    def _tilted(self, even: Values, columns: Columns, share: Values) -> Shares:
        items, popularity, rest = len(share), self.catalogue.popularity, max(0.0, 1 - float(share.sum()))
        if columns.member is None:
            trait = trait_of_ranks(self.tilt, np.arange(1.0, items + 1), items)
            return _TiltedShares(even, popularity, trait, None, share / np.maximum(popularity, 1e-300), rest)
        knots, parts = self._knots
        into = csr_array((share, columns.member, np.arange(items + 1)), (items, columns.count + 1))
        spread = (parts @ into).toarray() / np.maximum(parts @ popularity, 1e-300)[:, None]
        trait = trait_of_ranks(self.tilt, knots, items)
        return _TiltedShares(even, parts @ popularity, trait, spread[:, :-1], spread.sum(axis=1), rest)
