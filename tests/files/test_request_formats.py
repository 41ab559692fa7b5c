"""The same requests in every format, and files of requests that could be misread."""

import gzip
import json
import struct
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.logs import read_popularity, read_trace
from gec_jax.files.source import FileOptions

RANDOM = np.random.default_rng(2)
ITEMS, CLIENTS = (RANDOM.zipf(1.6, 400) % 30).tolist(), RANDOM.integers(9, size=400).tolist()
TIMES, SIZES = (1_600_000_003 + 7 * np.arange(400)).tolist(), RANDOM.integers(5000, size=400).tolist()
LOG = list(zip(TIMES, CLIENTS, ITEMS, SIZES, strict=True))
COUNTS = [31, 17, 8, 5, 2]


def dated(time, form, hours=0):
    return datetime.fromtimestamp(time, timezone(timedelta(hours=hours))).strftime(form)


def lines(header, row):
    return header + "".join(f"{row(*request)}\n" for request in LOG)


def parquet():
    times = pa.array([datetime.fromtimestamp(time, UTC) for time in TIMES], pa.timestamp("us", "Asia/Tokyo"))
    request = [{"object_id": item, "bytes": float(size)} for item, size in zip(ITEMS, SIZES, strict=True)]
    users = pa.array(list(map(str, CLIENTS))).dictionary_encode()
    pq.write_table(pa.table({"seen": times, "user": users, "r": request}), sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def w3c():
    first = "#Software: IIS\r\n#Fields: date time c-ip cs-method cs-uri-stem cs-uri-query sc-status sc-bytes\r\n"
    second = "#Fields: sc-bytes sc-status cs-method cs-uri-query cs-uri-stem c-ip time date\r\n"
    rows = [f"{dated(t, '%Y-%m-%d %H:%M:%S')} {c} GET /{i} - 200 {s}".split() for t, c, i, s in LOG]
    later = [[row[k] for k in (7, 6, 3, 5, 4, 2, 1, 0)] for row in rows[250:]]
    return "".join([first, *(" ".join(r) + "\r\n" for r in rows[:250]), second, *(" ".join(r) + "\r\n" for r in later)])


PLAIN = lines("time,client,url,bytes\n", lambda t, c, i, s: f"{t},{c},{i},{s}")
FORMATS = {
    "CSV": PLAIN,
    "Zstandard in two frames": b"".join(
        pa.compress(half.encode(), "zstd", True) for half in (PLAIN[:999], PLAIN[999:])
    ),
    "milliseconds": lines("ts\tuser_id\tkey\tsize\n", lambda t, c, i, s: f"{t}000\t{c}\t{i}\t{s}"),
    "ISO dates": lines("Zeit;ip;path;bytes\n", lambda t, c, i, s: f"{dated(t, '%FT%T%z', -5)};{c};{i};{s}"),
    "date and time": lines(
        "date,time,uid,item,size\n", lambda t, c, i, s: f"{dated(t, '%m/%d/%Y,%I:%M:%S %p')},{c},{i},{s}"
    ),
    "two colons": lines("user::movie::bytes::timestamp\n", lambda t, c, i, s: f"{c}::{i}::{s}::{t}"),
    "Hive": lines("user\1item\1bytes\1time\n", lambda t, c, i, s: f"{c}\1{i}\1{s}\1{dated(t, '%Y%m%d%H%M%S')}"),
    "Apache": lines("", lambda t, c, i, s: f'h{c} - - [{dated(t, "%d/%b/%Y:%T %z", 9)}] "GET /{i}" 200 {s}'),
    "nginx": lines(
        "",
        lambda t, c, i, s: rf'cdn:443 ::{c} - bo [{dated(t, "%FT%T%z")}] "GET /{i} HTTP/2.0" 203 {s} "-" "a \"b\"" 0.1',
    ),
    "W3C": w3c(),
    "JSON Lines": lines(
        "", lambda t, c, i, s: json.dumps({"ts": t + 0.0, "request": {"remote_ip": c, "uri": f"/{i}"}, "size": s})
    ),
    "JSON": json.dumps({"data": [{"time": t, "user": c, "video": i, "bytes": s} for t, c, i, s in LOG]}),
    "Parquet": parquet(),
    "oracleGeneral": gzip.compress(b"".join(struct.pack("<IQIq", t, i, s, -1) for t, _, i, s in LOG)),
}


def shares(path, **options):
    catalogue = read_popularity(path, **options)
    return dict(zip(catalogue.names, catalogue.popularity.tolist(), strict=True))


def by_first_coming(values):
    return [list(dict.fromkeys(values)).index(value) for value in values]


@pytest.mark.parametrize("in_bulk", [False, True])
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_requests(write, request, kind, in_bulk):
    if in_bulk:
        request.getfixturevalue("small_blocks")
    path, size = write(FORMATS[kind]), "size" if "size" in str(FORMATS[kind][:99]) else "bytes"
    trace = read_trace(path, bytes_column=size)
    records, names = trace.read(0, trace.count), trace.catalogue.names
    assert [names[rank].strip("/") for rank in trace.rank_of_item[records["item"]]] == list(map(str, ITEMS))
    assert records["sent"].tolist() == SIZES
    np.testing.assert_allclose(records["time"] + TIMES[0], TIMES, rtol=0, atol=1e-5)
    if kind != "oracleGeneral":
        assert records["client"].tolist() == by_first_coming(CLIENTS)
    catalogue = read_popularity(path, bytes_column=size)
    items = [int(name.strip("/")) for name in catalogue.names]
    np.testing.assert_allclose(catalogue.popularity * 400, [ITEMS.count(item) for item in items])
    assert catalogue.sizes.tolist() == [max(s for _, _, i, s in LOG if i == item) for item in items]


@pytest.mark.parametrize("kind", ["CSV", "two colons", "Apache", "W3C", "JSON Lines"])
def test_a_last_line_that_was_cut_is_left_out(write, notes, kind):
    text = FORMATS[kind]
    assert shares(write(text + text.splitlines()[-1][:13].rstrip(":")[: 3 if "::" in text else None])) == shares(
        write(text)
    )
    assert "cut short" in notes.text


@pytest.mark.parametrize(("ending", "items"), [("9,/v/1.m", 30), ('9,"/v/1', 30), ("9,/v/77.mp4", 31), ("9,/w", 31)])
def test_a_name_that_was_cut_is_no_new_item(write, ending, items):
    assert len(shares(write("time,url\n" + "".join(f"1,/v/{n}.mp4\n" for n in [*range(30), 0]) + ending))) == items


def test_failures_and_query_strings_in_a_web_log(write, notes):
    requests = ['GET /a?v=1 HTTP/1.1" 200 9', 'HEAD /a?v=2 HTTP/1.1" 304 -', 'GET /b HTTP/1.1" 404 7', 'POST /c" 200 1']
    path = write("".join(f'::1 - - [01/Jan/2020:00:00:00 +0000] "{line}\n' for line in [*requests, '-" 408 -']))
    catalogue = read_popularity(path, bytes_column="size")
    assert (catalogue.names, catalogue.sizes.tolist()) == (("/a?v=1", "/a?v=2"), [9, 9])
    assert "left out 2 requests that failed" in notes.text and "--item-column path" in notes.text
    assert shares(path, item_column="path") == {"/a": 1}
    w3c = write("#Fields: cs-uri-stem cs-uri-query sc-status\n/a v=1 200\n/a - 200\n/b - 503\n")
    assert list(shares(w3c)) == ["/a?v=1", "/a"]


def test_failed_requests_are_left_out_of_any_table(write):
    assert shares(write("url,status\n/a,404\n/b,200\n/b,301\n/a,500\n/c,\n/c,200\n")) == {"/b": 0.5, "/c": 0.5}
    assert shares(write("url,status\n/film,n/a\n/a,HTTP 503\n/b,TCP_MISS/502\n/film,200\n")) == {"/film": 1}
    assert shares(write("url,http_status,count\n/a,503,90\n/a,200,3\n/b,200,1\n")) == {"/a": 0.75, "/b": 0.25}


@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize("label", ["Gesamt", "合计", "All titles", "(every channel)", "", "Total (30 days)"])
def test_a_row_of_totals_anywhere_under_any_label(write, notes, label, place):
    rows = [f"v{count},{count}" for count in COUNTS]
    rows.insert(place, f"{label},{sum(COUNTS)}")
    assert shares(write("\n".join(["title,plays", *rows]))) == {f"v{count}": count / 63 for count in COUNTS}
    assert "the total of the other rows" in notes.text


@pytest.mark.parametrize(
    ("rows", "items"),
    [
        ("a,5 b,3 Subtotal_EU,8 c,4 Subtotal_US,4 Total,12", "acb"),
        ("Total,900 a,5 b,3", "ab"),
        ("a,33.3 b,33.3 c,33.3 Summe,100", "abc"),
        ("a,50 b,20 c,15 d,10 e,5", "abcde"),
        ("a,8 b,4 c,2 d,1 e,1", "abcde"),
        ("a,3 b,2 c,1", "abc"),
        ("v1,21 v2,9 v3,6 v4,5 v5,1", ["v1", "v2", "v3", "v4", "v5"]),
        ("Total_Recall,9 a,2 b,1", ["Total_Recall", "a", "b"]),
    ],
)
def test_totals_are_told_from_items(write, rows, items):
    assert list(shares(write("\n".join(["item,count", *rows.split()])))) == list(items)


@pytest.mark.parametrize("name", ["total_size", "BytesTotal", "latency_total", "retry_count", "time_total"])
def test_a_measure_that_sounds_like_a_count(write, name):
    path = write(lines(f"timestamp,url,{name}\n", lambda t, c, i, s: f"{t},/{i},{s}"))
    assert shares(path) == shares(path, count_column="none")


@pytest.mark.parametrize(
    ("header", "row", "flag"),
    [
        ("url,edge_hits\n", lambda t, c, i, s: f"/{i},{s % 2}", "--count-column"),
        ("time,url,hits\n", lambda t, c, i, s: f"{t},/{i},{s % 2}", "--count-column"),
        ("user,video,likes\n", lambda t, c, i, s: f"{c},v{i},{s}", "--count-column"),
        ("time,video,views\n", lambda t, c, i, s: f"{t},v{i},{1000 + i}", "--count-column"),
        ("", lambda t, c, i, s: f"{t},{i},{s}", "--item-column"),
        ("id,time,sku,shop\n", lambda t, c, i, s: f"{t % 10**6},{t},s{i},k{c}", "--item-column"),
        ("id,sku\n", lambda t, c, i, s: f"{t},s{i}", "--item-column"),
        ("", lambda t, c, i, s: f"{dated(t * 12343 % 2**31, '%F')},{i}", "--item-column"),
        ("key,time,sku\n", lambda t, c, i, s: f"r{t},{t},s{i}", "--item-column"),
    ],
)
def test_a_log_with_two_readings_is_refused(write, header, row, flag):
    with pytest.raises(InputError, match=flag):
        read_popularity(write(lines(header, row)))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", lambda t, c, i, s: f"{t}.5 {i}"),
        ("", lambda t, c, i, s: f"{dated(t, '%d.%m.%Y %T')};{i}"),
        ("Zeitpunkt,Datei\n", lambda t, c, i, s: f"{dated(t, '%T')},{i}"),
        ("ID,user,track_id\n", lambda t, c, i, s: f"{t % 10**6},{c},{i}"),
        ("time,url,requests\n", lambda t, c, i, s: f"{t},{i},1"),
    ],
)
def test_a_log_is_known_by_its_content(write, header, row):
    assert shares(write(lines(header, row))) == shares(write(PLAIN))


