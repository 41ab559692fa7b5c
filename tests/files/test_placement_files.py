"""Placements are written a site at a time, and read back as tables with named columns."""

import json
import tracemalloc

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gec_jax.files.named_columns import read_columns
from gec_jax.files.places.readers import read_sites
from gec_jax.files.places.spec import SiteColumns
from gec_jax.model.places import Places
from gec_jax.settings.errors import InputError
from gec_jax.studies.place.writing import write_placement

SITES = Places(np.array([[181.0, -17], [178, -18], [177, -16]]), True, ("=mast", "007", "a, b"))
ITEMS = ["+1 day", 'say "hi"', "NA", "Zoë", "-5"]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.GPKG"])
@settings(derandomize=True, max_examples=8, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.lists(st.integers(0, 4), unique=True), min_size=3, max_size=3).filter(any))
def test_a_placement_reads_back(tmp_path, monkeypatch, name, held):
    monkeypatch.setattr("gec_jax.studies.place.writing._GROUP_ROWS", 3)
    write_placement(tmp_path / name, SITES, ITEMS, (np.array(items, int) for items in held))
    columns = read_columns(tmp_path / name, "--start", ["site", "item"])
    copies = zip(columns["site"].indices(SITES.ids, "is no site."), columns["item"].indices(ITEMS, None), strict=True)
    assert list(copies) == [(site, item) for site, items in enumerate(held) for item in items]


@pytest.mark.parametrize("name", ["out.gpkg", "out.geojson"])
def test_a_map_has_every_site_even_with_empty_caches(tmp_path, name):
    write_placement(tmp_path / name, SITES, ITEMS, [np.zeros(0, int)] * 3)
    sites = read_sites(tmp_path / name)
    assert (sites.ids, sites.coordinates.tolist()) == (SITES.ids, [[-179, -17], [178, -18], [177, -16]])


def test_a_planar_geopackage_is_in_km(tmp_path):
    write_placement(tmp_path / "a.gpkg", Places(np.array([[200.0, 3]]), False, ["a"]), ITEMS, [np.array([1, 2])])
    sites = read_sites(tmp_path / "a.gpkg", unit="km", site_columns=SiteColumns(size="items"))
    assert (sites.coordinates.tolist(), sites.attributes["--size-column"].values.tolist()) == ([[200, 3]], [2])


@pytest.mark.parametrize("name", ["out.csv", "out.geojson", "out.parquet", "out.gpkg"])
def test_a_failure_leaves_the_old_file(write, tmp_path, name):
    def held():
        yield np.array([0])
        raise KeyboardInterrupt

    path = write("old", name)
    with pytest.raises(KeyboardInterrupt):
        write_placement(path, SITES, ITEMS, held())
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize("name", ["out.csv", "out.geojson"])
def test_rows_are_not_held_in_memory(tmp_path, name):
    sites, items = Places(np.zeros((300, 2)), True, ["site"] * 300), [f"item {n:040}" for n in range(200)]
    tracemalloc.start()
    write_placement(tmp_path / name, sites, items, (np.arange(200) for _ in sites.ids))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / name).stat().st_size / 10


def test_links_from_a_workbook_or_json(tmp_path, write):
    book = openpyxl.Workbook()
    for row in [
        ["Drive test"],
        ["Site ID", "note", "USER", "Probability"],
        ["b", None, 2, 0.125],
        ["a", "x", 1, "50%"],
    ]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    records = [{"user": 2, "site": "b", "probability": 0.125}, {"user": 1, "site": "a", "probability": 0.5}]
    for path in (tmp_path / "a.xlsx", write(json.dumps(records))):
        links = read_columns(path, "--links", ["user", "site"], ["probability", "gain"])
        assert list(links) == ["user", "site", "probability"]
        assert links["site"].indices("ab", None).tolist() == [1, 0]
        assert links["probability"].numbers(0, 1).tolist() == [0.125, 0.5]


def test_mistakes_name_their_line_and_column(write):
    links = read_columns(write("user,site,p\n1.0,a,0.5\n\n2,z,1.5\n"), "--links", ["user", "site", "p"])
    with pytest.raises(InputError, match=r"--links .*line 4, column 'site': 'z' is no site"):
        links["site"].indices(["a"], "is no site.")
    assert links["user"].indices(["2", "1"], None).tolist() == [1, 0]
    with pytest.raises(InputError, match=r"line 4, column 'p': '1.5' is out of range"):
        links["p"].numbers(0, 1)
    with pytest.raises(InputError, match=r"one column named site.*header user,site"):
        read_columns(write("user,mast\n1,2\n"), "--links", ["user", "site"])
