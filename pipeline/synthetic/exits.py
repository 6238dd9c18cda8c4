"""The chances of dying, of discharge and of loss to follow-up.

Which way each thing acts follows clinical teaching. The intercepts were set for plausible totals under usual care, and
all was fixed before any learner had run on it. A change needs a new `MODEL_VERSION`.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from .physiology import Array, Patients


def death_chance(patients: Patients) -> Array:
    """During the bin that left the patients in this state.

    Shock kills through ischaemia, the more the longer it lasts, and flooded lungs through hypoxaemia. A vasopressor
    relieves the first where pressure is low, and provokes arrhythmia, mostly in frail hearts.
    """
    hypoxaemia = np.maximum(np.log(200 / patients.oxygenation), 0)
    shock = 1.3 * patients.ischaemia + 0.5 * patients.debt
    heart = patients.frailty * (0.5 + 1.5 * patients.strain)
    return expit(-6.7 + shock + 1.2 * hypoxaemia + 0.3 * patients.severity + heart)


def discharge_chance(patients: Patients, index: int) -> Array:
    """During bin `index`, counted from 0, if alive. Few leave early, in shock, on a vasopressor or on a ventilator."""
    hypoxaemia = np.maximum(np.log(300 / patients.oxygenation), 0)
    unwell = 1.2 * patients.debt + 0.4 * patients.severity + 1.0 * patients.ventilated + 1.5 * hypoxaemia
    on_vasopressor = 20 * np.maximum(patients.strain, 0)
    return expit(-4.6 + 0.35 * min(index, 7) - unwell - on_vasopressor)


def loss_chance(chart: Mapping[str, Array]) -> Array:
    """That the bin after this chart has no heart rate, as during surgery or a scan. It is greater for the sicker."""
    return expit(-5.3 + 0.15 * (chart["SOFA"] - 6))


def later_death_chances(patients: Patients) -> tuple[Array, Array]:
    """In hospital and within 90 days, for those who are alive in this state when their record ends."""
    lungs = np.log(300 / patients.oxygenation)
    organs = 0.6 * patients.kidney + 0.6 * lungs + 0.7 * patients.debt + 0.06 * patients.brain
    in_hospital = expit(-3.2 + organs + 0.9 * patients.frailty)
    at_home = expit(-3.5 + 0.4 * patients.kidney + 1.2 * patients.frailty)
    return in_hospital, in_hospital + (1 - in_hospital) * at_home


def chances_after_the_record(last_sofa: Array, is_last_stay: Array) -> tuple[Array, Array]:
    """The same two in the hospital without `deaths`, where death feeds back into nothing."""
    in_hospital = expit(-3.6 + 0.24 * last_sofa) * is_last_stay
    return in_hospital, 2.1 * in_hospital  # the published 18.9% over 8.9%
