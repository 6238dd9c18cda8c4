import gzip
import json
import shutil

import pytest

from pipeline.errors import InputError
from pipeline.synthetic import Hospital, gives_true_doses, read_hospital, write_hospital


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("original") / "St Mary's [é]"
    write_hospital(out, stays=20, seed=4, hospital=Hospital(0.5))
    return out


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def test_the_same_seed_gives_the_same_bytes(original, tmp_path):
    shares = []
    write_hospital(tmp_path, stays=20, seed=4, hospital=Hospital(0.5), progress=lambda _, share: shares.append(share))
    assert contents(tmp_path) == contents(original)
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_headers_are_those_of_the_full_release(original):
    with gzip.open(original / "ICUSTAYS.csv.gz", "rt") as file:
        assert file.readline().startswith('"ROW_ID","SUBJECT_ID","HADM_ID","ICUSTAY_ID","DBSOURCE"')


def test_an_earlier_hospital_is_replaced(copy):
    assert read_hospital(copy) == Hospital(0.5)
    write_hospital(copy, stays=1)
    assert read_hospital(copy) == Hospital()
    assert [path.name for path in copy.parent.iterdir()] == ["copy"]


def edit_marker(folder, **changes):
    marker = folder / "synthetic.json"
    marker.write_text(json.dumps(json.loads(marker.read_text()) | changes))


@pytest.mark.parametrize(
    "change",
    [
        lambda folder: (folder / "LABEVENTS.csv.gz").write_bytes(gzip.compress(b"mine")),
        lambda folder: (folder / "LABEVENTS.csv.gz").unlink(),
        lambda folder: (folder / "labevents.csv").write_text("mine"),
        lambda folder: (folder / "synthetic.json").write_text("[1"),
        lambda folder: (folder / "synthetic.json").unlink(),
        lambda folder: edit_marker(folder, model_version=0),
        lambda folder: edit_marker(folder, format_version=99),
        lambda folder: edit_marker(folder, treatment_effect="none"),
        shutil.rmtree,
    ],
)
def test_changed_tables_have_no_truth(copy, change):
    change(copy)
    assert read_hospital(copy) is None


@pytest.mark.parametrize("name", ["notes.txt", "CHARTEVENTS.csv.gz", "synthetic.json"])
def test_other_peoples_files_are_never_replaced(copy, name):
    (copy / name).write_text("mine")
    before = contents(copy)
    with pytest.raises(InputError, match="new or empty folder"):
        write_hospital(copy, stays=1)
    assert contents(copy) == before


def test_an_interrupted_run_leaves_the_earlier_hospital(copy, original):
    def interrupt(label, share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_hospital(copy, stays=1, progress=interrupt)
    assert contents(copy) == contents(original)
    assert [path.name for path in copy.parent.iterdir()] == ["copy"]


def test_unusable_places_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="current folder"):
        write_hospital(".", stays=1)
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="is a file"):
        write_hospital("file", stays=1)
    with pytest.raises(InputError, match="Cannot write"):
        write_hospital("file/below", stays=1)


@pytest.mark.parametrize("change", [{"stays": 0}, {"stays": 2.5}, {"seed": -1}, {"hospital": 1.0}])
def test_bad_arguments_are_refused(tmp_path, change):
    with pytest.raises(InputError, match=next(iter(change))):
        write_hospital(tmp_path / "out", **{"stays": 1} | change)
    assert not list(tmp_path.iterdir())


def test_doses_are_true_only_under_the_factors_that_they_were_charted_by(tmp_path):
    write_hospital(tmp_path, stays=5)
    assert [gives_true_doses(tmp_path, factors) for factors in ("paper", "modern")] == [True, False]
    write_hospital(tmp_path, stays=5, hospital=Hospital(deaths=True))
    assert gives_true_doses(tmp_path, "modern")
    marker = json.loads((tmp_path / "synthetic.json").read_text())
    del marker["vasopressor_factors"]  # as release 0.2 wrote it
    (tmp_path / "synthetic.json").write_text(json.dumps(marker))
    assert [gives_true_doses(tmp_path, factors) for factors in ("paper", "modern")] == [True, False]
