"""What the chart shows of a patient in one bin: noisy, rounded, and as old as the last time that it was measured.

The numbers in the equations are our choices of plausible sizes. None was tuned to a learner.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..sepsis.features import FEATURES
from ..sepsis.sofa import pressor_points, sofa_no_pressor
from .physiology import Array, Noise, Patients, low_pressure


@dataclass(frozen=True)
class MeasurementPanel:
    """Variables that are measured together, and the chance of that in the first and in each later bin."""

    variables: tuple[str, ...]
    first: float
    later: float
    if_ventilated: float = 0.1
    """Added to the chance's probit for ventilated patients, and taken off for the others."""


PANELS = {
    "temperature": MeasurementPanel(("Temp_C",), 0.97, 0.88),
    "neurology": MeasurementPanel(("GCS",), 0.97, 0.85),
    "urine": MeasurementPanel(("output_4hourly",), 0.88, 0.94),
    "chemistry": MeasurementPanel(
        ("Sodium", "Potassium", "Chloride", "Glucose", "BUN", "Creatinine", "HCO3"), 0.95, 0.33
    ),
    "minerals": MeasurementPanel(("Calcium", "Magnesium"), 0.78, 0.28),
    "blood_count": MeasurementPanel(("Hb", "WBC_count", "Platelets_count"), 0.95, 0.3),
    "clotting": MeasurementPanel(("PT", "PTT", "INR"), 0.82, 0.2),
    "liver": MeasurementPanel(("SGOT", "SGPT", "Total_bili"), 0.52, 0.06),
    "albumin": MeasurementPanel(("Albumin",), 0.4, 0.04),
    "gas": MeasurementPanel(("Arterial_pH", "paO2", "paCO2", "Arterial_BE", "CO2_mEqL"), 0.42, 0.28, if_ventilated=0.7),
    "lactate": MeasurementPanel(("Arterial_lactate",), 0.73, 0.22, if_ventilated=0.25),
    "ionised_calcium": MeasurementPanel(("Ionised_Ca",), 0.2, 0.13, if_ventilated=0.35),
}
PANEL_OF = {variable: name for name, panel in PANELS.items() for variable in panel.variables}
VITALS = ("HR", "SysBP", "DiaBP", "MeanBP", "RR", "SpO2")
"""Charted in every bin."""

OXYGEN_LADDER = (
    ("None", 0, 0.21),
    ("Nasal cannula", 2, 0.28),
    ("Nasal cannula", 3, 0.32),
    ("Nasal cannula", 4, 0.36),
    ("Nasal cannula", 5, 0.40),
    ("Nasal cannula", 6, 0.44),
    ("Face tent", 8, 0.58),
    ("Face tent", 10, 0.66),
    ("Non-rebreather", 10, 0.90),
)
"""Device, L/min and the FiO2 that they stand for, for patients who breathe by themselves."""
LADDER_FIO2 = np.array([fio2 for _, _, fio2 in OXYGEN_LADDER])

ORGAN_NOISE = ("oxygen", "paO2", "GCS", "output_4hourly", "Creatinine", "Platelets_count", "Total_bili")
ORGAN_PANELS = ("neurology", "urine", "chemistry", "blood_count", "liver", "gas")
"""The draws that SOFA depends on."""
CHART_NOISE = tuple(dict.fromkeys((*ORGAN_NOISE, *PANEL_OF, *VITALS, *PANELS, "weighed", "earlier_output")))
"""The standard normal draws that `observe` takes."""


@dataclass(frozen=True)
class Chart:
    """One bin."""

    values: dict[str, Array]
    """The 43 features, NaN where never measured, and `SOFA_no_pressor`."""
    measured: dict[str, Array]
    """For each panel, whether it was measured in this bin."""

    def take(self, index: Any) -> "Chart":
        return Chart(
            {name: values[index] for name, values in self.values.items()},
            {name: flags[index] for name, flags in self.measured.items()},
        )

    def matrix(self) -> Array:
        return np.array([self.values[name] for name in FEATURES], dtype=np.float64).T


