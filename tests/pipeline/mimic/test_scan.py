"""Reading a table: every form gives the same rows, and every fault one message."""

import csv
import gzip
import io
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.errors import InputError
from pipeline.mimic import scan as scanning
from pipeline.mimic.formats import read_header
from pipeline.mimic.scan import SourceFile

KINDS = {"itemid": "integer", "charttime": "time", "value": "text", "valuenum": "number"}
TIME = datetime(2150, 3, 10, 4)
HEADER = b"itemid,charttime,value,valuenum\n"
ROW = b"1,2150-03-10 04:00:00,None,1.5\n"
CLEAN = HEADER + ROW + b'2,,"a\\, ""b""\nc",\n'
ROWS = [(1, TIME, "None", 1.5), (2, None, 'a\\, "b"\nc', None)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scanning, "BLOCK_BYTES", 40)  # so that borders between blocks fall everywhere
        yield tmp_path_factory.mktemp("scan")


def read(path, content, *, items=(), threads=2, kinds=KINDS):
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        pq.write_table(pa.table(content), path)
    source = SourceFile("labevents", path, read_header(path), kinds)
    blocks = scanning.scan(
        source, {"itemid": list(items)} if items else {}, threads=threads, progress=lambda share: None
    )
    return [tuple(row.values()) for _, block in blocks for row in block.to_pylist()]


FORMS = {
    "clean.csv": CLEAN,
    "packed.csv.gz": gzip.compress(CLEAN),
    "two members.csv.gz": gzip.compress(CLEAN[:50]) + gzip.compress(CLEAN[50:]),
    "unpacked by a browser.csv.gz": CLEAN,
    "full release.csv": CLEAN.replace(HEADER, b'"ITEMID","CHARTTIME","VALUE","VALUENUM"\n'),
    "windows.csv": b"\xef\xbb\xbf" + CLEAN.replace(b"m\n", b"m\r\n").replace(b"5\n", b"5\r\n"),
    "no last line end.csv": CLEAN[:-1],
    "blank lines.csv": b"\n" + CLEAN.replace(b"5\n", b"5\n\n \n") + b"\n",
    "spaces.csv": CLEAN.replace(b"1,2150", b" 1 , 2150").replace(b"itemid,", b" itemid , "),
    "pandas.csv": CLEAN.replace(b"1,2150", b"1.0,2150").replace(b'c",', b'c",nan'),
    "r.csv": CLEAN.replace(b"10 04:00:00", b"10T04:00:00Z").replace(b"2,,", b"2,NA,"),
    **{
        f"zone {index}.csv": CLEAN.replace(b"04:00:00", b"04:00:00" + zone)
        for index, zone in enumerate(
            [b" UTC", b".000000 UTC", b"+00", b".000+00", b"+0000", b" +00:00", b".0000000", b"-00", b" GMT", b".0Z"]
        )
    },
    "utc.parquet": {
        "itemid": [1, 2],
        "charttime": pa.array([TIME, None], pa.timestamp("us", "UTC")),
        "value": [row[2] for row in ROWS],
        "valuenum": [1.5, None],
    },
    "typed.parquet": {
        "VALUENUM": [1.5, float("nan")],
        "extra": [0, 0],
        "ITEMID": [1.0, 2.0],
        "CHARTTIME": pa.array([TIME, None], pa.timestamp("ns")),
        "VALUE": pa.array([row[2] for row in ROWS]).dictionary_encode(),
    },
    "text.parquet": {
        "itemid": ["1", "2"],
        "charttime": [str(TIME), ""],
        "value": pa.array([row[2] for row in ROWS], pa.large_string()),
        "valuenum": ["1.5", None],
    },
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_rows(folder, name):
    assert read(folder / name, FORMS[name]) == ROWS


def test_only_our_items_are_kept(folder):
    assert read(folder / "t.csv", CLEAN, items=[2, 3]) == ROWS[1:]


def test_long_lists_of_ids_select_alike(folder):
    assert read(folder / "t.csv", CLEAN + b",,,\n9999,,,\n", items=range(2, 5000)) == ROWS[1:]


def test_parquet_in_another_zone_is_refused(folder):
    content = FORMS["utc.parquet"] | {"charttime": pa.array([TIME, None], pa.timestamp("us", "America/New_York"))}
    with pytest.raises(InputError, match="a time zone other than UTC"):
        read(folder / "t.parquet", content)


def test_text_in_a_code_page_is_no_obstacle(folder):
    assert read(folder / "t.csv", HEADER + b"1,,\xb0F,1\n") == [(1, None, "\ufffdF", 1)]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        (b"1,2150-03-10 04:00:00,x,SECRET\n", "column valuenum does not hold a finite number"),
        (b"1,2150-03-10 04:00:00,SECRET,inf\n", "column valuenum does not hold a finite number"),
        (b"1.5,2150-03-10 04:00:00,SECRET,1\n", "column itemid does not hold a whole number"),
        (b"99999999999,2150-03-10 04:00:00,SECRET,1\n", "column itemid does not hold a whole number"),
        (b"1,10/03/2150 04:00,SECRET,1\n", "column charttime does not hold a time"),
        (b"1,2150-03-10 04:00:00-05,SECRET,1\n", "column charttime has a time zone or an offset other than UTC"),
        (b"1,2150-03-10 04:00:00.5+00:30,SECRET,1\n", "column charttime has a time zone or an offset other than UTC"),
        (b"1,2150-03-10 04:00:00 EST,SECRET,1\n", "column charttime has a time zone or an offset other than UTC"),
        (b"1,2150-03-10 04:00:00,SECRET\n", "it does not have the 4 fields"),
        (b"1,2150-03-10 04:00:00,SECRET,1,5\n", "it does not have the 4 fields"),
        (b'1,2150-03-10 04:00:00,SECRET,"1\n', "a quotation mark is not closed"),
    ],
)
def test_bad_row_is_named_but_not_quoted(folder, row, message, threads):
    with pytest.raises(InputError, match=f"t.csv, data row 8: {message}") as caught:
        read(folder / "t.csv", HEADER + ROW * 7 + row + ROW * 9, threads=threads)
    assert "SECRET" not in str(caught.value)
    assert caught.value.__suppress_context__


