"""Tables that were spoiled on the way give the clean cohort, or a message that names the table."""

import shutil

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.mimic.definitions import DATABASES, MIMIC_III, MIMIC_IV, source_tables
from pipeline.synthetic import write_hospital
from tests.pipeline.mimic.ward import Cohort

ID_COLUMNS = {"labevents": "labevent_id", "microbiologyevents": "microevent_id", "prescriptions": "pharmacy_id"}


def read(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False).rename(columns=str.lower)


def of_system(tables, system):
    stays = tables["icustays"].query("dbsource == @system")
    return {name: rows[rows["subject_id"].isin(stays["subject_id"])] for name, rows in tables.items()}


def as_mimic_iv(tables):
    tables = of_system(tables, "metavision")
    first = tables["icustays"].groupby("subject_id")["intime"].min().str[:4].astype(int)
    patients, labs = tables["patients"], tables["labevents"]
    year = patients["subject_id"].map(first)
    age = (year - patients["dob"].str[:4].astype(int)).clip(upper=91)
    tables |= {
        "patients": patients.assign(anchor_year=year, anchor_age=age, anchor_year_group="2011 - 2013"),
        "labevents": labs.assign(specimen_id=labs.groupby(["subject_id", "charttime"]).ngroup()).replace(
            {"itemid": {"50800": "52033"}, "value": {"ART": "ART.", "VEN": "VEN."}}
        ),
        "diagnoses_icd": tables["diagnoses_icd"].assign(icd_version=9),
        "chartevents": tables["chartevents"].query("error != '1'"),
        "outputevents": tables["outputevents"].query("iserror != '1'"),
        "inputevents": tables["inputevents_mv"].assign(orderid=tables["inputevents_mv"]["row_id"]),
    }
    names = {"icustay_id": "stay_id", "startdate": "starttime", "icd9_code": "icd_code"}
    return {
        name: tables[name]
        .rename(columns=names | {"row_id": ID_COLUMNS.get(name, "row_id")})
        .drop(columns=["row_id", "dob", "dbsource"], errors="ignore")
        for name in source_tables("MIMIC-IV")
    }


def extracted(tables, folder):
    (folder / "tables").mkdir(parents=True)
    for name, rows in tables.items():
        rows.to_csv(folder / "tables" / f"{name}.csv", index=False)
    return Cohort(folder / "tables", folder, action_edges="published", antibiotics="gsn")


