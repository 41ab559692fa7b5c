"""Tables as every format gives them, what their column names usually mean, and the choice of a column for each role."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from gec_jax import limits
from gec_jax.core.errors import InputError, suggestion
from gec_jax.files.notations import MISSING, is_number, mostly, parse_degrees, parse_numbers
from gec_jax.files.output import listing, printable, quoted
from gec_jax.files.source import Json, parse_json

if TYPE_CHECKING:
    import pyarrow as pa

SAMPLE_ROWS, BATCH_ROWS = 300, 100_000

Column = str | int
"""A column's name, or its number from 1."""
NameTest = Callable[[str], bool]
Cells: TypeAlias = "pa.Array"
"""Text without the spaces around it. A reader that asks to keep types may also get numbers and timestamps."""


class RowBatch(NamedTuple):
    lines: np.ndarray
    cells: dict[int, Cells]
    may_be_cut: bool = False  # No line break follows the last row, so it may have been cut.

    def take(self, rows: np.ndarray) -> "RowBatch":
        return RowBatch(self.lines[rows], {column: cells.take(rows) for column, cells in self.cells.items()})

    @staticmethod
    def joined(parts: Sequence["RowBatch"]) -> "RowBatch":
        import pyarrow as pa

        cells = {column: pa.concat_arrays([part.cells[column] for part in parts]) for column in parts[0].cells}
        return RowBatch(np.concatenate([part.lines for part in parts]), cells)


class TextColumn(NamedTuple):
    """A column in which row r holds `texts[codes[r]]`, so that each distinct text is parsed once."""

    table: "Table"
    column: int
    lines: np.ndarray
    texts: list[str]
    codes: np.ndarray

    def error(self, row: int | np.integer, problem: str) -> InputError:
        """The refusal of that row's cell, with its file, line and column."""
        return InputError(self.table.complaint(self.lines[row], self.column, self.texts[self.codes[row]], problem))

    def refuse(self, is_wrong: ArrayLike, problem: str) -> None:
        """Refuse the first row whose text `is_wrong`, if there is one."""
        if np.any(is_wrong):
            raise self.error(np.asarray(is_wrong)[self.codes].argmax(), problem)

    def lists(self) -> list[list[Json]]:
        """The JSON list in each text."""
        self.refuse([text[:1] not in "[" for text in self.texts], 'is not a list like ["a", "b"]. Correct it.')
        return [cast(list, parse_json(text or "[]", self.table.name)) for text in self.texts]

    def numbers(
        self, texts: Sequence[str] = (), *, counts: bool = False, signed: bool = False, hemispheres: str = ""
    ) -> np.ndarray:
        """Each row's number, or with `hemispheres` its angle, and NaN for a blank. `texts` replace the column's own."""
        texts = texts or self.texts
        filled = [code for code, text in enumerate(texts) if text.lower() not in MISSING]

        def complain(index: int, problem: str) -> str:
            return str(self.error(np.argmax(self.codes == filled[index]), problem))

        values, cells = np.full(len(texts), np.nan), [texts[code] for code in filled]
        if hemispheres:
            values[filled] = parse_degrees(cells, hemispheres, complain)
        else:
            values[filled] = parse_numbers(cells, complain, decimal=self.table.decimal, counts=counts)
        self.refuse((values < 0) & (not signed), "is negative. Give a number of at least 0.")
        return values[self.codes]


