"""Logs whose rows mean more than their shape shows: hosts, partial answers, proxies, operations, order and places."""

import json
import re
import struct
import tracemalloc
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.logs import read_popularity, read_trace

seeded = settings(
    derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
START = 1_686_000_000  # 2023-06-05 21:20:00 UTC.
# The second, the client, the host and the path of each request.
VISITS = [(n, f"203.0.113.{n % 3}", f"{'ab'[n % 4 // 2]}.example.org", f"/f{n % 2}") for n in range(12)]


@pytest.fixture
def few_rows_at_once(small_blocks, monkeypatch):
    monkeypatch.setattr("gec_jax.files.log_rows.ROWS_AT_ONCE", 1)
    monkeypatch.setattr("gec_jax.files.logs.RECORDS_AT_ONCE", 6)


def read(path, **options):
    """The trace, its records, and the name of each request's item."""
    trace = read_trace(path, **options)
    records = trace.read(0, trace.count)
    return trace, records, [trace.catalogue.names[rank] for rank in trace.rank_of_item[records["item"]]]


def apache(second=0, client="::1", request="GET /a", status=200, size=9, before="", after=""):
    time = f"[05/Jun/2023:21:20:{second:02} +0000]"
    return f'{before}{client} - - {time} "{request} HTTP/1.1" {status} {size} "-" "Mozilla/5.0 (X11)"{after}\n'


def iso(second):
    return f"2023-06-05T21:20:{second:02}Z"


def as_parquet(**columns):
    pq.write_table(pa.table(columns), sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def record(**fields):
    return json.dumps(fields) + "\n"


WITH_HOSTS = {
    "Apache": ("", lambda s, c, h, p: apache(s, c, f"GET {p}", before=f"{h}:{(80, 443, 443)[s % 3]} ")),
    "nginx": ("", lambda s, c, h, p: apache(s, c, f"GET {p}", after=f' rt=0.1 "{h.upper() if s % 5 else h}"')),
    "lighttpd": ("", lambda s, c, h, p: apache(s, c, f"GET {p}").replace(" - ", f" {h} ", 1)),
    "CloudFront": (
        "#Fields: date time c-ip cs(Host) cs-uri-stem cs-uri-query x-host-header x-forwarded-for sc-status\n",
        lambda s, c, h, p: f"2023-06-05\t21:20:{s:02}\t{c}\td1.cdn.example\t{p}\t-\t{h}\t-\t200\n",
    ),
    "Cloudflare": (
        "",
        lambda s, c, h, p: record(
            ClientIP=c,
            ClientRequestHost=h,
            ClientRequestMethod="GET",
            ClientRequestPath=p,
            ClientRequestURI=p,
            EdgeEndTimestamp=iso(s + 1),
            EdgeStartTimestamp=iso(s),
            EdgeResponseStatus=200,
            WorkerCPUTime=s % 3,
            ZoneName="example.org",
        ),
    ),
    "Fastly": ("", lambda s, c, h, p: record(timestamp=iso(s), client_ip=c, host=h, url=p, request_method="GET")),
    "Caddy": (
        "",
        lambda s, c, h, p: record(
            ts=START + s, request={"remote_addr": f"{c}:{5000 + s}", "method": "GET", "host": h, "uri": p}, status=200
        ),
    ),
    "Traefik": (
        "",
        lambda s, c, h, p: record(ClientHost=c, RequestCount=700 + s, RequestHost=h, RequestPath=p, StartUTC=iso(s)),
    ),
    "Squid": ("", lambda s, c, h, p: f"{START + s}.000     17 {c} TCP_HIT/200 9 GET http://{h}{p} - HIER_NONE/- -\n"),
    "application load balancer": (
        "",
        lambda s, c, h, p: f'h2 {iso(s)} app/x/5 {c}:{s} - -1 -1 -1 200 - 34 9 "GET https://{h}:443{p} HTTP/2.0" "a"\n',
    ),
    "classic load balancer": (
        "",
        lambda s, c, h, p: f'{iso(s)} lb {c}:{s} 10.0.0.1:80 0.1 0.1 0.1 200 200 0 9 "GET http://{h}:80{p} HTTP/1.1"\n',
    ),
    "S3": (
        "",
        lambda s, c, h, p: (
            f"7f {h} [05/Jun/2023:21:20:{s:02} +0000] {c} - R{s} REST.GET.OBJECT {p[1:]} "
            f'"GET {p}?signature={s} HTTP/1.1" 200 - 9 9 7 6 "-" "a" -\n'
            f'7f {h} [05/Jun/2023:21:20:{s:02} +0000] {c} - Q{s} REST.GET.ACL x "GET /x?acl HTTP/1.1" 200 - 9 - 7 -\n'
        ),
    ),
    "table": ("time,ip,domain,path\n", lambda *visit: ",".join(map(str, visit)) + "\n"),
}


def log_of(kind, visits=VISITS):
    header, line = WITH_HOSTS[kind]
    return header + "".join(line(*visit) for visit in visits)


def assert_holds_the_visits(path):
    _, records, names = read(path)
    assert names == [host + path for _, _, host, path in VISITS]
    assert records["time"].tolist() == list(range(12))
    assert records["client"].tolist() == [0, 1, 2] * 4
    assert sorted(read_popularity(path).names) == sorted(set(names))


@pytest.mark.parametrize("kind", WITH_HOSTS)
def test_one_path_on_two_hosts_is_two_items(write, notes, kind):
    assert_holds_the_visits(write(log_of(kind)))
    assert "12 requests for 4 items from 3 clients" in notes.text
    _, _, names = read(write(log_of(kind, [(s, c, "a.example.org", p) for s, c, _, p in VISITS])))
    assert [name.lstrip("/") for name in names] == ["f0", "f1"] * 6


@pytest.mark.parametrize("kind", ["Apache", "Caddy", "classic load balancer"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda line: f"Jun  5 21:20:00 edge-1.example nginx[81]: {line}",
        lambda line: f"<134>1 {iso(0)} edge proxy 81 - - {line}",
        lambda line: f"{iso(0)} stdout F {line}",
        lambda line: f"web-1  | {line}",
        lambda line: record(log=line, stream="stdout", time=iso(0)),
    ],
)
def test_what_syslog_or_a_container_adds_is_taken_off(write, notes, kind, wrap):
    assert_holds_the_visits(write("".join(map(wrap, ["starting up\n", *log_of(kind).splitlines(keepends=True)]))))
    assert "left out" in notes.text


@pytest.mark.parametrize("prefix", ["Jun  5 21:20:00 edge ", "2023-06-05 21:20:00,123 INFO access - "])
def test_any_text_may_come_before_an_apache_line(write, prefix):
    assert_holds_the_visits(write("".join(prefix + line for line in log_of("Apache").splitlines(keepends=True))))


def test_a_second_host_may_come_late(write, few_rows_at_once):
    rows = ["a.example,/x"] * 900 + ["b.example,/x"]
    assert read_popularity(write("\n".join(["host,url", *rows, ""]))).names == ("a.example/x", "b.example/x")


@pytest.mark.parametrize(
    "text",
    [
        "host,logname,url\npc1.uni.example,-,/a\npc2.uni.example,-,/a\n",
        "host,url\n192.0.2.1,/a\n192.0.2.2,/a\npc.uni.example,/a\npc.uni.example,/a\n",
        "host,url\nweb1,/a\nweb2,/a\n",
        apache(before="web1 ") + apache(before="web2 "),
    ],
)
def test_a_host_that_is_a_client_or_a_machine_is_no_part_of_the_item(write, notes, text):
    assert read_popularity(write(text)).names == ("/a",)
    assert re.search(r"give --item-column host(name)?\+url", notes.text)


def test_several_columns_name_an_item(write):
    path = write("volume,block,a+b\n1,23,x\n12,3,x\n1,23,x\n")
    assert read(path, item_column="volume+2")[2] == ["1/23", "12/3", "1/23"]
    assert read(path, item_column="a+b")[2] == ["x"] * 3
    assert read(write("key,query\na,\na,v=1\n"), item_column="key+query")[2] == ["a", "a/v=1"]
    path = write(log_of("Apache").replace(" HTTP", "?v=1 HTTP"))
    assert read(path, item_column="host+path")[2] == [host + path for _, _, host, path in VISITS]
    assert set(read(path, item_column="path")[2]) == {"/f0", "/f1"}


@pytest.mark.parametrize("item_column", [None, "request"])
def test_a_request_line_gives_its_path(write, item_column):
    lines = ["GET /a HTTP/1.0", "GET /a HTTP/3", "POST /a HTTP/1.1", "HEAD /a b HTTP/1.1", "GET /a", "\\x16\\x03"]
    path = write("time,request\n" + "".join(f"{n},{line}\n" for n, line in enumerate(lines)))
    assert read(path, item_column=item_column)[2] == ["/a", "/a", "/a b", "/a"]


ANSWERS = [(206, 10, "0-9"), (206, 5, "10-14"), (206, 10, "0-9"), (200, 15, "0-9"), (200, 15, None)]


@pytest.mark.parametrize(
    "text",
    [
        "".join(apache(status=s, size=b, after=f' "bytes={r}"' if r else ' "-"') for s, b, r in ANSWERS),
        "".join(
            record(uri="/a", status=s, bytes=b, headers={"Range": [f"bytes={r}"] * bool(r)}) for s, b, r in ANSWERS
        ),
        "url,status,bytes,content_range\n"
        + "".join(f"/a,{s},{b},{f'bytes {r}/15' * bool(r)}\n" for s, b, r in ANSWERS),
        "#Fields: cs-uri sc-status sc-bytes sc-range-start sc-range-end\n"
        + "".join(f"/a {s} {b} {r.replace('-', ' ') if r else '- -'}\n" for s, b, r in ANSWERS),
    ],
)
def test_each_range_is_an_item(write, notes, text):
    trace, _, names = read(write(text), bytes_column="bytes")
    assert names == ["/a bytes=0-9", "/a bytes=10-14", "/a bytes=0-9", "/a", "/a"]
    assert trace.catalogue.sizes.tolist() == [10, 15, 5]
    assert "(206)" not in notes.text


@seeded
@given(st.lists(st.tuples(*[st.integers(0, top) for top in (12, 1, 1)], st.sampled_from([206, 206, 200])), min_size=1))
def test_one_clients_parts_of_one_file_are_one_request_in_any_order_of_rows(write, few_rows_at_once, rows):
    rows = [(START + 700 * time, client, item, status, 1 + n) for n, (time, client, item, status) in enumerate(rows)]
    text = "time,client,url,status,bytes,note\n" + "".join(
        "{},c{},/{},{},{},{}\n".format(*row, "x" * 600) for row in rows
    )
    requests, latest = [], {}
    for time, client, item, status, size in sorted(rows, key=lambda row: row[0]):
        if status == 200 or time - latest.get((client, item), (0,))[0] > 1800:
            requests.append(request := [f"/{item}", 0])
        else:
            request = latest[client, item][1]
        request[1] += size
        if status == 206:
            latest[client, item] = time, request
    trace, records, names = read(write(text), bytes_column="bytes")
    assert list(map(list, zip(names, records["sent"], strict=True))) == requests
    largest = [max(size for name, size in requests if name == item) for item in trace.catalogue.names]
    assert trace.catalogue.sizes.tolist() == largest


def test_viewings_count_once_in_popularity(write):
    parts = [apache(client=f"::{n % 2}", request="GET /film", status=206) for n in range(20)]
    catalogue = read_popularity(write(apache() * 6 + "".join(parts)), bytes_column="bytes")
    assert (catalogue.popularity.tolist(), catalogue.sizes.tolist()) == ([0.75, 0.25], [9, 90])
    with pytest.raises(InputError, match="line 2 counts partial answers"):
        read_popularity(write("url,status,count\n/a,206,50\n"))


def test_urls_that_a_proxy_cut_are_not_repeats(write):
    paths = ["/watch?", "/logo", "/watch?", "/logo"]
    for kind, items in (("Squid", 3), ("Apache", 2)):
        assert len(read_popularity(write(log_of(kind, [(0, "::1", "a.example", path) for path in paths])))) == items
    assert len(read_popularity(write("url\n" + "".join(f"http://a.example{path}\n" for path in paths)))) == 3


def test_a_blank_size_is_the_items_own_or_else_the_median(write):
    trace, records, _ = read(write("url,bytes\n/a,\n/a,10\n/b,30\n/c,\n"), bytes_column="bytes")
    assert (trace.catalogue.sizes.tolist(), records["sent"].tolist()) == ([10, 30, 20], [10, 10, 30, 20])


@pytest.mark.parametrize(
    "line",
    [
        lambda method, path, query: record(timestamp=iso(0), request=method, url=path + f"?{query}" * bool(query)),
        lambda method, path, query: record(
            **{"date": "2023-06-05", "time": "21:20:00", "cs-method": method},
            **{"cs-uri-stem": path, "cs-uri-query": query or "-"},
        ),
        lambda method, path, query: record(method=method, uri=path, args=query),
    ],
)
def test_a_record_keeps_its_query_and_its_method(write, line):
    requests = [("GET", "/v", "id=1"), ("GET", "/v", "id=2"), ("POST", "/v", "id=1"), ("GET", "/v", "")]
    assert read(write("".join(line(*request) for request in requests)))[2] == ["/v?id=1", "/v?id=2", "/v"]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,start time", "5,2023-06-05 {}:00:00"),
        ("date,begun", "20230605,2023-06-05 {}:00:00"),
        ("time,start_time", "0.{},2023-06-05 {}:00:00"),
        ("utc_timestamp", "Mon Jun 05 {}:00:00 +0200 2023"),
        ("seen", "Mon Jun  5 {}:00:00 2023"),
        ("date", '"Mon, 05 Jun 2023 {}:00:00 GMT"'),
    ],
)
def test_the_whole_time_is_found_in_any_notation(write, header, row):
    text = f"url,{header}\n" + "".join(f"/{hour},{row.format(hour, hour)}\n" for hour in (12, 10, 11))
    assert read(write(text))[1]["time"].tolist() == [0, 3600, 7200]


