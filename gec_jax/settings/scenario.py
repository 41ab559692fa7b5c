"""The settings that describe a network and its demand."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import SupportsFloat

from numpy.typing import ArrayLike

from gec_jax import limits
from gec_jax.settings import names
from gec_jax.settings.base import Column, Flag, MaybeName, MaybeReal, MaybeWhole, Name, Real, Setting, Settings
from gec_jax.settings.errors import InputError, flag
from gec_jax.settings.kinds import (
    DENSITY,
    LENGTH,
    LENGTH_OR_ZERO,
    SHARE,
    Amount,
    Box,
    Choice,
    File,
    Number,
    Numbers,
    Switch,
    Text,
)
from gec_jax.settings.radio import Radio, Tiering
from gec_jax.settings.units import Bytes

FileOrArray = Setting[str | os.PathLike[str] | ArrayLike, Path | ArrayLike | None]
Edges = Setting[str | Iterable[SupportsFloat] | Mapping[str, SupportsFloat], tuple[float, ...] | None]

_SITES, _USERS, _POPULARITY = ("sites",), ("users",), ("popularity",)
_PLACES, _FILES = _SITES + _USERS, _SITES + _USERS + _POPULARITY


class RandomNodes(Settings):
    density: Real = Setting(DENSITY, 0.1, "Nodes per km².")
    side: Real = Setting(LENGTH, 100.0, "Side of the square, in km.")
    nodes: Name = Setting(Choice(names.PROCESSES), "poisson", "How nodes are scattered.")
    edge: Name = Setting(Choice(("torus", "middle")), "torus", "Wrap the square, or score only its central ninth.")
    cluster_size: MaybeReal = Setting(Number(0.1, 1e4), None, "Mean nodes in a cluster (thomas, matern-cluster).")
    cluster_radius: MaybeReal = Setting(LENGTH, None, "Spread of a cluster in km (thomas, matern-cluster).")
    repulsion: MaybeReal = Setting(SHARE, None, "Repulsion, from near 0 (Poisson) to 1 (ginibre).")
    jitter: MaybeReal = Setting(LENGTH_OR_ZERO, None, "Displacement of each node in km (lattice).")

    def check(self) -> None:
        super().check()
        self.refuse(sorted(names.PROCESS_OPTIONS - set(names.PROCESSES[self.nodes])), f"to --nodes {self.nodes}")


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
        "Keep only the sites and users in this box: west, east, south, north; or west=W,south=S,east=E,north=N.",
        needs=_PLACES,
    )
    merge_coincident: Flag = Setting(Switch(), False, "Make one site of those at the same place.", needs=_SITES)


class Items(Settings):
    items: MaybeWhole = Setting(
        Number(1, limits.MAX_ITEMS, whole=True),
        None,
        "Catalogue size, 100 unless given. With --popularity: keep this many, and count the rest as misses.",
    )
    zipf: Real = Setting(Number(0, 100), 0.1, "Exponent of Zipf popularity.")
    popularity: FileOrArray = Setting(
        File(arrays=True), None, "Counts for each item, or a request log.", excludes=("zipf",)
    )
    item_column: Column = Setting(
        Text("COLUMN"), None, "Column of --popularity that names the item.", needs=_POPULARITY
    )
    count_column: Column = Setting(
        Text("COLUMN"), None, "Column of --popularity that holds the counts.", needs=_POPULARITY
    )
    bytes_column: Column = Setting(
        Text("COLUMN"),
        None,
        "Column of --popularity that holds each item's size in bytes.",
        needs=_POPULARITY,
        excludes=("sizes",),
    )
    sizes: Setting[ArrayLike, ArrayLike | None] = Setting(
        Numbers(), None, "Each item's size in bytes, in the order of an array of popularity or of rank."
    )
    weigh: Name = Setting(
        Choice(("requests", "bytes")),
        "requests",
        "With sizes: which hit rate to aim at and report.",
        needs=("bytes_column", "sizes"),
    )

    def check(self) -> None:
        super().check()
        for name, size in self.of_kind(Amount).items():
            if isinstance(size, Bytes) and self.bytes_column is None and self.sizes is None:
                raise InputError(f"{flag(name)} is in bytes, but the items have no sizes. Add --bytes-column.")


class Audience(Settings):
    users: FileOrArray = Setting(File(arrays=True), None, "Where requests arise; otherwise uniform.")
    user_columns: MaybeName = Setting(
        Text("lat=A,lon=B"), None, "Coordinate columns of --users; or x=A,y=B.", needs=_USERS
    )
    user_crs: Column = Setting(Text("CRS"), None, "System of --users, if the file declares none.", needs=_USERS)
    weight_column: Column = Setting(
        Text("COLUMN"), None, "Column of --users that holds each one's weight.", needs=_USERS
    )
    traffic: Name = Setting(Choice(("uniform", "urban", "rural")), "uniform", "Lognormal traffic field.")
    tilt: Name = Setting(
        Choice(("none", "exponential", "two-level", "zipf")), "none", "How traffic changes local popularity."
    )
    pixel: MaybeReal = Setting(LENGTH, None, "Pixel of the traffic field in km.")

    def check(self) -> None:
        super().check()
        if self.traffic == "uniform" and (self.tilt != "none" or self.pixel):
            name = "--pixel" if self.pixel else "--tilt"
            raise InputError(f"{name} has no effect under uniform traffic. Add --traffic urban or --traffic rural.")


class Reading(Settings):
    encoding: MaybeName = Setting(
        Text("NAME"), None, "Encoding of text files that are not UTF-8, such as cp1251 or gbk.", needs=_FILES
    )
    layer: Column = Setting(
        Text("NAME"), None, "Layer, sheet or archive member to read; or sites=A,users=B.", needs=_FILES
    )


class Setup(Sites, Tiering, Radio, Items, Audience, Reading):
    """All of a scenario but random nodes, which a command that needs real sites does not take."""

    @property
    def is_served(self) -> bool:
        """Whether users are served at all, so that the range matters."""
        return True

    def check_catalogue(self, items: int) -> None:
        """Refuse what a catalogue of that size rules out."""


class AnySetup(RandomNodes, Setup):
    """A scenario on random nodes or on real sites."""
