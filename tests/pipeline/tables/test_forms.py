"""One table in every file form gives the same trajectories."""

import csv
import gzip
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.pipeline.tables.examples import assert_same, read, refusal, trial

FRAME = trial()
CSV = FRAME.to_csv(index=False, lineterminator="\n")


def text(**options):
    return FRAME.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def as_r_writes(separator, *, row_name_heading):
    lines = text(sep=separator, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC, index=True).replace('"NA"', "NA")
    lines = lines.replace("True", "TRUE").replace("False", "FALSE").replace("100000", "1e+05")
    return lines if row_name_heading else lines.removeprefix('""' + separator)


TEXTS = {
    "clean": CSV.encode(),
    "gzip": gzip.compress(CSV.encode()),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16 with tabs": text(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "Windows-1252": CSV.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CSV).encode(),
    "semicolons, decimal commas": text(sep=";", decimal=",").encode(),
    "semicolons, decimal points": text(sep=";").encode(),
    "tabs, decimal commas": text(sep="\t", decimal=",").encode(),
    "quoted decimal commas": text(decimal=",").encode(),
    "Excel's sep line": b"sep=;\r\n" + text(sep=";", lineterminator="\r\n").encode(),
    "old Mac line ends": text(lineterminator="\r").encode(),
    "write.csv": as_r_writes(",", row_name_heading=True).encode(),
    "write.table": as_r_writes(" ", row_name_heading=False).encode(),
    "write.table with tabs": as_r_writes("\t", row_name_heading=False).encode(),
    "pandas index": text(index=True).encode(),
    "index read back": FRAME.rename_axis("Unnamed: 0").reset_index().to_csv().encode(),
    "index named by R": FRAME.set_index(FRAME.index + 1).rename_axis("X").to_csv().encode(),
    "title": f"Trial 7, by id and stage\nexported; do not edit\n\n{CSV}".encode(),
    "empty rows": CSV.replace("\n", "\n\n,,,,,,,,,\n").encode(),
    "trailing delimiters": CSV.replace("\n", ",\n").encode(),
    "stray spaces": text(sep=";").replace(";", " ;\N{NO-BREAK SPACE} ").encode(),
    "spaces around quotes": text(sep=";", quoting=csv.QUOTE_ALL).replace(";", " ; ").encode(),
    "upper case": CSV.upper().replace("GRÖSSE", "GRÖẞE").encode(),
    "names as words": CSV.replace("patient_id", "Patient ID").encode(),
    "a curled quote": CSV.replace("Mary's", "Mary\N{RIGHT SINGLE QUOTATION MARK}s", 1).encode(),
    "shuffled": FRAME.sample(frac=1, random_state=1).iloc[:, ::-1].to_csv(index=False).encode(),
    "stages from 0": FRAME.assign(stage=FRAME["stage"] - 1).to_csv(index=False).encode(),
    "keys as floats": FRAME.astype({"id": float, "stage": float}).to_csv(index=False).encode(),
}


def to_workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"about": ["made up"]}).to_excel(book, sheet_name="Notes")
        FRAME.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Trial 7"


WRITERS = {
    "parquet": lambda path: FRAME.to_parquet(path),
    "parquet with an index": lambda path: FRAME.sample(frac=1, random_state=2).to_parquet(path),
    "parquet keyed by its index": lambda path: FRAME.set_index(["id", "stage"]).to_parquet(path),
    "parquet with factors": lambda path: FRAME.astype({"site": "category", "action": "category"}).to_parquet(path),
    "feather": lambda path: FRAME.to_feather(path),
    "workbook": to_workbook,
}