def test_the_size_of_a_key_is_not_offered_as_that_of_its_item(write, notes):
    read(write("time,key,key_size,val_size\n1,a,8,500\n"))
    assert "--bytes-column val_size" in notes.text


def test_an_answer_without_a_body_sends_nothing_and_tells_no_size(write, notes):
    answers = [("GET /a", 200, 100), ("GET /a", 304, 180), ("HEAD /a", 200, 180), ("GET /a", 200, 60)]
    answers += [("GET /b", 200, 40), ("GET /c", 304, "-")]
    path = write("".join(apache(request=request, status=status, size=size) for request, status, size in answers))
    trace, records, _ = read(path, bytes_column="bytes")
    assert records["sent"].tolist() == [100, 0, 0, 60, 40, 0]
    assert trace.catalogue.sizes.tolist() == read_popularity(path, bytes_column="bytes").sizes.tolist() == [100, 40, 70]
    assert trace.catalogue.byte_share.tolist() == [0.8, 0.2, 0]
    assert "(304 or HEAD)" in notes.text


def test_an_object_size_is_kept_apart_from_the_bytes_sent(write):
    path = write("key,status,object_size,bytes_sent\na,206,900,50\nb,304.0,70,5\na,200,900,900\n")
    trace, records, _ = read(path, bytes_column="object_size")
    assert (trace.catalogue.sizes.tolist(), records["sent"].tolist()) == ([900, 70], [50, 0, 900])


