"""Checked settings with their files read: everything that can be refused without JAX."""

import dataclasses
import logging
import shlex
from collections.abc import Callable, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Generic, Literal, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gec_jax import limits
from gec_jax.core.errors import InputError, flag
from gec_jax.files.logs import CountedCatalogue, read_popularity, read_trace
from gec_jax.files.node_mix import SiteColumns, read_mix
from gec_jax.files.output import check_writable, printable
from gec_jax.files.parameters import Saved, read_parameters
from gec_jax.files.places import check_comparable, check_range, places_from_array, read_sites, read_users
from gec_jax.files.source import FileOptions
from gec_jax.model.catalogue import Catalogue, counted_catalogue, zipf_catalogue
from gec_jax.model.places import ListedLinks, Mix, Places, alike_mix
from gec_jax.replay.requests import Logged
from gec_jax.settings.base import Settings, Values
from gec_jax.settings.kinds import Amount, File, Output
from gec_jax.settings.nodes import RandomNodes
from gec_jax.settings.running import Bundling, Seed
from gec_jax.settings.scenario import DEFAULT_ITEMS, Setup, Tracing
from gec_jax.settings.units import Bytes
from gec_jax.studies.held_out import Demand, HeldOut, hold_out, hold_out_at_random, locate
from gec_jax.studies.results import Basis

if TYPE_CHECKING:
    from gec_jax.files.links import Copies
    from gec_jax.files.logs import Trace
    from gec_jax.model.radio import Discs
    from gec_jax.model.tastes import Tastes

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
_NOTABLE_UNSEEN = 0.01
_log = logging.getLogger("gec_jax")


Asked = TypeVar("Asked", bound=Setup, covariant=True)
Checked = TypeVar("Checked", bound=Setup)


@dataclass(frozen=True, eq=False)
class Request(Generic[Asked]):
    settings: Asked
    catalogue: Catalogue
    sites: Places | None
    users: Places | None
    mix: Mix
    # The contents of --params.
    saved: Saved | None = None
    links: ListedLinks | None = None
    start: "Copies | None" = None
    trace: Logged | None = None
    # How many of the sites, at the end of their list, are --candidates.
    candidates: int = 0
    # Where a log is split, the catalogue, the users, the links and the `tastes` are those of its first part.
    held_out: HeldOut | None = None
    tastes: "Tastes | None" = None
    periods: tuple[Demand, ...] = ()
    # The settings as they were given, before the files showed what --popularity and --warmup mean.
    given: Setup | None = None

    def with_demand(self, demand: Demand) -> Self:
        """The same question about these requests alone."""
        return dataclasses.replace(self, **demand._asdict(), held_out=None)

    @property
    def basis(self) -> Basis:
        """The fields by which a result says what it was fitted on and what it was scored on."""
        if (split := self.held_out) is not None:
            counts = Basis(learnt_requests=split.learnt_requests, scored_requests=split.scored_requests)
            return Basis(unseen=split.unseen, scored_on=split.scored_on) | counts
        return Basis(unseen=self.catalogue.requested_once if isinstance(self.catalogue, CountedCatalogue) else None)

    @property
    def discs(self) -> "Discs | None":
        """None unless a log's positions are among real sites with discs. Elsewhere no two positions hear the same."""
        if self.sites is None or self.settings.radio != "disc" or not self.settings.part(Tracing).location:
            return None
        from gec_jax.model.radio import Discs

        return Discs(self.sites, self.mix.rows.range)

    def asking(self, settings: Checked) -> "Request[Checked]":
        """The same files, with other settings for the same scenario."""
        fields: Values = vars(self) | {"settings": settings}
        return Request(**fields)

    @property
    def range(self) -> float:
        """The typical distance in km at which a node is heard."""
        if self.links is None or self.sites is None or self.users is None or self.settings.is_given(Setup.range):
            return self.mix.typical_range
        user, site, chance = self.links
        squares = np.sum((self.users.cartesian()[user] - self.sites.cartesian()[site]) ** 2, axis=1)
        # The radius of the disc whose links are as long.
        return max(1e-6, float(np.sqrt(2 * np.average(squares, weights=chance))))


