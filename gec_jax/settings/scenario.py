"""The settings that describe demand, and the groups that make up a whole scenario."""

from numpy.typing import ArrayLike

from gec_jax import limits
from gec_jax.settings.base import Column, MaybeName, MaybeReal, MaybeWhole, Name, Real, Setting, Settings
from gec_jax.settings.errors import InputError, NoEffectError, flag
from gec_jax.settings.kinds import LENGTH, Amount, Choice, File, Number, Numbers, Text
from gec_jax.settings.nodes import FileOrArray, RandomNodes, Sites, Tiering
from gec_jax.settings.radio import Radio
from gec_jax.settings.units import Bytes

DEFAULT_ITEMS = 100

_USERS = ("users",)
_POPULARITY = ("popularity",)
_FILES = ("sites", "users", "popularity")


class Items(Settings):
    items: MaybeWhole = Setting(
        Number(1, limits.MAX_ITEMS, whole=True),
        None,
        f"Catalogue size, {DEFAULT_ITEMS} unless given. With --popularity: keep this many; the rest count as misses.",
        implied=DEFAULT_ITEMS,
        default_depends_on=_POPULARITY,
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
    operation_column: Column = Setting(
        Text("COLUMN"), None, "Column of --popularity that tells reads from writes, or none.", needs=_POPULARITY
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
    user_id_column: Column = Setting(Text("COLUMN"), None, "Column of --users that names each user.", needs=_USERS)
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
            name = "pixel" if self.pixel else "tilt"
            raise NoEffectError(name, "has no effect under uniform traffic. Add --traffic urban or --traffic rural.")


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