@dataclass(frozen=True)
class Table:
    """`batches(columns, is_log)` reads the rows, once. With `is_log`, a last line that was cut is left out."""

    name: str
    header: list[str]  # Empty names where the file has none.
    sample: list[list[str]]
    batches: Callable[[Sequence[int], bool], Iterator[RowBatch]]
    decimal: str | None = None  # The decimal mark that files of this kind usually have.
    row_word: str = "line"
    roles: Mapping[str, int] = field(default_factory=dict)  # The columns whose meaning the format fixes.
    geometry: int | None = None  # The column of the format's own shapes.
    crs: str | None = None  # Of those shapes.

    def __post_init__(self) -> None:
        check_width(len(self.header), self.name)
        if not self.sample:
            raise InputError(f"{self.name} has no rows. Give a file with at least one row.")

    def label(self, column: int) -> str:
        return quoted(self.header[column]) if self.header[column] else str(column + 1)

    def labels(self, columns: Sequence[int] | None = None) -> str:
        """Columns for a message, by default all. Those without a name show their first value."""
        return listing(
            self.label(column) + ("" if self.header[column] else f" ({quoted(self.sample[0][column])})")
            for column in (range(len(self.header)) if columns is None else columns)
        )

    def argument(self, *columns: int) -> str:
        """What to type after a flag to choose a column, or several that together name the item."""

        def name(column: int) -> str:
            heading = self.header[column]
            is_usable = heading == printable(heading) and re.fullmatch(r"\w[^+,=']{0,59}", heading)
            return heading if is_usable and self.header.count(heading) == 1 else str(column + 1)

        return shlex.quote("+".join(map(name, columns)))

    def complaint(self, line: int | str, column: int, value: str, problem: str) -> str:
        return f"{self.name}, {self.row_word} {line}, column {self.label(column)}: {quoted(value)} {problem}"

    def filled(self, column: int) -> list[str]:
        """The sample's cells that hold a value."""
        return [row[column] for row in self.sample if row[column].lower() not in MISSING]

    def is_numeric(self, column: int) -> bool:
        return mostly(is_number, [cells[column] for cells in self.sample])

    def means_none(self, wanted: Column | None) -> bool:
        """Whether a flag asks for no column at all."""
        return wanted == "none" and wanted not in self.header

    def column(self, wanted: Column, flag: str) -> int:
        """The index of the column that a flag gives by name, in any case, or by number from 1."""
        name = str(wanted).strip()
        found = (
            [i for i, heading in enumerate(self.header) if name and heading == name]
            or [i for i, heading in enumerate(self.header) if words(name) and words(heading) == words(name)]
            or [i for i, heading in enumerate(self.header) if name.isidentifier() and leaf(heading) == name]
        )
        if len(found) == 1:
            return found[0]
        if found:
            numbers = listing(column + 1 for column in found)
            raise InputError(f"{self.name}: columns {numbers} are all {quoted(name)}. Give {flag} a number.")
        if re.fullmatch("[0-9]{1,6}", name) and 1 <= int(name) <= len(self.header):
            return int(name) - 1
        if (role := name.lower().replace("bytes", "size")) in self.roles:
            return self.roles[role]
        hint = suggestion(quoted(name), map(quoted, filter(None, self.header)))
        raise InputError(
            f"{self.name} has no column {quoted(name)} for {flag}. {hint + ' ' if hint.endswith('?') else ''}"
            f"Give a name or a number from 1. The columns are {self.labels()}."
        )

    def text_column(self, batch: RowBatch, column: int) -> TextColumn:
        from gec_jax.files.cells import as_text

        encoded = as_text(batch.cells[column]).dictionary_encode()
        return TextColumn(self, column, batch.lines, encoded.dictionary.to_pylist(), np.asarray(encoded.indices))

    def with_column(self, at: int, name: str, parts: Sequence[int], join: Callable[..., Cells]) -> "Table":
        """The table with a column, new or in place of an old one, that `join` makes from the cells of `parts`."""
        from gec_jax.files.cells import as_arrow

        def batches(columns: Sequence[int], is_log: bool) -> Iterator[RowBatch]:
            needed = {*columns} - {at} | {*parts} if at in columns else {*columns}
            for batch in self.batches(sorted(needed), is_log):
                if at in columns:
                    batch.cells[at] = as_arrow(join(*(batch.cells[part] for part in parts)))
                yield batch

        made = as_arrow(join(*(as_arrow([row[part] for row in self.sample]) for part in parts))).to_pylist()
        sample = [[*row[:at], cell, *row[at + 1 :]] for row, cell in zip(self.sample, made, strict=True)]
        return replace(self, header=[*self.header[:at], name, *self.header[at + 1 :]], sample=sample, batches=batches)


def check_width(width: int, name: str) -> None:
    if width > limits.MAX_COLUMNS:
        raise InputError(f"{name} has over {limits.MAX_COLUMNS:,} columns, the limit. Remove some.")


