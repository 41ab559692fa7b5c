"""`gec example`: a town that does not exist, with its people, its sites and a day of its requests."""

import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gec_jax.core.errors import InputError
from gec_jax.files.output import make_folder, printable, whole_file, writing
from gec_jax.settings.base import Values
from gec_jax.settings.commands import ExampleSettings
from gec_jax.studies.results import Result

_GENERATED = "This town is generated from random numbers. Its sites, people and requests are not real."
_CONTENTS = {
    "sites.csv": "macro and small cells, each with its range and the size of its cache",
    "population.asc": "a map of the people",
    "requests.csv": "a day's log of requests, with sizes and serving cells",
    "README.txt": "these commands",
}
# Its south-west corner is in the open Atlantic, so that nobody takes it for a real place.
_WEST, _SOUTH = -40.0, 35.0
# The map of people has so many cells on each side, of so many degrees. Positions count those cells north and east.
_CELLS, _CELL = 32, 0.00125
_DISTRICTS, _SMALL_CELLS, _CLIENTS = 5, 70, 2000
_REQUESTS, _ITEMS, _ZIPF = 60_000, 3000, 0.95
# This share of the requests follows the district's own ranking of the items, and the rest follows the town's.
_LOCAL_SHARE = 0.4
_DAY = 86_400
# On average, the item at each rank gives way to a new one after this many seconds.
_LIFETIME = 7.0 * _DAY


@dataclass(frozen=True, repr=False)
class Example(Result):
    """The `folder` that holds the town, and `commands` to try on it."""

    folder: Path
    commands: list[str]

    def to_dict(self) -> Values:
        files = [str(self.folder / name) for name in _CONTENTS]
        return {"generated": True, "folder": str(self.folder), "files": files, "commands": self.commands}

    def table(self) -> tuple[list[str], list[list[str]]]:
        return ["file", "holds"], [[str(self.folder / name), holds] for name, holds in _CONTENTS.items()]

    def remarks(self) -> list[str]:
        return [_GENERATED, "Try these:", *(line for command in self.commands for line in ("", command))]


def run(settings: ExampleSettings) -> Example:
    readme = "\n\n".join([f"{_GENERATED} In this folder, try these:", *_commands(Path())])
    texts = *_town(np.random.default_rng(settings.seed)), [readme]
    files = {
        settings.folder / name: "\n".join([*lines, ""]).encode() for name, lines in zip(_CONTENTS, texts, strict=True)
    }
    make_folder(settings.folder, "DIR")
    for path, content in files.items():
        with writing(path, "DIR"):
            if path.exists() and (path.stat().st_size != len(content) or path.read_bytes() != content):
                raise InputError(f"{printable(path)} exists, and is not this town's. Choose another folder.")
    for path, content in files.items():
        with whole_file(path) as file:
            file.write(content)
    return Example(settings.folder, _commands(settings.folder))


def _commands(folder: Path) -> list[str]:
    def path(name: str) -> str:
        return shlex.quote(str(folder / name))

    network = f"--sites {path('sites.csv')} --tier-column tier"
    log = f"--trace {path('requests.csv')} --location site=cell_id --bytes-column bytes"
    sized = f"{network} --size-column size {log}"
    return [
        f"gec compare {sized} --policies most-popular,best-response,lru --report {path('report.html')}",
        f"gec plan {network} {log} --hit 0.7 --site-table {path('plan.csv')} --report {path('plan.html')}",
        f"gec plan {network} {log} --policy lru --hit 0.5 --site-table {path('lru.csv')}",
        f"gec place {sized} --policy best-response --capacity 160MB "
        f"--out {path('placement.csv')} --plot {path('map.png')}",
        f"gec replay {sized} --policy multi-lru-one --capacity 160MB",
        f"gec stats --sites {path('sites.csv')} --plot {path('pattern.png')}",
    ]


def _town(random: np.random.Generator) -> tuple[list[str], list[str], list[str]]:
    """The lines of the table of sites, of the map and of the log."""
    centres = random.uniform(0.2, 0.8, (_DISTRICTS, 2)) * _CELLS
    squares = _squares(np.indices((_CELLS, _CELLS)).reshape(2, -1).T, centres)
    people = random.poisson(2 + 120 * np.exp(-squares / (2 * random.uniform(2, 4, (1, _DISTRICTS)) ** 2)).sum(axis=1))
    header = {"ncols": _CELLS, "nrows": _CELLS, "xllcorner": _WEST, "yllcorner": _SOUTH, "cellsize": _CELL}
    grid = [" ".join(map(str, row)) for row in (*header.items(), *people.reshape(_CELLS, _CELLS)[::-1])]

    # Macro cells stand on a rough grid, and small cells where the people are.
    crowded = random.choice(people.size, _SMALL_CELLS, replace=False, p=people / people.sum())
    macro = (np.indices((3, 3)).reshape(2, -1).T + 0.5) * _CELLS / 3 + random.normal(0, 1.2, (9, 2))
    tiers = ("macro", macro, 1091.88, 4), ("small", _somewhere_in(random, crowded), 300, 1)
    sites, table = {}, ["site_id,lat,lon,tier,range_m,size"]
    for tier, positions, metres, size in tiers:
        for number, (north, east) in enumerate(positions, 1):
            name, reach = f"{tier[0].upper()}{number:02}", round(metres * random.uniform(0.85, 1.15), -1)
            sites[name] = north, east
            table.append(f"{name},{_SOUTH + north * _CELL:.6f},{_WEST + east * _CELL:.6f},{tier},{reach:.0f},{size}")

    homes = _somewhere_in(random, random.choice(people.size, _CLIENTS, p=people / people.sum()))
    district, serving = (_squares(homes, places).argmin(axis=1) for places in (centres, np.array([*sites.values()])))
    return table, grid, _requests(random, district, np.array(list(sites))[serving])


def _squares(points: NDArray, others: NDArray) -> NDArray:
    return np.sum((points[:, None] - others[None]) ** 2, axis=2)


def _somewhere_in(random: np.random.Generator, cells: NDArray) -> NDArray:
    return np.column_stack(np.divmod(cells, _CELLS)) + random.random((len(cells), 2))


def _requests(random: np.random.Generator, district: NDArray, site: NDArray) -> list[str]:
    """Zipf popularity that differs by a client's district, items that come and go, and an evening peak."""
    seconds = np.sort(np.mod(random.vonmises(np.pi * 20 / 12, 0.8, _REQUESTS), 2 * np.pi)) * _DAY / (2 * np.pi)
    client = random.integers(_CLIENTS, size=_REQUESTS)
    popularity = np.arange(1, _ITEMS + 1) ** -_ZIPF
    rank = random.choice(_ITEMS, _REQUESTS, p=popularity / popularity.sum())
    rankings = np.array([random.permutation(_ITEMS) for _ in range(_DISTRICTS)])
    item = np.where(random.random(_REQUESTS) < _LOCAL_SHARE, rankings[district[client], rank], rank)
    item += _ITEMS * (seconds > random.exponential(_LIFETIME, _ITEMS)[item])
    names = random.permutation(2 * _ITEMS) + 1000
    sizes = random.lognormal(np.log(2e6), 1.0, 2 * _ITEMS).astype(int)
    times = np.datetime_as_string(np.datetime64("2025-06-02T00:00:00") + seconds.astype(int), timezone="UTC")
    lines = map("{},c{},{},/clip/{},{}".format, times, client, site[client], names[item], sizes[item])
    return ["time,client,cell_id,url,bytes", *lines]
