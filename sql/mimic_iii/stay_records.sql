-- One row per ICU stay, with its patient.
-- Age is computed here because 300 years overflow a nanosecond time span. The real years are not published.
CREATE VIEW stay_records AS
SELECT DISTINCT
    icustays.icustay_id AS stay_id,
    icustays.subject_id,
    icustays.hadm_id,
    icustays.intime,
    icustays.outtime,
    patients.dod,
    patients.gender,
    TIDY(icustays.dbsource) AS dbsource,
    (EPOCH(icustays.intime) - EPOCH(patients.dob)) / 86400 / 365.25 AS age,
    CAST(NULL AS VARCHAR) AS anchor_year_group,
    CAST(NULL AS INTEGER) AS years_since_anchor
FROM icustays
LEFT JOIN patients ON icustays.subject_id = patients.subject_id;