class Vocabulary(NamedTuple):
    """The column names that a reader expects: the usual ones, and those that flags give."""

    is_usual: NameTest
    given: Iterable[object]

    def is_given(self, cell: str) -> bool:
        return any(words(cell) == words(str(name)) != () for name in self.given if name is not None)

    def knows(self, cell: str) -> bool:
        return (self.is_usual(cell) or self.is_given(cell)) and not is_number(cell) and cell.lower() not in MISSING

    def is_sure_of(self, cell: str) -> bool:
        """Whether a cell is a name like `url` or `Item name`, and no item like `Main Page` or `/video`."""
        parts = words(cell)
        is_bare = len(parts) == 1 or parts[-1:] in (("id",), ("name",)) or ("_" in cell and cell.islower())
        return self.knows(cell) and (self.is_given(cell) or (is_bare and cell.lstrip("# ")[:1].isalpha()))

    def are_all_names(self, cells: list[str]) -> bool:
        """Whether each word of a line names a column, unlike those of a title or of the one name `Item name`."""
        is_one_name = len(cells) == 2 and is_item(cells[0]) and cells[1].lower() in ("name", "id")
        is_minor = either(is_order, is_detail, *_ID_NAMES)
        return not is_one_name and all(self.is_sure_of(c) or (c.isidentifier() and is_minor(c)) for c in cells)


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The words of a name without case, accents or punctuation: siteID, SITE_ID and Site id are alike."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name[:200]) if unicodedata.category(c)[0] != "M")
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).casefold()))


def _set(names: str) -> frozenset[str]:
    return frozenset("".join(words(name)) for name in names.split())


def spelt(names: str) -> NameTest:
    """A test for any of these names, whatever its case and punctuation."""
    spellings = _set(names)
    return lambda name: "".join(words(name)) in spellings


def worded(
    has: str, *, last: bool = False, beside: str | None = None, never: str = "", numbered: bool = True
) -> NameTest:
    """A test for names with one of the words in `has`, perhaps as the `last`, and with none of those in `never`.

    If given, `beside` lists the only other words that a name may have, apart from numbers if it may be `numbered`.
    """
    needed, allowed, banned = _set(has), _set(f"{has} {beside or ''}"), _set(never)

    def fits(name: str) -> bool:
        parts = words(name)
        has_others = beside is not None and not all(part in allowed or (numbered and part.isdigit()) for part in parts)
        return not needed.isdisjoint(parts[-1:] if last else parts) and banned.isdisjoint(parts) and not has_others

    return fits


def either(*tests: NameTest) -> NameTest:
    return lambda name: any(test(name) for test in tests)


