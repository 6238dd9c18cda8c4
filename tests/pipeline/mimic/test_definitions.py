"""The `sql/` folder and its data tables, against each other, the manual and MIMIC's dictionaries."""

import re
from pathlib import Path

import pandas as pd
import pytest

from pipeline.mimic.definitions import DATABASES, MIMIC_III, MIMIC_IV, SQL_FOLDER, build_order, data_tables
from pipeline.sepsis.features import FEATURES, UNITS
from pipeline.sepsis.settings import CohortSettings
from tests.pipeline.mimic.ward import Ward

ward = Ward()
ward.admit()

ITEM_TABLES = {
    "measurement_items": "concept",
    "fluid_items": "fluid",
    "vasopressor_items": "drug",
    "output_items": "kind",
}
# What the dictionary's label of each item must look like.
LABELS = {
    "HR": "^heart rate",
    "SysBP": "systolic",
    "DiaBP": "diastolic",
    "MeanBP": "(bp|pressure) mean",
    "RR": "^resp.* rate|rr$",
    "SpO2": "o2 sat|s[ap]o2",
    "Temp_C": "^temperature [cf]",
    "Weight_kg": "weight|wt",
    "admission_weight": "admi.* (weight|wt)",
    "GCS": "gcs total",
    "gcs_eye": "eye opening",
    "gcs_verbal": "verbal response",
    "gcs_motor": "motor response",
    "FiO2_1": "fio2|inspired o2",
    "oxygen_flow": "o2 flow",
    "oxygen_device": "o2 delivery",
    "BUN": "bun|urea nitrogen",
    "Calcium": "^calcium",
    "Ionised_Ca": "(free|ionized) calcium",
    "CO2_mEqL": r"co2 ?\(calc|total co2|carbon dioxide",
    "SGOT": r"\bast\b",
    "SGPT": r"\balt\b",
    "Total_bili": "total bili|bilirubin, total",
    "Hb": "^hemoglobin$",
    "WBC_count": "wbc|white blood",
    "Platelets_count": "platelet",
    "PT": r"^pt\b|prothrombin",
    "Arterial_pH": r"\bph\b",
    "paO2": "^po2|arterial (pao2|o2 pressure)",
    "paCO2": "^pco2|arterial (paco2|co2 pressure)",
    "Arterial_BE": "base excess",
    "Arterial_lactate": "lactate$|lactic acid",
    "HCO3": "bicarbonate|hco3",
    "ventilator_reading": "peep set|tidal volume",
    "culture_box": "cultured",
    "culture": "culture|urinalysis",
    "crystalloid or carrier": r"saline|ns\b|ringers|lr|rl|nacl|sodium chl|carrier|bolus|piggy|plasmo|rescue|solu|ssc",
    "blood product or colloid": "albumin 5%|cryo|dextran|plasma|blood|rbc|platelets",
    "0.25% saline": r"\.25",
    "0.3% saline": r"\.3%",
    "0.45% saline": r"\.45|1/2 ?ns",
    "3% saline": r"(^| )3%",
    "23.4% saline": r"23\.4%",
    "25% albumin": "albumin 25%",
    "8.4% bicarbonate": "sodium bicarbonate",
    "norepinephrine": "norepinephrine|levophed",
    "epinephrine": "^epinephrine",
    "phenylephrine": "phenylephrine|neosynephrine",
    "urine": "urine|foley|cath|void|ileoconduit|nephrostomy|stent|suprapubic",
    "irrigation_in": "irrigant.* in$",
    "irrigation_out": "irrigant.* out$",
    "before_admission": "pre-admission",
}


@pytest.fixture(scope="module", params=DATABASES)
def database(request):
    return request.param


@pytest.fixture(scope="module")
def items(database):
    data = data_tables(database)
    tables = [data[name].to_pandas().rename(columns={column: "meaning"}) for name, column in ITEM_TABLES.items()]
    return pd.concat(tables).fillna({"source_table": "outputevents"})