def test_gzip_cut_off_anywhere(folder):
    packed = gzip.compress(HEADER + ROW * 20)
    for length in range(2, len(packed)):
        with pytest.raises(InputError, match="cut off"):
            read(folder / "t.csv.gz", packed[:length])


def test_gzip_with_a_changed_digit(folder):
    stored = gzip.compress(HEADER + ROW * 20, compresslevel=0)
    with pytest.raises(InputError, match="is damaged"):
        read(folder / "t.csv.gz", stored.replace(b"1.5", b"1.6", 1))


def test_parquet_cut_off(folder):
    read(folder / "t.parquet", FORMS["text.parquet"])
    with pytest.raises(InputError, match="cut off or damaged"):
        read(folder / "t.parquet", (folder / "t.parquet").read_bytes()[:-20])


@pytest.mark.parametrize(("kind", "message"), [("code", "leading zeros"), ("time", "a time")])
def test_parquet_numbers_are_not_taken_for_codes_or_times(folder, kind, message):
    with pytest.raises(InputError, match=f"data row 2: .*{message}"):
        read(folder / "t.parquet", {"column": [None, 389]}, kinds={"column": kind})


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 2**31 - 1),
            st.just(TIME),
            st.text('a,"\n\\é ', min_size=1, max_size=30),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        max_size=12,
    ),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_reads_back_whatever_the_csv_module_writes(folder, rows, quoting):
    text = io.StringIO()
    csv.writer(text, quoting=quoting).writerows([list(KINDS), *rows])
    assert read(folder / "t.csv", text.getvalue().encode()) == rows