# These also mean width and length.
_VAGUE_LAT = "szerokość šířka szélesség breedte πλάτος عرض العرض רוחב"
_VAGUE_LON = "długość délka hosszúság lengte μήκος طول الطول אורך"
is_vague_axis = spelt(f"{_VAGUE_LAT} {_VAGUE_LON}")
_AXES = {
    "lat": _set(
        "lat lats latitude latitudes lattitude latitud latitudine latitudo breite breitengrad breedtegraad breddgrad "
        f"breddegrad leveysaste enlem lintang широта {_VAGUE_LAT}"
    ),
    "lon": _set(
        "lon lons lng long longitude longitudes longtitude longitud longitudine longitudo lange laenge langengrad "
        f"laengengrad lengtegraad längdgrad lengdegrad længdegrad pituusaste boylam bujur долгота довгота {_VAGUE_LON}"
    ),
    "x": _set("x xcoord xcoordinate xpos coordx posx easting eastings east rechtswert utmx utme"),
    "y": _set("y ycoord ycoordinate ypos coordy posy northing northings north hochwert utmy utmn"),
}
# Looked for anywhere in a name, since their scripts join words or split them.
_AXIS_PHRASES = {
    "lat": _set("纬度 緯度 北緯 北纬 위도 vĩ_độ ละติจูด अक्षांश অক্ষাংশ"),
    "lon": _set("经度 経度 經度 東経 东经 경도 kinh_độ ลองจิจูด ลองติจูด देशांतर देशान्तर দ্রাঘিমা"),
}
_UNITS = {
    "km": _set("km kilometres kilometers"),
    "m": _set("m metre metres meter meters"),
    "ft": _set("ft feet foot"),
    "mi": _set("mi mile miles"),
}
_DEGREES = _set("deg degree degrees dd wgs 4326 gps")
_FILLER = _DEGREES.union(_set("84 dec decimal coord coordinate pos position in"), *_UNITS.values())
# `sitelat` is site and lat, and `LONDEC` lon and dec.
_FUSED = r"^(?:[xy]|(site|station|cell|geo|gps|dec|decimal))?(latitude|longitude|lat|long|lon|lng)(dd|dec|deg|wgs)?$"
_REQUEST_COUNTS = (
    "count counts cnt n views viewcount pageviews hits requests reqs freq frequency popularity weight "
    "weights downloads plays playcount streams clicks visits accesses demand aufrufe vues visualizaciones "
    "visualizações просмотры 播放量 次数 再生回数 조회수"
)
_COUNTS = _set(f"{_REQUEST_COUNTS} visitors likes probability prob share percent total")
_ITEMS = _set(
    "item items itemid name title article page url uri path key object obj objectid content contentid video "
    "videoid file filename movie movieid film song track resource asset product request id"
)
_ORDER = "rank ranks ranking index row unnamed time timestamp ts date datetime day hour month year"
_DETAILS = "size bytes length duration user client session ip status code latency ttl version"
_MEASURES = _set("size bytes byte kb mb gb length duration latency ms seconds retry retries error errors")
_CLIENTS = ("client", "remote", "c", "", "user", "u", "subscriber", "viewer", "device", "ue", "session")

# A count of requests and nothing else, unlike `cache_hits` or `likes`.
counts_requests = worded(
    _REQUEST_COUNTS,
    beside="num number no of total sum daily hourly unique page request view play download access click op",
)
# What a web request asked for.
is_address = worded("url uri path", last=True, never="referer referrer log file")
heads_times = worded(
    "time timestamp ts t date datetime epoch unixtime msec",
    beside="unix utc local iso 8601 event access arrival stamp s sec seconds ms us ns min minutes h hours days",
    numbered=False,
)
is_size = either(worded("size bytes filesize kb mb gb kib mib gib"), spelt("content_length"))
# Units of size that are no known multiple of a byte.
is_not_in_bytes = worded("bit bits kbit mbit blocks sectors")
# How popular items are, without a count of their requests.
is_weight = either(worded("weight weights probability prob share percent"), lambda name: "%" in name)
# What only orders the rows, as a rank or a time does.
is_order = worded(_ORDER)
# What describes a request, as its size or its user does, and so is no count.
is_detail = worded(f"{_DETAILS} id")
mentions_total = worded(
    "total totals sum subtotal overall gesamt insgesamt summe gesamtsumme gesamtergebnis totale totaal totaux somme "
    "suma soma razem ogółem toplam jumlah celkem итого всего 合计 合計 总计 總計 総計 합계 총계 المجموع الإجمالي कुल"
)
_names_a_detail = worded(_DETAILS)


def leaf(name: str) -> str:
    """The innermost key of a nested one."""
    return name.rpartition(".")[2]


def axis(name: str) -> tuple[str, bool] | None:
    """Which of lat, lon, x and y a name means, and whether it says nothing else, unlike `lat_error`."""
    parts = {part for word in words(name) for part in re.split(_FUSED, word) if part}
    joined = "".join(words(name))
    if found := [kind for kind, phrases in _AXIS_PHRASES.items() if any(phrase in joined for phrase in phrases)]:
        return (found[0], joined in _AXIS_PHRASES[found[0]]) if len(found) == 1 else None
    kinds = [kind for kind, names in _AXES.items() if parts & names]
    if not kinds or len(parts) > 6 or kinds[:2] == ["lat", "lon"]:  # A sentence, or a pair.
        return None
    is_plain = parts <= _AXES[kinds[0]] | _FILLER
    if kinds[0] in ("x", "y") and is_plain and parts & _DEGREES and stated_unit(name) is None:
        return {"x": "lon", "y": "lat"}[kinds[0]], False
    return kinds[0], is_plain


