"""Tables that name sites: the coverage of --links, and the deployed placement of --start."""

import dataclasses
import logging
import re
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.columns import PROBABILITY_WORDS, ROLES, RowBatch, Table, TextColumn, Vocabulary, axis, pick, worded
from gec_jax.files.formats import read_table, record_table
from gec_jax.files.notations import find_names, is_number, mostly
from gec_jax.files.output import FilePath, listing, quoted, unescaped
from gec_jax.files.source import FileOptions, open_data
from gec_jax.model.catalogue import Catalogue
from gec_jax.model.places import ListedLinks, Places

_STRENGTHS = {"db": "strengths", "gain": "linear gains, which in dB run", "loss": "losses"}
_ENDS = ("user", "site")
_is_in_decibels = worded("db dbm dbw rsrp rsrq rssi rscp snr sinr sir rxlev")
_is_power = worded("gain pathgain power signal strength rss")
_is_linear = worded("linear lin w mw watt watts")
_is_loss = worded("loss pathloss pl attenuation")
_is_rate = worded(f"{PROBABILITY_WORDS} packet rate")
# Columns that describe a link, its ends or the transmitter, and do not say whether it is heard.
_describes_link = worded(
    "id index idx row unnamed time timestamp date frequency freq band distance dist height z azimuth angle delay "
    "noise tx transmit antenna"
)
_TRUTH = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}
_DECIBEL_SUFFIX = re.compile(r"\s*db[mw]?$", re.IGNORECASE)
_log = logging.getLogger("gec_jax")
Items = TypeVar("Items", bound=Catalogue)


def read_links(
    path: FilePath,
    users: Places,
    sites: Places,
    *,
    columns: Mapping[str, str] | None = None,
    threshold: float | None = None,
    options: FileOptions | None = None,
) -> ListedLinks:
    """The links that can be heard. `columns` maps the roles of --link-columns to columns, and `threshold` is in dB."""
    given = columns or {}
    with open_data(path, "--links", options) as source:
        table = read_table(source, Vocabulary(_is_end, [*_ENDS, *given.values()]))
        cells = _read_columns(table, _find_columns(table, given, threshold))
    user = _places_named(cells["user"], users, "user")
    site = _places_named(cells["site"], sites, "site")
    known = np.flatnonzero((user >= 0) & (site >= 0))
    if len(known) < len(user):
        _log.info(f"{table.name}: left out {len(user) - len(known):,} links of users or sites that were not kept.")
    # The merged sectors of a mast each have their own links, and a user hears the mast as well as its best sector.
    sector = cells["site"].codes if sites.aliases else site
    _, first, pair = np.unique(user[known].astype(np.int64) << 32 | sector[known], True, True)
    chance = np.ones(len(first))
    if "probability" in cells:
        stated = _probabilities(cells["probability"])[known]
        for row in known[stated != stated[first][pair]]:
            raise cells["probability"].error(row, "is a second probability for that user and site. Keep one.")
        chance = stated[first]
    for role in cells.keys() & _STRENGTHS:
        chance *= np.bincount(pair, _is_heard(cells[role], role, threshold)[known]) / np.bincount(pair)
    best = np.argsort(-chance, kind="stable")[: np.count_nonzero(chance)]
    best = best[np.unique((user.astype(np.int64) << 32 | site)[known[first][best]], return_index=True)[1]]
    kept = known[first][best]
    if not 0 < len(kept) <= limits.MAX_LINKS:
        raise InputError(f"{table.name} has {len(kept):,} links that can be heard. Give 1 to {limits.MAX_LINKS:,}.")
    _log.info(f"{table.name}: {len(kept):,} links, for {len(np.unique(user[kept])):,} of {len(users):,} users.")
    return ListedLinks(user[kept], site[kept], chance[best])


def _read_columns(table: Table, wanted: Mapping[str, int | None]) -> dict[str, TextColumn]:
    """The whole columns of those roles that have one."""
    found = {role: column for role, column in wanted.items() if column is not None}
    batch = RowBatch.joined(list(table.batches(list(found.values()), False)))
    return {role: table.text_column(batch, column) for role, column in found.items()}