def test_ids_in_order_of_first_request_are_items(write):
    assert shares(write("time,id,size\n" + "".join(f"{n},{n % 400},9\n" for n in range(800))))["7"] == 1 / 400


@pytest.mark.parametrize("header", ["day,article,cache_hits", "user,title,plays"])
def test_counts_by_day_or_user_still_add_up(write, header):
    assert shares(write(f"{header}\n2024-01-01,a,2\n2024-01-01,b,4\n2024-01-02,a,2\n")) == {"a": 0.5, "b": 0.5}


@pytest.mark.parametrize("separator", " \t,|")
def test_quotes_that_are_part_of_a_name(write, separator):
    names = ['"Tis', "Mond", '12"', "Sonne", '"Heroes"_(Lied)']
    rows = (separator.join(["de", name, str(count)]) for name, count in zip(names, COUNTS, strict=True))
    assert list(shares(write("\n".join(rows)), item_column=2, count_column=3)) == names


@pytest.mark.parametrize(
    "text", ["url\nFilm::1\nFilm::2\nFilm::1", "Film::1\nFilm::2\nFilm::1", "n id\n2 Film::1\n1 Film::2"]
)
def test_a_rare_separator_inside_names(write, text):
    assert list(shares(write(text))) == ["Film::1", "Film::2"]


