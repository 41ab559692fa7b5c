"""A town that does not exist: its people, its sites and a day of its requests, as the text of their files."""

from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

# Its south-west corner is in the open Atlantic, so that nobody takes it for a real place.
_WEST, _SOUTH, _CELL, _CELLS = -40.0, 35.0, 0.00125, 32
_KM_PER_DEGREE = np.array([91.3, 110.9])
_DISTRICTS, _MACRO_ROWS, _SMALL_CELLS = 5, 3, 70
_ITEMS, _CLIENTS, _REQUESTS, _ZIPF = 4000, 2000, 60_000, 0.85
_MIDNIGHT = datetime(2025, 6, 2)


def town_files(seed: int) -> dict[str, str]:
    random = np.random.default_rng(seed)
    people = _people(random)
    return {"sites.csv": _sites(random, people), "population.asc": _grid(people), "requests.csv": _requests(random)}


def _people(random: np.random.Generator) -> NDArray[np.int64]:
    """For each cell, by row from the south and by column from the west."""
    cells = np.moveaxis(np.indices((_CELLS, _CELLS)), 0, 2)
    centres, widths = random.uniform(0.2, 0.8, (_DISTRICTS, 2)) * _CELLS, random.uniform(2, 4, _DISTRICTS)
    squares = np.sum((cells[:, :, None, :] - centres[None, None]) ** 2, axis=3)
    return random.poisson(2 + 120 * np.exp(-squares / (2 * widths[None, None, :] ** 2)).sum(axis=2))


def _grid(people: NDArray[np.int64]) -> str:
    header = {"ncols": _CELLS, "nrows": _CELLS, "xllcorner": _WEST, "yllcorner": _SOUTH, "cellsize": _CELL}
    rows = [" ".join(map(str, row)) for row in people[::-1].tolist()]
    return "\n".join([*(f"{name} {value}" for name, value in header.items()), *rows, ""])


def _sites(random: np.random.Generator, people: NDArray[np.int64]) -> str:
    """Macro cells stand on a rough grid, and small cells where the people are."""
    grid = (np.indices((_MACRO_ROWS, _MACRO_ROWS)).reshape(2, -1).T + 0.5) * _CELLS / _MACRO_ROWS
    crowded = random.choice(people.size, _SMALL_CELLS, replace=False, p=people.ravel() / people.sum())
    tiers = {
        "macro": (grid + random.normal(0, 1.2, grid.shape), 0.27 * _CELLS * _CELL * _KM_PER_DEGREE.mean() * 1000, 4),
        "small": (np.column_stack(np.divmod(crowded, _CELLS)) + random.random((_SMALL_CELLS, 2)), 300, 1),
    }
    lines = ["site_id,lat,lon,tier,range_m,size"]
    for tier, (cells, metres, size) in tiers.items():
        for number, (row, column) in enumerate(cells.tolist(), 1):
            place = f"{_SOUTH + row * _CELL:.6f},{_WEST + column * _CELL:.6f}"
            reach = round(metres * random.uniform(0.85, 1.15), -1)
            lines.append(f"{tier[0].upper()}{number:02},{place},{tier},{reach:.0f},{size}")
    return "\n".join([*lines, ""])


def _requests(random: np.random.Generator) -> str:
    """Zipf popularity, lognormal sizes, and a peak in the evening."""
    popularity, names = np.arange(1, _ITEMS + 1) ** -_ZIPF, random.permutation(_ITEMS) + 1000
    sizes = random.lognormal(np.log(2e6), 1.0, _ITEMS).astype(int)
    seconds = np.sort(np.mod(random.vonmises(np.pi * 20 / 12, 0.8, _REQUESTS), 2 * np.pi)) * 86_400 / (2 * np.pi)
    items, clients = (
        random.choice(_ITEMS, _REQUESTS, p=popularity / popularity.sum()),
        random.integers(_CLIENTS, size=_REQUESTS),
    )
    lines = (
        f"{_MIDNIGHT + timedelta(seconds=int(second)):%Y-%m-%dT%H:%M:%SZ},c{client},/clip/{names[item]},{sizes[item]}"
        for second, client, item in zip(seconds, clients, items, strict=True)
    )
    return "\n".join(["time,client,url,bytes", *lines, ""])
