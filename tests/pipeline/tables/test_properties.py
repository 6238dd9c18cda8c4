"""Whatever a file holds, the reader gives its values or one message."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pipeline.errors import InputError
from tests.pipeline.tables.examples import read, sepsis_bins, trial
from tests.pipeline.tables.test_layouts import MAPPING, WIDE, microsoft

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
NUMBERS = st.one_of(
    st.floats(-1e12, 1e12), st.integers(-9999, 9999).map(lambda n: n / 1000), st.integers(-9, 9).map(float)
)
LABELS = st.sampled_from(["a", "b, c", 'say "so"', "d;e", "é", "None", "[x]", "f\tg", "h\ni"])
UNKNOWN = ("", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "Null", ".", "\\N")
ODD_CELLS = st.one_of(
    st.sampled_from(
        ["", "NA", "inf", "-1", "0", "2", "5", "1e999", "1e29", "1,5", "1.5", "x", "TRUE", "2020-01-01", "٣"]
    ),
    st.text(max_size=4),
)
SAMPLES = {
    "plain": (trial(4), {}),
    "wide": (WIDE[:4], {"wide": MAPPING}),
    "ai clinician": (sepsis_bins(2, 4)[["bloc", "icustayid", "SOFA", "age", "input_4hourly", "max_dose_vaso"]], {}),
    "microsoft": (microsoft(sepsis_bins(2, 4)).filter(regex="traj|step|[mar]:|SOFA|vaso|input"), {}),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.csv"


@seeded
@given(
    cells=st.lists(st.tuples(st.none() | NUMBERS, LABELS, NUMBERS), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "A title\n", "\n"]),
)
def test_no_value_changes_silently(path, cells, delimiter, decimal, encoding, quoting, title):
    def spell(number):
        return "NA" if number is None else repr(number).replace(".", decimal)

    lines = io.StringIO()
    rows = [[n, 1, spell(x), label, spell(reward)] for n, (x, label, reward) in enumerate(cells)]
    csv.writer(lines, delimiter=delimiter, quoting=quoting).writerows([["id", "stage", "x", "action", "reward"], *rows])
    path.write_bytes((title + lines.getvalue()).encode(encoding))
    try:
        table = read(path)
    except InputError as error:
        assert "is ambiguous" in str(error)
        table = read(path, decimal=decimal)
    states, labels, rewards = zip(*cells, strict=True)
    if any(x is not None for x in states):
        np.testing.assert_array_equal(table.data.states[0][:, 0], np.array(states, dtype=float))
    assert table.data.rewards[:, 0].tolist() == list(rewards)
    assert [table.schema.action_labels[0][a] for a in table.data.actions[:, 0]] == [" ".join(s.split()) for s in labels]


def states_around(cell):
    frame = pd.DataFrame({"id": range(4), "stage": 1, "x": ["0.5", "1.5", cell, "2.5"], "action": "a", "reward": 0})
    return read(frame).data.states[0]


@pytest.mark.parametrize("cell", UNKNOWN)
def test_each_marker_reads_as_unknown(cell):
    np.testing.assert_array_equal(states_around(cell)[:, 0], [0.5, 1.5, np.nan, 2.5])


@seeded
@given(cell=ODD_CELLS | st.text("0123456789.,+-eEx_ ", max_size=6))
@example(cell="\N{MINUS SIGN}1")
@example(cell="0\x1f")  # white space to `str.strip`, but not to `float`
def test_one_odd_cell_is_its_number_or_unknown_or_an_error(cell):
    try:
        state = states_around(cell)
    except InputError as error:
        assert "column 'x', row 3" in str(error)
        return
    assert state[[0, 1, 3]].tolist() == [[0.5], [1.5], [2.5]]
    plain = "".join(cell.split()).replace("\N{MINUS SIGN}", "-")
    assert cell.strip() in UNKNOWN if np.isnan(state[2, 0]) else state[2, 0] == float(plain)


@settings(seeded, max_examples=300)
@given(data=st.data(), layout=st.sampled_from(list(SAMPLES)), drop=st.booleans(), stages=st.sampled_from([None, 1, 5]))
def test_damaged_cells_give_no_traceback(data, layout, drop, stages):
    frame, options = SAMPLES[layout]
    frame = frame.astype(object)
    row, column = st.integers(0, len(frame) - 1), st.integers(0, frame.shape[1] - 1)
    for place, cell in data.draw(
        st.lists(st.tuples(st.tuples(row | st.just(slice(None)), column), ODD_CELLS), max_size=2)
    ):
        frame.iloc[place] = cell
    frame = frame.drop(
        index=data.draw(st.sets(row, max_size=2)), columns=frame.columns[data.draw(st.lists(column, max_size=1))]
    )
    with contextlib.suppress(InputError):
        table = read(frame, drop_incomplete=drop, stages=stages, **options)
        assert np.isfinite(table.data.rewards).all()


def workbook():
    file = io.BytesIO()
    trial(3).to_excel(file)
    return file.getvalue()


FILES = [trial(3).to_csv().encode(), trial(3).to_csv(sep=";").encode("utf-16"), trial(3).to_parquet(), workbook()]


@settings(seeded, max_examples=300)
@given(
    file=st.integers(0, len(FILES) - 1),
    edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3) | st.just(b'"')), max_size=3),
)
def test_damaged_bytes_give_no_traceback(path, file, edits):
    content = FILES[file]
    for share, removed, inserted in edits:
        place = int(share * len(content))
        content = content[:place] + inserted + content[place + removed :]
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        read(path)
