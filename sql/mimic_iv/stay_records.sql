-- One row per ICU stay, with its patient.
-- The anchor age holds in the anchor year, and a stay can come years later.
CREATE VIEW stay_records AS
SELECT DISTINCT
    icustays.stay_id,
    icustays.subject_id,
    icustays.hadm_id,
    icustays.intime,
    icustays.outtime,
    patients.dod,
    patients.gender,
    'metavision' AS dbsource,
    CAST(patients.anchor_age + YEAR(icustays.intime) - patients.anchor_year AS DOUBLE) AS age,
    TRIM(patients.anchor_year_group) AS anchor_year_group,
    CAST(YEAR(icustays.intime) - patients.anchor_year AS INTEGER) AS years_since_anchor
FROM icustays
LEFT JOIN patients ON icustays.subject_id = patients.subject_id;
