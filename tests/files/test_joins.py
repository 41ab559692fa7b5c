"""A log meets sites and users by what their columns mean, and a site file's own ranges count."""

import numpy as np
import pytest

import gec_jax
from gec_jax import InputError
from gec_jax.files.notations import find_names
from gec_jax.studies import plan_result as candidates
from gec_jax.studies.request import prepare


@pytest.fixture
def prepared(write):
    def read(command=gec_jax.replay, **given):
        usual = {"total": 1} if command is gec_jax.plan else {"policy": "most-popular", "capacity": 1}
        files = {name: write(text, name) for name, text in given.items() if isinstance(text, str) and "\n" in text}
        return (candidates.read if command is gec_jax.plan else prepare)(command.settings(**usual | given | files))

    return read


def log(column, *labels):
    return f"time,url,{column}\n" + "".join(f"{n},/{n % 2},{label}\n" for n, label in enumerate(labels))


@pytest.mark.parametrize(
    ("sites", "column", "labels", "flags", "requests"),
    [
        ("site_id,NodeB,x,y\n1,2,0,0\n2,1,5,0\n3,,9,0\n", "nodeb", "221", {}, [2, 1, 0]),
        ("site_id,NodeB,x,y\n1,2,0,0\n2,1,5,0\n", "nodeb", "221", {"id_column": "site_id"}, [1, 2]),
        ("id,pci,x,y\n1,2,0,0\n2,1,5,0\n", "pci_id", "221", {}, [2, 1]),
        ("id,x,y\n007,0,0\n80,5,0\n", "cell", ["7", "7.0", "080"], {}, [2, 1]),
        ("site,x,y\n'-a,0,0\nb,5,0\n", "cell", ["-a", "'-a", "b"], {}, [2, 1]),
        ("id,x,y\na,0,0\nb,5,0\nc,0,0\n", "cell", "cabc", {"merge_coincident": True}, [3, 1]),
        ("enb,x,y\n7,0,0\n7,0,0\n1,5,0\n", "enb", "771", {"merge_coincident": True}, [2, 1]),
        ("mast,x,y\n2,0,0\n1,5,0\n", "cell", "221", {"id_column": "none"}, [1, 2]),
    ],
)
def test_requests_arise_at_the_site_that_the_log_means(prepared, sites, column, labels, flags, requests):
    request = prepared(sites=sites, trace=log(column, *labels), location=f"site={column}", **flags)
    assert request.users.weights.tolist() == requests


def test_row_numbers_are_never_taken_in_silence(prepared, notes):
    located = {"trace": log("cell", 1, 1, 2), "location": "site=cell"}
    with pytest.raises(InputError, match=r"--id-column .* such as 'mast'"):
        prepared(sites="mast,x,y\n2,0,0\n1,5,0\n", **located)
    with pytest.raises(InputError, match=r"line 3.* repeated.*--merge-coincident"):
        prepared(sites="cell,x,y\n2,0,0\n2,0,0\n", **located)
    assert prepared(sites="x,y\n0,0\n5,0\n", **located).users.weights.tolist() == [2, 1]
    assert "taken as row numbers" in notes.text


def test_a_number_finds_only_a_name_that_alone_has_its_value():
    assert find_names(["7", "07", "7.0", "8.00", "8.5"], ["07", "007", "8"], {}).tolist() == [-1, 0, -1, 2, -1]


@pytest.mark.parametrize(("column", "flags"), [("postcode", {}), ("area", {"user_id_column": "postcode"})])
def test_users_have_ids_too(prepared, column, flags):
    files = {"sites": "x,y\n0,0\n", "users": "id,postcode,x,y\n1,2,0,0\n2,1,1,0\n", "trace": log(column, 2, 2, 1)}
    assert prepared(location=f"user={column}", **files, **flags).users.weights.tolist() == [2, 1]


def test_a_user_hears_a_mast_as_well_as_its_best_sector(prepared):
    files = {"sites": "id,x,y\na,0,0\nb,0,0\n", "users": "id,x,y\nu,0,0\nv,1,0\n"}
    links = prepared(links="user,site,p\nu,a,0.25\nu,b,0.5\nv,b,1\n", merge_coincident=True, **files).links
    assert np.array(links).tolist() == [[0, 1], [0, 0], [0.5, 1]]


def test_a_position_without_a_fix_is_no_place(prepared):
    trace = log("lat,lon", "48,2", "0,0", "0.0,0", "48,2")
    assert prepared(sites="lat,lon\n48,2\n", trace=trace, location="lat=lat,lon=lon").trace.count == 2
    assert prepared(sites="lat,lon\n0,0.01\n", trace=trace, location="lat=lat,lon=lon").trace.count == 4


@pytest.mark.parametrize(
    ("column", "cells", "flags", "ranges"),
    [
        ("Coverage radius (m)", ["250", "1.200"], {}, [0.25, 1.2]),
        ("range_m", ["2.500", "1.200"], {}, [2.5, 1.2]),
        ("range", ["250 m", "2 km"], {}, [0.25, 2]),
        ("radius", ["0,25", "2"], {}, [0.25, 2]),
        ("range_m", ["250", "900"], {"range": 2}, None),
        ("error_radius_m", ["250", "900"], {}, None),
    ],
)
def test_a_site_files_own_ranges_are_used_unless_a_flag_gives_one(prepared, column, cells, flags, ranges):
    mix = prepared(sites=f"x;y;{column}\n0;0;{cells[0]}\n1;0;{cells[1]}\n", **flags).mix
    assert (None if mix.are_alike else mix.rows.range.tolist()) == (ranges and pytest.approx(ranges))


def test_a_range_is_not_guessed(prepared):
    with pytest.raises(InputError, match="--range-column radius"):
        prepared(sites="x,y,radius\n0,0,300\n")
    cells = "radio,mcc,cell,lon,lat,range\nLTE,208,5,2,48,1000\n"
    assert prepared(sites=cells).mix.are_alike
    tiers = {"sites": "x,y,tier\n0,0,a\n1,0,b\n", "tier_column": "tier"}
    for unknown in ({"sites": cells}, {"sites": [[0, 0]]}, {"tier": ["a:range=1"], **tiers}):
        with pytest.raises(InputError, match="plan needs to know how far"):
            prepared(gec_jax.plan, **unknown)
    assert prepared(gec_jax.plan, tier=["a:range=1", "b:range=2"], **tiers).mix.rows.range.tolist() == [1, 2]


def test_coordinates_too_large_for_km_need_their_unit(prepared):
    with pytest.raises(InputError, match="too large for km"):
        prepared(sites="x,y\n320000,5812000\n")


def test_a_point_among_whole_metres_marks_thousands(prepared):
    assert prepared(sites="x_m;y_m\n1.500;800\n0;500\n").sites.coordinates.tolist() == [[1.5, 0.8], [0, 0.5]]
    assert prepared(sites="x_km;y_km\n1.125;2\n0;3\n").sites.coordinates.tolist() == [[1.125, 2], [0, 3]]


def test_a_filter_finds_a_value_in_a_list(prepared):
    cells = ["A", "B / A", '"[""a"", ""C""]"', "AB", "N/A", '"B,C"']
    sites = "x,y,net\n" + "".join(f"{n},0,{cell}\n" for n, cell in enumerate(cells))
    assert prepared(sites=sites, site_filter="net=A").sites.ids == ("1", "2", "3")


def test_people_weigh_more_surely_than_other_counts(prepared):
    users = "x,y,school_count,pop_2020\n0,0,1,70\n1,0,2,30\n"
    assert prepared(sites="x,y\n0,0\n", users=users).users.weights.tolist() == [70, 30]