def test_a_field_of_any_length(write):
    long = ("x" * 999 + ",") * 140
    assert shares(write(f'url,agent\n"{long}",a\nb,"{long}\n{long}"\nb,c\n')) == {"b": 2 / 3, long: 1 / 3}


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("item,count,size_kb\na,2,1.1\nb,1,0.004\n", [1100, 4]),
        ("item;count;Size (MiB)\na;2;1,5\nb;1;2\n", [3 * 2**19, 2**21]),
        ("item,count,size\na,2,1.234 MB\nb,1,17 bytes\na,1,2KiB\n", [1_234_000, 17]),
        ('item,count,size\na,2,"1,234"\nb,1,987\n', [1234, 987]),
        ("item,count,size\na,2,5\nb,1,6\nTotal,3,\n", [5, 6]),
        ("item,count,size\na,2,1.005E+03\nb,1,6\n", [1005, 6]),
        ("time,item,size\n1,a,-\n2,a,7\n3,b,\n", [7, 7]),
    ],
)
def test_sizes_are_bytes_whatever_their_unit(write, notes, text, sizes):
    assert read_popularity(write(text), bytes_column=3).sizes.tolist() == sizes
    assert "give --bytes-column" not in notes.text
    assert read_popularity(write(text)).sizes is None
    assert "give --bytes-column" in notes.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,2,5\nb,1,6\nb,1,NA\nb,1,", "line 4, column 'size': the size is missing"),
        ("a,2,5\nb,1,3 Mb", "line 3, column 'size': '3 Mb' is not a size"),
        ("a,2,5\nb,1,4K", "'4K' is not a size"),
        ("a,2,-5 kB", "line 2.*negative"),
        ("a,2,big", "line 2.*'big'"),
    ],
)
def test_bad_sizes_are_refused(write, rows, message):
    with pytest.raises(InputError, match=message):
        read_popularity(write(f"item,count,size\n{rows}"), bytes_column="size")