def stated_unit(name: str) -> str | None:
    """The unit in a name such as `x_m` or `Easting (ft)`."""
    return next((unit for unit, names in _UNITS.items() if names.intersection(words(name)[1:])), None)


def stated_bytes(name: str) -> str | None:
    """The unit in a name such as `size_kb` or `Size (MiB)`, as `gec_jax.settings.units.BYTE_UNITS` spells it."""
    for word in words(name):
        unit = re.fullmatch(r"([kmgt])(?:(i)(?:bi)?|ilo|ega|iga|era)?(?:b|o|bytes?|octets?)", word)
        if unit and word != "to":
            return f"{unit[1]}{unit[2] or ''}b"
    return None


def is_count(name: str) -> bool:
    parts = words(name)
    subject = parts[: parts.index("per")] if "per" in parts else parts
    if not _MEASURES.isdisjoint(subject) or ("time" in subject and "all" not in subject and "total" in subject):
        return False
    return not _COUNTS.isdisjoint(subject) and not (is_order(subject[-1]) or is_detail(subject[-1]))


def is_item(name: str) -> bool:
    parts = words(leaf(name)) if len(words(leaf(name))) > 1 else words(name)
    if len(parts) > 3 or parts == ("request", "id") or any(map(_names_a_detail, parts)):
        return False
    return not _ITEMS.isdisjoint(parts[-1:]) and (parts[-1] != "id" or _ITEMS.issuperset(parts))


def describes_a_request(name: str) -> bool:
    return not _MEASURES.isdisjoint(words(name)) or client_rank(name) is not None


def client_rank(name: str) -> int | None:
    """How well a column tells who asked, from 0 for `client`, or None if it does not."""
    who = re.sub(r"^request|(id|ip|addr|address|host|name)+$", "", "".join(words(name)))
    is_bare = who in ("", "c", "u") and "".join(words(name)) not in ("ip", "ipaddress", "cip", "uid")
    return _CLIENTS.index(who) if who in _CLIENTS and not is_bare else None


def is_total(name: str) -> bool:
    return mentions_total(name) and len(set(words(name)) - {"grand", "general"}) == 1


class Role(NamedTuple):
    """What a reader wants of a column. `flag` is what a user types before the column, as in `--link-columns user=`.

    Without a flag, only the column's name can give it the role.
    """

    noun: str
    flag: str
    # Tests of a column's name, the surest first. Without any, every column fits.
    names: Sequence[NameTest] = ()

    def rank(self, name: str) -> int | None:
        """The first test that a name passes, or None."""
        return next((rank for rank, fits in enumerate(self.names) if fits(name)), None) if self.names else 0

    def fits(self, name: str) -> bool:
        return self.rank(name) is not None


PROBABILITY_WORDS = (
    "probability prob proba p pr chance likelihood reliability availability coverage covered connected heard "
    "reachable success pdr prr"
)
_PLACES = "site station node antenna ant tower bs cell user"
_NETWORKS = "radio net mnc operator carrier technology status active"
_RECEIVERS = "user ue rx receiver client terminal subscriber"
_SENDERS = "site tx transmitter bs cell node station ap enb gnb antenna"
_END_FILLER = "id index idx name no number base"
_RANGE_FILLER = " ".join(chain(["coverage cell site radio service signal max maximum nominal in"], *_UNITS.values()))
_WEIGHTS = "weight weights w demand requests traffic load population pop users subscribers"
_WEIGHT_FILLER = "total tot sum avg mean est estimate peak per day daily hour month mb gb tb mbps gbps erl erlang"
_NOT_AMOUNTS = "id code rank year date class type change growth error"
_PEOPLE = (
    "population populations pop popn totpop inhabitants residents people persons einwohner einwohnerzahl bevölkerung "
    "habitants habitantes población população popolazione abitanti inwoners ludność nüfus penduduk население "
    "人口 总人口 総人口 人口数 인구 인구수 السكان जनसंख्या"
)
_ID_NAMES = [
    spelt("site_id site"),
    spelt("id"),
    spelt(" ".join(f"{place} {place}_id" for place in _PLACES.split())),
    either(worded("id"), spelt("fid gid objectid uuid identifier")),
    spelt(" ".join(f"{place}_name" for place in _PLACES.split()) + " name label nom"),
]
_WEIGHT_NAMES = [
    spelt("weight weights"),
    worded(f"{_WEIGHTS} count", last=True, beside=_WEIGHT_FILLER),
    either(
        worded(_WEIGHTS, last=True),
        worded(f"{_WEIGHTS} count", beside=_WEIGHT_FILLER),
        worded(_PEOPLE, never=_NOT_AMOUNTS),
        lambda name: words(name)[:2] == ("tot", "p") and _set(_NOT_AMOUNTS).isdisjoint(words(name)),  # Eurostat's.
    ),
    worded("count", last=True),
]
_is_range = worded("range radius reach", beside=_RANGE_FILLER)
_is_probability = worded(PROBABILITY_WORDS, beside="link of is rate percent pct connection reception")

