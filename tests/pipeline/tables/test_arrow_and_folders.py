"""Tables through Arrow's interface, and folders of parquet parts."""

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.runs.sources import check_source
from pipeline.runs.study import table_inputs
from tests.pipeline.tables.examples import assert_same, read, refusal, trial


class Stream:
    """All that a frame of another library is to us. Its text is in views, as polars gives it."""

    def __init__(self, table):
        views = [field.with_type(pa.string_view()) if "string" in str(field.type) else field for field in table.schema]
        self.table = table.cast(pa.schema(views))

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


@pytest.mark.parametrize(
    "held",
    [lambda table: table, Stream, pa.Table.to_reader, lambda table: table.to_batches()[0], duckdb.from_arrow],
    ids=["table", "stream", "reader", "batch", "relation"],
)
def test_anything_with_arrows_interface(held):
    assert_same(read(held(arrow(trial()))), read(trial()))


def test_polars():
    polars = pytest.importorskip("polars")
    frame = polars.from_arrow(arrow(trial()))
    visits = ["screening", "review", "end"]
    named = polars.col("stage").replace_strict(dict(enumerate(visits, 1)), return_dtype=polars.Enum(visits))
    assert_same(read(frame.lazy()), read(trial()))
    assert read(frame.with_columns(named)).schema.times == tuple(visits)


def test_what_is_no_table():
    assert "does not give a table" in refusal(pa.chunked_array([[1, 2]]))
    assert "cannot be a list" in refusal([1, 2])


@pytest.fixture
def parts(tmp_path):
    table = arrow(trial())
    for number, start in enumerate(range(0, len(table), 5)):
        pq.write_table(table.slice(start, 5), tmp_path / f"part-{number}.snappy.parquet")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part-0.snappy.parquet.crc").write_bytes(b"crc")
    return tmp_path


def test_a_folder_of_parts(parts):
    assert_same(read(parts), read(trial()))
    assert check_source(parts).kind == "table"
    before = table_inputs(parts).identity
    (parts / "part-3.snappy.parquet").unlink()
    assert table_inputs(parts).identity != before


@pytest.mark.parametrize("writer", ["arrow", "duckdb"])
def test_partitions_become_columns(tmp_path, writer):
    if writer == "arrow":
        pq.write_to_dataset(arrow(trial()), tmp_path / "t", partition_cols=["site", "stage"])
    else:
        duckdb.from_arrow(arrow(trial())).write_parquet(str(tmp_path / "t"), partition_by=["site", "stage"])
    assert_same(read(tmp_path / "t"), read(trial()))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "part-1.snappy.parquet").write_bytes(b""), "part-1.snappy.parquet: the file is cut"),
        (lambda folder: pq.write_table(pa.table({"id": [1]}), folder / "z.parquet"), "no parts of one table"),
        (lambda folder: (folder / "more.csv").write_text("id\n1\n"), "parquet parts and nothing else"),
        (lambda folder: (folder / "_delta_log").mkdir(), "Delta table"),
        (lambda folder: (folder / "_temporary").mkdir(), "has not finished"),
    ],
)
def test_a_folder_that_is_not_one_whole_table(parts, spoil, message):
    spoil(parts)
    assert message in refusal(parts)