FORWARDED = ["198.51.100.1, 10.0.0.9", "2001:db8::2", "198.51.100.1", "-", "2001:db8::2"]


@pytest.mark.parametrize(
    "text",
    [
        "".join(apache(client="10.0.0.1", after=f' "{address}" 10.0.0.7:80') for address in FORWARDED),
        "".join(record(remote_ip="10.0.0.1", uri="/a", headers={"X-Forwarded-For": [each]}) for each in FORWARDED),
        "#Fields: c-ip cs-uri cs(X-Forwarded-For)\n"
        + "".join(f"10.0.0.1 /a {address.replace(' ', '+')}\n" for address in FORWARDED),
    ],
)
def test_behind_a_proxy_the_client_is_the_forwarded_address(write, text):
    assert read(write(text))[1]["client"].tolist() == [0, 1, 0, 2, 1]


def test_unknown_clients_and_a_lone_proxy_are_at_no_fixed_place(write):
    trace, records, _ = read(write("".join(apache(client=client) for client in ["-", "::1", "::2", "-"])))
    assert (trace.clients, records["client"].tolist()) == (2, [-1, 0, 1, -1])
    assert read(write(apache(client="-") * 3))[0].clients == 0
    assert read(write(apache() * 3))[0].clients == 0
    assert read(write(apache() * 3), client_column="client")[0].clients == 1