def test_one_decimal_mark_holds_for_all_blocks(write, small_blocks):
    first = "".join(f"a{n};1.000\n" for n in range(500))
    assert shares(write(f"item;count\nb;1.000.000\n{first}"))["b"] == pytest.approx(2 / 3)
    with pytest.raises(InputError, match="decimal mark"):
        read_popularity(write(f"item;count\nb;0,5\n{first}c;0.5\n"))


def test_a_trace_names_its_lines_and_columns(write, small_blocks):
    path = write(PLAIN.replace("\n", "\n\n", 1) + "soon,1,2,3\n")
    trace = read_trace(path, time_column="none", client_column="none")
    assert (trace.read(0, 1).dtype.names, trace.count) == (("item",), 401)
    with pytest.raises(InputError, match="line 403, column 'time': 'soon' is not a time"):
        read_trace(path)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("item,views\na,5\n", {}, "counts 'views'.*Give a log"),
        ("time,item\n01/02/2024 10:00,a\n", {}, "either way round"),
        ("time,timestamp,item\n1,2,a\n", {}, "--time-column"),
        ("time,item\n1,a\n", {"client_column": "time", "time_column": 1}, "both 'time'"),
        ("time,item\n45365.4167,a\n", {}, "seconds or a spreadsheet's days"),
        ("time,item\n1,\n", {}, "no request"),
    ],
)
def test_bad_traces_are_refused(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_trace(write(text), **options)


@pytest.mark.parametrize(
    ("name", "first", "step", "seconds"),
    [("t", 90, 90, 90), ("time_ms", 0, 1500, 1.5), ("time", 128166372000000000, 25 * 10**6, 2.5)],
)
def test_the_unit_of_a_time(write, name, first, step, seconds):
    trace = read_trace(write(f"{name},item\n{first},a\n{first + step},a\n"))
    assert trace.span == pytest.approx(seconds, abs=1e-4)


def test_archives(zipped, monkeypatch):
    members = {"d/log.csv.gz": gzip.compress(PLAIN.encode()), "d/": "", ".DS_Store": "x", "d/LICENSE": "x"}
    assert len(shares(zipped(members))) == len(set(ITEMS))
    path = zipped({**members, "d/top.csv": "item\na\na\n" * 999})
    with pytest.raises(InputError, match=r"'d/log.csv.gz', 'd/top.csv'.*--layer"):
        read_popularity(path)
    assert "a" in shares(path, options=FileOptions(layer="top.csv"))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", path.stat().st_size + 1)
    with pytest.raises(InputError, match="size limit"):
        read_popularity(path, options=FileOptions(layer="top.csv"))


@pytest.mark.parametrize("kind", ["Zstandard in two frames", "Parquet"])
def test_a_binary_file_that_was_cut_is_refused(write, kind):
    with pytest.raises(InputError, match="damaged"):
        read_popularity(write(FORMATS[kind][:-9]))


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "utf-16-le", "iso2022_jp", "cp866"])
def test_a_given_encoding_leaves_utf_8_alone(write, encoding):
    text = "Фильм,Сколько\nЖук,3\nЩи,1\n"
    for content in (text.encode(encoding), text.encode()):
        found = shares(write(content), item_column="фильм", count_column="Сколько", options=FileOptions(encoding))
        assert found == {"Жук": 0.75, "Щи": 0.25}


def test_an_encoding_is_detected_from_enough_text(write):
    titles = ["Война и мир", "Преступление и наказание", "Мастер и Маргарита", "Отцы и дети", "Тихий Дон"]
    text = "title,views\n" + "".join(f"{title},{count}\n" for title, count in zip(titles, COUNTS, strict=True))
    assert list(shares(write(text.encode("cp1251")))) == titles
    with pytest.raises(InputError, match=r"is not gb18030.*--encoding"):
        read_popularity(write(b"item\n\xff\n"), options=FileOptions("gb2312"))
    with pytest.raises(InputError, match="--encoding 'hex' is not known"):
        FileOptions("hex")
