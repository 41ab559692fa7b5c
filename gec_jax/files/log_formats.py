"""The formats of logs, each read as a table, and how they write headings, operations and times. See docs/logs.md."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.cells import as_arrow, as_text, is_text
from gec_jax.files.columns import SAMPLE_ROWS, Column, RowBatch, Table, Vocabulary, is_count, is_item, leaf, words
from gec_jax.files.delimited import BLANKS, RowShape, first_rows, split_rows
from gec_jax.files.formats import read_table
from gec_jax.files.notations import DATE, MISSING, TIME_OF_DAY, WITH_WEEKDAY, month_number, mostly
from gec_jax.files.output import LineCount, listing, quoted
from gec_jax.files.source import Source

_log = logging.getLogger("gec_jax")

# From the W3C, Apache, nginx, CloudFront, Cloudflare, Fastly, Caddy, Traefik, Zeek and the public cache traces.
# The best heading comes first. Case and punctuation do not matter, and a nested key is also known by its last part.
_HEADINGS = {
    "request": "cs-uri-stem cs-uri cs-url ClientRequestURI ClientRequestPath request_uri request_url RequestPath "
    "hashed_host_path_query hashed_host_and_path hashed_path_query",
    "url": "url uri",
    "block": "block_id blob_id chunk_id",
    "time": "EdgeStartTimestamp StartUTC time_iso8601 time_local relative_unix op_time start_time time_start",
    "client": "client c-ip cs-ip id.orig_h client_ip remote_ip remote_addr",
    "forwarded": "forwarded x-forwarded-for http_x_forwarded_for cs(X-Forwarded-For) request_X-Forwarded-For "
    "forwarded_for xff cf-connecting-ip http_cf_connecting_ip true-client-ip x-real-ip http_x_real_ip",
    "host": "vhost x-host-header cs-host ClientRequestHost request_host req_host http_host virtual_host bucket "
    "url.domain s-sitename",
    # These may also name the client, or the machine that wrote the log.
    "host or machine": "host authority server_name domain hostname identity",
    "sent": "sc-bytes bytes response_body_len body_bytes_sent bytes_sent EdgeResponseBodyBytes EdgeResponseBytes "
    "response_body_size response_size response_bytes DownstreamContentSize",
    "object size": "object_size obj_size file_size value_size sc-content-len content_length",
    "status": "sc-status status status_code EdgeResponseStatus response_status DownstreamStatus http_status "
    "response_code response",
    "method": "cs-method method ClientRequestMethod request_method http_method req_method verb request",
    "operation": "op operation op_name op_type op_code operation_name operation_type cmd command io_type rw",
    "operation or other": "type action event kind request_type",
    "range": "range http_range cs(Range) request_range content_range sc(Content-Range) sent_http_content_range",
    "range start": "sc-range-start range_start",
    "range end": "sc-range-end range_end",
    "repeats": "op_count repeats repeat repeat_count count cnt requests request_count num_requests",
    "query": "cs-uri-query uri_query url_query query_string request_query query args",
    "part of item": "offset io_offset segment",
    "sampling": "sample_rate sampling_rate sample_interval",
    "site": "serving_cell serving_cell_id cell cell_id site site_id base_station base_station_id bs bs_id station "
    "station_id enb enb_id enodeb enodeb_id gnb gnb_id eci ecgi cgi nci tower tower_id sector sector_id "
    "x-edge-location EdgeColoCode colo pop",
}
_RANKS = {
    kind: {"".join(words(name)): rank for rank, name in enumerate(names.split())} for kind, names in _HEADINGS.items()
}
_OPERATIONS = {
    "delete": "delete del remove purge erase unlink invalidate trim discard",
    "write": "set mset put post patch write w add replace cas append prepend incr decr update insert",
    "head": "head",  # A read that is answered without the item's bytes.
    "read": "get gets mget read r fetch lookup",
}
_UNITS = {"s sec seconds": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min minutes": 60, "h hours": 3600, "days": 86400}
_SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names.split()}
# The times since 1989 and up to 2103, in each step: from 1970, or for Windows' steps of 100 ns from 1601.
_EPOCHS = {1e-3: (6e11, 4.2e12), 1e-6: (6e14, 4.2e15), 1e-7: (1.22e17, 1.6e17), 1e-9: (6e17, 4.2e18)}
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d[0-5]\d)?")


class LineFormat(NamedTuple):
    """A log with a request on each line. Each column is a group of the `pattern`, or is in `_INNER_COLUMNS`."""

    name: str
    columns: str
    pattern: str  # In the syntax that Python and Arrow share.
    ending: str = ""  # Fields that may follow. They are slow to match, so that is done only if one is wanted.
    is_proxy: bool = False


_QUOTED = r'(?:[^"\\]|\\.)*'
_DOMAIN = r"[\w.-]+\.[A-Za-z][\w-]*"
_ADDRESS = r"(?:\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*)"
_URL = r"(?:[a-z]+://(?P<vhost>[^/ ]+))?(?P<url>[^ ]*)"
_ISO_TIME = r"\d{4}-\d\d-\d\dT\S+"

LINE_FORMATS = (
    LineFormat(
        "Apache's or nginx's log",
        "client identity user time zone url status bytes referrer agent method path vhost http_host forwarded "
        "range hostname",
        rf"^(?:(?P<vhost>{_DOMAIN}|[\w.-]+:\d+) |(?P<hostname>[A-Za-z][\w-]*) |[^ ]+ )??"
        r"(?P<client>[^ ,]+)(?:, [^ ,]+)* (?P<identity>[^ ]+) "
        r'(?P<user>[^ ]+) \[(?P<time>\d[^\]]+?(?P<zone> [+-]\d+)?)\] "(?:(?P<method>[A-Z]+) )?(?P<url>.*?)'
        r'(?: +HTTP/[\d.]+)? *" (?P<status>\d\d\d) (?P<bytes>\d+|-)(?:\s|$)',
        rf'(?:"(?P<referrer>{_QUOTED})" "(?P<agent>{_QUOTED})"(?:\s|$))?(?P<rest>.*)',
    ),
    LineFormat(
        "Squid's log",
        "time client status bytes method vhost url path",
        rf"^(?P<time>\d+\.\d+) +-?\d+ (?P<client>[^ ]+) [A-Z_]+/(?P<status>\d+) (?P<bytes>\d+) "
        rf"(?P<method>[^ ]+) {_URL}",
        is_proxy=True,
    ),
    LineFormat(
        "an AWS load balancer's log",
        "time client status bytes method vhost url path",
        rf"^(?:[a-z2]+ )?(?P<time>{_ISO_TIME}) [^ ]+ (?P<client>[^ ]+):\d+ [^ ]+ (?:[-\d.]+ ){{3}}(?P<status>\d+|-) "
        rf'[^ ]+ \d+ (?P<bytes>\d+) "(?:(?P<method>[A-Z_]+)|-) {_URL}',
    ),
    LineFormat(
        "an S3 access log",
        "time client status bytes method bucket url object_size",
        r"^[^ ]+ (?P<bucket>[^ ]+) \[(?P<time>\d[^\]]+)\] (?P<client>[^ ]+) [^ ]+ [^ ]+ "
        r'(?:[A-Z]+\.(?P<method>GET|HEAD)\.OBJECT|[A-Z\d]+\.[^ ]+) (?P<url>[^ ]+) (?:"[^"]*"|-) (?P<status>\d+|-) '
        r"[^ ]+ (?P<bytes>\d+|-) (?P<object_size>\d+|-)",
    ),
)

# Columns that are found inside a group: the fields that a server was told to add after the usual ones.
_INNER_COLUMNS = {
    "http_host": ("rest", rf'(?:(?:^| )"|\b(?:http_|v)?host="?)(?P<found>{_DOMAIN}(?::\d+)?)(?:"| |$)'),
    "forwarded": ("rest", rf'(?:^|(?:^| )"|(?:xff|forwarded_for)="?)(?P<found>{_ADDRESS})(?:[", ]|$)'),
    "range": ("rest", r"(?P<found>bytes[= ](?:\d+-\d*|-\d+))"),
}

# What syslog and containers put before each line. The first that leaves a known format is taken off.
_CONTAINER = r"(?:\[pod/\S+\] |(?:\x1b\[[\d;]*m)?[\w.-]+ +\| ?(?:\x1b\[0m ?)?)"
_PREFIXES = (
    ("syslog", rf"(?:<\d+>)?(?:[A-Z][a-z]{{2}} +\d+ [\d:.]+|{_ISO_TIME}) \S+ \S+: "),
    ("syslog", r"<\d+>1 (?:\S+ ){5}(?:-|(?:\[[^\]\n]*\])+) "),
    ("a container", rf"{_ISO_TIME} std(?:out|err) F "),
    ("a container", _CONTAINER),
    ("a container", rf"{_CONTAINER}?{_ISO_TIME} "),
    # Before the start of an Apache line, any text can be told from it.
    ("another program", r"[^\n\"]*? (?=(?:[\w.-]+:\d+ )?[^\s,]+ \S+ \S+ \[\d\d/\w{3}/\d{4}:)"),
)
_DOCKER_RECORD = re.compile(rf'^\{{"log": ?("{_QUOTED}"), ?"stream":.*', re.MULTILINE)
_LINES_PER_TASK = 4096
_JSON_RECORD = r'\{ *".*\}\s*$'
_W3C_FIELDS = re.compile(rb"^#Fields:?[ \t]+(.*)\n", re.IGNORECASE | re.MULTILINE)
_ORACLE_GENERAL = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def request_table(source: Source, item_column: Column | None, count_column: Column | None) -> Table:
    """The file as a table. Its `roles` are set if it is in the format of a log, which fixes what columns mean."""
    if _is_oracle_general(source.start):
        return _oracle_general_table(source)
    top = _first_text(source)
    if top.startswith("#") and _W3C_FIELDS.search(top.encode()):
        return _w3c_table(source)
    if not _line_format(top) and (bare := _without_prefixes(source, top)):
        source, top = bare, _first_text(bare)
    if line_format := _line_format(top):
        return _line_table(source, line_format)
    given = (item_column, count_column, *str(item_column or "").split("+"))
    vocabulary = Vocabulary(lambda name: is_item(name) or is_count(name), given)
    may_be_list = count_column in (None, "none") and str(item_column) != "2" and "+" not in str(item_column)
    return read_table(source, vocabulary, may_be_list=may_be_list, keep_types=True)


def columns_named(table: Table, kind: str, among: Iterable[int] | None = None) -> list[int]:
    """The columns that have one of the headings of that kind, the best first."""
    ranked = []
    for column in range(len(table.header)) if among is None else among:
        name = table.header[column]
        for is_part, spelling in enumerate((name, leaf(name))):
            if (rank := _RANKS[kind].get("".join(words(spelling)))) is not None:
                ranked.append((rank, is_part, column))
                break
    return [column for _, _, column in sorted(ranked)]


def operation_named(text: str) -> str:
    """What a value such as `GET`, `putChunk` or `REST.DELETE.OBJECT` does."""
    return next((kind for kind, names in _OPERATIONS.items() if set(words(text)) & set(names.split())), "unknown")


def status_named(text: str) -> int:
    """The HTTP status in a cell such as `304`, `304 Not Modified`, `TCP_HIT/304` or a spreadsheet's `304.0`, or 0."""
    number = re.match(r"(?:HTTP\S* |[A-Z_]+/)?(\d{3}(?!\d)|\d\.\d*[eE]\+?0*2$)", text)
    return round(float(number[1])) if number else 0