@pytest.mark.parametrize("header", ["time,key,op\n", "time,key,type\n", ""])
def test_writes_are_left_out_and_a_deletion_ends_an_item(write, notes, header):
    rows = ["a,get", "a,set", "a,gets", "b,delete", "a,delete", "a,get", "c,add", "a,get"]
    path = write(header + "".join(f"{START + n},{row}\n" for n, row in enumerate(rows)))
    assert read(path, item_column=2)[2] == ["a", "a", "a (2)", "a (2)"]
    assert "left out 2 writes" in notes.text and "2 rows delete an item" in notes.text
    assert read_popularity(path, item_column=2).names == ("a",)
    assert len(read(path, item_column=2, operation_column="none")[2]) == 8


def test_an_operation_is_not_the_item(write, notes):
    assert read(write("op_name,blob_id\ngetBlob,7\nputBlob,8\nstat,9\n"))[2] == ["7", "9"]
    assert "unknown operation ('stat')" in notes.text
    assert read(write("op,key\n2a,7\n28,8\n"))[2] == ["7", "8"]
    assert "every row counts as a read" in notes.text


@seeded
@given(st.lists(st.tuples(*[st.integers(0, top) for top in (6, 3, 2, 3)], st.sampled_from(["GET"] * 3 + ["DEL"]))))
def test_a_trace_is_its_rows_in_stable_time_order(write, few_rows_at_once, rows):
    rows = [(3, 0, 0, 1, "GET"), *rows]
    expected, versions, is_live = [], Counter(), {}
    for time, key, client, repeats, operation in sorted(rows, key=lambda row: row[0]):
        if operation == "DEL":
            is_live[key] = False
        elif repeats:
            versions[key] += not is_live.get(key)
            is_live[key] = True
            expected += [(time, f"{key} ({versions[key]})".removesuffix(" (1)"), client)] * repeats
    text = "time,key,client,op_count,op\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    trace, records, names = read(write(text))
    times, keys, clients = map(list, zip(*expected, strict=True))
    assert names == keys
    assert records["time"].tolist() == [time - times[0] for time in times]
    assert records["item"].tolist() == [list(dict.fromkeys(keys)).index(key) for key in keys]
    assert records["client"].tolist() == [list(dict.fromkeys(clients)).index(client) for client in clients]
    np.testing.assert_allclose(trace.catalogue.popularity * len(keys), [n for _, n in Counter(keys).most_common()])


