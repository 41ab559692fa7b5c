"""The table of a file of requests, in a format of that field or in any other."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from gec_jax import limits
from gec_jax.files.requests.web_logs import web_log_table
from gec_jax.files.source import Source
from gec_jax.files.tables import headings
from gec_jax.files.tables.formats import read_table
from gec_jax.files.tables.header import Vocabulary
from gec_jax.files.tables.table import SAMPLE_ROWS, Batch, Column, Table

_ORACLE_GENERAL = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
_log = logging.getLogger("gec_jax")


def request_table(source: Source, item_column: Column | None, count_column: Column | None) -> Table:
    if _is_oracle_general(source.start):
        return _oracle_general_table(source)
    if table := web_log_table(source):
        return table
    vocabulary = Vocabulary(lambda name: headings.is_item(name) or headings.is_count(name), (item_column, count_column))
    return read_table(source, vocabulary, may_be_list=count_column in (None, "none") and str(item_column) != "2")


def _records(content: bytes) -> np.ndarray:
    return np.frombuffer(content, _ORACLE_GENERAL, len(content) // _ORACLE_GENERAL.itemsize)


def _is_oracle_general(start: bytes) -> bool:
    """The format has no signature, but in each record the next access is a request's number, or never."""
    records = _records(start)
    following = records["next"]
    is_plausible = (following >= -2) & (following < 2**35) | (following == np.iinfo(np.int64).max)
    return bool(is_plausible.all() and (records["size"].any() or following.any()))


def _oracle_general_table(source: Source) -> Table:
    header = ["time", "id", "size"]

    def batches(columns: Sequence[int], is_log: bool) -> Iterator[Batch]:
        done, rest = 0, b""
        for chunk in source.chunks(limits.MAX_FILE_BYTES):
            records = _records(content := rest + chunk)
            rest = content[records.nbytes :]
            if len(records):
                cells = {i: pa.array(records[header[i]].copy()).cast(pa.large_string()) for i in columns}
                yield Batch(np.arange(done, done := done + len(records)) + 1, cells)
        if rest:
            _log.warning(f"{source.name}: left out record {done + 1}, the last, which is cut short.")

    sample = [list(map(str, record[:3])) for record in _records(source.start)[:SAMPLE_ROWS].tolist()]
    return Table(source.name, header, sample, batches, row_word="record", roles={"time": 0, "item": 1, "size": 2})