def joined(parts: Sequence[pa.Array], separator: str) -> pa.LargeStringArray:
    return pc.binary_join_element_wise(*map(as_text, parts), as_arrow([separator])[0])


def with_query(paths: pa.Array, queries: pa.Array) -> pa.Array:
    paths, marked = as_text(paths), pc.replace_substring_regex(as_text(queries), r"^-$|^\??(.+)", r"?\1")
    return pc.if_else(pc.match_substring(paths, "?"), paths, pc.utf8_rtrim(joined([paths, marked], ""), "?"))


def with_whole_times(table: Table) -> Table:
    """The table with the date added to the time of day, if each has a column."""
    columns = [i for i in range(len(table.header)) if table.filled(i)]
    days = [i for i in columns if all((date := DATE.fullmatch(c)) and not date["clock"] for c in table.filled(i))]
    clocks = [i for i in columns if all(map(TIME_OF_DAY.fullmatch, table.filled(i)))]
    if not len(days) == len(clocks) == 1:
        return table
    name = table.header[clocks[0]]
    return table.with_column(clocks[0], name, days + clocks, lambda *parts: joined(parts, " "))


def with_request_targets(table: Table, column: int) -> Table:
    """Turns `GET /a HTTP/1.1` into `/a`, and a last column of methods. Any other text leaves both empty."""

    def method(lines: pa.Array) -> pa.Array:
        return pc.extract_regex(lines, r"^(?:(?P<found>[A-Z]+) )?").field("found")

    def target(lines: pa.Array) -> pa.Array:
        return pc.extract_regex(lines, r"^(?:[A-Z]+ +(?P<found>.*?)(?: +HTTP/[\d.]+)?$)?").field("found")

    table = table.with_column(len(table.header), "method", [column], method)
    return table.with_column(column, table.header[column], [column], target)