def prepare(
    settings: Checked,
    *,
    more_sites: Callable[[Places, FileOptions], Places] = lambda sites, files: sites,
    deploy: Callable[[Request, FileOptions], Request] = lambda request, files: request,
) -> Request[Checked]:
    """Read the files of a command that works on one scenario.

    A command with files of its own may append `more_sites`, and `deploy` copies before the log is split.
    """
    given = settings
    check_outputs(settings)
    pattern = settings.part(RandomNodes)
    nodes = pattern.mean_density * pattern.side**2
    has_density = isinstance(pattern.nodes, str) and not settings.tier
    fewer_nodes = "--side or --density" if has_density else "--side or the density of the nodes"
    if settings.sites is None:
        _check_size(nodes, 1, fewer_nodes)
    files = FileOptions(settings.encoding, settings.layer)
    logged_in = settings.part(Tracing).location_columns
    sites = sites_of(settings, files, logged_in.get("site"))
    existing, sites = len(sites or ()), None if sites is None else more_sites(sites, files)
    candidates = len(sites or ()) - existing
    mix = read_mix(settings, sites)
    longest = float(mix.rows.range.max())
    users, links = _users(settings, files, sites, longest, logged_in.get("user")), None
    logged, trace = _trace(settings, files), None
    if logged is not None and settings.part(Tracing).location:
        logged, users = locate(logged, settings.part(Tracing), sites, users, candidates)
    catalogue = _catalogue(settings, files) if logged is None else logged
    if isinstance(catalogue, Logged):
        trace, catalogue = catalogue, catalogue.catalogue
        if not settings.among(["trace", "items"]):
            settings = settings.replace(popularity=None, trace=settings.popularity)
    if settings.links is not None and sites is not None and users is not None:
        from gec_jax.files.links import read_links

        roles = {name: column for name, _, column in (pair.partition("=") for pair in settings.link_columns)}
        threshold = settings.threshold if settings.is_given(Setup.threshold) else None
        links = read_links(settings.links, users, sites, columns=roles, threshold=threshold, options=files)
    request = Request(settings, catalogue, sites, users, mix, links=links, trace=trace, candidates=candidates)
    if mix.are_alike and links is not None:
        request = dataclasses.replace(request, mix=alike_mix(request.range, len(mix.share)))
    request = _split(deploy(request, files))
    catalogue = request.catalogue
    files.check_used()
    check_amounts(settings, request)
    # Under bundles the number of items does not count here. A policy without bundles is checked when it is planned.
    columns = len(catalogue) if bundles_of(settings) == "none" else 1
    if sites is None:
        _check_size(nodes, columns, fewer_nodes)
        _check_window(pattern, users, longest * settings.is_served)
    else:
        _check_size(len(sites), columns, "the number of sites with --bbox")
        check_comparable(sites, users)
        if settings.is_served and links is None:
            check_range(sites, users, mix.typical_range)
    params = getattr(settings, "params", None)
    saved = None if params is None else read_parameters(params, len(catalogue), catalogue.unit)
    return dataclasses.replace(request, saved=saved, given=given)


def _split(request: Request) -> Request:
    if (held_out := _held_out(request)) is None:
        return request
    if (start := request.start) is not None:
        order = np.argsort(held_out.ranks)
        start = start._replace(item=order[np.searchsorted(held_out.ranks[order], start.item)])
    return dataclasses.replace(request, **held_out.learnt._asdict(), held_out=held_out, start=start)


