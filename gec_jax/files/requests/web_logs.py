"""The logs of web servers: Apache's and nginx's, and those of the W3C with a line of `#Fields:`."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gec_jax.files.requests.times import with_whole_times
from gec_jax.files.source import Source
from gec_jax.files.tables.arrays import as_arrow
from gec_jax.files.tables.bulk import split_block
from gec_jax.files.tables.delimited import report_cut
from gec_jax.files.tables.separators import BLANKS
from gec_jax.files.tables.splitting import Splitter
from gec_jax.files.tables.table import SAMPLE_ROWS, Batch, Cells, Row, Table, as_list, batches_of
from gec_jax.files.text import Tally, listing, quoted
from gec_jax.settings.errors import InputError

_log = logging.getLogger("gec_jax")
_QUOTED = r'(?:[^"\\]|\\.)*'
# Written for both Python and Arrow. A host or a label may come first, and any fields last.
_ACCESS = (
    r"^(?:[^ ]+ )??(?P<client>[^ ,]+)(?:, [^ ,]+)* (?P<identity>[^ ]+) (?P<user>[^ ]+) "
    r'\[(?P<time>\d[^\]]+?(?P<zone> [+-]\d+)?)\] "(?:(?P<method>[A-Z]+) )?(?P<url>.*?)(?: +HTTP/[\d.]+)? *" '
    rf'(?P<status>\d\d\d) (?P<bytes>\d+|-)(?: "(?P<referrer>{_QUOTED})" "(?P<agent>{_QUOTED})")?(?:\s|$)'
)
_ACCESS_HEADER = ["client", "identity", "user", "time", "zone", "url", "status", "bytes", "referrer", "agent", "method"]
_FIELDS = re.compile(rb"^#Fields:?[ \t]+(.*)\n", re.IGNORECASE | re.MULTILINE)
_W3C_ROLES = {
    "item": ("cs-uri-stem", "cs-uri", "cs-url", "uri"),
    "client": ("c-ip", "cs-ip", "id.orig_h"),
    "size": ("sc-bytes", "bytes", "response_body_len"),
    "status": ("sc-status", "status", "status_code"),
    "method": ("cs-method", "method"),
}


def web_log_table(source: Source) -> Table | None:
    """The requests that a cache could have served, or None if the file is no such log."""
    top = source.start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\r", b"\n")
    lines = [line[:4096] for line in top.decode(errors="replace").split("\n")[:40] if line.strip()]
    if top.startswith(b"#") and _FIELDS.search(top):
        table = _w3c_table(source)
    elif 2 * sum(bool(re.match(_ACCESS, line)) for line in lines) >= len(lines) > 0:
        table = _access_table(source)
    else:
        return None
    if "item" in table.roles:
        table = table.with_column(len(table.header), "path", [table.roles["item"]], _without_query)
    return _only_served(table)


def _sampled(name: str, header: list[str], read: Callable[[Sequence[int], bool], Iterator[Batch]]) -> Table:
    first = next(read(range(len(header)), False), None)
    columns = [as_list(cells[:SAMPLE_ROWS]) for cells in first.cells.values()] if first else []
    return Table(name, header, list(map(list, zip(*columns, strict=True))), lambda columns, _: read(columns, True))


def _access_table(source: Source) -> Table:
    def read(columns: Sequence[int], is_whole: bool) -> Iterator[Batch]:
        names = [_ACCESS_HEADER[column] for column in columns]
        pattern = re.sub(r"\?P<(\w+)>", lambda group: group[0] if group[1] in names else "?:", _ACCESS)
        odd, total = Tally(), 0
        for first, block in source.blocks():
            lines = pc.split_pattern(as_arrow([block.decode()]), "\n").values[: None if is_whole else SAMPLE_ROWS]
            found = pc.extract_regex(lines, pattern)
            fits = np.asarray(found.is_valid())
            odd.add(*(first + np.flatnonzero(~fits & (np.asarray(pc.binary_length(lines)) > 0))).tolist())
            if len(found := found.filter(fits)):
                total += len(found)
                yield Batch(first + np.flatnonzero(fits), dict(zip(columns, map(found.field, names), strict=True)))
        if len(odd) > max(3, total / 10):
            raise InputError(f"{source.name}, line {odd}: not in the log format of the first lines. Split the file.")
        if odd:
            _log.warning(f"{source.name}: left out line {odd}, cut short or not in the format of the others.")

    places = {"item": 5, "time": 3, "client": 0, "size": 7, "status": 6, "method": 10}
    return replace(_sampled(source.name, _ACCESS_HEADER, read), roles=places)


def _w3c_table(source: Source) -> Table:
    header = next((fields for fields, _, _ in _sections(source)), [])

    def read(columns: Sequence[int], is_whole: bool) -> Iterator[Batch]:
        for fields, line, text in _sections(source):
            if lost := [quoted(header[column]) for column in columns if header[column] not in fields]:
                raise InputError(f"{source.name}, line {line}: #Fields no longer has {listing(lost)}. Split the file.")
            splitter = Splitter(source.name, "\t" if b"\t" in text[: text.find(b"\n")] else BLANKS, True, len(fields))
            places = [fields.index(header[column]) for column in columns]
            is_plain = is_whole and not text.startswith(b"#") and b"\n#" not in text
            batch = split_block(line, text, splitter, len(fields), places, None) if is_plain else None
            for part in [batch] if batch else batches_of(_w3c_rows(splitter, line, text, len(fields)), places):
                yield Batch(part.lines, {i: part.cells[place] for i, place in zip(columns, places, strict=True)})
            if splitter.cut and is_whole:
                report_cut(source.name, splitter.cut)

    names = [name.lower() for name in header]
    roles = {role: names.index(name) for role, known in _W3C_ROLES.items() for name in known[::-1] if name in names}
    table = _sampled(source.name, header, read)
    if {"cs-uri-stem", "cs-uri-query"} <= set(names):
        table = table.with_column(len(header), "url", [roles["item"], names.index("cs-uri-query")], _with_query)
        roles["item"] = len(header)
    return replace(with_whole_times(table), roles=roles)


def _sections(source: Source) -> Iterator[tuple[list[str], int, bytes]]:
    """The fields in force, which a server states anew when it restarts, with a line number and the text from there."""
    fields: list[str] = []
    for line, block in source.blocks():
        for index, part in enumerate(_FIELDS.split(block) if b"#" in block else [block]):
            if index % 2:
                fields, line = part.decode().split(), line + 1
            elif fields and part:
                yield fields, line, part
            line += part.count(b"\n")


def _w3c_rows(splitter: Splitter, first: int, text: bytes, width: int) -> Iterator[Row]:
    for line, cells in splitter.rows(first, text, iter(())):
        if "".join(cells).strip() and not cells[0].startswith("#"):
            if len(cells) != width:
                raise InputError(f"{splitter.name}, line {line} has {len(cells)} fields, not {width}. Remove it.")
            yield line, cells


def _with_query(stems: Cells, queries: Cells) -> Cells:
    marked = pc.replace_substring_regex(as_arrow(queries), r"^-$|^\??(.+)", r"?\1")
    joined = pc.binary_join_element_wise(as_arrow(stems), marked, as_arrow([""])[0])
    return pc.utf8_rtrim(joined, "?")


def _without_query(urls: Cells) -> Cells:
    return pc.list_element(pc.split_pattern(as_arrow(urls), "?", max_splits=1), 0)


def _only_served(table: Table) -> Table:
    rules = {"status": "^[123-]", "method": "^(GET|HEAD|-)$"}
    checks = {table.roles[role]: rule for role, rule in rules.items() if role in table.roles}

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[Batch]:
        left_out = queries = 0
        for batch in table.batches(sorted({*columns, *checks}), is_log):
            cells, kept = {i: as_arrow(text) for i, text in batch.cells.items()}, np.ones(len(batch.lines), bool)
            for column, rule in checks.items():
                distinct = cells[column].dictionary_encode()
                kept &= np.asarray(pc.match_substring_regex(distinct.dictionary, rule))[np.asarray(distinct.indices)]
            left_out += int((~kept).sum())
            if kept.any():
                cells = {column: cells[column].filter(pa.array(kept)) for column in columns}
                if (item := table.roles.get("item")) in cells:
                    queries += pc.sum(pc.match_substring(cells[item], "?")).as_py()
                yield Batch(batch.lines[kept], cells)
        if left_out:
            _log.info(f"{table.name}: left out {left_out:,} requests that failed or were neither GET nor HEAD.")
        if queries:
            _log.info(f"{table.name}: {queries:,} requests keep their query strings. --item-column path drops them.")

    return replace(table, batches=batches)