def _first_text(source: Source) -> str:
    return source.letters.replace(b"\r", b"\n").decode(errors="replace")


def _most_lines_match(text: str, pattern: str) -> bool:
    lines = [line[:4096] for line in text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS] if line.strip()]
    return any(mostly(re.compile(pattern).match, part) for part in (lines[:40], lines))


def _line_format(text: str) -> LineFormat | None:
    return next((each for each in LINE_FORMATS if _most_lines_match(text, each.pattern)), None)


def _without_prefixes(source: Source, top: str) -> Source | None:
    """A copy of a log that went through syslog or a container, as its server wrote it. Lines keep their numbers."""
    carriers: list[tuple[str, re.Pattern[str], str | Callable[[re.Match[str]], str]]] = [
        (name, re.compile(f"^(?:{prefix})", re.MULTILINE), "") for name, prefix in _PREFIXES
    ]
    for name, wrapping, inside in [*carriers, ("Docker", _DOCKER_RECORD, _docker_line)]:
        bare_top, wrapped_lines = wrapping.subn(inside, top)
        if 4 * wrapped_lines <= top.count("\n"):
            continue
        is_json = _most_lines_match(bare_top, _JSON_RECORD)
        if not (is_json or _line_format(bare_top)):
            continue
        path, others = source.scratch() / "data", 0
        with path.open("wb") as copy:
            for _, block in source.blocks():
                text = wrapping.sub(inside, block.decode())
                if is_json:
                    text, count = re.subn(r"(?m)^[^{\n].*", "", text)
                    others += count
                copy.write(text.encode(errors="backslashreplace"))
        _log.info(f"{source.name}: took off what {name} added to each line.")
        if others:
            _log.warning(f"{source.name}: left out {others:,} lines that are not JSON records.")
        return replace(source, path=path)
    return None