def _places_named(column: TextColumn, places: Places, noun: str) -> np.ndarray:
    """The place that each row names: by its id, or by its row number if the column holds no id at all.

    It is -1 for a place that its file may have had, but that was not kept.
    """
    numbers = () if places.rows is None else tuple(map(str, places.rows.tolist()))
    by_id, rows = find_names(column.texts, places.ids, places.aliases), places.file_rows or len(places)
    found = by_id if by_id.max() >= 0 else find_names(column.texts, numbers, {})
    if tuple(places.ids) == numbers or by_id.max() < 0 <= found.max():
        may_be_left_out = [re.fullmatch(r"[1-9]\d{0,9}(\.0)?", text) and float(text) <= rows for text in column.texts]
        hint = f"whose rows are numbered from 1 to {rows:,}"
    else:
        may_be_left_out, hint = [rows > len(places)], f"whose first is {places.ids[0]!r:.40}"
    is_wrong = (found < 0) & ~np.array(may_be_left_out, bool)
    column.refuse(is_wrong, f"is no {noun} of --{noun}s, {hint}. Correct it or remove the row.")
    return found[column.codes]


def _is_end(name: str) -> bool:
    return any(ROLES[end].fits(name) for end in _ENDS)


def _strength(table: Table, column: int) -> str | None:
    """Which of `_STRENGTHS` a column holds, if any, by its name and its first values."""
    name, cells = table.header[column], table.filled(column)
    if _describes_link(name) or _is_rate(name):
        return None
    if _is_loss(name):
        return None if _is_linear(name) else "loss"
    if _is_linear(name) and (_is_in_decibels(name) or _is_power(name)):
        return "gain"
    if _is_in_decibels(name) or any(map(_DECIBEL_SUFFIX.search, cells)):
        return "db"
    if _is_power(name):
        return "db" if any(cell[0] in "-−" for cell in cells) else "gain"
    return None


def _find_columns(table: Table, given: Mapping[str, str], threshold: float | None) -> dict[str, int | None]:
    """The column of each role. A column that may decide who hears whom is never passed over in silence."""

    def others() -> list[int]:
        return [column for column in range(len(table.header)) if column not in found.values()]

    found: dict[str, int | None] = {
        role: table.column(name, "--link-columns") for role, name in given.items() if not table.means_none(name)
    }
    for end in (end for end in _ENDS if end not in found):
        found[end] = pick(table, ROLES[end], among=others(), required=True)
    if len(set(found.values())) < len(found):
        raise InputError("--link-columns gives one column two roles. Name a column for each.")
    names_a_value = not given.keys() <= set(_ENDS)
    # Beside a strength that the flag names, only the plainest name is a probability.
    among = [i for i in others() if not names_a_value or ROLES["probability"].rank(table.header[i]) == 0]
    if "probability" not in given and (probability := pick(table, ROLES["probability"], among=among)) is not None:
        found["probability"] = probability
    flag = "--link-columns " + "".join(f"{end}={table.argument(found[end] or 0)}," for end in _ENDS if end in given)
    if not names_a_value and (threshold is not None or "probability" not in found):
        strengths = {column: role for column in others() if (role := _strength(table, column))}
        if len(strengths) > 1:
            choices = " or ".join(f"{flag}{role}={table.argument(column)}" for column, role in strengths.items())
            raise InputError(f"{table.name}: {table.labels([*strengths])} could each say who is heard. Give {choices}.")
        found |= {role: column for column, role in strengths.items()}
    is_sure = found.keys() == set(_ENDS)
    for column in (i for i in others() if is_sure and not names_a_value and _may_decide(table, i)):
        name = table.argument(column)
        raise InputError(
            f"{table.name}: column {table.label(column)} may say how good each link is. Give "
            f"{flag}probability={name} if it is the chance of being heard, {flag}db={name} if it is a strength in dB, "
            f"{flag}gain={name} if it is a linear one, or {flag}probability=none if every row is a sure link."
        )
    if threshold and not found.keys() & _STRENGTHS:
        raise InputError(
            f"--threshold needs a column of strengths, but {table.name} has {table.labels()}. Leave it out, or give "
            "--link-columns db=COLUMN, gain=COLUMN or loss=COLUMN."
        )
    if others():
        _log.info(f"{table.name}: did not read {table.labels(others())}{', so every row is a sure link' * is_sure}.")
    return found


def _may_decide(table: Table, column: int) -> bool:
    name, cells = table.header[column], table.filled(column)
    is_counter = not name and cells == list(map(str, range(len(table.sample))))
    is_detail = is_counter or _describes_link(name) or axis(name) or _is_end(name)
    return not is_detail and mostly(lambda cell: cell.lower() in _TRUTH or is_number(cell), cells)


def _probabilities(column: TextColumn) -> np.ndarray:
    name = column.table.header[column.column]
    is_percent = "%" in name or worded("percent pct")(name)
    values = column.numbers([_TRUTH.get(text.lower(), text).removesuffix("%").rstrip() for text in column.texts])
    values /= np.array([100 if is_percent or text.endswith("%") else 1 for text in column.texts])[column.codes]
    for row in np.flatnonzero(~(values <= 1)):
        raise column.error(row, "is out of range. Give a number from 0 to 1.")
    return values


