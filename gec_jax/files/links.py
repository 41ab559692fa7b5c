"""--links: coverage that was measured or ray-traced elsewhere."""

import logging

import numpy as np

from gec_jax import limits
from gec_jax.files.named_columns import NamedColumn, read_columns
from gec_jax.files.options import FileOptions
from gec_jax.files.source import FilePath
from gec_jax.settings.errors import InputError
from gec_jax.space.places import ListedLinks, Places

_log = logging.getLogger("gec_jax")


def read_links(path: FilePath, users: Places, sites: Places, options: FileOptions, *, is_part: bool) -> ListedLinks:
    """If the places are only a part of their files, links to any others are left out and not refused."""
    columns = read_columns(path, "--links", ["user", "site"], ["probability"], options)
    name = columns["user"].table.name
    user, site = (places_named(columns[noun], each, noun, is_part) for noun, each in (("user", users), ("site", sites)))
    chance = columns["probability"].numbers(0, 1) if "probability" in columns else np.ones(len(user))
    known = np.flatnonzero((user >= 0) & (site >= 0))
    if len(known) < len(user):
        _log.info(f"{name}: left out {len(user) - len(known):,} links of users or sites that were not kept.")
    _, first, pair = np.unique(user[known].astype(np.int64) * len(sites) + site[known], True, True)
    for row in known[chance[known] != chance[known[first]][pair]]:
        raise columns["probability"].error(row, "is a second probability for that user and site. Keep one.")
    kept = known[first][chance[known[first]] > 0]
    if not 0 < len(kept) <= limits.MAX_LINKS:
        raise InputError(f"{name} has {len(kept):,} links that can be heard. Give from 1 to {limits.MAX_LINKS:,}.")
    _log.info(f"{name}: {len(kept):,} links, for {len(np.unique(user[kept])):,} of {len(users):,} users.")
    return ListedLinks(user[kept], site[kept], chance[kept])


def places_named(column: NamedColumn, places: Places, noun: str, is_part: bool) -> np.ndarray:
    """Each row's place, by its id; or, in a column that has no id at all, by its row number. Else -1, if `is_part`."""
    names = places.ids
    if places.rows is not None and column.indices(names, None).max() < 0:
        numbers = tuple(map(str, places.rows.tolist()))
        names = numbers if column.indices(numbers, None).max() >= 0 else names
    problem = f"is no {noun} of --{noun}s, whose first is {places.ids[0]!r:.40}. Correct it or remove the row."
    return column.indices(names, None if is_part else problem)
