"""A cohort of release 0.1 or 0.2 is used as it is, with word of what those releases got wrong."""

from ...tables.making.panel import Panel
from ...tables.names import count
from ..outcomes import DEATHS
from .cohort_files import doses_in_window, is_from_mimic_iv

LAST_FAULTY_FORMAT = 2
# A little above the open demos' shares of stays without any dose, 7% and 0%. MIMIC-IV v3.1 lacks a tenth of its inputs.
_MOST_UNTREATED_IN_MIMIC_III = 0.08
_MOST_UNTREATED_IN_MIMIC_IV = 0.03


def tell_of_known_faults(panel: Panel) -> None:
    """Only the source could show them for certain, so there is a warning where the cohort's files show signs."""
    panel.sheet.notes.append(
        "This cohort was extracted by release 0.1 or 0.2. Extract it again for the corrections in the upgrade notes."
    )
    _warn_of_missing_inputs(panel)
    _drop_mortality_without_dates(panel)


def _warn_of_missing_inputs(panel: Panel) -> None:
    doses = doses_in_window(panel)
    n_untreated = int((doses == 0).sum())
    usual_share = _MOST_UNTREATED_IN_MIMIC_IV if is_from_mimic_iv(panel) else _MOST_UNTREATED_IN_MIMIC_III
    if n_untreated > usual_share * len(doses):
        panel.sheet.warnings.append(
            f"{n_untreated:,} of {count(len(doses), 'stay')} have no fluid and no vasopressor in any bin. The release "
            "that extracted them took a missing record of inputs for no treatment. Extract the cohort again."
        )


def _drop_mortality_without_dates(panel: Panel) -> None:
    if not panel.deaths.keys() >= set(DEATHS):
        return
    if panel.deaths["died_in_hospital"].any() and not panel.deaths["died_within_90_days"].any():
        del panel.deaths["died_within_90_days"]
        panel.sheet.warnings.append(
            "Some died in hospital and nobody within 90 days, so the source had no dates of death. "
            "90-day mortality is unknown, and is left out."
        )
