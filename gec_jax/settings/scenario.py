"""The settings that say who hears whom and what is requested, and the groups that make up a whole scenario."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from gec_jax import limits
from gec_jax.core.errors import InputError, NoEffectError, flag
from gec_jax.settings.base import (
    Column,
    Flag,
    MaybeName,
    MaybeReal,
    MaybeWhole,
    Name,
    Pairing,
    Real,
    Setting,
    Settings,
    Whole,
    declared,
)
from gec_jax.settings.kinds import LENGTH, Amount, Choice, File, Number, Numbers, Pairs, Several, Switch, Text, shown
from gec_jax.settings.names import RADIOS
from gec_jax.settings.nodes import FileOrArray, RandomNodes, Sites, Tiering
from gec_jax.settings.running import MaybePath
from gec_jax.settings.units import Bytes

if TYPE_CHECKING:
    from gec_jax.model.radio import Coverage

DEFAULT_ITEMS = 100
_USERS = ("users",)
_POPULARITY = ("popularity",)
_FILES = ("sites", "users", "popularity")
_TRACE = ("trace",)
_LOCATIONS = ({"site"}, {"user"}, {"lat", "lon"}, {"x", "y"})
_SINR_THRESHOLD = Number(-30, 40)


class Radio(Settings):
    range: Real = Setting(LENGTH, 3.0, "Communication range in km.", default_depends_on=("links",))
    serve: Name = Setting(
        Choice(("any", "nearest")), "any", "Which of the nodes that a user hears may answer: any, or only the nearest."
    )
    outage: Real = Setting(Number(0, 1), 0.0, "Chance that a node is down, after the placement is made.")
    radio: "Setting[str | Coverage, str | Coverage]" = Setting(
        Choice(RADIOS, objects=True), "disc", "Who is heard: all in range, or by noise, or by interference too."
    )
    path_loss: MaybeReal = Setting(
        Number(0, 8),
        None,
        "Path-loss exponent: 4 unless given with --radio, else 2, for the multi-hop gain.",
        implied=2.0,
        default_depends_on=("radio",),
    )
    fading: Name = Setting(Choice(("none", "rayleigh")), "none", "Fading of each link (snr, sinr).")
    shadowing: Real = Setting(Number(0, 20), 0.0, "Deviation of each link's lognormal shadowing in dB (snr, sinr).")
    threshold: Real = Setting(
        Number(-400, 400),
        0.0,
        "Level in dB at which a node is heard: the SINR under --radio sinr, or the strength in --links, which has no "
        "default.",
        default_depends_on=("links",),
    )
    no_noise: Flag = Setting(Switch(), False, "Count interference alone (sinr).")
    reuse: Whole = Setting(Number(1, 64, whole=True), 1, "Bands, of which each node takes one at random (sinr).")
    links: MaybePath = Setting(
        File(),
        None,
        "Who hears whom, in place of a radio: columns user, site and optionally a probability or a strength.",
        excludes=("range_column",),
    )
    link_columns: Pairing = Setting(
        Pairs("user=A,site=B,db=C", ("user", "site", "probability", "db", "gain", "loss")),
        (),
        "Columns of --links: user, site, probability, and a strength as db, as a linear gain or as a loss in dB.",
        needs=("links",),
    )

    @property
    def exponent(self) -> float:
        """The path loss, with its default."""
        if self.path_loss is not None:
            return self.path_loss
        return 4.0 if self.radio in ("snr", "sinr") else 2.0

    def check(self) -> None:
        super().check()
        if self.links is not None:
            self._check_links()
        if self.radio == "sinr":
            _SINR_THRESHOLD.clean("--threshold", self.threshold)
        taken = RADIOS[self.radio] if isinstance(self.radio, str) else ()
        for name, value in self.among(RADIOS["sinr"]).items():
            if name in taken or value == self.table[name].default or (name == "threshold" and self.links is not None):
                continue
            if self.links is not None:
                self.refuse([name], "with --links")
            radios = " or ".join(f"--radio {radio}" for radio, names in RADIOS.items() if name in names)
            raise NoEffectError(name, f"has no effect without {radios}. Add that.")
        hops_setting = self.table.keys() & {"hops"}
        if self.path_loss is not None and not taken and not self.among(hops_setting):
            flags = ["--hops"] if hops_setting else []
            flags += ["--radio snr", "--radio sinr"] if self.links is None else []
            if not flags:
                self.refuse(["path_loss"], "with --links")
            raise NoEffectError("path_loss", f"has no effect without {' or '.join(flags)}. Add that.")
        pattern = self.part(RandomNodes)
        has_edges = self.is_given(Sites.sites) or (pattern.edge == "middle" and hasattr(pattern.nodes, "shape"))
        is_endless = self.radio == "sinr" and not has_edges
        if taken and self.exponent <= (2 if is_endless else 0.5):
            reason = "2, or the interference of an endless network is infinite" if is_endless else "0.5"
            raise InputError(f"--path-loss is {self.exponent:g}. With --radio {self.radio} it must be above {reason}.")

    def _check_links(self) -> None:
        if len(self.among(["sites", "users"])) < 2:
            raise InputError("--links needs --sites and --users, whose ids or row numbers it names. Add them.")
        if self.radio != "disc":
            raise InputError("--radio does not apply with --links. Leave one of them out.")
        if any(tier.range is not None for tier in self.part(Tiering).tier):
            raise InputError("A range in --tier does not apply with --links. Leave one of them out.")
        if sum(pair.startswith(("db=", "gain=", "loss=")) for pair in self.link_columns) > 1:
            raise InputError("--link-columns names two strengths. Keep one of db, gain and loss.")


for _options in RADIOS.values():
    declared(*_options)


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


class Requesters(Settings):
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


class FileReading(Settings):
    encoding: MaybeName = Setting(
        Text("NAME"), None, "Encoding of text files that are not UTF-8, such as cp1251 or gbk.", needs=_FILES
    )
    layer: Column = Setting(
        Text("NAME"), None, "Layer, sheet or archive member to read; or sites=A,users=B.", needs=_FILES
    )


class Setup(Sites, Tiering, Radio, Items, Requesters, FileReading):
    """All of a scenario but random nodes, which a command that needs real sites does not take."""

    @property
    def is_served(self) -> bool:
        """Whether users are served at all, so that the range matters."""
        return True

    def check_catalogue(self, items: int) -> None:
        """Refuse what a catalogue of that size rules out."""


class AnySetup(RandomNodes, Setup):
    """A scenario on random nodes or on real sites."""


def _also_for_traces(setting: Setting) -> Setting:
    text = setting.help.replace("--popularity", "--popularity or --trace")
    return dataclasses.replace(setting, help=text, needs=setting.needs + _TRACE)


class Tracing(Setup):
    trace: MaybePath = Setting(
        File(),
        None,
        "A log of requests. Policies learn from its first part, and are scored on the rest.",
        excludes=("popularity", "zipf", "items", "sizes"),
    )
    warmup: Real = Setting(
        Number(0, 1), 0.5, "Share of the requests that is learnt from and not scored.", needs=("trace", "popularity")
    )
    time_column: Column = Setting(Text("COLUMN"), None, "Column of --trace with the times, or none.", needs=_TRACE)
    client_column: Column = Setting(
        Text("COLUMN"), None, "Column of --trace with the clients, or none. Each stays at one place.", needs=_TRACE
    )
    location: Setting[str | Iterable[str], tuple[str, ...]] = Setting(
        Several(Text("COLUMN"), "site=COLUMN"),
        (),
        "Where each request of --trace arises: site=COLUMN, user=COLUMN, lat=A,lon=B or x=A,y=B.",
        needs=_TRACE,
    )

    item_column: Column = _also_for_traces(Items.item_column)
    count_column: Column = _also_for_traces(Items.count_column)
    operation_column: Column = _also_for_traces(Items.operation_column)
    bytes_column: Column = _also_for_traces(Items.bytes_column)
    encoding: MaybeName = _also_for_traces(FileReading.encoding)
    layer: Column = _also_for_traces(FileReading.layer)

    @property
    def location_columns(self) -> dict[str, str]:
        """The column of the log for each key of --location."""
        return {key.strip().lower(): column for key, _, column in (pair.partition("=") for pair in self.location)}

    @property
    def serves_in_order(self) -> bool:
        """Whether the log is replayed request by request, so that it need not be counted beforehand."""
        return False

    @property
    def chooses_size(self) -> bool:
        """Whether the answer is a size, which must not be scored on the requests that it was fitted to."""
        return "hit" in self.given

    def check(self) -> None:
        super().check()
        # The commands that can choose a size take --warmup 0, to fit and score on the same requests.
        if not self.serves_in_order and not (self.warmup == 0 and "hit" in self.table):
            if self.trace is None and not self.chooses_size:
                self.refuse(["warmup"], "without --trace")
            if self.warmup in (0, 1):
                missing = "learn from" if self.warmup == 0 else "score"
                raise InputError(f"--warmup is {self.warmup:g}, which leaves no request to {missing}. Give, say, 0.5.")
        if self.trace is None:
            return
        if self.tilt != "none":
            self.refuse(["tilt"], "with --trace, which says what is asked for")
        if self.location:
            self._check_location()

    def _check_location(self) -> None:
        columns = self.location_columns
        if set(columns) not in _LOCATIONS or len(columns) < len(self.location) or not all(columns.values()):
            raise InputError(
                f"--location is {shown(','.join(self.location))}. "
                "Give site=COLUMN, user=COLUMN, lat=A,lon=B or x=A,y=B, with columns of --trace."
            )
        if self.traffic != "uniform":
            self.refuse(["traffic"], "with --location, which says where requests arise")
        self.refuse(["weight_column"], "with --location, where the log gives the users' weights")
        if "user" not in columns:
            self.refuse(["users", "links"], f"with --location {next(iter(columns))}=, where the log gives the users")
        for key, setting in (("site", "sites"), ("user", "users"), ("lat", "sites")):
            if key in columns and not self.among([setting]):
                raise InputError(f"--location {key}= needs --{setting}. Add that.")