def _is_heard(column: TextColumn, role: str, threshold: float | None) -> np.ndarray:
    """Whether each row's strength passes the threshold. A blank or infinite one is how tools write no signal."""
    silence = re.compile(rf"(?i)^-{'?' * (role == 'loss')}inf(inity)?$")
    texts = [silence.sub("", _DECIBEL_SUFFIX.sub("", text)) for text in column.texts]
    values = column.numbers(texts, signed=role != "gain")
    has_signal = values > (0 if role == "gain" else -np.inf)
    name = f"{column.table.name}: column {column.table.label(column.column)}"
    if not has_signal.any():
        raise InputError(f"{name} has no signal in any row. Give a file with at least one link.")
    # As strengths in dB. Tools differ in the sign that they give a loss.
    sign = -1 if role == "loss" else 1
    levels = values[has_signal]
    levels = 10 * np.log10(levels) if role == "gain" else -np.abs(levels) if role == "loss" else levels
    described = f"{name} holds {_STRENGTHS[role]} from {(sign * levels).min():.4g} to {(sign * levels).max():.4g} dB"
    example = sign * np.floor(np.median(levels)) + 0.0
    remedy = f"Give the value in dB at which a site is just heard, such as --threshold {example:g}."
    if threshold is None:
        raise InputError(f"{described}, and not probabilities. {remedy}")
    # The margin keeps a gain of exactly the threshold, whose logarithm may round down.
    is_heard = has_signal.copy()
    is_heard[has_signal] = levels >= (-abs(threshold) if role == "loss" else threshold - 1e-9)
    if not is_heard.any():
        raise InputError(f"{described}, so none passes {threshold:g} dB. {remedy}")
    _log.info(f"{described}. At {threshold:g} dB, {is_heard.sum():,} of {len(is_heard):,} rows are heard.")
    return is_heard


class Copies(NamedTuple):
    """Site `site[k]`, in its file's order, stores the item of rank `item[k]`. Both count from 0.

    An item that `is_unlisted` is in no request, so its size in bytes is not known.
    """

    site: np.ndarray
    item: np.ndarray
    is_unlisted: np.ndarray


def read_placement(path: FilePath, sites: Places, catalogue: Items, options: FileOptions) -> tuple[Copies, Items]:
    """The copies, and the catalogue with the items that only they name at its end.

    If the sites are only a part of their file, copies at any others are left out and not refused.
    """
    roles = {"site": ROLES["copy's site"], "item": ROLES["copy's item"]}
    with open_data(path, "--start", options) as source:
        table = read_table(source, Vocabulary(lambda _: False, ["site", "site id", "item", "item id"]))
        if table.geometry is not None and {"site", "items"} <= set(table.header):
            table = _row_for_each_copy(table)
        columns = _read_columns(table, {name: pick(table, role, required=True) for name, role in roles.items()})
    names, listed, site = columns["item"], len(catalogue), _places_named(columns["site"], sites, "site")
    item = find_names(names.texts, catalogue.names, {})[names.codes]
    if item.max() < 0:
        raise names.error(0, f"is not in the catalogue, nor is any other. Its first is {quoted(catalogue.names[0])}.")
    if (is_unlisted := (site >= 0) & (item < 0)).any():
        codes, number = np.unique(names.codes[is_unlisted], return_inverse=True)
        item[is_unlisted], unlisted = listed + number, [unescaped(names.texts[code]) for code in codes.tolist()]
        _log.info(
            f"{names.table.name}: {is_unlisted.sum():,} copies are of items that are not in the catalogue, and stay "
            f"until their space is needed: {listing(map(quoted, unlisted), 3)}."
        )
        figures = {name: getattr(catalogue, name) for name in ("popularity", "sizes", "byte_share")}
        padded = {name: np.pad(values, (0, len(codes))) for name, values in figures.items() if values is not None}
        catalogue = dataclasses.replace(catalogue, names=(*catalogue.names, *unlisted), **padded)
    site, item = np.divmod(np.unique((site.astype(np.int64) * len(catalogue) + item)[site >= 0]), len(catalogue))
    return Copies(site, item, item >= listed), catalogue


def _row_for_each_copy(table: Table) -> Table:
    """GeoJSON has a point for each site, with the list of its items."""
    site, items = _read_columns(table, {name: table.header.index(name) for name in ("site", "items")}).values()
    lists = items.lists()
    copies = [
        (line, {"site": site.texts[place], "item": item})
        for line, place, held in zip(site.lines, site.codes, items.codes, strict=True)
        for item in lists[held]
    ]
    return record_table(table.name, copies, "feature")
