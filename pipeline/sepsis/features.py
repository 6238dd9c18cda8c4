"""What the sepsis study calls a state and an action: the 43 features and the 5 x 5 grid of doses."""

from collections.abc import Mapping, Sequence

import numpy as np

__all__ = [
    "ACTION_COORDINATES",
    "CONTEXT",
    "DOSE_UNITS",
    "EXTENDED_FEATURES",
    "EXTENDED_UNITS",
    "FEATURES",
    "N_ACTIONS",
    "N_LEVELS",
    "N_STAGES",
    "PUBLISHED_EDGES",
    "UNITS",
    "action_labels",
    "dose_levels",
    "dose_ranges",
    "features_of",
    "round_doses",
]

# In the order of the POLAR authors' code, which sorts capitals first.
UNITS: Mapping[str, str] = {
    "Albumin": "g/dL",
    "Arterial_BE": "mEq/L",
    "Arterial_lactate": "mmol/L",
    "Arterial_pH": "pH",
    "BUN": "mg/dL",
    "CO2_mEqL": "mEq/L",
    "Calcium": "mg/dL",
    "Chloride": "mEq/L",
    "Creatinine": "mg/dL",
    "DiaBP": "mmHg",
    "FiO2_1": "fraction",
    "GCS": "points",
    "Glucose": "mg/dL",
    "HCO3": "mEq/L",
    "HR": "/min",
    "Hb": "g/dL",
    "INR": "ratio",
    "Ionised_Ca": "mmol/L",
    "Magnesium": "mg/dL",
    "MeanBP": "mmHg",
    "PT": "s",
    "PTT": "s",
    "PaO2_FiO2": "mmHg",
    "Platelets_count": "10^9/L",
    "Potassium": "mEq/L",
    "RR": "/min",
    "SGOT": "IU/L",
    "SGPT": "IU/L",
    "SOFA": "points",
    "Shock_Index": "/min/mmHg",
    "Sodium": "mEq/L",
    "SpO2": "%",
    "SysBP": "mmHg",
    "Temp_C": "deg C",
    "Total_bili": "mg/dL",
    "WBC_count": "10^9/L",
    "Weight_kg": "kg",
    "age": "years",
    "elixhauser": "groups",
    "output_4hourly": "mL",
    "output_total": "mL",
    "paCO2": "mmHg",
    "paO2": "mmHg",
}
FEATURES: tuple[str, ...] = tuple(UNITS)

# What `cohort.features = "extended"` adds after them.
EXTENDED_UNITS: Mapping[str, str] = {"iv_dose": "mL/4 h", "vp_dose": "mcg/kg/min", "iv_total": "mL", "female": "0 or 1"}
EXTENDED_FEATURES: tuple[str, ...] = (*FEATURES, *EXTENDED_UNITS)

# The columns of cohort/decisions.parquet beside id and stage: what is known of each decision, whatever the state holds.
# First the doses behind the action, then the state's own bin: its vasopressor, and the fluid since t0 up to its end.
CONTEXT = ("action_iv_dose", "action_vp_dose", "vp_dose", "iv_total", "female", "ventilated")

DOMAIN = "sepsis"

TITLES: Mapping[str, str] = {
    "Arterial_BE": "base excess",
    "Arterial_lactate": "lactate",
    "Arterial_pH": "pH",
    "BUN": "urea nitrogen",
    "CO2_mEqL": "total CO2",
    "DiaBP": "diastolic pressure",
    "FiO2_1": "FiO2",
    "HCO3": "bicarbonate",
    "HR": "heart rate",
    "Hb": "haemoglobin",
    "Ionised_Ca": "ionised calcium",
    "MeanBP": "mean pressure",
    "PaO2_FiO2": "PaO2/FiO2",
    "Platelets_count": "platelet count",
    "RR": "respiratory rate",
    "SGOT": "AST",
    "SGPT": "ALT",
    "Shock_Index": "shock index",
    "SysBP": "systolic pressure",
    "Temp_C": "temperature",
    "Total_bili": "bilirubin",
    "WBC_count": "white cell count",
    "Weight_kg": "weight",
    "elixhauser": "comorbidity",
    "output_4hourly": "urine in the last 4 hours",
    "output_total": "urine so far",
    "iv_dose": "fluid in the last 4 hours",
    "vp_dose": "the running vasopressor",
    "iv_total": "fluid so far",
    "female": "the share of women",
    **{name: name.lower() for name in UNITS if name.isalpha() and name.istitle() and len(name) > 2},
}

# A number is not followed by these.
_NO_UNITS = ("pH", "0 or 1", "fraction", "ratio")
SHOWN_UNITS = {name: unit for name, unit in {**UNITS, **EXTENDED_UNITS}.items() if unit not in _NO_UNITS}

N_STAGES = 3
N_LEVELS = 5
N_ACTIONS = N_LEVELS * N_LEVELS

# Row a is (fluid level, vasopressor level) of action a = 5 * fluid level + vasopressor level.
ACTION_COORDINATES = np.stack(np.divmod(np.arange(N_ACTIONS), N_LEVELS), axis=1).astype(np.float64)
ACTION_COORDINATES.flags.writeable = False

COORDINATE_NAMES = ("action_iv", "action_vp")
DRUG_NAMES: Mapping[str, str] = {"iv": "fluid", "vp": "vasopressor"}
DOSE_UNITS: Mapping[str, str] = {"iv": "mL/4 h", "vp": "mcg/kg/min"}
# Those of Komorowski et al. 2018, as later papers quote them. A test holds sql/data/published_edges.csv to these.
PUBLISHED_EDGES: Mapping[str, tuple[float, float, float]] = {"iv": (50.0, 180.0, 530.0), "vp": (0.08, 0.22, 0.45)}


def features_of(choice: str) -> tuple[str, ...]:
    """The state under this value of `cohort.features`."""
    return EXTENDED_FEATURES if choice == "extended" else FEATURES


def round_doses(doses: np.ndarray) -> np.ndarray:
    """Round to 3 decimals with halves going up, as the extraction does."""
    thousandths = np.round(np.asarray(doses, dtype=np.float64) * 1000, 6)
    return np.floor(thousandths + 0.5) / 1000


def dose_levels(doses: np.ndarray, edges: Sequence[float]) -> np.ndarray:
    """Level 0 for no dose, else 1 plus the number of edges that the dose, rounded to 3 decimals, reaches."""
    rounded = round_doses(doses)
    return np.where(rounded > 0, 1 + np.searchsorted(np.asarray(edges), rounded, side="right"), 0)


def dose_ranges(edges: Sequence[float], unit: str) -> tuple[str, ...]:
    """The doses of each of the five levels, in words.

    >>> dose_ranges((50, 180, 530), "mL")
    ('none', 'under 50 mL', '50 to under 180 mL', '180 to under 530 mL', '530 mL or more')
    """
    low, middle, high = (f"{edge:g}" for edge in edges)
    return (
        "none",
        f"under {low} {unit}",
        f"{low} to under {middle} {unit}",
        f"{middle} to under {high} {unit}",
        f"{high} {unit} or more",
    )


def action_labels(edges: Mapping[str, Sequence[float]]) -> tuple[str, ...]:
    """Each of the 25 actions in clinical units, given the edges of "iv" and "vp"."""
    fluids, pressors = (dose_ranges(edges[dose], DOSE_UNITS[dose]) for dose in ("iv", "vp"))
    return tuple(f"fluid: {fluid}; vasopressor: {pressor}" for fluid in fluids for pressor in pressors)
