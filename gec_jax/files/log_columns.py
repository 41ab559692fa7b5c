"""What each column of a log or of a table of counts is for, judged by its name and its first rows."""

import logging
import re
from collections.abc import Mapping
from typing import Self

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.files import columns as names
from gec_jax.files.columns import ROLES, Column, Table, doubt, pick, words
from gec_jax.files.log_formats import (
    columns_named,
    operation_named,
    status_named,
    with_query,
    with_request_targets,
    with_whole_times,
)
from gec_jax.files.notations import DATE, is_time, mostly
from gec_jax.files.output import listing, quoted

_log = logging.getLogger("gec_jax")
_SIZE = re.compile(r"\d[\d.,'\s]*(?:[eE][+-]?\d+)? ?(?:[kKMGT]?i?B|[Bb]ytes?)?")
_METHOD = "(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT)"
_IP_ADDRESS = r"\d+\.\d+\.\d+\.\d+|[0-9a-f]*:[0-9a-f]*:"
_LOCATIONS = (("site",), ("user",), ("lon", "lat"), ("x", "y"))


class LogColumns:
    """The columns of a `table` by index. It starts with those `given` by flags, and its methods find the others.

    Without an `item` ranks are the names, and without a `count` each row is one request.
    """

    item: int | None = None
    time: int | None = None
    client: int | None = None
    size: int | None = None
    count: int | None = None
    operation: int | None = None
    status: int | None = None
    sent: int | None = None  # The bytes sent, where `size` is that of the whole object.
    forwarded: int | None = None  # The client's address, as a proxy passed it on.
    host: int | None = None
    item_parts: tuple[int, ...] = ()  # All the columns that name the item, where there are several.
    byte_range: tuple[int, ...] = ()  # One column like `bytes=0-99`, or the first and the last byte.

    def __init__(self, table: Table, flags: Mapping[str, Column | None]) -> None:
        given = {name.removesuffix("_column"): column for name, column in flags.items()}
        self.table, self.given = table, {role for role, column in given.items() if column is not None}
        self.place: dict[str, int] = {}
        self.item, taken = table.roles.get("item"), dict[int, str]()
        for role, column in given.items():
            if column is None or (role != "item" and table.means_none(column)):
                continue
            flag = ROLES[role].flag.strip()
            if role == "item" and "+" in str(column) and column not in table.header:
                self.item_parts = tuple(table.column(part, flag) for part in str(column).split("+"))
                # Every request must fill one of the parts: the address, or else the last that is no mere detail.
                minor = columns_named(table, "part of item") + columns_named(table, "query")
                index = max(self.item_parts[::-1], key=lambda i: (i not in minor, names.is_address(table.header[i])))
            else:
                index = table.column(column, flag)
            if taken.setdefault(index, flag) != flag:
                raise InputError(f"{taken[index]} and {flag} are both {table.label(index)}. Give two columns.")
            setattr(self, "size" if role == "bytes" else role, index)

    def used(self) -> list[int]:
        single = [column for column in vars(self).values() if isinstance(column, int)]
        return sorted({*single, *self.item_parts, *self.byte_range, *self.place.values()})

    def find_for_popularity(self) -> bool:
        """Finds the item and the count. Returns whether the rows are requests, as opposed to totals."""
        table = self.table
        self._find_operation()
        if "item" not in table.roles and "count" not in self.given:
            self.count = self._named_count()
        if self.item is None:
            free = self._possible_items()
            self.item = self._pick_item(free, has_count=self.count is not None)
            if self.count is None and "count" not in self.given:
                self.count = self._unnamed_count(free)
        if self.count is None and columns_named(table, "status"):  # Partial answers are joined by client.
            self._find_client()
        repeats = self.count is not None and {"op", "repeat", "repeats"} & set(words(table.header[self.count]))
        return self.count is None or (bool(repeats) and self._describes_requests())

    def find_for_trace(self, location: Mapping[str, Column] | None) -> Self:
        self.table = table = with_whole_times(self.table)
        if location:
            keys = next((keys for keys in _LOCATIONS if set(keys) == set(location)), ())
            self.place = {key: table.column(location[key], "--location") for key in keys}
            if len(set(self.place.values())) != len(location):
                raise InputError("--location must be site=A, user=A, lat=A,lon=B or x=A,y=B, with no column twice.")
        self._find_operation()
        if "time" not in self.given:
            self.time = table.roles["time"] if "time" in table.roles else self._pick_time()
        self._find_client()
        repeats = [i for i in self._named("repeats") if table.is_numeric(i)]
        counts = repeats + [i for i in self._unused(names.counts_requests) if table.is_numeric(i) and i not in repeats]
        if "count" not in self.given and (found := [i for i in counts if not self._row_number_step(i)]):
            self._take_repeats(found, is_sure=found[0] in repeats)
        if self.item is None:
            self.item = self._pick_item([i for i in self._possible_items() if i not in counts], has_count=False)
        self.find_details()
        taken = {
            "items": self.item_parts or [self.item],
            "times": [self.time],
            "clients": [self.forwarded, self.client],
        }
        taken |= {"places": [*self.place.values()], "sizes": [self.size], "bytes sent": [self.sent]}
        taken |= {"operations": [self.operation], "repeats": [self.count]}
        labels = {noun: " and ".join(self.table.label(i) for i in at if i is not None) for noun, at in taken.items()}
        _log.info(f"{table.name}: {'; '.join(f'{noun} from column {at}' for noun, at in labels.items() if at)}.")
        return self

    def find_details(self) -> None:
        """Once the item's column is known, finds the columns that tell its items apart or describe the answers."""
        if "bytes" not in self.given:
            self._suggest_size()
        if (item := self.item) is None:
            return
        if self.mostly_match(item, rf"{_METHOD} (?:\S+ HTTP/[\d.]+$|/|https?://)"):
            self.table = with_request_targets(self.table, item)
            if self.operation is None and "operation" not in self.given:
                self.operation = len(self.table.header) - 1
        # A path and its query string are one address, unless the path has the query already.
        if "item" not in self.given and not self.table.roles and self.mostly_match(item, r"(?:/|https?://)[^?]*$"):
            for query in self._named("query")[:1]:
                self.table = self.table.with_column(item, self.table.header[item], [item, query], with_query)
        table = self.table
        statuses = (i for i in self._named("status") if mostly(lambda c: 100 <= status_named(c) < 600, table.filled(i)))
        self.status = table.roles.get("status", next(statuses, None))
        self._find_host(item)
        # A column that is empty so far may be filled later, but in a line's last fields it is too slow to look for.
        ranges = [i for i in self._named("range") if self.mostly_match(i, r"\W*(?:bytes|\d+-\d*$)")]
        ranges += [i for i in self._named("range") if not table.filled(i) and "time" not in table.roles]
        ends = self._named("range start")[:1] + self._named("range end")[:1]
        self.byte_range = tuple(ends if len(ends) == 2 else ranges[:1])
        if self.size in columns_named(table, "object size"):
            self.sent = next(filter(table.filled, self._named("sent")), None)
        if "item" not in self.given and not any("?" in cell for cell in table.filled(item)):
            for column in filter(table.filled, self._named("part of item") + self._named("query")):
                if len({row[column] for row in table.sample}) > 1:
                    self._warn_of_part(column, "tells items apart", *(self.item_parts or [item]), column)
        for column in (i for i in self._named("sampling") if set(table.filled(i)) - {"1"}):
            _log.warning(
                f"{table.name}: column {table.label(column)} suggests that the log is a sample. Each row counts once, "
                "so items repeat less often here than in the whole log."
            )

    def location_hint(self) -> str | None:
        """A value for --location, if none was given and some column looks like a serving cell or a position."""
        table = self.table
        found = {
            axis[0]: i for i in self._unused()[::-1] if (axis := names.axis(table.header[i])) and table.is_numeric(i)
        }
        if sites := list(filter(table.filled, self._named("site"))):
            found["site"] = sites[0]
        for keys in (("site",), ("lat", "lon"), ("x", "y")):
            if set(keys) <= set(found) and not self.place:
                return ",".join(f"{key}={table.argument(found[key])}" for key in keys)
        return None

    def doubt_single_requests(self) -> None:
        """For a file with no item twice, which is more likely a table of counts, or the wrong column, than a log."""
        table, item = self.table, self.item or 0
        if "count" in self.given or "item" in table.roles:
            return
        others = [i for i, name in enumerate(table.header) if i != self.size and not names.is_order(name)]
        others = [i for i in others if table.filled(i) and not self._holds_times(i)]
        repeating = [i for i in others if len(set(table.filled(i))) < len(table.filled(i))]
        rivals = [i for i in repeating if not names.is_detail(table.header[i])]
        if "item" not in self.given and rivals and words(table.header[item]) in (("id",), ("key",)):
            raise doubt(table, ROLES["item"], [item, *rivals], required=True)
        is_bare = len(table.header) == 1 or not (any(table.header) or self._describes_requests())
        if possible := [i for i in others if table.is_numeric(i) and (i != item or is_bare)]:
            raise doubt(table, ROLES["count"], possible)
        _log.warning(
            f"{table.name}: no item comes twice, so all are equally popular. The first is "
            f"{quoted(table.sample[0][item])}. If the rows hold counts, separate them with commas or tabs."
        )

    def doubt_counts(self, count: int, are_flags: bool) -> None:
        """Where items repeat, a column that sounds like a count may describe the request or the item instead."""
        name, pairs = self.table.header[count], [(row[self.item or 0], row[count]) for row in self.table.sample]
        never_changes = len(set(pairs)) == len(dict(pairs)) < len(pairs) - 5
        is_plain = names.counts_requests(name) and not (are_flags and "hits" in words(name))
        is_doubtful_in_a_log = self._describes_requests() and (never_changes or not is_plain)
        numbers_rows = len(dict(pairs)) < len(pairs) and self._row_number_step(count) == 1
        if "count" not in self.given and ((are_flags and not is_plain) or is_doubtful_in_a_log or numbers_rows):
            raise doubt(self.table, ROLES["count"], [count])

    def mostly_match(self, column: int, pattern: str) -> bool:
        return mostly(re.compile(pattern).match, self.table.filled(column))

    def _unused(self, fits: names.NameTest = lambda name: True) -> list[int]:
        used = self.used()
        return [column for column, name in enumerate(self.table.header) if column not in used and fits(name)]

    def _named(self, kind: str) -> list[int]:
        return columns_named(self.table, kind, self._unused())

    def _holds_times(self, column: int) -> bool:
        """Whether a column has dates, or numbers that rise or fall as the seconds since 1970 do in a log."""
        cells = self.table.filled(column)
        if len(cells) < 2 or not all(re.fullmatch(r"[1-4]\d{9}(\d{3}){0,3}(\.\d+)?", cell) for cell in cells):
            return bool(cells) and all(map(is_time, cells))
        values = np.array(list(map(float, cells)))
        steps = np.diff(values)
        return bool(np.ptp(values) < values[0] / 20 and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.7)

    def _row_number_step(self, column: int, least_rows: int = 10) -> float:
        """The usual step of a column that numbers the rows, or 0. A server may write them slightly out of order."""
        cells = self.table.filled(column)
        if len(set(cells)) < max(least_rows, len(cells)) or not all(re.fullmatch(r"\d{1,17}", cell) for cell in cells):
            return 0
        steps = np.diff(list(map(int, cells)))
        return float(np.median(np.abs(steps))) if (steps > 0).mean() > 0.7 or (steps == -1).mean() > 0.9 else 0

    def _describes_requests(self) -> bool:
        """Whether rows say who asked, or when to within an hour."""
        table = self.table

        def has_moments(column: int) -> bool:
            dates = [DATE.fullmatch(cell) for cell in table.filled(column)]
            if all(dates):
                return any((date["clock"] or "")[2:].strip(":0.") for date in dates if date)
            return not all(cell.endswith("00") for cell in table.filled(column))

        others = {i: name for i, name in enumerate(table.header) if i != self.item}
        times = [i for i in others if names.heads_times(others[i]) or self._holds_times(i)]
        times += columns_named(table, "time")
        return any(map(has_moments, times)) or any(names.client_rank(name) is not None for name in others.values())

    def _possible_items(self) -> list[int]:
        """Neither what only orders the rows, nor what a flag has set aside, as --client-column none does."""
        table, aside = self.table, self._named("time") + self._named("operation") * ("operation" in self.given)
        aside += self._unused(lambda name: "client" in self.given and names.client_rank(name) is not None)
        if "count" in self.given and self.count is None:
            aside += filter(table.is_numeric, self._unused(names.counts_requests))

        def is_possible(column: int) -> bool:
            name = table.header[column]
            is_index = column == 0 and not name and any(table.header) and table.is_numeric(column)
            orders_rows = is_index or names.is_order(name) or (self.count is None and self._holds_times(column))
            is_filled = any(row[column] for row in table.sample)
            return len(table.header) == 1 or names.is_item(name) or (is_filled and not orders_rows)

        free = [i for i in self._unused() if i not in aside] or self._unused()
        return [i for i in free if i != table.geometry and is_possible(i)]

    def _pick_item(self, free: list[int], has_count: bool) -> int | None:
        table = self.table
        # A heading such as `op_name` or `server_name` ends like an item's, but is one only if nothing else is.
        others = [i for kind in ("operation", "host", "host or machine") for i in columns_named(table, kind)]
        like_items = [i for i in free if names.is_item(table.header[i])]
        named = [i for i in like_items if i not in others] or columns_named(table, "block", free)[:1]
        if has_count:
            return pick(table, ROLES["item"], among=named or like_items or free, required=bool(free))
        named = [i for i in named if words(table.header[i]) != ("id",) or not self._row_number_step(i, 3)] or named
        text = [i for i in free if not table.is_numeric(i)]
        addresses = [i for i in text if names.is_address(table.header[i])]
        rest = text if len(free) == 2 and len(text) == 1 else free
        are_details = len(table.header) > 1 and all(names.is_detail(table.header[i]) for i in rest)
        # The first of these that is one column is the item.
        choices = [columns_named(table, "request", free)[:1], named, addresses, named or ([] if are_details else rest)]
        found = next((choice for choice in choices if len(choice) == 1), choices[-1])
        return pick(table, ROLES["item"], among=found, required=True)

    def _named_count(self) -> int | None:
        table, named = self.table, self._unused(names.is_count)
        for column in [i for i in named if self._row_number_step(i) and self._describes_requests()]:
            if self._row_number_step(column) > 1:  # These could be counts in rising order.
                raise doubt(table, ROLES["count"], [column])
            named.remove(column)
            _log.info(
                f"{table.name}: column {table.label(column)} numbers the rows, so it is not taken as a count. "
                f"If it is one, give --count-column {table.argument(column)}."
            )
        # Text under `count` is a mistake to report, but under `requests` it names what was requested.
        mistaken = [i for i in named if len(table.header) > 1 and table.header[i].lower() in ("count", "views", "hits")]
        found = list(filter(table.is_numeric, named)) or mistaken
        repeats = [i for i in found if words(table.header[i]) == ("op", "count")]
        return pick(table, ROLES["count"], among=repeats or found)

    def _unnamed_count(self, free: list[int]) -> int | None:
        """Where no heading names a count, another column of numbers is taken only if it can be nothing else."""
        table, item = self.table, self.item or 0
        possible = {i: table.header[i] for i in free if i != item and table.is_numeric(i)}
        details = [i for i, name in possible.items() if names.is_detail(name)]
        if any(map(names.heads_times, table.header)):  # Where a request arose is no count.
            details += [i for i, name in possible.items() if names.axis(name)] + self._named("site")
        if is_log := self._describes_requests():
            if self.operation is not None or item in columns_named(table, "request"):
                return None
            details += [i for i, name in possible.items() if names.describes_a_request(name)]
            details += [i for i, name in possible.items() if names.is_count(name) and self._row_number_step(i)]
        elif table.header == ["", ""] and table.is_numeric(item) and self._holds_times(1 - item):
            raise doubt(table, ROLES["item"], [0, 1], required=True)  # It may be a count for each day.
        found = [i for i in possible if i not in details]
        # Names that come once, each with one number, are counts. With repeats the number could be a time.
        if found and (is_log or len(free) != 2 or len({row[item] for row in table.sample}) < len(table.sample)):
            raise doubt(table, ROLES["count"], found)
        return next(iter(found), None)

    def _take_repeats(self, counts: list[int], is_sure: bool) -> None:
        """The first of the `counts` may say how many requests a row of a trace stands for."""
        table, label = self.table, self.table.labels(counts)
        if {self.time, self.client, self.operation} == {None} and not self.given & {"time", "client", "operation"}:
            raise InputError(f"{table.name} has the counts {label}, not a row for each request. Give a log.")
        self.count = counts[0] if is_sure else None
        if not is_sure:
            _log.warning(
                f"{table.name}: each row is one request, whatever column {label} says. If a row stands "
                f"for that many, give --count-column {table.argument(counts[0])}."
            )
        elif set(table.filled(counts[0])) != {"1"}:
            _log.warning(
                f"{table.name}: each row stands for as many requests in a row as column {table.label(counts[0])} "
                "says. To take each row once, give --count-column none."
            )

    def _pick_time(self) -> int | None:
        table = self.table

        def is_exact(column: int) -> bool:
            """Whether it has more than dates without a clock, or under `date` days such as 5 or 20240305."""
            day = r"\d\d?|(?:19|20)\d{6}" if "date" in words(table.header[column]) else "(?!)"
            return not all((DATE.fullmatch(c) and len(c) <= 11) or re.fullmatch(day, c) for c in table.filled(column))

        named, known = (list(filter(table.filled, at)) for at in (self._unused(names.heads_times), self._named("time")))
        dated = list(filter(self._holds_times, self._unused(lambda name: not names.is_item(name))))
        exact = list(filter(is_exact, named))
        # Beside a start time that is a date, plain numbers under `time` are durations.
        if known and (len(exact) != 1 or (known[0] in dated and exact[0] not in dated)):
            return known[0]
        return pick(table, ROLES["time"], among=exact or list(filter(is_exact, dated)) or named or dated)

    def _find_client(self) -> None:
        """Behind a proxy, the client is the first address that the proxy passed on."""
        table = self.table
        if "client" in self.given:
            if self.client in columns_named(table, "forwarded"):
                self.client, self.forwarded = None, self.client
            return
        # Where requests arise at a user's place, that user is the client as well.
        free = self._unused() + [column for key, column in self.place.items() if key == "user"]
        ranks = {i: rank for i in free if (rank := names.client_rank(table.header[i])) is not None}
        found = sorted(ranks, key=ranks.__getitem__) + self._named("client")
        self.client = table.roles.get("client", next(iter(found), None))
        clients = set() if self.client is None else set(table.filled(self.client))
        if clients and not any(re.search(_IP_ADDRESS, client) for client in clients) and not table.roles:
            return  # The log knows its users by name.
        for column in filter(table.filled, self._named("forwarded")):
            is_the_server = len({row[column] for row in table.sample}) == 1 < len(clients)
            if self.forwarded is None and not is_the_server:
                self.forwarded = column

    def _find_operation(self) -> None:
        """Finds the column that says whether a row reads, writes or deletes."""
        table = self.table
        if "operation" in self.given or len(table.header) == 1:
            return

        def is_plainly_one(column: int) -> bool:
            cells = set(table.filled(column))
            return all(c.isalpha() and len(words(c)) == 1 < len(c) and operation_named(c) != "unknown" for c in cells)

        named = list(filter(table.filled, self._named("operation")))
        vague = filter(table.filled, self._named("operation or other") + self._unused(lambda name: not name))
        found = [i for i in self._named("method") if self.mostly_match(i, rf"(?i){_METHOD}\W*$")]
        found += [i for i in named if set(map(operation_named, table.filled(i))) != {"unknown"}]
        self.operation = table.roles.get("method", next(iter([*found, *filter(is_plainly_one, vague)]), None))
        for column in named if self.operation is None else ():
            _log.warning(
                f"{table.name}: every row counts as a read, since column {table.label(column)} has no known operation: "
                f"{listing(map(quoted, sorted(set(table.filled(column)))), 5)}. Remove the rows that are not reads."
            )

    def _find_host(self, item: int) -> None:
        """The item is the host and the path, unless a flag names its columns or the host could be something else."""
        table, free = self.table, [i for i in (*self._unused(), *self.item_parts) if i != item]
        sure, vague = (list(filter(table.filled, columns_named(table, k, free))) for k in ("host", "host or machine"))
        domains = [i for i in vague if self.mostly_match(i, r"[\w.-]+\.[^\W\d]") and not self._holds_clients(i)]
        hosts = [i for i in self.item_parts if i in sure + vague] or sure or domains[:1]
        # CloudFront logs both its own name and the one that was asked for. Either may be the one that varies.
        host = max(hosts, key=lambda column: len(set(table.filled(column))), default=None)
        is_path = "item" not in self.given and (table.roles or self.mostly_match(item, "/"))
        if host is not None and (host in self.item_parts or is_path):
            self.host, self.item_parts = host, self.item_parts or (host, item)
            return
        for column in [i for i in vague if table.header[i] != "identity"][:1] if host is None else [host]:
            if len(set(table.filled(column))) > 1 and not self.mostly_match(item, "[a-z]+://"):
                parts = column, *(self.item_parts or [item])
                self._warn_of_part(column, "names hosts that each have their own items", *parts)

    def _holds_clients(self, column: int) -> bool:
        """In the common log format, and in tables made from it, `host` is the client."""
        headings = {"".join(words(name)) for name in self.table.header}
        has_clients = any(names.client_rank(name) is not None and "user" not in name for name in headings)
        addresses = {cell for cell in self.table.filled(column) if re.match(_IP_ADDRESS, cell)}
        is_common = len(addresses) > 1 or not headings.isdisjoint(["logname", "ident", "rfc931", "authuser"])
        return is_common and not has_clients and "client" not in self.table.roles

    def _warn_of_part(self, column: int, condition: str, *parts: int) -> None:
        _log.warning(
            f"{self.table.name}: column {self.table.label(column)} is no part of the item. If it {condition}, "
            f"give --item-column {self.table.argument(*parts)}."
        )

    def _suggest_size(self) -> None:
        table, is_minor = self.table, names.worded("key header headers meta")
        others = [i for i in self._unused(names.is_size) if not is_minor(table.header[i])]
        others.sort(key=lambda column: len(table.header[column]))
        for column in self._named("object size") + self._named("sent") + others:
            cells, is_in_bytes = table.filled(column), not names.is_not_in_bytes(table.header[column])
            if is_in_bytes and all(map(_SIZE.fullmatch, cells)) and re.search("[1-9]", "".join(cells)):
                _log.info(
                    f"{table.name}: all items count as one size. To use column {table.label(column)} as their sizes, "
                    f"write any capacity in bytes, like 500MB, and give --bytes-column {table.argument(column)}."
                )
                return
