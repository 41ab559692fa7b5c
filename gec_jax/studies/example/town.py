"""A town that does not exist: its people, its sites and a day of its requests, as the text of their files."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Its south-west corner is in the open Atlantic, so that nobody takes it for a real place.
_WEST = -40.0
_SOUTH = 35.0
_KM_PER_DEGREE = np.array([91.3, 110.9])
# The map of people has so many cells on each side, of so many degrees.
_CELLS = 32
_CELL = 0.00125
_DISTRICTS = 5
_MACRO_ROWS = 3
_SMALL_CELLS = 70
_CLIENTS = 2000
_REQUESTS = 60_000
_ITEMS = 3000
_ZIPF = 0.95
# This share of the requests follows the district's own ranking of the items, and the rest follows the town's.
_LOCAL_SHARE = 0.4
# On average, the item at each rank gives way to a new one after this many days.
_LIFETIME_DAYS = 7.0
_DAY = 86_400
_MIDNIGHT = datetime(2025, 6, 2)


class _Site(NamedTuple):
    """`row` and `column` are its position on the map of people."""

    name: str
    tier: str
    row: float
    column: float
    metres: float
    size: int


def town_files(seed: int) -> dict[str, str]:
    random = np.random.default_rng(seed)
    centres = random.uniform(0.2, 0.8, (_DISTRICTS, 2)) * _CELLS
    people = _people(random, centres)
    sites = _sites(random, people)
    return {
        "sites.csv": _site_table(sites),
        "population.asc": _grid(people),
        "requests.csv": _log(random, people, centres, sites),
    }


def _people(random: np.random.Generator, centres: NDArray[np.float64]) -> NDArray[np.int64]:
    """For each cell, by row from the south and by column from the west."""
    cells = np.moveaxis(np.indices((_CELLS, _CELLS)), 0, 2)
    widths = random.uniform(2, 4, _DISTRICTS)
    squares = np.sum((cells[:, :, None, :] - centres[None, None]) ** 2, axis=3)
    return random.poisson(2 + 120 * np.exp(-squares / (2 * widths[None, None, :] ** 2)).sum(axis=2))


def _grid(people: NDArray[np.int64]) -> str:
    header = {"ncols": _CELLS, "nrows": _CELLS, "xllcorner": _WEST, "yllcorner": _SOUTH, "cellsize": _CELL}
    rows = [" ".join(map(str, row)) for row in people[::-1].tolist()]
    return "\n".join([*(f"{name} {value}" for name, value in header.items()), *rows, ""])


def _sites(random: np.random.Generator, people: NDArray[np.int64]) -> list[_Site]:
    """Macro cells stand on a rough grid, and small cells where the people are."""
    grid = (np.indices((_MACRO_ROWS, _MACRO_ROWS)).reshape(2, -1).T + 0.5) * _CELLS / _MACRO_ROWS
    crowded = random.choice(people.size, _SMALL_CELLS, replace=False, p=people.ravel() / people.sum())
    tiers = {
        "macro": (grid + random.normal(0, 1.2, grid.shape), 0.27 * _CELLS * _CELL * _KM_PER_DEGREE.mean() * 1000, 4),
        "small": (np.column_stack(np.divmod(crowded, _CELLS)) + random.random((_SMALL_CELLS, 2)), 300, 1),
    }
    return [
        _Site(f"{tier[0].upper()}{number:02}", tier, row, column, round(metres * random.uniform(0.85, 1.15), -1), size)
        for tier, (cells, metres, size) in tiers.items()
        for number, (row, column) in enumerate(cells.tolist(), 1)
    ]


def _site_table(sites: list[_Site]) -> str:
    lines = ["site_id,lat,lon,tier,range_m,size"]
    for site in sites:
        position = f"{_SOUTH + site.row * _CELL:.6f},{_WEST + site.column * _CELL:.6f}"
        lines.append(f"{site.name},{position},{site.tier},{site.metres:.0f},{site.size}")
    return "\n".join([*lines, ""])


def _log(random: np.random.Generator, people: NDArray[np.int64], centres: NDArray, sites: list[_Site]) -> str:
    """Zipf popularity that differs by district, items that come and go, lognormal sizes, and an evening peak."""
    cell = random.choice(people.size, _CLIENTS, p=people.ravel() / people.sum())
    home = np.column_stack(np.divmod(cell, _CELLS)) + random.random((_CLIENTS, 2))
    district = _nearest(home, centres)
    serving = _nearest(home, np.array([(site.row, site.column) for site in sites]))

    seconds = np.sort(np.mod(random.vonmises(np.pi * 20 / 12, 0.8, _REQUESTS), 2 * np.pi)) * _DAY / (2 * np.pi)
    clients = random.integers(_CLIENTS, size=_REQUESTS)
    popularity = np.arange(1, _ITEMS + 1) ** -_ZIPF
    rank = random.choice(_ITEMS, _REQUESTS, p=popularity / popularity.sum())
    rankings = np.array([random.permutation(_ITEMS) for _ in range(_DISTRICTS)])
    item = np.where(random.random(_REQUESTS) < _LOCAL_SHARE, rankings[district[clients], rank], rank)
    is_replaced = seconds > random.exponential(_LIFETIME_DAYS * _DAY, _ITEMS)[item]
    item += _ITEMS * is_replaced

    names = random.permutation(2 * _ITEMS) + 1000
    sizes = random.lognormal(np.log(2e6), 1.0, 2 * _ITEMS).astype(int)
    lines = ["time,client,cell_id,url,bytes"]
    for second, client, each in zip(seconds, clients, item, strict=True):
        time = _MIDNIGHT + timedelta(seconds=int(second))
        lines.append(
            f"{time:%Y-%m-%dT%H:%M:%SZ},c{client},{sites[serving[client]].name},/clip/{names[each]},{sizes[each]}"
        )
    return "\n".join([*lines, ""])


def _nearest(points: NDArray[np.float64], others: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.argmin(np.linalg.norm(points[:, None] - others[None], axis=2), axis=1)
