"""What every command returns: a dataclass that shows as a table and turns into JSON. Free of JAX."""

import abc
import dataclasses
import html
import math
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from types import MappingProxyType
from typing import Any, ClassVar, Literal, TypedDict

import numpy as np

from gec_jax.engine.estimates import Estimate
from gec_jax.settings.base import Values
from gec_jax.settings.units import Unit, readable_bytes
from gec_jax.studies.wording import course

# Which requests are scored: those after the ones that were learnt from, a random part, or those same ones.
ScoredOn = Literal["later", "random", "same"]
# The metadata of a field that is for Python callers only.
NOT_IN_JSON = MappingProxyType({"json": False})


def figure(label: str, decimals: int = 4, *, is_size: bool = False) -> Mapping[str, object]:
    """The metadata of a field that has a row in the table, where it stands with its `_se` field if it has one.

    A size is in the record's `unit`, which also fills `{unit}` in the label.
    """
    return MappingProxyType({"figure": (label, decimals, is_size)})


class Record:
    """The base of dataclasses whose fields, in their order, are the keys of a JSON object.

    A field is left out if its name starts with an underscore, if its metadata is `NOT_IN_JSON`, or while it still
    has its default. An `Estimate` in the field `x` becomes the keys `x` and `x_se`.
    """

    # Properties that the JSON holds after the fields.
    _json_properties: ClassVar[tuple[str, ...]] = ()

    def to_dict(self) -> Values:
        """What `--json` prints: numbers, text, lists and dicts, with None for anything undefined."""
        return plain({name: getattr(self, name) for name in self._json_keys()})

    def _json_keys(self) -> list[str]:
        fields = [field.name for field in _json_fields(self) if not _has_default(self, field)]
        return [*fields, *self._json_properties]

    def figure_rows(self) -> list[list[str]]:
        """A label and a value for each `figure` that is not None, in the order of the fields."""
        rows, unit = [], vars(self).get("unit", "items")
        for field in _json_fields(self):
            if "figure" in field.metadata and (value := getattr(self, field.name)) is not None:
                (label, decimals, is_size), se = field.metadata["figure"], getattr(self, f"{field.name}_se", 0)
                shown = amount(value, se, decimals, unit) if is_size else with_error(value, se, decimals)
                rows.append([label.format(unit=unit), shown])
        return rows


