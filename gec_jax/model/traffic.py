"""What users ask for, and how that varies from place to place: with a random field of traffic, or as a log says.

Traffic can also tilt popularity. With t = D_x / E[D] the relative traffic, a user asks for the item of rank
i = 1 … M in proportion to p_i · w_i:

- "exponential": w_i = t^i. Quiet places ask for the first items and busy places for the last.
- "zipf": w_i = i^(ln t), the same on a logarithmic scale of rank. Zipf γ becomes Zipf γ − ln t.
- "two-level": for every user, w_i = (traffic where t > 1) / (traffic elsewhere) if i ≤ M/2, and 1 after.
  If all users are on one side of 1 there is no such ratio, and no tilt.

Each is w_i = exp(taste · trait_i), with a taste for each user and a trait for each rank.
"""

import copy
import dataclasses
import functools
import logging
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Self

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
from gec_jax.model.grouping import Columns, density
from gec_jax.model.places import Floats
from gec_jax.model.tastes import LocalBundler, Tastes, membership

Reals = Array | NDArray

DEFAULT_PIXEL = 0.5  # km: a third of the rural range, at a cost that is small beside one realization's.
MAX_PIXELS = 2048  # Along one side.
_log = logging.getLogger("gec_jax")


class TrafficField(eqx.Module):
    """Traffic density D = exp(S) in kB/km², where S is Gaussian and constant on each pixel.

    S has mean `log_mean` and, between pixel centres d km apart, covariance
    `log_sd`² · exp(−3d / `correlation_range`), so the correlation is 5% at that range. `pixel` is in km.
    """

    log_mean: float
    log_sd: float
    correlation_range: float
    pixel: float

    @classmethod
    def urban(cls, pixel: float | None = None) -> Self:
        """Peak-hour downlink traffic of a dense city. Pixels over 0.03 km apart are all but independent."""
        return cls(15.999, 1.4116, 0.0154, pixel or DEFAULT_PIXEL)

    @classmethod
    def rural(cls, pixel: float | None = None) -> Self:
        """Peak-hour downlink traffic of the countryside."""
        return cls(10.2496, 1.3034, 1.7139, pixel or DEFAULT_PIXEL)

    def sample(self, key: PRNGKeyArray, pixels: int) -> Float[Array, "pixels pixels"]:
        """S = ln D on a periodic grid, indexed [x, y], by filtering white noise with the FFT."""
        noise = jnp.fft.rfft2(jax.random.normal(key, (pixels, pixels)))
        filtered = noise * jnp.sqrt(self.correlations(pixels, jnp)[1]).astype(noise.dtype)
        return self.log_mean + self.log_sd * jnp.fft.irfft2(filtered, s=(pixels, pixels))

    def correlations(self, pixels: int, xp: ModuleType) -> tuple[Reals, Reals]:
        """The model's correlation at each lag, and the eigenvalues with which `sample` draws it.

        On a grid only a few ranges wide no periodic field has that correlation. The negative eigenvalues are then
        dropped, and the others are scaled to keep the variance exact.
        """
        steps = xp.arange(pixels, dtype=float)
        lag = xp.minimum(steps, pixels - steps) * self.pixel
        wanted = xp.exp(-3 * xp.hypot(lag[:, None], lag[None, :]) / self.correlation_range)
        kept = xp.maximum(xp.fft.fft2(wanted).real, 0)
        return wanted, (kept / kept.mean())[:, : pixels // 2 + 1]


class TrafficMap(eqx.Module):
    """A `field` on a grid of `pixels` a side, with its `tilt`. With a `map_key`, every realization has one map."""

    field: TrafficField
    pixels: int = eqx.field(static=True)
    tilt: str = eqx.field(static=True)
    map_key: UInt32[np.ndarray, " 2"] | None = None

    def __call__(self, key: PRNGKeyArray, users: Users) -> Users:
        """Weight the users by local traffic and give them their tastes. One key is one map, repeated as needed."""
        if self.map_key is not None:
            key = jax.random.wrap_key_data(jnp.asarray(self.map_key), impl="threefry2x32")
        cell = jnp.floor(users.position / self.field.pixel).astype(jnp.int32) % self.pixels
        log_density = self.field.sample(key, self.pixels)[cell[:, 0], cell[:, 1]]
        traffic = jnp.exp(log_density - self.field.log_mean - self.field.log_sd**2 / 2)  # Its mean over maps is 1.
        weight = users.weight * traffic
        taste = None if self.tilt == "none" else taste_of_users(self.tilt, traffic, users.weight)
        return users._replace(weight=weight / weight.sum(), taste=taste)


def fit_grid(field: TrafficField, extent: float, *, torus: bool) -> tuple[TrafficField, int]:
    """The field for a square region `extent` km wide, and the number of pixels along a side. Called outside `jit`.

    On a torus the pixel is stretched or shrunk to the nearest size that divides the side. Otherwise it is kept, and a
    margin of 3 ranges leaves opposite edges a correlation below exp(−9). A region at least twice as wide as 256
    pixels, 100 km and 20 ranges is tiled with copies of one map, which keeps the distribution at each place
    and the covariance out to half the period.
    """
    pixel, reach = field.pixel, field.correlation_range
    span = extent if torus else extent + pixel + 3 * reach
    period = span / max(1, math.floor(span / max(256 * pixel, 100, 20 * reach)))
    if period / pixel > MAX_PIXELS:
        raise InputError(
            f"--pixel {pixel:g} cuts {period:.4g} km into more than {MAX_PIXELS:,} pixels. "
            f"Raise --pixel to {1.01 * period / MAX_PIXELS:.3g} or more."
        )
    pixels = max(1, round(period / pixel)) if torus else math.ceil(period / pixel)
    if torus and not math.isclose(period / pixels, pixel):
        field = dataclasses.replace(field, pixel=period / pixels)
        _log.info(f"Traffic pixels are {field.pixel:.4g} km, not {pixel:.4g}, to fit the side exactly.")
    if period < span:
        _log.info(f"The traffic map repeats every {pixels * field.pixel:.4g} km.")
    wanted, spectrum = field.correlations(pixels, np)
    if (error := np.abs(np.fft.irfft2(spectrum, s=wanted.shape) - wanted).max()) > 1e-3:
        _log.warning(
            f"The window is narrow for a traffic range of {reach:.4g} km, so correlations are off by up to "
            f"{error:.2g}. Raise --side to remove this."
        )
    return field, pixels


def taste_of_users(tilt: str, traffic: Float[Array, " users"], area: Float[Array, " users"]) -> Float[Array, " #users"]:
    """`area` is each user's share of space before traffic, 0 for padding."""
    tiny = jnp.finfo(jnp.result_type(traffic, float)).tiny  # Padding may carry no traffic.
    if tilt != "two-level":
        return jnp.log(jnp.maximum(traffic, tiny))
    sides = jnp.stack([jnp.sum(area * traffic, where=side) for side in (traffic <= 1, traffic > 1)])
    return jnp.where(jnp.all(sides > 0), jnp.diff(jnp.log(jnp.maximum(sides, tiny))), 0)


def trait_of_ranks(tilt: str, rank: Floats, items: int) -> Floats:
    return {"exponential": rank, "zipf": np.log(rank), "two-level": 1.0 * (2 * rank <= items)}[tilt]


def local_popularity(popularity: Reals, trait: Reals, taste: Reals, xp: ModuleType) -> Float[Array, "users ranks"]:
    """Every row sums to `popularity.sum()`, and popularity 0 stays 0. `xp` is NumPy or `jax.numpy`."""
    # Counting traits from the favoured end keeps the exponents that matter small, and so exact in float32.
    favoured = xp.where(taste > 0, trait.max(), trait.min())
    log_popularity = xp.where(popularity > 0, xp.log(xp.where(popularity > 0, popularity, 1)), -xp.inf)
    logits = log_popularity[None, :] + taste[:, None] * (trait[None, :] - favoured[:, None])
    weight = xp.exp(logits - logits.max(axis=1, keepdims=True))
    return popularity.sum() * weight / weight.sum(axis=1, keepdims=True)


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

    def asked(self, users: Users) -> Floats | float:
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

    def asked(self, users: Users) -> Floats:
        return np.repeat(self.total, len(users.weight) // len(self.total))


class Requests:
    """A catalogue under a `tilt`, or with the `tastes` of a log's places. `periods` has consecutive parts of a log.

    `popularity` is each item's share of what is weighed, requests or bytes, over all users and before any tilt.
    Where items differ in size, `hit_names` says what the hit rate is called under each way of weighing.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        tilt: str = "none",
        weigh: str = "requests",
        tastes: Tastes | None = None,
        periods: Sequence["Requests"] = (),
    ) -> None:
        self.catalogue, self.tilt, self.weigh, self.tastes, self.periods = catalogue, tilt, weigh, tastes, periods
        self.by_weigh, self.hit_names = {"requests": catalogue.popularity}, {}
        if catalogue.byte_share is not None:
            self.by_weigh["bytes"] = catalogue.byte_share
            self.hit_names = {"requests": "request_hit", "bytes": "byte_hit"}
        self.popularity = self.by_weigh[weigh]
        self.is_same_everywhere = tilt == "none" and tastes is None
        if tastes is not None:
            self._user_order, self._local_demand = np.arange(len(tastes.weight)), functools.cache(tastes.demand)

    def for_users(self, order: NDArray[np.intp]) -> "Requests":
        """The same requests for a network that lists the users in this order."""
        other = copy.copy(self)
        other._user_order, other.periods = order, [period.for_users(order) for period in self.periods]
        return other

    def shares(self, columns: Columns, weigh: str) -> Shares:
        even = columns.total(self.by_weigh[weigh])
        if self.tastes is None:
            return Shares(even) if self.tilt == "none" else self._tilted(even, columns, self.by_weigh[weigh])
        order, weight = self._user_order, self.tastes.weight
        if (pairs := len(weight) * columns.count) > limits.MAX_TASTE_ITEMS:
            raise InputError(
                f"--location gives {len(weight):,} places, whose tastes take {columns.count:,} items or bundles. "
                f"That is {pairs:,} pairs, and the limit is {limits.MAX_TASTE_ITEMS:,}. Take a part of the "
                "sites with --bbox, round the coordinates in the log, or accept coarser bundles with --bundles."
            )
        local = self._local_demand(weigh).table(columns) / weight[:, None]
        return _LocalShares(even, local[order], (self.tastes.asked[weigh] / weight)[order])

    def local_bundler(self, hears: csr_array | float, per_cache: int | None) -> LocalBundler:
        """For users who hear each site with the chances in `hears`, or who hear so many random nodes."""
        tastes, places = self.tastes, len(self._user_order)
        assert tastes is not None and tastes.borrowing is not None
        if isinstance(hears, float):  # Each area then stands for the nodes in it.
            hears = hears * csr_array(membership(tastes.borrowing.area, len(tastes.borrowing.nearby)).T)
        else:  # Under interference each user is listed several times in a row.
            copies = hears.shape[0] // places
            hears = membership(np.repeat(self._user_order, copies), places) @ hears / copies
        return LocalBundler(tastes, self.weigh, self.catalogue.item_sizes, hears, per_cache)

    def mean_popularity(self, taste: Floats, weight: Floats) -> Floats:
        """Each item's share of what is weighed among users of these tastes and weights."""
        blocks = np.array_split(np.arange(len(taste)), 1 + len(taste) // 1024)
        gains = sum(weight[some] @ self._gains(taste[some]) for some in blocks) / weight.sum()
        tilted = self.popularity * (self._knots[1].T @ gains)
        return tilted / (tilted.sum() + 1 - self.popularity.sum())

    def density_range(self, columns: Columns, users: Users) -> tuple[Floats, Floats]:
        """Bounds on the popularity for each slot or byte among each column's items, for each user or for all."""
        if self.tastes is not None:
            rows = np.repeat(self._user_order, len(users.weight) // len(self._user_order))
            greatest = self._local_demand(self.weigh).greatest_density(columns, self.catalogue.item_sizes)[rows]
            return np.zeros_like(greatest), greatest / self.tastes.weight[rows, None]
        least, greatest = columns.extremes(density(self.popularity, self.catalogue.item_sizes))
        if users.taste is None:
            return least[None, :], greatest[None, :]
        (knots, parts), gains = self._knots, self._gains(np.asarray(users.taste, float))
        gains = gains / (np.sum(users.weight * (gains @ (parts @ self.popularity))) + 1 - self.popularity.sum())
        first, last = columns.extremes(np.arange(1.0, len(self.popularity) + 1))
        # A tilt rises or falls with rank, so it is greatest and least at the knots around a column's items.
        before = gains.take(np.searchsorted(knots, first, side="right") - 1, axis=1, mode="clip")
        after = gains.take(np.searchsorted(knots, last), axis=1, mode="clip")
        with np.errstate(invalid="ignore"):
            return least * np.minimum(before, after), greatest * np.maximum(before, after)

    @functools.cached_property
    def _knots(self) -> tuple[Floats, csr_array]:
        """Ranks between which a tilt is taken as linear, and each item's part in each of them: (knots, items).

        Past 2,048 items they are 4% apart, counted from the nearer end. That changes a w_i that matters by 0.01%.
        """
        items = len(self.catalogue)
        knots = rank = np.arange(1.0, items + 1)
        if items > 2048:
            steps = np.floor(1.04 ** np.arange(math.log(items / 2, 1.04)))
            knots = np.unique(np.concatenate([steps, items + 1 - steps, [items // 2, items // 2 + 1]]))
        part, below = np.modf(np.interp(rank, knots, np.arange(len(knots))))
        rows = np.concatenate([below, np.minimum(below + 1, len(knots) - 1)]).astype(np.int32)
        entries = np.concatenate([1 - part, part]), (rows, np.tile(np.arange(items, dtype=np.int32), 2))
        return knots, csr_array(entries, (len(knots), items))

    def _gains(self, taste: Floats) -> Floats:
        """The factor by which each taste changes the popularity at each knot."""
        knots, parts = self._knots
        popularity, trait = parts @ self.catalogue.popularity, trait_of_ranks(self.tilt, knots, len(self.catalogue))
        return np.asarray(local_popularity(popularity, trait, taste, np)) / np.maximum(popularity, 1e-300)

    def _tilted(self, even: Floats, columns: Columns, share: Floats) -> Shares:
        items, popularity, rest = len(share), self.catalogue.popularity, max(0.0, 1 - float(share.sum()))
        if columns.member is None:
            trait = trait_of_ranks(self.tilt, np.arange(1.0, items + 1), items)
            return _TiltedShares(even, popularity, trait, None, share / np.maximum(popularity, 1e-300), rest)
        knots, parts = self._knots
        into = csr_array((share, columns.member, np.arange(items + 1)), (items, columns.count + 1))
        spread = (parts @ into).toarray() / np.maximum(parts @ popularity, 1e-300)[:, None]
        trait = trait_of_ranks(self.tilt, knots, items)
        return _TiltedShares(even, parts @ popularity, trait, spread[:, :-1], spread.sum(axis=1), rest)
