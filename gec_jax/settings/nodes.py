"""The settings that say where nodes are and how they differ."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gec_jax.core.errors import InputError, suggestion
from gec_jax.limits import MAX_TIERS
from gec_jax.settings import names
from gec_jax.settings.base import (
    Column,
    Flag,
    MaybeName,
    MaybeReal,
    Name,
    Pairing,
    Real,
    Setting,
    Settings,
    Values,
    declared,
)
from gec_jax.settings.kinds import (
    DENSITY,
    LENGTH,
    LENGTH_OR_ZERO,
    NODE_SIZE,
    SHARE,
    Box,
    Choice,
    File,
    Number,
    Pairs,
    Switch,
    Text,
    shown,
)

if TYPE_CHECKING:
    from gec_jax.core.sample import NodeProcess

_FIELDS = {"density": DENSITY, "range": LENGTH, "size": NODE_SIZE}
_EXAMPLE = "Write it as macro:density=0.02,range=6,size=4."
FileOrArray = Setting[str | os.PathLike[str] | ArrayLike, Path | ArrayLike | None]
Edges = Setting[str | Iterable[SupportsFloat] | Mapping[str, SupportsFloat], tuple[float, ...] | None]
_SITES = ("sites",)
_PLACES = ("sites", "users")


@dataclass(frozen=True)
class Tier:
    name: str
    density: float | None = None
    range: float | None = None
    size: float | None = None

    def __str__(self) -> str:
        values = (f"{name}={value:.15g}" for name in _FIELDS if (value := getattr(self, name)) is not None)
        return f"{self.name}:{','.join(values)}"


@dataclass(frozen=True)
class Tiers:
    """Texts such as macro:density=0.02,range=6, or in Python a mapping from each name to its values."""

    metavar: str = "NAME:KEY=X,..."

    def clean(self, flag: str, value: object) -> tuple[Tier, ...]:
        if isinstance(value, Mapping):
            tiers = [_checked(flag, str(name), _pairs(flag, values)) for name, values in value.items()]
        else:
            given = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            tiers = [each if isinstance(each, Tier) else _parsed(flag, each) for each in given]
        if not 0 < len(tiers) <= MAX_TIERS:
            raise InputError(f"{flag} is given {len(tiers)} times. Give from 1 to {MAX_TIERS} tiers.")
        names = [tier.name for tier in tiers]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"{flag} names {name!r} twice. Give each tier a name of its own.")
        return tuple(tiers)


def _pairs(flag: str, values: object) -> list[tuple[str, object]]:
    if not isinstance(values, Mapping):
        raise InputError(f"{flag} has {shown(values)} for a tier. Give a dict such as {{'density': 0.02, 'range': 6}}.")
    return [(str(key), value) for key, value in values.items()]


def _parsed(flag: str, text: object) -> Tier:
    name, _, rest = str(text).rpartition(":")
    parts = [part.partition("=") for part in rest.split(",")]
    if not isinstance(text, str) or not name.strip() or "=" in name or not all(sign for _, sign, _ in parts):
        raise InputError(f"{flag} {shown(text)} is not NAME:KEY=VALUE,... {_EXAMPLE}")
    return _checked(flag, name.strip(), [(key.strip(), value.strip()) for key, _, value in parts])


def _checked(flag: str, name: str, pairs: list[tuple[str, object]]) -> Tier:
    values: dict[str, float] = {}
    for key, value in pairs:
        if key not in _FIELDS:
            raise InputError(f"{flag} {name!r:.60} has no setting {shown(key)}. {suggestion(key, _FIELDS)}")
        if key in values:
            raise InputError(f"{flag} {name!r:.60} sets {key} twice. Keep one.")
        values[key] = _FIELDS[key].clean(f"{flag} {name!r:.60}: {key}", value)
    return Tier(name, **values)


@dataclass(frozen=True)
class _Pattern(Choice):
    """The name of a node process. Python callers may also pass a process, or an array of patterns."""

    objects: bool = True

    def clean(self, flag: str, value: object) -> object:
        if isinstance(value, str) or not isinstance(value, Iterable):
            return super().clean(flag, value)
        try:
            patterns = np.array(value, np.float64)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{flag} is {shown(value)}. Give numbers, with as many nodes in every pattern.") from None
        if patterns.ndim not in (2, 3) or patterns.shape[-1] != 2 or not patterns.size:
            raise InputError(f"{flag} has the shape {patterns.shape}. Give an array (patterns, nodes, 2).")
        return patterns.reshape(-1, *patterns.shape[-2:])


class RandomNodes(Settings):
    density: Real = Setting(DENSITY, 0.1, "Nodes per km².")
    side: Real = Setting(LENGTH, 100.0, "Side of the square, in km.")
    nodes: "Setting[str | NodeProcess | ArrayLike, str | NodeProcess | NDArray[np.float64]]" = Setting(
        _Pattern(names.PROCESSES), "poisson", "How nodes are scattered."
    )
    edge: Name = Setting(Choice(("torus", "middle")), "torus", "Wrap the square, or score only its central ninth.")
    cluster_size: MaybeReal = Setting(Number(0.1, 1e4), None, "Mean nodes in a cluster (thomas, matern-cluster).")
    cluster_radius: MaybeReal = Setting(LENGTH, None, "Spread of a cluster in km (thomas, matern-cluster).")
    repulsion: MaybeReal = Setting(SHARE, None, "Repulsion, from near 0 (Poisson) to 1 (ginibre).")
    jitter: MaybeReal = Setting(LENGTH_OR_ZERO, None, "Displacement of each node in km (lattice).")

    @property
    def process_name(self) -> str:
        if isinstance(self.nodes, np.ndarray):
            return "given patterns"
        return self.nodes if isinstance(self.nodes, str) else type(self.nodes).__name__

    @property
    def process_options(self) -> Values:
        """The keyword arguments of a process that was given by name."""
        return self.among(names.PROCESSES.get(self.process_name, ()))

    @property
    def mean_density(self) -> float:
        """Nodes per km², of all tiers together."""
        if isinstance(self.nodes, np.ndarray):
            return self.nodes.shape[1] / self.side**2
        if isinstance(self.nodes, str):
            return sum(tier.density or 0 for tier in self.part(Tiering).tier) or self.density
        return float(self.nodes.density)

    def check(self) -> None:
        super().check()
        if isinstance(self.nodes, str):
            self.refuse(sorted(names.PROCESS_OPTIONS - set(names.PROCESSES[self.nodes])), f"to --nodes {self.nodes}")
            return
        self.refuse(["density", "tier", *sorted(names.PROCESS_OPTIONS)], "when --nodes is a process or an array")
        if not isinstance(self.nodes, np.ndarray):
            if not hasattr(self.nodes, "density") or isinstance(self.nodes, type):
                raise InputError(f"--nodes is {shown(self.nodes)}. Give a name, a gec_jax.NodeProcess or an array.")
            DENSITY.clean("The density of --nodes", self.nodes.density)
        elif (outside := ~((self.nodes >= 0) & (self.nodes <= self.side))).any():
            raise InputError(
                f"--nodes has the coordinate {self.nodes[outside][0]:g}, outside the square from 0 to "
                f"{self.side:g} km. Give the patterns' own --side."
            )


declared(*names.PROCESS_OPTIONS)


class Sites(Settings):
    sites: FileOrArray = Setting(
        File(arrays=True),
        None,
        "Real node positions, in place of a random pattern.",
        excludes=tuple(RandomNodes.table),
    )
    unit: MaybeName = Setting(
        Choice(("km", "m", "ft")), None, "Unit of x and y in files; km unless given.", needs=_PLACES
    )
    site_columns: MaybeName = Setting(
        Text("lat=A,lon=B"), None, "Coordinate columns of --sites; or x=A,y=B.", needs=_SITES
    )
    id_column: Column = Setting(Text("COLUMN"), None, "Column of --sites that names each site.", needs=_SITES)
    site_crs: Column = Setting(
        Text("CRS"), None, "System of --sites, such as EPSG:2154, if the file declares none.", needs=_SITES
    )
    bbox: Edges = Setting(
        Box(),
        None,
        "Keep only this box of the site and user files: west, east, south, north; or west=W,south=S,east=E,north=N.",
        needs=_PLACES,
    )
    site_filter: Pairing = Setting(
        Pairs("COLUMN=VALUE,..."),
        (),
        "Keep only the rows of --sites with these values, as in radio=LTE,net=1. Repeat a column to allow several.",
        needs=_SITES,
    )
    merge_coincident: Flag = Setting(Switch(), False, "Make one site of those at the same place.", needs=_SITES)


class Tiering(Settings):
    tier: Setting[str | Iterable[str] | Mapping[str, Mapping[str, SupportsFloat]], tuple[Tier, ...]] = Setting(
        Tiers(),
        (),
        "A tier of nodes, as macro:density=0.02,range=6,size=4; repeat it. size multiplies the capacity.",
        excludes=("density",),
    )
    tier_column: Column = Setting(Text("COLUMN"), None, "Column of --sites that names each one's tier.", needs=_SITES)
    range_column: Column = Setting(Text("COLUMN"), None, "Column of --sites with each one's range.", needs=_SITES)
    range_unit: MaybeName = Setting(
        Choice(("km", "m", "ft")), None, "Unit of that; km unless the header names one.", needs=("range_column",)
    )
    size_column: Column = Setting(
        Text("COLUMN"), None, "Column of --sites that multiplies each one's capacity.", needs=_SITES
    )

    def check(self) -> None:
        super().check()
        has_sites = self.is_given(Sites.sites)
        if self.tier and has_sites and self.tier_column is None:
            raise InputError("--tier does not apply with --sites, unless --tier-column says which sites are in it.")
        for tier in self.tier:
            if (tier.density is None) != has_sites:
                remedy = "cannot have a density with --sites. Leave it out" if has_sites else "needs density=X"
                raise InputError(f"--tier {tier.name!r:.60} {remedy}.")
        if self.tier and not has_sites and all(tier.size == 0 for tier in self.tier):
            raise InputError("--tier: every size is 0, so no node has a cache. Give one a size above 0.")