@seeded
@given(st.lists(st.text("abé", min_size=1, max_size=20) | st.sampled_from(["c" * 600, "c" * 601]), min_size=1))
def test_names_of_any_length_are_told_apart(write, few_rows_at_once, names):
    assert read(write("url,note\n" + "".join(f"/{name},{'x' * 300}\n" for name in names)))[2] == [
        f"/{n}" for n in names
    ]


def test_names_that_differ_in_two_bytes_are_different_items(write):
    letters = [chr(code) for code in range(48, 127)]
    names = {
        "".join(a if n == i else b if n == j else "0" for n in range(24))
        for i, j in [(7, 11), (7, 15), (15, 23), (0, 8)]
        for a in letters
        for b in letters
    }
    assert set(read_popularity(write(as_parquet(url=sorted(names) * 2))).names) == names


def test_times_that_are_very_close_are_sorted_too(write):
    assert read(write("time_s,key\n0,a\n2e-12,d\n1e-12,b\n1e9,e\n1e-12,c\n"))[2] == list("abcde")


def test_counts_and_places_add_up_over_many_blocks(write, few_rows_at_once):
    random = np.random.default_rng(0)
    rows = [(f"i{random.integers(1 + n // 9)}", *random.integers(1, 9, size=3).tolist()) for n in range(2000)]
    path = write("item,count,size,x,y\n" + "".join("{},{},{},{},0\n".format(*row) for row in rows))
    catalogue, total = read_popularity(path, bytes_column="size"), sum(row[1] for row in rows)
    for name, share, size in zip(catalogue.names, catalogue.popularity, catalogue.sizes, strict=True):
        assert share * total == pytest.approx(sum(row[1] for row in rows if row[0] == name))
        assert size == max(row[2] for row in rows if row[0] == name)
    trace, records, names = read(path, count_column="none", location={"x": "x", "y": "y"})
    assert list(zip(names, trace.place_coordinates[records["place"], 0], strict=True)) == [row[::3] for row in rows]