def test_the_clean_table_is_read_as_written():
    table = read(FRAME)
    first, second, closing = (FRAME[FRAME["stage"] == stage] for stage in (1, 2, 3))
    assert table.schema.features == (
        ("Größe (cm)", "score", "site=Besançon", "site=St. Mary's, north", "site=Zürich"),
        ("responded", "score"),
        ("score",),
    )
    assert table.schema.action_labels == (("drug A", "placebo"), ("None", "stay", "switch"))
    expected = np.column_stack([first["Größe (cm)"], first["score"], pd.get_dummies(first["site"])])
    np.testing.assert_array_equal(table.data.states[0], expected)
    np.testing.assert_array_equal(table.data.states[1], second[["responded", "score"]].astype(float))
    np.testing.assert_array_equal(table.data.states[2], closing[["score"]])
    assert [table.schema.action_labels[1][a] for a in table.data.actions[:, 1]] == second["action"].tolist()
    np.testing.assert_array_equal(table.data.rewards, np.column_stack([np.zeros(12), second["reward"]]))
    assert table.data.patients.tolist() == [number // 2 for number in range(12)]
    assert table.data.propensities.tolist() == [[0.5, 0.25]] * 12


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(form, tmp_path):
    path = tmp_path / 'it\'s [a] "tablé" *.csv'
    path.write_bytes(TEXTS[form])
    assert_same(read(path), read(FRAME))


@pytest.mark.parametrize("form", WRITERS)
def test_binary_forms_whatever_their_name(form, tmp_path):
    WRITERS[form](tmp_path / "table.xlsx")
    assert_same(read((tmp_path / "table.xlsx").rename(tmp_path / "it's [a] tablé")), read(FRAME))


@pytest.mark.parametrize(
    "frame", [FRAME.convert_dtypes(), FRAME.astype(object), FRAME.astype(str), FRAME.set_index(["id", "stage"])]
)
def test_dataframes_of_any_dtype(frame):
    assert_same(read(frame), read(FRAME))


def test_a_guessed_code_page_is_said_and_can_be_set(tmp_path):
    path = tmp_path / "t.csv"
    path.write_bytes(CSV.replace("Zürich", "Łódź").encode("cp1250"))
    assert "Windows-1252" in read(path).warnings[0]
    assert "site=Łódź" in read(path, encoding="cp1250").schema.features[0]


def test_a_comma_before_three_digits_is_not_guessed(tmp_path):
    path = tmp_path / "t.tsv"
    path.write_text("id\tstage\tx\taction\treward\n1\t1\t1,250\ta\t1\n2\t1\t2,500\tb\t2\n")
    assert "column 'x', row 2: '1,250' is ambiguous" in refusal(path)
    assert read(path, decimal=",").data.states[0].ravel().tolist() == [1.25, 2.5]
    assert read(path, decimal=".").data.states[0].ravel().tolist() == [1250, 2500]


def test_thousands_are_read_where_the_column_leaves_no_doubt(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("id;stage;x;action;reward\n1;1;1.250;a;1\n2;1;2.500,5;b;2\n")
    assert read(path).data.states[0].ravel().tolist() == [1250, 2500.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (CSV.splitlines()[0].encode(), "no rows below its header"),
        (CSV[: CSV.rindex(",,")].encode(), "row 37: it has"),
        (CSV.replace("placebo", "place,bo", 1).encode(), "row 5: it has 11 cells, and the header has 10"),
        (b'id,stage,reward,action\n1,1,0,"a\n2,1,0,b\n3,1,0,b\n', "row 2: a quotation mark is not closed"),
        (b'id,stage,reward,action\n1,1,0,"a\n2,1,0,"b\n3,1,0,b\n', "row 2: a quotation mark is not closed"),
        (CSV.replace("responded", "score").encode(), "column 'score': two columns have this name"),
        (CSV.replace("responded", "").encode(), "has values but no name"),
        (CSV.encode() + "1,Pé,1,,,,a,,,\n".encode("cp1252"), "row 38: the text is not UTF-8"),
        (gzip.compress(CSV.encode())[:-20], "cut off"),
        (FRAME.to_parquet()[:-20], "cut off"),
        (b"PK\x03\x04 and no more", "damaged workbook"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old or encrypted Excel"),
        (bytes(range(256)), "not a table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_files(content, message, tmp_path):
    path = tmp_path / "t.csv"
    path.write_bytes(content)
    assert message in refusal(path)
    assert refusal(path).startswith(str(path))


def test_a_file_without_a_header_is_not_quoted(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(text(header=False), encoding="utf-8")
    assert "no header" in refusal(path)
    assert "99995" not in refusal(path)


def test_absent_files_and_folders(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.csv")
    assert "a folder, not a table" in refusal(tmp_path)


def test_a_workbook_with_two_tables_needs_the_sheet(tmp_path):
    path = tmp_path / "t.xlsx"
    with pd.ExcelWriter(path) as book:
        trial(seed=1).to_excel(book, sheet_name="old")
        FRAME.to_excel(book, sheet_name="new")
    assert "'old', 'new' could each be the table. Set table.sheet" in refusal(path)
    assert_same(read(path, sheet="New"), read(FRAME))


@pytest.mark.parametrize(("cell", "message"), [("=1+1", "formula has no stored result"), ("#DIV/0!", "not a number")])
def test_a_workbook_cell_without_a_value_is_not_unknown(cell, message, tmp_path):
    path = tmp_path / "t.xlsx"
    FRAME.to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    book.active["F5"] = cell
    book.save(path)
    assert "row 5" in refusal(path)
    assert message in refusal(path)
