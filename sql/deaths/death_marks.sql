-- One row per admission of an ICU patient: all that the records say of a death, and of when the patient was alive.
-- The flag and the death time are separate fields of the hospital's system, so either can be wrong.
CREATE TABLE death_marks AS
WITH icu_admissions AS (
    SELECT hadm_id, MIN(subject_id) AS subject_id, MAX(intime) AS last_intime, MAX(outtime) AS last_outtime
    FROM stay_records
    GROUP BY hadm_id
),

icu_patients AS (
    SELECT subject_id, DAY_OF(MIN(dod)) AS dod FROM stay_records
    GROUP BY subject_id
),

marks AS (
    SELECT
        icu_patients.subject_id,
        icu_patients.dod,
        COALESCE(admission_records.hadm_id, icu_admissions.hadm_id) AS hadm_id,
        admission_records.hospital_expire_flag = 1 AS is_flagged,
        admission_records.deathtime,
        admission_records.dischtime,
        icu_admissions.last_outtime,
        GREATEST(admission_records.admittime, icu_admissions.last_intime) AS arrived_at
    FROM admission_records
    FULL JOIN icu_admissions ON admission_records.hadm_id = icu_admissions.hadm_id
    INNER JOIN icu_patients
        ON COALESCE(icu_admissions.subject_id, admission_records.subject_id) = icu_patients.subject_id
)

SELECT *, MAX(arrived_at) OVER (PARTITION BY subject_id) AS last_arrived_at FROM marks;
