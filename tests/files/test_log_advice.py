"""A flag that a message about a log or a table recommends works when it is given."""

import ast
import io
import re
import shlex
import zipfile
from pathlib import Path

import openpyxl
import pytest

import gec_jax
from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.studies.request import prepare

FILES = Path(gec_jax.__file__).parent / "files"
MODULES = [*FILES.glob("log*.py"), FILES / "source.py"]
APACHE = '{}::1 - - [05/Jun/2023:21:20:00 +0000] "GET {} HTTP/1.1" 200 9\n'
SERIAL = "time,url,count\n" + "".join(f"{1_686_000_001 + n},/{n % 2},{n}\n" for n in range(12))
TWO_HOSTS = APACHE.format("a.example ", "/a?1") + APACHE.format("b.example ", "/a?2")


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for sheet in (book.active, book.create_sheet("May")):
        for row in (["url"], ["a"], ["a"]):
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def archive():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as members:
        for name in ("one.csv", "two.csv"):
            members.writestr(name, "url\na\na\n")
    return file.getvalue()


BOTH, TRACE, POPULARITY = ["trace", "popularity"], ["trace"], ["popularity"]
# What the file is given as, the file, words of the message, and what a user fills in where it names no value.
CASES = [
    (BOTH, "name,title\na,b\na,c\n", "which column is the item", {"item_column": "name"}),
    (TRACE, "7,8,9\n7,6,5\n", "which column is the item", {"item_column": "1"}),
    (POPULARITY, "7,8,9\n7,6,5\n", "which column is the item", {"item_column": "1"}),
    (POPULARITY, "title,north,south\na,1,2\na,1,3\n", "which column is the count", {"count_column": "north"}),
    (POPULARITY, "url,edge_hits\na,1\na,0\n", "whether each row is one request", None),
    (TRACE, "time,timestamp,url\n1,2,a\n", "which column is the time", {"time_column": "timestamp"}),
    (BOTH, "time,url,sku\n1,,a\n2,,a\n", "Choose another", {"item_column": "sku"}),
    (BOTH, "url,size,Size (kB)\na,9x9,2\na,9x9,2\n", "as their sizes", None),
    (BOTH, APACHE.format("", "/a"), "as their sizes", None),
    (TRACE, "time,url,views\n1,a,5\n", "If a row stands for", None),
    (TRACE, "time,sku,op_count\n1,7,5\n", "To take each row once", None),
    (TRACE, "time,url,count\n1,a,0.5\n", "is not a whole number", None),
    (TRACE, "time,url,count\n1,a,6000\n2,a,6000\n", "with its repeats", None),
    (POPULARITY, SERIAL, "numbers the rows", None),
    (BOTH, "host,url\nweb1,/a\nweb2,/a\n", "If it names hosts", None),
    (TRACE, "block_id,io offset\n1,0\n1,512\n", "If it tells items apart", None),
    (BOTH, TWO_HOSTS, "If all hosts serve the same items", None),
    (BOTH, TWO_HOSTS, "query strings", None),
    (BOTH, "#Fields: cs(Host) cs-uri-stem cs-uri-query\na.example /a 1\nb.example /a 2\n", "query strings", None),
    (BOTH, APACHE.format("", "/a?1"), "query strings", None),
    (BOTH, "op,sku\nget,7\nset,7\n", "writes", None),
    (BOTH, "op,sku\nget,7\ndelete,7\n", "delete an item", None),
    (TRACE, APACHE.format("", "/a"), "the only client", None),
    (TRACE, "url,x-forwarded-for\n/a,192.0.2.1\n", "the only client", None),
    (TRACE, "client,sku\n" + "p,7\nq,7\n" * 500, "If those are proxies", None),
    (TRACE, "op_time,sku\n2,7\n1,8\n", "To keep the file's order", None),
    (TRACE, "time,url,views\n01/02/2024 10:00,a,3\n", "is not a time", None),
    (BOTH, workbook(), "names another", {"layer": "May"}),
    (BOTH, archive(), "Choose one with", {"layer": "two.csv"}),
    (TRACE, archive(), "--layer trace=NAME", {"layer": "trace=two.csv"}),
    (POPULARITY, archive(), "--layer popularity=NAME", {"layer": "popularity=two.csv"}),
    (BOTH, "url\nЖ\nЖ\n".encode("cp866"), "If names look wrong", {"encoding": "cp866"}),
    (BOTH, "Жук,Щи\n1,2\n1,3\n".encode("cp866"), "garbled", {"encoding": "cp866", "item_column": "Жук"}),
]


def messages(notes, flag, path, **options):
    """The notes and the refusal, if any, of reading the files for a command."""
    notes.clear()
    command = gec_jax.replay if flag == "trace" else gec_jax.simulate
    capacity = "1MB" if "bytes_column" in options else 1
    try:
        prepare(command.settings(policy="most-popular", capacity=capacity, **{flag: path}, **options))
    except InputError as refusal:
        return [*notes.messages, str(refusal)], True
    return list(notes.messages), False


@pytest.fixture(autouse=True)
def few_lines(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINES", 10_000)


@pytest.mark.parametrize(
    ("flag", "content", "words", "options"),
    [pytest.param(flag, *case, id=f"{flag}: {case[1]}") for flags, *case in CASES for flag in flags],
)
def test_the_advice_works(write, notes, flag, content, words, options):
    path = write(content)
    [message] = [message for message in messages(notes, flag, path)[0] if words in message]
    advice = message.removeprefix(f"--{flag} ")
    if options is None:
        name, value = shlex.split(advice[advice.rindex("--") + 2 :].removesuffix("."))
        options = {name.replace("-", "_"): value}
    else:
        assert {name.replace("-", "_") for name in re.findall(r"--([a-z-]+)", advice)} == set(options)
    after, is_refused = messages(notes, flag, path, **options)
    assert not is_refused, after[-1]
    assert message not in after


def test_every_recommendation_has_a_case(write, notes):
    said = "\n".join(
        message
        for flags, content, *_ in CASES
        for flag in flags
        for message in messages(notes, flag, write(content))[0]
    )
    texts = [
        node.value
        for module in MODULES
        for node in ast.walk(ast.parse(module.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    advice = [text for text in texts if re.search(r"(?:[Gg]ive|another with|one with|, or) --[a-z]", text)]
    assert len(advice) > 15
    assert [text for text in advice if not all(part in said for part in re.split(r"\{\w+\}", text))] == []
