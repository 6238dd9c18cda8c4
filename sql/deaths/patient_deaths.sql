-- One row per ICU patient: the day of death, if any, and how the recorded date disagreed with the admissions.
-- A death that an admission records comes first. A date before the patient last came to the hospital is no death.
CREATE TABLE patient_deaths AS
WITH per_patient AS (
    SELECT
        marks.subject_id,
        MIN(marks.dod) AS dod,
        MAX(marks.last_arrived_at) AS last_arrived_at,
        MIN(deaths.died_at) AS died_at,
        MAX(marks.dischtime) AS last_discharged_at
    FROM death_marks AS marks
    INNER JOIN admission_deaths AS deaths ON marks.hadm_id = deaths.hadm_id
    GROUP BY marks.subject_id
),

judged AS (
    SELECT *, COALESCE(dod < DAY_OF(last_arrived_at), FALSE) AND NOT IS_NEAR_DAY(dod, died_at) AS is_dod_impossible
    FROM per_patient
)

SELECT
    subject_id,
    COALESCE(DAY_OF(died_at), IF(is_dod_impossible, NULL, dod)) AS died_on,
    dod IS NOT NULL AND NOT is_dod_impossible AS has_dod,
    died_at IS NOT NULL AS has_admission_death,
    CASE
        WHEN is_dod_impossible OR IS_LONG_BEFORE(END_OF_DAY(dod), last_arrived_at) THEN 'impossible_death_dates'
        WHEN died_at IS NULL THEN IF(dod < DAY_OF(last_discharged_at), 'death_dates_before_discharge', NULL)
        WHEN dod IS NULL THEN 'deaths_without_date'
        WHEN NOT IS_NEAR_DAY(dod, died_at) THEN 'death_dates_off_time'
    END AS finding
FROM judged;
