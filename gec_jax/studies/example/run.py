"""Writing the town, and saying what to try on it."""

import shlex
from dataclasses import dataclass
from pathlib import Path

from gec_jax.core.errors import InputError
from gec_jax.files.output import make_folder, printable, whole_file, writing
from gec_jax.settings.base import Values
from gec_jax.settings.commands import ExampleSettings
from gec_jax.studies.example.town import town_files
from gec_jax.studies.results import Result

_GENERATED = "This town is generated from random numbers. Its sites, people and requests are not real."
_CONTENTS = {
    "sites.csv": "macro and small cells, each with its range and the size of its cache",
    "population.asc": "a map of the people",
    "requests.csv": "a day's log of requests, with sizes and serving cells",
    "README.txt": "these commands",
}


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
    folder, files = settings.folder, town_files(settings.seed)
    files["README.txt"] = "\n\n".join([f"{_GENERATED} In this folder, try these:", *_commands(Path())]) + "\n"
    make_folder(folder, "DIR")
    for name, text in files.items():
        with writing(path := folder / name, "DIR"):
            if path.exists() and (path.stat().st_size != len(text) or path.read_bytes() != text.encode()):
                raise InputError(f"{printable(path)} exists, and is not this town's. Choose another folder.")
    for name, text in files.items():
        with whole_file(folder / name) as file:
            file.write(text.encode())
    return Example(folder, _commands(folder))


def _commands(folder: Path) -> list[str]:
    def path(name: str) -> str:
        return shlex.quote(str(folder / name))

    network = f"--sites {path('sites.csv')} --tier-column tier"
    log = f"--trace {path('requests.csv')} --location site=cell_id --bytes-column bytes"
    sized = f"{network} --size-column size {log}"
    return [
        f"gec compare {sized} --policies most-popular,best-response,lru --report {path('report.html')}",
        f"gec plan {network} {log} --hit 0.7 --site-table {path('plan.csv')} --report {path('plan.html')}",
        f"gec place {sized} --policy best-response --capacity 160MB "
        f"--out {path('placement.csv')} --plot {path('map.png')}",
        f"gec replay {sized} --policy multi-lru-one --capacity 160MB",
        f"gec stats --sites {path('sites.csv')} --plot {path('pattern.png')}",
    ]