def observe(patients: Patients, pressor: Array, previous: Chart | None, noise: Noise) -> Chart:
    """The chart of the bin that the patients have just been through, on a vasopressor at `pressor`."""
    measured = _measured(patients, tuple(PANELS), previous, noise)
    readings = _organ_readings(patients, noise)
    readings |= _vital_signs(patients, readings, noise) | _laboratory(patients, noise)
    values = _carry_forward(readings, measured, previous)
    values["Shock_Index"] = values["HR"] / values["SysBP"]
    values["age"] = patients.age
    values["elixhauser"] = patients.elixhauser
    if previous is None:
        # Some are never weighed, and some come with urine from the emergency department.
        values["Weight_kg"] = np.where(noise["weighed"] < 1.9, patients.weight, np.nan)
        earlier_output = (noise["earlier_output"] > 0.4) * np.rint(150 * np.exp(noise["earlier_output"]))
    else:
        values["Weight_kg"] = previous.values["Weight_kg"]
        earlier_output = previous.values["output_total"]
    values["output_total"] = earlier_output + values["output_4hourly"]
    values["SOFA_no_pressor"] = sofa_no_pressor(values)
    values["SOFA"] = values["SOFA_no_pressor"] + pressor_points(values, pressor)
    return Chart(values, measured)


def observe_organs(patients: Patients, previous: Chart, noise: Noise) -> dict[str, Array]:
    """Only the values of `observe` that SOFA needs."""
    measured = _measured(patients, ORGAN_PANELS, previous, noise)
    return _carry_forward(_organ_readings(patients, noise), measured, previous)


def _measured(patients: Patients, names: tuple[str, ...], previous: Chart | None, noise: Noise) -> dict[str, Array]:
    """Whether each panel is measured in this bin, by a probit model: more often in the sicker."""
    ventilation_sign = np.where(patients.ventilated, 1.0, -1.0)
    sickness = 0.15 * patients.severity
    flags = {}
    for name in names:
        panel = PANELS[name]
        chance = panel.first if previous is None else panel.later
        flags[name] = noise[name] < ndtri(chance) + panel.if_ventilated * ventilation_sign + sickness
    return flags


def _carry_forward(readings: dict[str, Array], measured: dict[str, Array], previous: Chart | None) -> dict[str, Array]:
    values = dict(readings)
    for name in readings.keys() & PANEL_OF.keys():
        if name == "output_4hourly":
            otherwise: Array | float = 0  # urine is never held
        else:
            otherwise = np.nan if previous is None else previous.values[name]
        values[name] = np.where(measured[PANEL_OF[name]], readings[name], otherwise)
    values["PaO2_FiO2"] = values["paO2"] / values["FiO2_1"]
    return values


def _reading(value: Array, low: float, high: float, decimals: int = 0) -> Array:
    return np.minimum(np.maximum(value, low), high).round(decimals) + 0.0  # + 0.0 turns -0.0 into 0.0


def _tail(quirk: Array) -> Array:
    """Near 0 for most patients and large for a few."""
    return np.maximum(quirk - 0.5, 0)


def _organ_readings(patients: Patients, noise: Noise) -> dict[str, Array]:
    oxygenation = patients.oxygenation
    wanted = np.exp(0.1 * noise["oxygen"]) / oxygenation  # FiO2 per mmHg of the paO2 that the nurse aims at
    rung = np.minimum(np.searchsorted(LADDER_FIO2, 80 * wanted), len(LADDER_FIO2) - 1)
    fio2 = np.where(patients.ventilated, _reading(115 * wanted, 0.3, 1, 1), LADDER_FIO2[rung])
    kidney_failure = np.maximum(patients.kidney - 0.2, 0)
    log_perfused_urine = 5.95 - 0.75 * patients.ischaemia - 0.25 * patients.deficit
    log_urine = log_perfused_urine - 0.75 * kidney_failure - 0.08 * patients.overload**2
    liver = _tail(patients.quirk("liver"))
    platelets = patients.quirk("platelets")
    usual_log_platelets = 5.38 + 0.36 * platelets - 0.9 * _tail(-platelets) - 0.3 * liver
    log_platelets = usual_log_platelets - 0.12 * patients.severity
    log_bilirubin = -0.4 + 0.35 * patients.quirk("liver") + 1.3 * liver + 0.2 * patients.severity
    return {
        "MeanBP": patients.pressure.round(),
        "FiO2_1": fio2,
        "paO2": _reading(oxygenation * fio2 * np.exp(0.12 * noise["paO2"]), 35, 550),
        "GCS": _reading(15 - patients.brain - 1.8 * low_pressure(patients.pressure) + 0.5 * noise["GCS"], 3, 15),
        "output_4hourly": _reading(np.exp(log_urine + 0.4 * noise["output_4hourly"]), 1, 2500),
        "Creatinine": _reading(np.exp(patients.kidney + 0.04 * noise["Creatinine"]), 0.2, 15, 1),
        "Platelets_count": _reading(np.exp(log_platelets + 0.06 * noise["Platelets_count"]), 5, 1200),
        "Total_bili": _reading(np.exp(log_bilirubin + 0.08 * noise["Total_bili"]), 0.1, 50, 1),
    }


