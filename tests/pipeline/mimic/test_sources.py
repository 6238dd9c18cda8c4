"""Finding and checking the tables."""

import gzip
import shutil

import pytest

from pipeline.errors import InputError
from pipeline.mimic import check_sources, is_mimic_folder
from pipeline.mimic.sources import find_sources, fingerprints_of
from tests.pipeline.mimic.ward import Ward

ward = Ward()
ward.admit()


@pytest.fixture
def tables(tmp_path):
    return ward.write(tmp_path / "tables")


def test_recognises_a_folder(tables, tmp_path):
    (tmp_path / "empty").mkdir()
    assert is_mimic_folder(tables)
    assert is_mimic_folder(tmp_path)
    assert not any(map(is_mimic_folder, (tmp_path / "empty", tmp_path / "absent", tables / "PATIENTS.csv")))


def test_each_table_in_a_folder_of_its_own_name(tables, tmp_path):
    for path in tables.iterdir():
        (tmp_path / "nested" / path.name).mkdir(parents=True)
        shutil.copy(path, tmp_path / "nested" / path.name / path.name.lower())
    assert fingerprints_of(find_sources(tmp_path / "nested")) == fingerprints_of(find_sources(tables))


def test_missing_folder(tmp_path):
    with pytest.raises(InputError, match="absent does not exist"):
        check_sources(tmp_path / "absent")


def test_missing_tables_are_all_named(tables):
    (tables / "LABEVENTS.csv").unlink()
    (tables / "PATIENTS.csv").unlink()
    with pytest.raises(InputError, match="lacks the MIMIC-III tables PATIENTS, LABEVENTS"):
        check_sources(tables)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"subject_id,gender,dob\n", "lacks the column dod"),
        (b"subject_id,gender,dob,dod,DOD\n", "has the column dod more than once"),
        (b"", "is empty"),
        (b"subject_id;gender;dob;dod\n", "separates its columns with semicolons"),
        ("subject_id,gender,dob,dod\n".encode("utf-16"), "is UTF-16"),
        (b"<!DOCTYPE html>\n", "is a web page"),
        (gzip.compress(b"subject_id,gender,dob,dod\n")[:20], "is cut off"),
    ],
)
def test_bad_header(tables, content, message):
    (tables / "PATIENTS.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"PATIENTS.csv {message}"):
        check_sources(tables)


def test_mimic_iv(tmp_path):
    (tmp_path / "icu").mkdir()
    (tmp_path / "icu" / "icustays.csv.gz").write_bytes(gzip.compress(b"subject_id,hadm_id,stay_id,intime,outtime\n"))
    assert is_mimic_folder(tmp_path)
    with pytest.raises(InputError, match="holds MIMIC-IV"):
        check_sources(tmp_path)


def test_two_files_for_one_table_must_be_the_same(tables):
    text = (tables / "PATIENTS.csv").read_bytes()
    (tables / "patients.csv.gz").write_bytes(gzip.compress(text))
    assert find_sources(tables)[0].path.name == "PATIENTS.csv"
    (tables / "PATIENTS.csv").write_bytes(text.replace(b",F,", b",M,"))
    with pytest.raises(InputError, match=r"Both .*PATIENTS.csv and .*patients.csv.gz could be the table PATIENTS"):
        check_sources(tables)


def test_tables_in_the_folder_itself_come_before_those_below(tables):
    Ward().write(tables / "old")
    assert {source.path.parent for source in find_sources(tables)} == {tables}