def test_every_item_is_what_the_dictionary_says(items, database, request):
    if database == MIMIC_III:
        paths = [request.getfixturevalue("mimic_demo") / name for name in ("D_ITEMS.csv", "D_LABITEMS.csv")]
    else:
        paths = [request.getfixturevalue("mimic_iv_demo") / name for name in ("icu/d_items.csv", "hosp/d_labitems.csv")]
        items = items.query("itemid >= 220000 or source_table == 'labevents'").replace("inputevents_mv", "inputevents")
    bedside, laboratory = (pd.read_csv(next(path.parent.glob(f"{path.name}*"))) for path in paths)
    dictionary = pd.concat([bedside, laboratory.assign(linksto="labevents")]).set_index("itemid")
    for item in items.itertuples():
        entry = dictionary.loc[item.itemid]
        assert entry.linksto == item.source_table, item.itemid
        assert re.search(LABELS.get(item.meaning, item.meaning.lower()), entry.label.lower()), item.itemid
        assert item.source_table != "labevents" or entry.fluid.lower() == "blood", item.itemid


def test_no_item_has_two_meanings(items):
    assert items["itemid"].is_unique


def test_items_that_other_pipelines_mistake_are_absent(items):
    assert not items["itemid"].isin([30168, 30296]).any()  # saline for the bladder, and never a volume
    assert not items["itemid"].isin([160, 4194, 3725, 490, 51464, 51081, 3655, 194, 224691, 227510, 40086]).any()


def test_sizes_of_the_lists():
    assert len(set(data_tables(MIMIC_III)["antibiotic_codes"]["gsn"].to_pylist())) == 126
    assert len(set(data_tables(MIMIC_III)["comorbidity_codes"]["comorbidity"].to_pylist())) == 30
    assert (len(FEATURES), FEATURES.index("SOFA")) == (43, 28)


def test_python_and_sql_agree_on_units():
    for variable in data_tables(MIMIC_III)["variables"].to_pylist():
        assert UNITS.get(variable["variable"]) == (variable["unit"] if variable["in_state"] else None)


def test_every_file_is_built_once_and_makes_the_table_of_its_name():
    assert {*build_order(MIMIC_III), *build_order(MIMIC_IV)} == set(SQL_FOLDER.rglob("*.sql"))
    for path in (*build_order(MIMIC_III)[1:], *build_order(MIMIC_IV)[1:]):
        assert re.findall(r"CREATE (?:TABLE|VIEW) (\w+)", path.read_text()) == [path.stem]


def test_only_a_databases_own_layer_reads_its_tables_and_it_holds_no_rule(database):
    tables = "|".join(data_tables(database)["source_tables"]["source_table"].to_pylist())
    for path in build_order(database):
        text = re.sub("--.*", "", path.read_text())
        if path.parent.name.startswith("mimic_"):
            assert not re.search(r"GETVARIABLE|HOURS|_items\b|\d{3,}(?<!86400)(?<!365)\b", text), path
        else:
            assert not re.search(rf"(FROM|JOIN) ({tables})\b", text), path


def test_every_laboratory_variable_has_limits_for_its_bounds(items):
    measured = set(items.query("source_table == 'labevents'")["meaning"]) - {"specimen"}
    assert set(data_tables(MIMIC_III)["bound_limits"]["variable"].to_pylist()) == measured


def test_every_rule_is_defined_and_used():
    # DuckDB reads a misspelt variable as NULL, without complaint.
    used = {
        name
        for path in build_order(MIMIC_III)
        for name in re.findall(r"(?:GETVARIABLE\(|HOURS\(|REWARD\(.*)'(\w+)'", path.read_text())
    }
    assert used == {*data_tables(MIMIC_III)["rules"]["rule"].to_pylist(), *CohortSettings.model_fields} - {
        "features"
    } | {"hold_out", "held_out"}


def test_manual_names_every_column_and_field(cohort):
    manual = (Path(__file__).parents[3] / "docs" / "cohort-reference.md").read_text(encoding="utf-8")
    names = {*cohort.record, *(column for table in cohort.files.values() for column in table)}
    assert not {name for name in names if f"`{name.removesuffix('_source')}`" not in manual}