ROLES = {
    "site's id": Role("id", "--id-column ", _ID_NAMES),
    "user's id": Role("id", "--user-id-column ", _ID_NAMES),
    "weight": Role("weight", "--weight-column ", _WEIGHT_NAMES),
    "range": Role("range", "--range-column ", [lambda name: _is_range(leaf(name))]),
    "size": Role("size", "--size-column ", [worded("capacity storage slots size")]),
    "tier": Role("tier", "--tier-column ", [spelt("tier layer site_type cell_type site_class")]),
    "network": Role("network", "--site-filter ", [worded(_NETWORKS, last=True)]),
    "user": Role("user", "--link-columns user=", [spelt("user user_id"), worded(_RECEIVERS, beside=_END_FILLER)]),
    "site": Role("site", "--link-columns site=", [spelt("site site_id"), worded(_SENDERS, beside=_END_FILLER)]),
    "probability": Role("probability", "--link-columns probability=", [spelt("probability"), _is_probability]),
    "copy's site": Role("site", "", [spelt("site site_id")]),
    "copy's item": Role("item", "", [spelt("item item_id")]),
    # In logs and counts the contents matter too, so their readers say `among` which columns to pick.
    "item": Role("item", "--item-column "),
    "count": Role("count, or whether each row is one request", "--count-column "),
    "time": Role("time", "--time-column "),
    "client": Role("client", "--client-column "),
    "bytes": Role("size", "--bytes-column "),
    "operation": Role("operation", "--operation-column "),
}
"""The columns that every reader looks for. `axis` finds the coordinates."""


def candidates(table: Table, role: Role, among: Iterable[int] | None = None) -> list[int]:
    """The columns whose names fit the role best."""
    ranks = {i: role.rank(table.header[i]) for i in (range(len(table.header)) if among is None else among)}
    best = min((rank for rank in ranks.values() if rank is not None), default=-1)
    return [column for column, rank in ranks.items() if rank == best]


def pick(
    table: Table, role: Role, given: Column | None = None, among: Iterable[int] | None = None, *, required: bool = False
) -> int | None:
    """The column that the flag gives, else the one `among` those whose name fits best. A tie is refused.

    Unless the role is `required`, `none` and the lack of a candidate both give None.
    """
    if given is not None:
        return None if not required and table.means_none(given) else table.column(given, role.flag.split()[0])
    found = candidates(table, role, among)
    if len(found) > 1 or (required and not found):
        raise doubt(table, role, found, required=required)
    return found[0] if found else None


def doubt(table: Table, role: Role, columns: Sequence[int], *, required: bool = False) -> InputError:
    """The refusal to choose between those columns, or between all if there are none."""
    remedy = f"Choose with {role.flag.rstrip()}{'COLUMN' * role.flag.endswith('=')}, by name or by number from 1"
    remedy += "" if required else f", or give {role.flag}none"
    return InputError(
        f"{table.name}: cannot tell which column is the {role.noun}. It could be {table.labels(columns or None)}. "
        f"{remedy if role.flag else f'Name one column {role.noun}'}."
    )