def _vital_signs(patients: Patients, organs: dict[str, Array], noise: Noise) -> dict[str, Array]:
    severity = patients.severity
    deficit = patients.deficit
    pressure = patients.pressure
    years_over_65 = patients.age - 65
    pulse = 75 + 3 * severity + 40 * np.tanh(deficit / 2) - 0.15 * years_over_65 + 8 * patients.quirk("pulse")
    # It widens with age, and narrows when the circulation is empty.
    log_narrowing = 0.13 * patients.quirk("pulse_pressure") - 0.2 * deficit
    pulse_pressure = pressure * (0.8 + 0.004 * years_over_65) * np.exp(log_narrowing)
    pulse_pressure = np.clip(pulse_pressure + 3 * noise["SysBP"], 12, 1.5 * pressure)
    oxygen = organs["paO2"]
    saturation = 100 / (1 + 23400 / (oxygen * (oxygen * oxygen + 150)))  # Severinghaus's dissociation curve
    usual_breaths = 18 + 1.2 * severity + 2 * patients.lung + 2.5 * patients.overload + patients.debt
    breaths = usual_breaths + 2.5 * patients.quirk("breathing")
    return {
        "HR": _reading(pulse + 3 * noise["HR"], 35, 190),
        "SysBP": _reading(pressure + 2 * pulse_pressure / 3, 40, 260),
        "DiaBP": _reading(pressure - pulse_pressure / 3 + noise["DiaBP"], 15, 140),
        "RR": _reading(breaths + 1.5 * noise["RR"], 8, 50),
        "SpO2": _reading(saturation + 0.8 * noise["SpO2"], 70, 100),
        "Temp_C": _reading(37 + 0.25 * severity + 0.6 * patients.quirk("fever") + 0.3 * noise["Temp_C"], 33, 41.5, 1),
    }


class _Assay(NamedTuple):
    """How the laboratory turns a true value into a result."""

    error: float
    """The standard deviation, of the logarithm if the true value is given as one."""
    low: float
    high: float
    decimals: int = 0


_ASSAYS = {
    "Arterial_lactate": _Assay(0.1, 0.3, 25, 1),
    "Arterial_BE": _Assay(0.8, -30, 25),
    "HCO3": _Assay(0.8, 5, 50),
    "CO2_mEqL": _Assay(0.6, 5, 55),
    "Arterial_pH": _Assay(0.008, 6.8, 7.7, 2),
    "Sodium": _Assay(1.2, 112, 170),
    "Chloride": _Assay(1.8, 75, 140),
    "Potassium": _Assay(0.25, 2.2, 8, 1),
    "Glucose": _Assay(0.15, 35, 900),
    "BUN": _Assay(0.05, 2, 250),
    "Calcium": _Assay(0.2, 4.5, 14, 1),
    "Ionised_Ca": _Assay(0.035, 0.6, 1.8, 2),
    "Magnesium": _Assay(0.07, 0.7, 5, 1),
    "Albumin": _Assay(0.1, 1, 5.5, 1),
    "Hb": _Assay(0.35, 4, 19, 1),
    "WBC_count": _Assay(0.1, 0.1, 150, 1),
    "SGOT": _Assay(0.12, 5, 9500),
    "SGPT": _Assay(0.3, 3, 9500),
    "PT": _Assay(0.4, 9, 130, 1),
    "PTT": _Assay(0.08, 18, 150, 1),
}