class Result(Record, abc.ABC):
    """A command's result. Its attributes include the keys of its JSON."""

    # False for work that the host's cores do faster.
    _uses_accelerator: ClassVar[bool] = True

    @abc.abstractmethod
    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows, as text."""

    @property
    def device(self) -> str:
        """What did most of the work: "cpu", or the name of the accelerator."""
        if not self._uses_accelerator:
            return "cpu"
        from gec_jax.core.xla import device_name

        return device_name()

    def _json_keys(self) -> list[str]:
        return [*super()._json_keys(), "device"]

    @property
    def exit_status(self) -> int:
        """What the command exits with after showing this result: not 0 if the result is incomplete."""
        return 0

    def remarks(self) -> list[str]:
        """Sentences to print under the table."""
        return []

    def __repr__(self) -> str:
        header, rows = self.table()
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]
        return "\n".join(lines + self.remarks())

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        header, rows = self.table()
        body = line(header, "th") + "".join(line(row, "td") for row in rows)
        return f"<table>{body}</table>" + "".join(f"<p>{html.escape(remark)}</p>" for remark in self.remarks())


class Basis(TypedDict, total=False):
    """The fields of a `FittedResult` that do not depend on the policy."""

    unseen: float | None
    learnt_requests: int
    scored_requests: int
    scored_on: ScoredOn


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FittedResult(Result):
    """A result that says which requests it was fitted on, and which it was scored on.

    With a trace, policies learn from so many `learnt_requests` and are scored on the later `scored_requests`, and
    `unseen` is the share of those whose item was not learnt. With a file of popularity, `unseen` is an estimate of
    that share: the share of the requests whose item was requested once.
    """

    unseen: float | None = None
    learnt_requests: int | None = None
    scored_requests: int | None = None
    scored_on: ScoredOn = "later"

    def _json_keys(self) -> list[str]:
        # The fields of a base class come first, but the JSON should open with the answer.
        return sorted(super()._json_keys(), key=lambda name: name in Basis.__annotations__)

    def _basis_remarks(self, period_hits: Sequence[float] | None = None) -> list[str]:
        if self.scored_requests is None:
            return []
        remarks = [basis_sentence(self.scored_on, self.learnt_requests or 0, self.scored_requests, self.unseen or 0)]
        if period_hits is not None and len(period_hits) > 1:
            remarks.append(
                f"Over {len(period_hits)} consecutive periods of those, the hit rate "
                f"{course(period_hits, '{:.3f}'.format)}. A standard error covers only the simulation."
            )
        return remarks


def basis_sentence(scored_on: ScoredOn, learnt: int, scored: int, unseen: float) -> str:
    if scored_on == "same":
        return f"Learnt from and scored on the same {scored:,} requests, so later requests will hit less often."
    first, rest = ("the first", "later") if scored_on == "later" else ("a random", "other")
    return (
        f"Learnt from {first} {learnt:,} requests and scored on the {rest} {scored:,}, of which {unseen:.1%} are for "
        "items that were not requested before."
    )


def period_range(period_hits: Sequence[float] | None) -> str:
    return f"{min(period_hits):.3f} to {max(period_hits):.3f}" if period_hits else "-"


def _json_fields(record: Record) -> list[dataclasses.Field]:
    assert dataclasses.is_dataclass(record)
    public = (field for field in dataclasses.fields(record) if not field.name.startswith("_"))
    return [field for field in public if field.metadata.get("json", True)]


def _has_default(record: Record, field: dataclasses.Field) -> bool:
    value = getattr(record, field.name)
    default: Any = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    return value is default or (type(value) is type(default) and np.array_equal(value, default))


def with_errors(values: Values) -> Values:
    """The same values, with each `Estimate` as the two entries `x` and `x_se`: the keywords of a record."""
    entries = {}
    for name, value in values.items():
        if isinstance(value, Estimate):
            entries[name] = value.value
            entries[f"{name}_se"] = value.se
        else:
            entries[name] = value
    return entries


def plain(value: Any) -> Any:
    """A value made safe for JSON: Python types throughout, None for NaN and infinities, and 12 significant figures.

    Records and named tuples become objects, and paths become text.
    """
    if isinstance(value, Record):
        return value.to_dict()
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: plain(part) for name, part in with_errors(value).items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value


def with_error(value: float | None, se: float | None, decimals: int) -> str:
    """A figure and its standard error for a table, with more decimals where the error is small but not nil."""
    if value is None:
        return "-"
    if se is None or math.isnan(se):
        return f"{value:.{decimals}f} ± ?"
    if se < 10 ** -(decimals + 1):
        return f"{value:.{decimals}f}"
    decimals += se < 10**-decimals
    return f"{value:.{decimals}f} ± {se:.{decimals}f}"


def amount(value: float, se: float | None, decimals: int, unit: Unit) -> str:
    """`with_error` for the size of a cache. Thousands of items are grouped, and have no decimals."""
    if unit == "bytes":
        return readable_bytes(value, se or 0)
    if value < 1000:
        return with_error(value, se, decimals)
    if se is None or math.isnan(se):
        return f"{value:,.0f} ± ?"
    return f"{value:,.0f} ± {max(se, 1):,.0f}" if se >= 0.05 else f"{value:,.0f}"


def bundling_remark(bundled: int | None) -> list[str]:
    if bundled is None:
        return []
    return [f"Like items are placed together, in {bundled:,} bundles; --bundles none places them one by one."]