def _held_out(request: Request) -> HeldOut | None:
    """The requests to learn from and those to score. None if the catalogue is taken as the true demand."""
    settings, catalogue, trace = request.settings, request.catalogue, request.trace
    if not isinstance(settings, Tracing) or settings.serves_in_order:
        return None
    whole = Demand(catalogue, request.users, request.links)
    if trace is not None:
        deployed = None if request.start is None else request.start.item
        return hold_out(trace, whole, settings.warmup, discs=request.discs, most=settings.items, deployed=deployed)
    if not isinstance(catalogue, CountedCatalogue) or settings.warmup == 0:
        return None
    unseen = catalogue.requested_once or 0.0
    if not catalogue.from_log and unseen < _NOTABLE_UNSEEN:
        return None
    if settings.chooses_size and catalogue.requests > 1:
        return hold_out_at_random(catalogue, whole, settings.warmup, settings.part(Seed).seed)
    log = shlex.quote(printable(str(settings.popularity))) if catalogue.from_log else "LOG"
    _log.warning(
        "These figures are fitted and scored on the same requests, so later requests will hit less often"
        + (f": about {unseen:.1%} of them will be for items that are not in this file. " if unseen else ". ")
        + f"For figures that hold, run `gec {settings.command} --trace {log}` with the same other flags, but without "
        + f"--popularity{' and --items' if settings.items else ''}."
    )
    return None


def bundles_of(settings: Settings) -> int | Literal["none"] | None:
    return settings.bundles if isinstance(settings, Bundling) else "none"


def check_outputs(settings: Settings) -> None:
    taken = {path.resolve(): name for name, path in settings.of_kind(File).items() if isinstance(path, Path)}
    for name, path in settings.of_kind(Output).items():
        if name == "plot" and path.suffix.lower() not in _FIGURE_SUFFIXES:
            raise InputError(f"--plot {printable(str(path))} must end in {', '.join(_FIGURE_SUFFIXES)}.")
        check_writable(path, flag(name))
        if (other := taken.setdefault(path.resolve(), name)) != name:
            raise InputError(f"{flag(name)} would overwrite the file of {flag(other)}. Choose another name.")


def check_amounts(settings: Setup, request: Request) -> None:
    """With sizes, a capacity without a unit is in bytes, unless it looks like a number of items."""
    catalogue, largest = request.catalogue, request.mix.max_size
    settings.check_catalogue(len(catalogue))
    for name, size in settings.of_kind(Amount).items():
        is_doubtful = catalogue.unit == "bytes" and not isinstance(size, Bytes) and 0 < size <= len(catalogue)
        if is_doubtful and size * (largest if largest > len(catalogue) else 1) < np.median(catalogue.item_sizes):
            raise InputError(
                f"{flag(name)} {size:.10g} is less than most items' size. With sizes it is in bytes: write "
                f"{size:.10g}B, or give another unit, as in 500MB."
            )


def _check_size(nodes: float, items: int, remedy: str) -> None:
    if nodes > limits.MAX_NODES:
        raise InputError(f"That is {nodes:,.0f} nodes, and the limit is {limits.MAX_NODES:,}. Lower {remedy}.")
    if nodes * items > limits.MAX_NODE_ITEMS:
        raise InputError(
            f"{nodes:,.0f} nodes × {items:,} items is past the limit of {limits.MAX_NODE_ITEMS:,}. "
            f"Lower --items, or {remedy}."
        )


def _check_window(settings: RandomNodes, users: Places | None, reach: float) -> None:
    side = settings.side
    if reach > (side / 2 if settings.edge == "torus" else side / 3):
        effect = "overlaps itself on this torus" if settings.edge == "torus" else "reaches past the window's edge"
        _log.warning(f"At --range {reach:g} km a user's disc {effect}. Raise --side.")
    if users is None:
        return
    if users.degrees:
        raise InputError("--users is in degrees, but random nodes have no place on Earth. Add --sites.")
    outside = np.flatnonzero(np.any((users.coordinates < 0) | (users.coordinates > side), axis=1))
    if outside.size:
        x, y = users.coordinates[outside[0]]
        raise InputError(
            f"--users: {outside.size:,} lie outside the square from 0 to {side:g} km, the first at "
            f"({x:g}, {y:g}). Check --unit and --side, or add --sites."
        )