def _docker_line(record: re.Match[str]) -> str:
    try:
        return json.loads(record[1]).rstrip("\r\n").replace("\n", " ")
    except ValueError:
        return record[0]


def _web_log(name: str, header: list[str], read: Callable[[Sequence[int], bool], Iterator[RowBatch]]) -> Table:
    """`read(columns, is_whole)` gives the rows, or unless `is_whole` at least the first ones."""
    first = next(read(range(len(header)), False), None)
    table = Table(name, header, first_rows(first.cells.values()) if first else [], lambda at, _: read(at, True))
    headings = {"item": "request url", "size": "sent"} | {role: role for role in ("client", "host", "status", "method")}
    roles = {}
    for role, kinds in headings.items():
        if found := [column for kind in kinds.split() for column in columns_named(table, kind)]:
            roles[role] = next(filter(table.filled, found), found[0])
    return replace(table, roles=roles)


def _line_table(source: Source, line_format: LineFormat) -> Table:
    header = line_format.columns.split()

    def column(name: str, groups: pa.StructArray) -> pa.Array:
        if name == "path":
            return _without_query(groups.field("url"))
        if name not in _INNER_COLUMNS:
            return groups.field(name)
        group, pattern = _INNER_COLUMNS[name]
        return pc.extract_regex(groups.field(group), f"{pattern}|$").field("found")

    def read(columns: Sequence[int], is_whole: bool) -> Iterator[RowBatch]:
        names = [header[index] for index in columns]
        needed = {"url" if name == "path" else _INNER_COLUMNS.get(name, (name,))[0] for name in names}
        needs_ending = not needed.isdisjoint(re.compile(line_format.ending).groupindex)
        pattern = line_format.pattern + line_format.ending * needs_ending
        # Each group that is captured takes time.
        pattern = re.sub(r"\?P<(\w+)>", lambda group: group[0] if group[1] in needed else "?:", pattern)
        others, total = LineCount(), 0
        for first, block in source.blocks():
            lines = pc.split_pattern(as_arrow([block.decode()]), "\n").values[: None if is_whole else SAMPLE_ROWS]
            groups = _matched_groups(lines, pattern)
            matches = np.asarray(groups.is_valid())
            others.add(*(first + np.flatnonzero(~matches & (np.asarray(pc.binary_length(lines)) > 0))).tolist())
            if (rows := np.flatnonzero(matches)).size:
                total, groups = total + len(rows), groups.take(rows)
                yield RowBatch(first + rows, {index: column(header[index], groups) for index in columns})
        if len(others) > max(3, total / 10):
            raise InputError(
                f"{source.name}, line {others}: not in the log format of the first lines, {line_format.name}. "
                "Split the file."
            )
        if others:
            _log.warning(f"{source.name}: left out line {others}, cut short or not in the format of the others.")

    table = _web_log(source.name, header, read)
    proxied = {"proxied": header.index("url")} if line_format.is_proxy else {}
    return replace(table, roles={**table.roles, "time": header.index("time"), **proxied})


