import tracemalloc

import numpy as np
import pytest

import gec_jax
from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.logs import read_popularity
from gec_jax.model.catalogue import counted_catalogue, zipf_catalogue


@pytest.mark.parametrize(
    ("text", "options", "counts"),
    [
        ("item,count\nNA,1\n007,2\n-,3\nNull,0\nNA,4\n", {}, {"NA": 5, "-": 3, "007": 2, "Null": 0}),
        ("ranks,views,article\n1,9,Main Page\n2,1,2022\n", {}, {"Main Page": 9, "2022": 1}),
        ("Main Page,9\nb,1\n", {}, {"Main Page": 9, "b": 1}),
        ("a 9\nb 1\n", {}, {"a": 9, "b": 1}),
        (",thing,n\n0,a,9\n1,b,1\n", {}, {"a": 9, "b": 1}),
        ("title,2022\na,9\nb,1\n", {}, {"a": 9, "b": 1}),
        ("title,2021,2022\na,1,9\nb,2,1\n", {"count_column": "2022"}, {"a": 9, "b": 1}),
        ("Page views,2022\npage,views per day\na,9\nb,1\n", {}, {"a": 9, "b": 1}),
        ('item,hits\na,"1,234"\nb,987\n', {}, {"a": 1234, "b": 987}),
        ("item;hits\na;1.234\nb;987\n", {}, {"a": 1234, "b": 987}),
        ("item;share\na;75,5 %\nb;24,5 %\n", {}, {"a": 75.5, "b": 24.5}),
        ("item,count\na,3\nb,1\nTotal,4\n", {}, {"a": 3, "b": 1}),
        ("item,count\na,3\nb,1\nTotal,2\n", {}, {"a": 3, "Total": 2, "b": 1}),
        ('item\tcount\n"Weird" Name\t3\n#tag\t1\n', {}, {'"Weird" Name': 3, "#tag": 1}),
        ("views\n1,200\n3,400\n", {}, {"1": 3400, "2": 1200}),
        ("1\n3\n", {"count_column": 1}, {"1": 3, "2": 1}),
        ("time,user_id,url,size\n1,7,/a,10\n2,7,/b,10\n3,8,/b,20\n", {}, {"/b": 2, "/a": 1}),
        ("time url\nT1 /a\nT2 /b\nT3 /b\n", {}, {"/b": 2, "/a": 1}),
        ("version,op,size,lbn\n1,2a,5,7\n1,2a,5,8\n1,28,5,8\n", {"item_column": "LBN"}, {"8": 2, "7": 1}),
        ("url,hits\na,9\nb,1\nb,1\n", {"count_column": "none"}, {"b": 2, "a": 1}),
        ("7\n007\n\n007\n", {}, {"007": 2, "7": 1}),
        ("id,item\n1,a\n2,b\n3,b\n", {}, {"b": 2, "a": 1}),
        ("requests\na\nb\nb\n", {}, {"b": 2, "a": 1}),
        ("Requests on Monday\n\nitem\na\nb\nb\n", {}, {"b": 2, "a": 1}),
        ("item name\nBig Cat\nRed Dog\nBig Cat\n", {}, {"Big Cat": 2, "Red Dog": 1}),
        ("NA\n007\n007\n", {}, {"007": 2, "NA": 1}),
        ("lbn\n7\n7\n", {}, {"7": 2}),
        ("views\n1,200\n3\n", {}, {"1": 1200, "2": 3}),
        ("a\nvideo\na\n", {}, {"a": 2, "video": 1}),
        ('Main Page\nParis, Texas\n"Main Page"\nb\n', {}, {"Main Page": 2, "Paris, Texas": 1, "b": 1}),
        ("Episode 1\nEpisode 2\nEpisode 2\n", {}, {"Episode 2": 2, "Episode 1": 1}),
    ],
)
def test_tables_logs_and_lists(write, text, options, counts):
    catalogue = read_popularity(write(text), **options)
    assert catalogue.names == tuple(counts)
    np.testing.assert_allclose(catalogue.popularity * sum(counts.values()), list(counts.values()))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("version,op,size,lbn\n1,2a,5,7\n", {}, "'lbn'.*--item-column"),
        ("id,title,views\n1,a,2\n", {}, "'id', 'title'.*--item-column"),
        ("title,views,likes\na,1,2\n", {}, "'views', 'likes'.*--count-column"),
        ("title,north,south\na,1,2\n", {}, "'north', 'south'.*--count-column"),
        ("title,north,south\na,1,2\nb,1,2\n", {"item_column": "title"}, "--count-column"),
        ("a,1\nb,2\na,3\n", {}, "--count-column none"),
        ("10\n7\n3\n", {}, "--count-column"),
        ("item,count\na,1\nb,lots\n", {}, "line 3, column 'count': 'lots'"),
        ("item,count\na,lots\n", {}, "line 2, column 'count': 'lots'"),
        ("item,count\na,1\nb,inf\n", {}, "line 3.*finite"),
        ("item,count\na,5\na,-1\n", {}, "line 3.*negative"),
        ("item,count\na,0\n", {}, "every count"),
        ("item,count\n,3\n", {}, "line 2, column 'item'"),
        ("item,count\na,1.234\nb,987\n", {}, "could be 1.234 or 1234"),
        ("item,count\na,1\n", {"count_column": "cuont"}, "Did you mean 'count'"),
        ("item,count\na,1\n", {"count_column": 1, "item_column": 1}, "both"),
        ('{"a": 1}', {}, "is JSON"),
    ],
)
def test_doubts_and_mistakes_are_refused(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_popularity(write(text), **options)


def test_requests_without_an_item_are_reported(write, notes):
    assert read_popularity(write("time,item\n1,a\n2,\n3,a\n")).names == ("a",)
    assert "left out 1 rows without an item: line 3" in notes.text


def test_limits_on_items(write, monkeypatch):
    path = write("a\nb\nc\nc\n")
    monkeypatch.setattr(limits, "MAX_ITEMS", 2)
    with pytest.raises(InputError, match=r"limit of 2.*--items"):
        read_popularity(path)
    assert read_popularity(path, items=2).names == ("c", "a")
    monkeypatch.setattr(limits, "MAX_DISTINCT_ITEMS", 2)
    with pytest.raises(InputError, match="2 distinct items"):
        read_popularity(path, items=2)


def test_memory_does_not_grow_with_the_length_of_a_log(write, monkeypatch):
    monkeypatch.setattr("gec_jax.files.source.CHUNK_BYTES", 2**16)
    monkeypatch.setattr("gec_jax.files.log_rows.ROWS_AT_ONCE", 2**9)
    read_popularity(write("item\na\na\n"))
    peaks = []
    for repeats in (5_000, 15_000):
        path = write("agent,item\n" + f"{'x' * 100},first\n{'x' * 100},second\n" * repeats)
        tracemalloc.start()
        read_popularity(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_cut_items_count_as_misses_and_ties_keep_their_order(notes):
    catalogue = counted_catalogue([1, 3, 3, 1], "abcd", items=3)
    assert (catalogue.names, catalogue.popularity.tolist()) == (("b", "c", "a"), [3 / 8, 3 / 8, 1 / 8])
    assert counted_catalogue([1e308, 1e308], items=5).popularity.tolist() == [0.5, 0.5]
    assert "all are kept" in notes.text


def test_zipf():
    catalogue = zipf_catalogue(3, 1)
    assert catalogue.names == ("1", "2", "3")
    np.testing.assert_allclose(catalogue.popularity, np.array([6, 3, 2]) / 11)


@pytest.mark.parametrize("counts", [[], [[1]], [0, 0], [1, -1], [np.nan], ["a"], None])
def test_bad_counts_are_refused(counts):
    with pytest.raises(InputError, match="--popularity"):
        counted_catalogue(counts)


@pytest.mark.parametrize(("items", "exponent"), [(0, 1), (2.5, 1), (10**9, 1), (3, -1), (3, np.nan), (3, "a")])
def test_bad_zipf_laws_are_refused(items, exponent):
    with pytest.raises(InputError, match=r"--items|--zipf"):
        gec_jax.simulate("most-popular", capacity=1, items=items, zipf=exponent)
