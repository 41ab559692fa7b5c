"""How a result's fields become JSON."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gec_jax.engine.estimates import Estimate
from gec_jax.studies.results import NOT_IN_JSON, Record, figure


class Point(NamedTuple):
    size: int
    hit: Estimate


@dataclass(kw_only=True)
class Example(Record):
    limit: int | None
    hit: Estimate
    gain: Estimate | None = None
    gap: float | None = None
    unit: str = "items"
    points: list = field(default_factory=list)
    rule: object = field(default=None, metadata=NOT_IN_JSON)
    _private: int = 0


def test_fields_without_a_default_are_always_keys_and_others_only_when_set():
    bare = Example(limit=None, hit=Estimate(np.float32(0.5), np.nan), rule=object(), _private=1)
    assert bare.to_dict() == {"limit": None, "hit": 0.5, "hit_se": None}


def test_nested_records_estimates_and_paths_become_plain_json():
    inner = Example(limit=1, hit=Estimate(np.array([0.1 + 0.2]), np.zeros(1)))
    points = [Point(2, Estimate(0.25, 0.01)), inner, Path("a.csv")]
    full = Example(limit=3, hit=Estimate(1.0, 0.0), gain=Estimate(2.0, 0.5), gap=0.0, unit="bytes", points=points)
    assert list(full.to_dict()) == ["limit", "hit", "hit_se", "gain", "gain_se", "gap", "unit", "points"]
    assert full.to_dict()["points"] == [
        {"size": 2, "hit": 0.25, "hit_se": 0.01},
        {"limit": 1, "hit": [0.3], "hit_se": [0.0]},
        "a.csv",
    ]


def test_a_labelled_field_has_a_row_with_its_error_unless_it_is_none():
    @dataclass
    class Figures(Record):
        hit: float = field(metadata=figure("hit rate", 3))
        hit_se: float
        gain: float | None = field(metadata=figure("gain"))
        most: int = field(metadata=figure("{unit} at most", 0, is_size=True))
        unit: str = "bytes"

    assert Figures(0.5, 0.002, None, 1500).figure_rows() == [["hit rate", "0.500 ± 0.002"], ["bytes at most", "1.5 kB"]]