def _matched_groups(lines: pa.Array, pattern: str) -> pa.StructArray:
    """Matching takes most of the time of reading, and Arrow would do it on one core."""
    parts = [lines[first : first + _LINES_PER_TASK] for first in range(0, len(lines), _LINES_PER_TASK)]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return pa.concat_arrays(list(pool.map(lambda part: pc.extract_regex(part, pattern), parts)))


def _w3c_table(source: Source) -> Table:
    header = next((fields for fields, _, _ in _w3c_sections(source)), [])

    def read(columns: Sequence[int], is_whole: bool) -> Iterator[RowBatch]:
        for fields, line, text in _w3c_sections(source):
            if lost := [quoted(header[column]) for column in columns if header[column] not in fields]:
                raise InputError(f"{source.name}, line {line}: #Fields no longer has {listing(lost)}. Split the file.")
            shape = RowShape(source.name, "\t" if b"\t" in text[: text.find(b"\n")] else BLANKS, len(fields))
            places = [fields.index(header[column]) for column in columns]
            rows = re.sub(rb"(?m)^#.*", b"", text) if b"\n#" in b"\n" + text else text
            for part in split_rows([(line, rows)], shape, places, True):
                yield RowBatch(part.lines, {i: part.cells[place] for i, place in zip(columns, places, strict=True)})
            if is_whole:
                shape.report()

    table, names = with_whole_times(_web_log(source.name, header, read)), [name.lower() for name in header]
    if "item" not in table.roles:
        return table
    if {"cs-uri-stem", "cs-uri-query"} <= set(names):
        table = table.with_column(len(header), "url", [table.roles["item"], names.index("cs-uri-query")], with_query)
        table = replace(table, roles={**table.roles, "item": len(header)})
    return table.with_column(len(table.header), "path", [table.roles["item"]], _without_query)


