"""--tier: what is typed, and what it holds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gec_jax.limits import MAX_TIERS
from gec_jax.settings.errors import InputError, suggestion
from gec_jax.settings.kinds import DENSITY, LENGTH, NODE_SIZE, shown

_FIELDS = {"density": DENSITY, "range": LENGTH, "size": NODE_SIZE}
_EXAMPLE = "Write it as macro:density=0.02,range=6,size=4."


@dataclass(frozen=True)
class Tier:
    name: str
    density: float | None = None
    range: float | None = None
    size: float | None = None

    def __str__(self) -> str:
        values = (f"{name}={value:.15g}" for name in _FIELDS if (value := getattr(self, name)) is not None)
        return f"{self.name}:{','.join(values)}"


@dataclass(frozen=True)
class Tiers:
    """Texts such as macro:density=0.02,range=6, or in Python a mapping from each name to its values."""

    metavar: str = "NAME:KEY=X,..."

    def clean(self, flag: str, value: object) -> tuple[Tier, ...]:
        if isinstance(value, Mapping):
            tiers = [_checked(flag, str(name), _pairs(flag, values)) for name, values in value.items()]
        else:
            given = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            tiers = [each if isinstance(each, Tier) else _parsed(flag, each) for each in given]
        if not 0 < len(tiers) <= MAX_TIERS:
            raise InputError(f"{flag} is given {len(tiers)} times. Give from 1 to {MAX_TIERS} tiers.")
        names = [tier.name for tier in tiers]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"{flag} names {name!r} twice. Give each tier a name of its own.")
        return tuple(tiers)


def _pairs(flag: str, values: object) -> list[tuple[str, object]]:
    if not isinstance(values, Mapping):
        raise InputError(f"{flag} has {shown(values)} for a tier. Give a dict such as {{'density': 0.02, 'range': 6}}.")
    return [(str(key), value) for key, value in values.items()]


def _parsed(flag: str, text: object) -> Tier:
    name, _, rest = str(text).rpartition(":")
    parts = [part.partition("=") for part in rest.split(",")]
    if not isinstance(text, str) or not name.strip() or "=" in name or not all(sign for _, sign, _ in parts):
        raise InputError(f"{flag} {shown(text)} is not NAME:KEY=VALUE,... {_EXAMPLE}")
    return _checked(flag, name.strip(), [(key.strip(), value.strip()) for key, _, value in parts])


def _checked(flag: str, name: str, pairs: list[tuple[str, object]]) -> Tier:
    values: dict[str, float] = {}
    for key, value in pairs:
        if key not in _FIELDS:
            raise InputError(f"{flag} {name!r:.60} has no setting {shown(key)}. {suggestion(key, _FIELDS)}")
        if key in values:
            raise InputError(f"{flag} {name!r:.60} sets {key} twice. Keep one.")
        values[key] = _FIELDS[key].clean(f"{flag} {name!r:.60}: {key}", value)
    return Tier(name, **values)
