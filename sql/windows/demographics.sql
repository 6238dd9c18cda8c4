-- One row per ICU stay. Age is computed here because 300 years overflow a nanosecond time span.
CREATE TABLE demographics AS
WITH recorded AS (
    SELECT
        icustays.icustay_id,
        icustays.subject_id,
        icustays.hadm_id,
        icustays.intime,
        icustays.outtime,
        admissions.deathtime,
        TIDY(icustays.dbsource) AS dbsource,
        UPPER(TIDY(patients.gender)) AS gender,
        (EPOCH(icustays.intime) - EPOCH(patients.dob)) / 86400 / 365.25 AS age,
        admissions.hospital_expire_flag = 1 AS died_in_hospital,
        COALESCE((EPOCH(patients.dod) - EPOCH(icustays.intime)) / 86400 <= GETVARIABLE('mortality_days'), FALSE)
            AS died_within_90_days
    FROM icustays
    LEFT JOIN patients ON icustays.subject_id = patients.subject_id
    LEFT JOIN admissions ON icustays.hadm_id = admissions.hadm_id
)

SELECT
    * REPLACE (IF(age > GETVARIABLE('masked_age_above'), GETVARIABLE('masked_age'), age) AS age),
    COALESCE(outtime IS NOT NULL AND age >= GETVARIABLE('adult_age'), FALSE) AS is_eligible
FROM recorded;