def _laboratory(patients: Patients, noise: Noise) -> dict[str, Array]:
    quirk = patients.quirk
    severity = patients.severity
    kidney = patients.kidney
    liver = _tail(quirk("liver"))
    dilution = patients.overload - patients.deficit

    # Acids and bases.
    capped_debt = np.minimum(patients.debt, 3)
    lactate = np.exp(0.25 + 0.15 * severity + 0.55 * capped_debt + 0.2 * liver + 0.33 * quirk("lactate"))
    base_excess = np.clip(2.2 - 1.1 * lactate - 2 * kidney - 0.7 * patients.overload + 3.8 * quirk("acid"), -20, 18)
    bicarbonate = 24.5 + 0.85 * base_excess
    carbon_dioxide = (40.5 + 0.8 * base_excess) * np.exp(0.13 * quirk("carbon_dioxide") + 0.05 * noise["paCO2"])

    albumin = 3.05 - 0.2 * severity - 0.2 * liver - 0.15 * dilution + 0.48 * quirk("albumin")
    sodium = 138.5 + 4.2 * quirk("sodium")
    log_enzymes = 3.6 + 0.5 * quirk("enzymes") + 1.3 * _tail(quirk("enzymes")) + 0.5 * liver + 0.35 * patients.debt
    inr = 1 + np.exp(-1.3 + 0.75 * quirk("clotting") + 0.6 * liver + 0.25 * severity + 0.1 * noise["INR"])

    true_values = {
        "Arterial_BE": base_excess,
        "HCO3": bicarbonate,
        "CO2_mEqL": bicarbonate + 0.03 * carbon_dioxide,
        "Arterial_pH": 6.1 + np.log10(bicarbonate / (0.0301 * carbon_dioxide)),  # Henderson and Hasselbalch
        "Sodium": sodium,
        "Chloride": sodium - 34 - 0.55 * base_excess + 1.2 * patients.overload,
        "Potassium": 4.05 + 0.35 * kidney - 0.015 * base_excess + 0.42 * quirk("potassium"),
        "Calcium": 6.7 + 0.5 * albumin + 0.6 * quirk("calcium"),
        "Ionised_Ca": 1.12 - 0.015 * severity + 0.07 * quirk("calcium"),
        "Albumin": albumin,
        "Hb": 10.2 + 0.5 * patients.male - 0.4 * kidney - 0.5 * dilution + 1.6 * quirk("haemoglobin"),
        "PT": 4.5 + 8 * inr,
    }
    true_logarithms = {
        "Arterial_lactate": np.log(lactate),
        "Glucose": 4.87 + 0.05 * severity + 0.2 * (quirk("glucose") + _tail(quirk("glucose"))),
        "BUN": 3.05 + 0.8 * kidney + 0.15 * patients.deficit + 0.35 * quirk("urea"),
        "Magnesium": 0.66 + 0.06 * kidney + 0.15 * quirk("magnesium"),
        "WBC_count": 2.42 + 0.14 * severity + 0.45 * quirk("white_cells") - _tail(-1 - quirk("white_cells")),
        "SGOT": log_enzymes,
        "SGPT": 0.92 * log_enzymes - 0.15 * liver,
        "PTT": 3.35 + 0.3 * np.log(inr) + 0.12 * quirk("heparin") + 0.5 * _tail(quirk("heparin")),
    }

    # These two have their error in them already, since other results follow from it.
    results = {"paCO2": _reading(carbon_dioxide, 12, 130), "INR": _reading(inr, 0.8, 15, 1)}
    for name, assay in _ASSAYS.items():
        error = assay.error * noise[name]
        value = true_values[name] + error if name in true_values else np.exp(true_logarithms[name] + error)
        results[name] = _reading(value, assay.low, assay.high, assay.decimals)
    return results