def sites_of(settings: Setup, files: FileOptions, log_column: str | None = None) -> Places | None:
    if not isinstance(settings.sites, Path):
        columns = "site_columns", "id_column", "tier_column", "range_column", "size_column"
        return _from_array(settings, settings.sites, "sites", *columns, "site_crs", "site_filter", "merge_coincident")
    uses_ranges = settings.is_served and settings.links is None
    has_range = settings.among(["range", "range_column"]) or any(tier.range for tier in settings.tier)
    site_columns = SiteColumns(
        settings.range_column,
        settings.size_column,
        settings.tier_column,
        settings.range_unit,
        [tier.name for tier in settings.tier],
        uses_ranges,
        lacks_range=uses_ranges and not has_range,
    )
    return read_sites(
        settings.sites,
        unit=settings.unit,
        columns=settings.site_columns,
        id_column=settings.id_column,
        log_column=log_column,
        bbox=settings.bbox,
        merge_coincident=settings.merge_coincident,
        crs=settings.site_crs,
        site_columns=site_columns,
        conditions=settings.site_filter,
        options=files,
    )


def _users(
    settings: Setup, files: FileOptions, sites: Places | None, reach: float, log_column: str | None
) -> Places | None:
    if not isinstance(settings.users, Path):
        columns = "user_columns", "user_id_column", "user_crs", "weight_column"
        return _from_array(settings, settings.users, "users", *columns)
    return read_users(
        settings.users,
        unit=settings.unit,
        columns=settings.user_columns,
        id_column=settings.user_id_column,
        log_column=log_column,
        weight_column=settings.weight_column,
        bbox=settings.bbox,
        crs=settings.user_crs,
        sites=sites,
        reach=reach,
        options=files,
    )


def _from_array(settings: Setup, array: ArrayLike | None, name: str, *file_options: str) -> Places | None:
    if array is None:
        return None
    # Beside a file, --bbox and --unit apply to that file alone.
    has_file = isinstance(settings.sites, Path) or isinstance(settings.users, Path)
    _refuse_file_options(settings, name, *file_options, *([] if has_file else ["bbox", "unit"]))
    return places_from_array(array, flag=flag(name))


def _refuse_file_options(settings: Settings, name: str, *file_options: str) -> None:
    for option in settings.among(file_options):
        raise InputError(f"{flag(option)} applies to files, but {flag(name)} is an array. Leave it out.")


def _trace(settings: Settings, files: FileOptions) -> "Trace | None":
    if not isinstance(settings, Tracing) or settings.trace is None:
        return None
    columns = ["item_column", "time_column", "client_column", "bytes_column", "count_column", "operation_column"]
    location = settings.location_columns or None
    trace = read_trace(settings.trace, options=files, location=location, **settings.among(columns))
    kind = (trace.location_hint or "").partition("=")[0]
    if kind == "x" or (kind and settings.among(["users" if kind == "user" else "sites"])):
        replaced = [flag(name) for name in settings.among(["users", "links"]) if kind != "user"]
        _log.info(
            "The log seems to say where its requests arise, but they are spread over the users at random. To use its "
            f"places, give --location {shlex.quote(str(trace.location_hint))}"
            + (f" in place of {' and '.join(replaced)}." if replaced else ".")
        )
    return trace


def _catalogue(settings: Setup, files: FileOptions) -> Catalogue | Logged:
    """A command that chooses a size reads a log as a trace, unless its flags ask for requests to be drawn."""
    sizes = settings.sizes
    if settings.popularity is None:
        items = settings.items or (len(sizes) if isinstance(sizes, Sized) and len(sizes) else DEFAULT_ITEMS)
        return zipf_catalogue(items, settings.zipf, sizes)
    columns = ["item_column", "count_column", "bytes_column", "operation_column"]
    if isinstance(settings.popularity, Path):
        if sizes is not None:
            raise InputError("sizes has no order to follow when --popularity is a file. Give --bytes-column.")
        is_split = isinstance(settings, Tracing) and settings.chooses_size and settings.warmup > 0
        keeps_order = is_split and settings.tilt == "none" and {"requests", "rate"}.isdisjoint(settings.given)
        asked = settings.among(["items", *columns])
        return read_popularity(settings.popularity, options=files, keeps_order=keeps_order, **asked)
    _refuse_file_options(settings, "popularity", *columns)
    return counted_catalogue(settings.popularity, items=settings.items, sizes=sizes)
