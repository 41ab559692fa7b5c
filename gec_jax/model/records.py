"""Pytrees that can gain fields without breaking programs that unpack them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx

from gec_jax.settings.base import Values


class Record(eqx.Module):
    """Acts as the named tuple of its `_fields`. Any further fields have defaults, and are reached by name."""

    _fields: ClassVar[tuple[str, ...]]

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def _asdict(self) -> Values:
        return dict(zip(self._fields, self, strict=True))

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]
