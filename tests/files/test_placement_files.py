"""Placements are written a site at a time, and read back as tables with named columns."""

import json
import tracemalloc

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gec_jax.core.errors import InputError
from gec_jax.files.links import read_placement
from gec_jax.files.node_mix import SiteColumns
from gec_jax.files.places import read_sites
from gec_jax.files.source import FileOptions
from gec_jax.model.catalogue import Catalogue
from gec_jax.model.places import Places
from gec_jax.studies.place_files import write_placement

SITES = Places(np.array([[181.0, -17], [178, -18], [177, -16]]), True, ("=mast", "007", "a, b"))
ITEMS = ["+1 day", 'say "hi"', "NA", "Zoë", "-5"]


def copies_in(path, sites=SITES):
    copies, catalogue = read_placement(path, sites, Catalogue(ITEMS, np.full(5, 0.2)), FileOptions())
    return [(site, catalogue.names[item]) for site, item in zip(copies.site, copies.item, strict=True)]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.GPKG", "out.geojson"])
@settings(derandomize=True, max_examples=8, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.lists(st.integers(0, 4), unique=True), min_size=3, max_size=3).filter(any))
def test_a_placement_reads_back(tmp_path, monkeypatch, name, held):
    monkeypatch.setattr("gec_jax.studies.place_files._GROUP_ROWS", 3)
    write_placement(tmp_path / name, SITES, ITEMS, (np.array(items, int) for items in held))
    expected = [(site, ITEMS[item]) for site, items in enumerate(held) for item in sorted(items)]
    assert copies_in(tmp_path / name) == expected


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


def test_a_placement_from_a_workbook_or_json(tmp_path, write):
    book = openpyxl.Workbook()
    for row in [["Deployed"], ["Item", "note", "Site ID"], ["NA", None, 7], ["'=old", "x", "a, b"]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    records = [{"site": 7.0, "item": "NA"}, {"site": "a, b", "item": "=old"}]
    for path in (tmp_path / "a.xlsx", write(json.dumps(records))):
        assert copies_in(path) == [(1, "NA"), (2, "=old")]


def test_mistakes_name_their_line_and_column(write):
    with pytest.raises(InputError, match=r"--start .*line 4, column 'site': 'z' is no site"):
        copies_in(write("item,site\nNA,007\n\nNA,z\n"))
    with pytest.raises(InputError, match=r"which column is the site.*Name one column site"):
        copies_in(write("item,mast\n1,2\n"))