@pytest.mark.parametrize(
    "line", ["{0},c{1},/v/{1},{0}\n", '{{"time": {0}, "user": {1}, "url": "/v/{1}", "size": 9}}\n']
)
def test_memory_does_not_grow_with_the_length_of_a_trace_that_must_be_sorted(write, monkeypatch, line):
    monkeypatch.setattr("gec_jax.files.source.CHUNK_BYTES", 2**14)
    monkeypatch.setattr("gec_jax.files.formats._KEY_LINES", 10)
    monkeypatch.setattr("gec_jax.files.log_rows.ROWS_AT_ONCE", 2**10)
    monkeypatch.setattr("gec_jax.files.logs.RECORDS_AT_ONCE", 2**12)
    peaks = []
    for rows in (9, 6000, 30_000):
        text = "".join(line.format(n % 3, n % 50) for n in range(rows))
        path = write("time,user,url,size\n" * ("time" not in line) + text)
        tracemalloc.start()
        trace = read_trace(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (np.diff(trace.read(0, rows)["time"]) >= 0).all()
    assert peaks[2] < 1.2 * peaks[1] + 2**18


@pytest.mark.parametrize(
    ("rows", "message"),
    [("1,a,1.5", "line 2.*whole number"), ("1,a,600\n2,a,600", "1,200 requests"), ("1,a,0", "no request")],
)
def test_bad_repeats_are_refused(write, monkeypatch, rows, message):
    monkeypatch.setattr(limits, "MAX_LINES", 1000)
    with pytest.raises(InputError, match=message):
        read(write(f"time,key,repeats\n{rows}\n"))


def test_a_serial_number_is_no_count(write):
    rows = [f"/{'aab'[n % 3]},{n + (n % 7 == 0) - (n % 7 == 1)},{START + n}\n" for n in range(100, 130)]
    path = write("url,request_count,time\n" + "".join(rows))
    assert read_popularity(path).popularity.tolist() == pytest.approx([2 / 3, 1 / 3])
    assert read(path)[0].count == 30
    with pytest.raises(InputError, match="--count-column none"):
        read_popularity(write("url,request_count\n" + "".join(row.rpartition(",")[0] + "\n" for row in rows)))


def test_the_headings_of_wikimedias_traces(write):
    rows = "".join(f"{40_000 + n}\t-{n % 2}77\t512\t2.1E-4\n" for n in range(4))
    path = write("relative_unix\thashed_host_path_query\tresponse_size\ttime_firstbyte\n" + rows)
    _, records, names = read(path)
    assert (records["time"].tolist(), names) == ([0, 1, 2, 3], ["-077", "-177"] * 2)
    assert read_popularity(path).names == ("-077", "-177")


def test_typed_values_keep_their_meaning(write):
    ids = [2**64 - 1, 2**64 - 2, 2**64 - 1]
    binary = b"".join(struct.pack("<IQIq", 40_000 + n, item, 5, -1) for n, item in enumerate(ids))
    _, records, names = read(write(binary))
    assert (records["time"].tolist(), names) == ([0, 1, 2], list(map(str, ids)))
    path = write(
        as_parquet(
            time=pa.array([0, 250, 500, 750], pa.timestamp("ms")),
            item=pa.array([*ids, None], pa.uint64()),
            client=[0, None, 8, 9],
            size=[1.0, None, 1234.0, 1.0],
            status=pa.array([200, None, 304, 200], pa.int16()),
        )
    )
    _, records, names = read(path, bytes_column="size")
    assert (records["time"].tolist(), names) == ([0, 0.25, 0.5], list(map(str, ids)))
    assert (records["client"].tolist(), records["sent"].tolist()) == ([0, -1, 1], [1, 1234, 0])
    with pytest.raises(InputError, match=r"row 2, column 'count'.*negative"):
        read_popularity(write(as_parquet(item=[1, 2], count=[1, -1])))
    with pytest.raises(InputError, match=r"row 2, column 'time'.*not a time"):
        read(write(as_parquet(item=[1, 2], time=pa.array([1, None], pa.timestamp("s")))))


def test_places_follow_their_requests(write):
    path = write("time;url;cell_id;lat;lon\n3;a;007;48,5;2,25\n1;b;;;\n2;c;8;1,5 S;3\n4;d;007;48,50;2,25\n")
    trace, records, _ = read(path, location={"site": "cell_id"})
    assert (records["place"].tolist(), trace.place_labels, trace.location_hint) == ([-1, 1, 0, 0], ["007", "8"], None)
    trace, records, _ = read(path, location={"lat": "lat", "lon": "lon"})
    assert (records["place"].tolist(), trace.place_coordinates.tolist()) == ([-1, 1, 0, 0], [[2.25, 48.5], [3, -1.5]])
    assert read(path)[0].location_hint == "site=cell_id"
    path = write(as_parquet(url=["a", "b", "a"], x=[1.5, None, 1.5], y=[2, 3, 2], user=[4, 5, 4]))
    trace, records, _ = read(path, location={"x": "x", "y": "y"})
    assert (records["place"].tolist(), trace.place_coordinates.tolist()) == ([0, -1, 0], [[1.5, 2]])
    trace, _, _ = read(path, location={"user": "user"})
    assert (trace.place_labels, trace.clients) == (["4", "5"], 2)
    assert read(path)[0].location_hint == "x=x,y=y"
    assert read(write("url,x,y\na,,\n"), location={"x": "x", "y": "y"})[0].place_coordinates.shape == (0, 2)


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ({"lat": "a"}, "--location must be"),
        ({"lat": "a", "lon": "a"}, "twice"),
        ({"lat": "a", "lon": "b"}, "line 2, column 'a': '91' is out of range"),
        ({"x": "a", "y": "c"}, "line 2, column 'c': 'north'"),
        ({"site": "cell"}, "no column 'cell' for --location"),
    ],
)
def test_bad_places_are_refused(write, location, message):
    with pytest.raises(InputError, match=message):
        read(write("url,a,b,c\n/a,91,2,north\n"), location=location)


@pytest.mark.parametrize(
    ("text", "from_log", "once"),
    [
        ("url\na\nb\nb\nc\n", True, 0.5),
        ("item,count\na,9\nb,1\n", False, 0.1),
        ("item,share\na,0.5\nb,1\n", False, None),
    ],
)
def test_popularity_tells_how_many_requests_were_for_items_requested_once(write, text, from_log, once):
    catalogue = read_popularity(write(text), items=1)
    assert (catalogue.from_log, catalogue.requested_once) == (from_log, once)