@pytest.fixture(scope="module")
def hospital(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hospital")
    write_hospital(folder, stays=60, seed=3)
    return {name: read(folder / f"{name.upper()}.csv.gz") for name in source_tables(MIMIC_III)}


@pytest.fixture(scope="module")
def clean(hospital, tmp_path_factory):
    forms = zip(DATABASES, (hospital, as_mimic_iv(hospital)), strict=True)
    return {database: extracted(tables, tmp_path_factory.mktemp("clean")) for database, tables in forms}


def test_the_same_records_give_the_same_cohort_in_either_database_and_no_alarm(clean):
    older, newer = (clean[database].files["trajectories"].drop(columns="age") for database in DATABASES)
    assert len(newer) > 80
    pd.testing.assert_frame_equal(older[older["id"].isin(newer["id"])].reset_index(drop=True), newer)
    assert not any(cohort.result.checks["matters"].any() for cohort in clean.values())


def test_carevue_release(hospital, clean, tmp_path):
    tables = of_system(hospital, "carevue")
    del tables["inputevents_mv"]
    cohort = extracted(tables, tmp_path)
    assert cohort.result.n_stays == len(
        clean[MIMIC_III].files["stays"].query("excluded_at.isna() & dbsource == 'carevue'")
    )
    assert cohort.result.checks.query("matters")[["check", "table"]].values.tolist() == [
        ["absent_table", "INPUTEVENTS_MV"]
    ]


def repeat(rows, path, rng):
    pd.concat([rows, rows.sample(frac=rng.choice([0.3, 1]), random_state=rng)]).to_csv(path, index=False)


def renumber(rows, path, rng):
    repeat(rows, path, rng)
    rows = read(path)
    rows.assign(**{"row_id": range(len(rows))} if "row_id" in rows else {}).to_csv(path, index=False)


def cut(rows, path, rng):
    rows[: int(len(rows) * rng.uniform(0.1, 0.8))].to_csv(path, index=False)


def split(rows, path, rng):
    path.unlink()
    pattern = rng.choice(["{}{:012}.csv", "{}_{}.csv.gz", "{}.part{}.csv"])
    headers = rng.random() < 0.5
    for number, indices in enumerate(np.array_split(range(len(rows)), 3)):
        name = pattern.format(path.stem, number)
        rows.iloc[indices].to_csv(path.with_name(name), index=False, header=headers or number == 0)


def lose_a_part(rows, path, rng):
    split(rows, path, rng)
    rng.choice(sorted(path.parent.glob(f"{path.stem}*"))).unlink()


def misname_a_part(rows, path, rng):
    rows[:-5].to_csv(path, index=False)
    rows[-5:].to_csv(path.with_name(f"{path.stem}_rest.csv"), index=False)


def add_zone(rows, path, rng, zones=(" UTC", ".000000 UTC", "+00", ".000+00:00")):
    rows.replace(r"^(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d)$", rf"\g<1>{rng.choice(zones)}", regex=True).to_csv(
        path, index=False
    )


def add_offset(rows, path, rng):
    add_zone(rows, path, rng, ("-05", "+01:00"))


def lose_zeros(rows, path, rng):
    codes = rows.columns.intersection(["gsn", "icd9_code", "icd_code"])
    rows.assign(**{name: rows[name].str.lstrip("0") for name in codes}).to_csv(path, index=False)


MENDED = (repeat, split, add_zone)
SPOILERS = (*MENDED, cut, cut, renumber, lose_a_part, misname_a_part, add_offset, lose_zeros)


def check_spoiled(clean, folder, database, table, spoil, rng):
    """Returns whether the table was named."""
    shutil.copytree(clean[database].out.parent, folder)
    path = folder / "tables" / f"{table}.csv"
    spoil(read(path), path, rng)
    try:
        cohort = Cohort(folder / "tables", folder, action_edges="published", antibiotics="gsn")
        is_clean = cohort.record["crc32"] | {"checks.parquet": 0} == clean[database].record["crc32"] | {
            "checks.parquet": 0
        }
        said = " ".join(set(cohort.result.warnings) - set(clean[database].result.warnings))
    except InputError as error:
        is_clean, said = False, str(error).replace(str(folder), "")
    is_named = table in said.lower()
    assert is_clean or (is_named and spoil not in MENDED), (database, table, spoil.__name__, said)
    return is_named


@pytest.mark.parametrize("seed", range(2 * len(SPOILERS)))
def test_never_a_different_cohort_in_silence(clean, tmp_path, seed):
    rng = np.random.default_rng(seed)
    database, spoil = DATABASES[seed // len(SPOILERS) % 2], SPOILERS[seed % len(SPOILERS)]
    tables = ["diagnoses_icd", "prescriptions"] if spoil is lose_zeros else list(source_tables(database))
    is_named = check_spoiled(clean, tmp_path / "run", database, str(rng.choice(tables)), spoil, rng)
    assert is_named or spoil not in (repeat, cut, lose_zeros, misname_a_part)


def test_every_table_repeated_in_part(hospital, clean, tmp_path):
    repeated = {name: pd.concat([rows, rows[::3]]) for name, rows in hospital.items()}
    cohort = extracted(repeated, tmp_path)
    assert cohort.files["bins"].equals(clean[MIMIC_III].files["bins"])
    assert set(cohort.result.checks.query("matters & check == 'repeated_rows'")["table"].str.lower()) == set(hospital)


def test_a_known_release_is_held_to_its_row_counts(mimic_iv_demo, tmp_path):
    for path in mimic_iv_demo.glob("*/*.csv*"):
        shutil.copyfile(path, tmp_path / path.name)
    path = next(tmp_path.glob("outputevents*"))
    read(path)[:-1].to_csv(path, index=False)
    warning, stays = Cohort(tmp_path, tmp_path / "run").result.warnings
    assert warning.startswith("OUTPUTEVENTS has 1 row fewer than published for MIMIC-IV demo v2.2 (9,362)")
    assert stays.startswith("OUTPUTEVENTS has 3 stays with no row of use in it, of 140")


def test_a_tenth_without_inputs_gives_the_clean_cohort_without_them(hospital, clean, tmp_path):
    removed = hospital["icustays"]["icustay_id"].sample(frac=0.1, random_state=0)
    inputs = {name: rows[~rows["icustay_id"].isin(removed)] for name, rows in hospital.items() if "input" in name}
    cohort = extracted(hospital | inputs, tmp_path)
    intact = clean[MIMIC_III].files["bins"]
    expected = intact[~intact["id"].isin(removed.astype(int))].reset_index(drop=True)
    assert len(expected) < len(intact)
    pd.testing.assert_frame_equal(cohort.files["bins"], expected)
    assert any(warning.startswith(f"INPUTEVENTS has {len(removed)} stays") for warning in cohort.result.warnings)


def test_parquet_in_key_value_folders(clean, tmp_path):
    shutil.copytree(clean[MIMIC_IV].out.parent, tmp_path, dirs_exist_ok=True)
    partitions = {"chartevents": ["itemid"], "labevents": ["valueuom"], "icustays": ["first_careunit", "stay_id"]}
    for table, columns in partitions.items():
        path = tmp_path / "tables" / f"{table}.csv"
        rows = pd.read_csv(path, dtype={"value": str}, keep_default_na=False, na_values=[""])
        rows.to_parquet(tmp_path / "tables" / "icu" / table, partition_cols=columns)
        path.rename(tmp_path / path.name)

    def extract():
        return Cohort(tmp_path / "tables", tmp_path, action_edges="published", antibiotics="gsn")

    assert extract().files["bins"].equals(clean[MIMIC_IV].files["bins"])
    heart_rates = tmp_path / "tables" / "icu" / "chartevents" / "itemid=220045"
    heart_rates.rename(heart_rates.with_name("itemid=220045x"))
    with pytest.raises(InputError, match="in the name of its folder, column itemid does not hold a whole number"):
        extract()
    (tmp_path / "labevents.csv").rename(tmp_path / "tables" / "icu" / "labevents.csv")
    with pytest.raises(InputError, match="could be the table LABEVENTS"):
        extract()