def _w3c_sections(source: Source) -> Iterator[tuple[list[str], int, bytes]]:
    """The fields in force, a line number and the text from there. A server states its fields anew when it restarts."""
    fields: list[str] = []
    for line, block in source.blocks():
        for index, part in enumerate(_W3C_FIELDS.split(block) if b"#" in block else [block]):
            if index % 2:
                fields, line = part.decode().split(), line + 1
            elif fields and part:
                yield fields, line, part
            line += part.count(b"\n")


def _without_query(urls: pa.Array) -> pa.Array:
    return pc.list_element(pc.split_pattern(urls, "?", max_splits=1), 0)


def _oracle_records(content: bytes) -> np.ndarray:
    return np.frombuffer(content, _ORACLE_GENERAL, len(content) // _ORACLE_GENERAL.itemsize)


def _is_oracle_general(start: bytes) -> bool:
    """The format has no signature, but in each record the next access is a request's number, or never."""
    records = _oracle_records(start)
    following = records["next"]
    is_plausible = (following >= -2) & (following < 2**35) | (following == np.iinfo(np.int64).max)
    return bool(is_plausible.all() and (records["size"].any() or following.any()))


def _oracle_general_table(source: Source) -> Table:
    header = ["time", "id", "size"]

    def column(records: np.ndarray, name: str) -> pa.Array:
        return pa.array(records[name].astype("M8[s]") if name == "time" else records[name])

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
        done, rest = 0, b""
        for chunk in source.chunks(limits.MAX_FILE_BYTES):
            records = _oracle_records(content := rest + chunk)
            rest = content[records.nbytes :]
            if len(records):
                yield RowBatch(done + 1 + np.arange(len(records)), {i: column(records, header[i]) for i in columns})
                done += len(records)
        if rest:
            _log.warning(f"{source.name}: left out record {done + 1}, the last, which is cut short.")

    sample = [list(map(str, record[:3])) for record in _oracle_records(source.start)[:SAMPLE_ROWS].tolist()]
    return Table(source.name, header, sample, batches, row_word="record", roles={"time": 0, "item": 1, "size": 2})


def plain_numbers(cells: pa.Array, *, are_digits: bool = False) -> np.ndarray | None:
    """The values, with NaN for a missing one, if they are typed or written as programs write them."""
    if is_text(cells) and not pc.all(pc.ascii_is_decimal(cells)).as_py():
        is_missing = pc.is_in(pc.ascii_lower(cells), as_arrow([*MISSING]))
        cells = pc.if_else(is_missing, None, cells)
        if are_digits and not pc.all(pc.ascii_is_decimal(cells), min_count=0).as_py():
            return None
    with suppress(pa.ArrowInvalid):
        return np.asarray(cells.cast(pa.float64(), safe=False))
    return None


class Times:
    """A column of times in the notation of its first rows, as seconds from the first. It counts its `steps_back`."""

    def __init__(self, table: Table, column: int) -> None:
        self._table, self._column, cells = table, column, table.filled(column) or ["0"]
        numbers = [cell for cell in cells if re.fullmatch(r"[-+\d.,eE]+", cell) and not DATE.fullmatch(cell)]
        self._is_number = 2 * len(numbers) > len(cells) and not all(map(_COMPACT_DATE.fullmatch, cells))
        self._step, self._origin, self._latest, self.steps_back = 0.0, np.nan, -np.inf, 0
        self._day_first: bool | None = None

    def read(self, batch: RowBatch) -> np.ndarray:
        cells = batch.cells[self._column]
        if pa.types.is_timestamp(cells.type):
            seconds = _since_1970(cells)
        else:
            seconds = self._numbers(batch) if self._is_number else self._dates(batch)
        for row in np.flatnonzero(~np.isfinite(seconds)):
            raise self._table.text_column(batch, self._column).error(
                row,
                "is not a time, or its day and month could be either way round. Write seconds, or dates like "
                "2024-03-05 10:00:00, or give --time-column none.",
            )
        self.steps_back += int(np.count_nonzero(np.diff(seconds, prepend=self._latest) < 0))
        self._origin, self._latest = seconds[0] if np.isnan(self._origin) else self._origin, seconds[-1]
        return seconds - self._origin

    def _numbers(self, batch: RowBatch) -> np.ndarray:
        """In the unit that the heading states, or that makes them dates of our age."""
        table, cells = self._table, batch.cells[self._column]
        if (values := plain_numbers(cells)) is None:
            cells = pc.replace_substring(cells, ",", ".") if table.decimal == "," else cells
            number = pc.extract_regex(cells, r"^(?P<found>[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)$")
            values = np.asarray(pc.struct_field(number, "found").cast(pa.float64()))
        if not self._step:
            name = words(table.header[self._column])
            stated = [_SECONDS[word] for word in name if word in _SECONDS]
            is_unix = not {"unix", "unixtime", "epoch"}.isdisjoint(name)
            if not (stated or is_unix) and 34_000 < values.min() <= values.max() < 55_000:  # 1993 to 2050.
                raise InputError(
                    f"{table.name}: times such as {values[0]:g} in column {table.label(self._column)} could be "
                    "seconds or a spreadsheet's days. Name the column time_s or time_days."
                )
            epochs = (step for step, (low, high) in _EPOCHS.items() if low < values[0] < high)
            self._step = stated[0] if stated else next(epochs, 1)
        return values * self._step

    def _dates(self, batch: RowBatch) -> np.ndarray:
        # Arrow reads ISO dates only if all or none have a zone, and no other notation without a fixed pattern.
        cells = as_text(batch.cells[self._column])
        for zone in ("UTC", None) if re.match(r"\d{4}-", cells[0].as_py()) else ():
            with suppress(pa.ArrowInvalid):
                return _since_1970(cells.cast(pa.timestamp("ns", zone)))
        column = self._table.text_column(batch, self._column)
        if self._day_first is None:
            starts = [start.groups() for text in column.texts if (start := re.match(r"(\d\d?)[-/ ](\d\d?)\b", text))]
            first, second = (any(int(start[part]) > 12 for start in starts) for part in range(2))
            self._day_first = first if first != second else None
        return np.array([_seconds(text, self._day_first) for text in column.texts])[column.codes]


def _since_1970(timestamps: pa.Array) -> np.ndarray:
    """In seconds, with NaN for a null. A float holds microseconds exactly, but not nanoseconds."""
    return (np.asarray(timestamps) - np.datetime64(0, "s")).astype("m8[us]") / np.timedelta64(1, "s")


def _seconds(text: str, day_first: bool | None) -> float:
    """A date's seconds since 1970, or NaN. Without a zone it is in UTC."""
    with suppress(ValueError, OverflowError):
        parse = parsedate_to_datetime if WITH_WEEKDAY.fullmatch(text) else datetime.fromisoformat
        moment = parse(f"{text[:8]}T{text[8:]}" if text.isdigit() and text[8:] else text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if not (date := DATE.fullmatch(text)):
        return np.nan
    day, month = date["day"] or date["first"], date["month"] or date["second"]
    if date["first"] and month.isdigit() and date["mark"] != "." and day != month:
        if day_first is None:
            return np.nan
        day, month = (day, month) if day_first else (month, day)
    hours, minutes, seconds, *_ = map(float, f"{date['clock'] or '0:0'}:0".replace(",", ".").split(":"))
    hours = hours % 12 + 12 * (date["half"].upper() == "PM") if date["half"] else hours
    with suppress(ValueError, OverflowError):
        midnight = f"{date['year'] or date['last']}-{month_number(month):02}-{int(day):02}T00:00{date['zone'] or 'Z'}"
        return (datetime.fromisoformat(midnight) + timedelta(0, seconds, 0, 0, minutes, hours)).timestamp()
    return np.nan
