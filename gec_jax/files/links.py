"""--links: coverage that was measured or ray-traced elsewhere."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gec_jax import limits
from gec_jax.files.archives import open_data
from gec_jax.files.named_columns import NamedColumn, named_columns
from gec_jax.files.options import FileOptions
from gec_jax.files.places.axes import as_argument
from gec_jax.files.source import FilePath
from gec_jax.files.tables import headings
from gec_jax.files.tables.formats import read_table
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.numerals import MISSING, mostly_numbers
from gec_jax.files.tables.table import Table
from gec_jax.model.places import ListedLinks, Places
from gec_jax.settings.errors import InputError

_STRENGTHS = ("db", "gain", "loss")
_ENDS = {
    "user": {"user", "ue", "rx", "receiver", "client", "terminal", "subscriber"},
    "site": {"site", "tx", "transmitter", "bs", "cell", "node", "station", "ap", "enb", "gnb", "antenna"},
}
_ID_WORDS = {"id", "index", "idx", "name", "no", "number", "base"}
_PROBABILITY_WORDS = {"probability", "prob", "proba", "p", "pr", "chance", "likelihood", "reliability", "availability"}
_PROBABILITY_WORDS |= {"coverage", "covered", "connected", "heard", "reachable", "success", "pdr", "prr"}
_PROBABILITY_FILLER = {"link", "of", "is", "rate", "percent", "pct", "connection", "reception"}
_DECIBEL_WORDS = {"db", "dbm", "dbw", "rsrp", "rsrq", "rssi", "rscp", "snr", "sinr", "sir", "rxlev"}
_POWER_WORDS = {"gain", "pathgain", "power", "signal", "strength", "rss"}
_LINEAR_WORDS = {"linear", "lin", "w", "mw", "watt", "watts"}
_LOSS_WORDS = {"loss", "pathloss", "pl", "attenuation"}
# Columns that describe a link, its ends or the transmitter, and do not say whether it is heard.
_DETAIL_WORDS = {"id", "index", "idx", "row", "unnamed", "time", "timestamp", "date", "frequency", "freq", "band"}
_DETAIL_WORDS |= {"distance", "dist", "height", "z", "azimuth", "angle", "delay", "noise", "tx", "transmit", "antenna"}
_TRUTH = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}
_DECIBEL_SUFFIX = re.compile(r"\s*db[mw]?$", re.IGNORECASE)
_log = logging.getLogger("gec_jax")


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
        table = read_table(source, Vocabulary(lambda name: _end(name) is not None, ["user", "site", *given.values()]))
        cells = named_columns(table, _find_columns(table, given, threshold))
    user = places_named(cells["user"], users, "user")
    site = places_named(cells["site"], sites, "site")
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
        if len(first) < len(known):
            _log.info(f"{table.name}: a link with several rows is heard in the share of them that pass --threshold.")
    best = np.argsort(-chance, kind="stable")[: np.count_nonzero(chance)]
    best = best[np.unique((user.astype(np.int64) << 32 | site)[known[first][best]], return_index=True)[1]]
    kept = known[first][best]
    if not 0 < len(kept) <= limits.MAX_LINKS:
        raise InputError(
            f"{table.name} has {len(kept):,} links that can be heard. Give from 1 to {limits.MAX_LINKS:,}."
        )
    _log.info(f"{table.name}: {len(kept):,} links, for {len(np.unique(user[kept])):,} of {len(users):,} users.")
    return ListedLinks(user[kept], site[kept], chance[best])


def places_named(column: NamedColumn, places: Places, noun: str) -> np.ndarray:
    """The place that each row names: by its id, or by its row number if the column holds no id at all.

    It is -1 for a place that its file may have had, but that was not kept.
    """
    numbers = () if places.rows is None else tuple(map(str, places.rows.tolist()))
    found = column.indices(places.ids, places.aliases)
    is_numbered = tuple(places.ids) == numbers
    if found.max() < 0 and (by_number := column.indices(numbers)).max() >= 0:
        found = by_number
        is_numbered = True
    rows = places.file_rows or len(places)
    is_wrong = found < 0
    if is_numbered:
        is_row = [bool(re.fullmatch(r"[1-9]\d{0,9}(\.0)?", text)) and float(text) <= rows for text in column.texts]
        is_wrong &= ~np.array(is_row)[column.codes]
        problem = (
            f"is no {noun} of --{noun}s, whose rows are numbered from 1 to {rows:,}. Correct it or remove the row."
        )
    else:
        is_wrong &= rows == len(places)
        problem = f"is no {noun} of --{noun}s, whose first is {places.ids[0]!r:.40}. Correct it or remove the row."
    if is_wrong.any():
        raise column.error(int(is_wrong.argmax()), problem)
    return found


def _end(name: str) -> str | None:
    """Whether a column names the user or the site."""
    subject = set(headings.words(name)) - _ID_WORDS
    return next((end for end, names in _ENDS.items() if subject and subject <= names), None)


def _role(table: Table, column: int) -> str | None:
    """Whether a column holds a probability or one of the kinds of strength, by its name and its first values."""
    words = set(headings.words(table.header[column]))
    cells = table.filled(column)
    if words & _PROBABILITY_WORDS and words <= _PROBABILITY_WORDS | _PROBABILITY_FILLER:
        return "probability"
    if words & (_DETAIL_WORDS | _PROBABILITY_WORDS | {"packet", "rate"}):
        return None
    if words & _LOSS_WORDS:
        return None if words & _LINEAR_WORDS else "loss"
    if words & _LINEAR_WORDS and words & (_DECIBEL_WORDS | _POWER_WORDS):
        return "gain"
    if words & _DECIBEL_WORDS or any(map(_DECIBEL_SUFFIX.search, cells)):
        return "db"
    if words & _POWER_WORDS:
        return "db" if any(cell[0] in "-−" for cell in cells) else "gain"
    return None


def _find_columns(table: Table, given: Mapping[str, str], threshold: float | None) -> dict[str, int]:
    """The column of each role. A column that may decide who hears whom is never passed over in silence."""
    found = {role: table.column(name, "--link-columns") for role, name in given.items() if not table.means_none(name)}
    for end in (end for end in _ENDS if end not in found):
        named = [i for i, name in enumerate(table.header) if _end(name) == end and i not in found.values()]
        named = [i for i in named if headings.words(table.header[i]) in ((end,), (end, "id"))] or named
        if len(named) != 1:
            raise InputError(
                f"{table.name} needs one column named {end}, but has {table.labels()}. "
                "Give --link-columns user=A,site=B, by name or by number from 1."
            )
        found[end] = named[0]
    if len(set(found.values())) < len(found):
        raise InputError("--link-columns gives one column two roles. Name a column for each.")
    others = [i for i in range(len(table.header)) if i not in found.values()]
    if given.keys() <= _ENDS.keys():
        found |= _value_columns(table, others, given, threshold)
    elif "probability" not in given:
        for column in (i for i in others if headings.words(table.header[i]) == ("probability",)):
            found["probability"] = column
    if threshold and not found.keys() & _STRENGTHS:
        raise InputError(
            f"--threshold needs a column of strengths, but {table.name} has {table.labels()}. Leave it out, or give "
            "--link-columns db=COLUMN, gain=COLUMN or loss=COLUMN."
        )
    if unused := [i for i in others if i not in found.values()]:
        used = table.labels(sorted(found.values()))
        sure = ", so every row is a sure link" if found.keys() == _ENDS.keys() else ""
        _log.info(f"{table.name}: read {used} and not {table.labels(unused)}{sure}.")
    return found


def _value_columns(table: Table, others: list[int], ends: Mapping[str, str], threshold: float | None) -> dict[str, int]:
    """The column of probabilities and the column of strengths, where the names leave no doubt."""
    roles = {column: _role(table, column) for column in others}
    probabilities = [column for column in others if roles[column] == "probability"]
    probabilities = [i for i in probabilities if headings.words(table.header[i]) == ("probability",)] or probabilities
    strengths = [column for column in others if roles[column] in _STRENGTHS]
    if probabilities and threshold is None:
        strengths = []
    flag = "--link-columns " + "".join(f"{end}={as_argument(table, table.column(ends[end], ''))}," for end in ends)
    for candidates in (probabilities, strengths):
        if len(candidates) > 1:
            choices = " or ".join(f"{flag}{roles[column]}={as_argument(table, column)}" for column in candidates[:4])
            raise InputError(f"{table.name}: {table.labels(candidates)} could each say who is heard. Give {choices}.")
    unknown = [column for column in others if _may_decide(table, column)]
    if unknown and not probabilities and not strengths:
        name = as_argument(table, unknown[0])
        raise InputError(
            f"{table.name}: column {table.label(unknown[0])} may say how good each link is. Give "
            f"{flag}probability={name} if it is the chance of being heard, {flag}db={name} if it is a strength in dB, "
            f"{flag}gain={name} if it is a linear one, or {flag}probability=none if every row is a sure link."
        )
    return {str(roles[column]): column for column in probabilities + strengths}


def _may_decide(table: Table, column: int) -> bool:
    name = table.header[column]
    cells = table.filled(column)
    is_counter = [row[column] for row in table.sample] == list(map(str, range(len(table.sample))))
    is_detail = _DETAIL_WORDS.intersection(headings.words(name)) or headings.axis(name) or _end(name)
    if is_detail or (is_counter and not name):
        return False
    return mostly_numbers(cells) or (bool(cells) and all(cell.lower() in _TRUTH for cell in cells))


def _probabilities(column: NamedColumn) -> np.ndarray:
    name = column.table.header[column.column]
    texts = [_TRUTH.get(text.lower(), text) for text in column.texts]
    if "%" in name or {"percent", "pct"}.intersection(headings.words(name)):
        texts = [text.removesuffix("%") + "%" for text in texts]
    return replace(column, texts=texts).numbers(0, 1)


def _is_heard(column: NamedColumn, role: str, threshold: float | None) -> np.ndarray:
    """Whether each row's strength passes the threshold. A blank or infinite one is how tools write no signal."""
    texts = [_DECIBEL_SUFFIX.sub("", text) for text in column.texts]
    silent = MISSING | {"-inf", "-infinity"} | ({"inf", "infinity"} if role == "loss" else set())
    is_silent = np.array([text.lower() in silent for text in texts])
    readable = replace(column, texts=["0" if blank else text for text, blank in zip(texts, is_silent, strict=True)])
    values = readable.numbers(0 if role == "gain" else -np.inf)
    has_signal = ~is_silent[column.codes] & ((values > 0) | (role != "gain"))
    table = column.table
    name = f"{table.name}: column {table.label(column.column)}"
    if not has_signal.any():
        raise InputError(f"{name} has no signal in any row. Give a file with at least one link.")
    if role == "gain":
        values = 10 * np.log10(np.where(has_signal, values, 1))
    elif role == "loss":
        values = np.abs(values)  # Tools differ in the sign that they give a loss.
    low, middle, high = np.quantile(values[has_signal], [0, 0.5, 1], method="nearest")
    kind = {"db": "strengths", "gain": "linear gains, which in dB run", "loss": "losses"}[role]
    described = f"{name} holds {kind} from {low:.4g} to {high:.4g} dB"
    bound = "largest loss" if role == "loss" else "least strength"
    example = np.ceil(middle) if role == "loss" else np.floor(middle)
    remedy = f"Give the {bound} in dB at which a site is heard, such as --threshold {example + 0.0:g}."
    if threshold is None:
        raise InputError(f"{described}, and not probabilities. {remedy}")
    # The margin keeps a gain of exactly the threshold, whose logarithm may round down.
    is_heard = has_signal & (values <= abs(threshold) if role == "loss" else values >= threshold - 1e-9)
    if not is_heard.any():
        raise InputError(f"{described}, so none passes {threshold:g} dB. {remedy}")
    silence = "" if has_signal.all() else f" {(~has_signal).sum():,} have no signal at all."
    _log.info(f"{described}. At {threshold:g} dB, {is_heard.sum():,} of {len(is_heard):,} rows are heard.{silence}")
    return is_heard
