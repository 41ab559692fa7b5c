"""--encoding and --layer, which all the input files of a run share."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from gec_jax.files.text import listing, quoted
from gec_jax.settings.errors import InputError

_KEY = re.compile(r"(?:^|,\s*)(sites|users|popularity|trace|links|start)=")


class FileOptions:
    """Remembers which options were used by some file, so that `check_used` can refuse the others."""

    def __init__(self, encoding: str | None = None, layer: str | None = None) -> None:
        try:
            b"text".decode(encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {quoted(encoding)} is not known. Give a name such as cp1251.") from None
        self._encoding = encoding
        self._has_text = False
        plain, *keyed = _KEY.split(layer or "")
        self._layers = {f"--{key}": name for key, name in zip(keyed[::2], keyed[1::2], strict=True)}
        if plain:
            self._layers = {"": str(layer)}
        self._unused = dict(self._layers)
        self._offered: list[str] = []

    def text_encoding(self) -> str | None:
        self._has_text = True
        return self._encoding

    def wanted_layer(self, flag: str) -> str | None:
        return self._layers.get(flag, self._layers.get(""))

    def find_layer(self, flag: str, names: Sequence[str]) -> str | None:
        """The one of `names` that --layer asks of the file of `flag`. It may be MEMBER:LAYER."""
        self._offered += names
        if (wanted := self.wanted_layer(flag)) is None:
            return None
        parts = {part.casefold() for part in (wanted, *wanted.rsplit(":", 1))}
        found = [name for name in names if name == wanted] or [
            name for name in names if parts & {(path := PurePosixPath(name.casefold())).name, path.stem, str(path)}
        ]
        if len(found) != 1:
            return None
        self._unused.pop(flag if flag in self._layers else "", None)
        return found[0]

    def check_used(self) -> None:
        """To be called once every file has been read."""
        if self._encoding is not None and not self._has_text:
            raise InputError("--encoding has no effect, since no file is text. Leave it out.")
        for flag, name in self._unused.items():
            remedy = f"The files hold {listing(map(quoted, self._offered))}." if self._offered else "Leave it out."
            raise InputError(f"--layer {quoted(name)} is no layer, sheet or member of {flag or 'any file'}. {remedy}")
