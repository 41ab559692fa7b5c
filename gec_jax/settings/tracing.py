"""The settings of a log of requests, from whose first part policies learn and on whose rest they are scored."""

import dataclasses
from collections.abc import Iterable

from gec_jax.settings.base import Column, MaybeName, Real, Setting
from gec_jax.settings.errors import InputError
from gec_jax.settings.kinds import File, Number, Several, Text, shown
from gec_jax.settings.running import MaybePath
from gec_jax.settings.scenario import Items, Reading, Setup

_TRACE = ("trace",)
_LOCATIONS = ({"site"}, {"user"}, {"lat", "lon"}, {"x", "y"})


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
    encoding: MaybeName = _also_for_traces(Reading.encoding)
    layer: Column = _also_for_traces(Reading.layer)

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
        return self.command in ("compare", "plan") or "hit" in self.given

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
