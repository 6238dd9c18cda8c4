-- One row: whether the source knows of deaths after discharge. If not, no date of death does not mean alive.
-- MIMIC-IV had no dates of death before v1.0, and only those of deaths in hospital before v2.0.
CREATE TABLE follow_up AS
SELECT
    BOOL_OR(has_dod AND NOT has_admission_death)
    OR COUNT_IF(has_dod) BETWEEN 1 AND GETVARIABLE('most_deaths_all_in_hospital') AS is_known
FROM patient_deaths;
