-- One row per ICU stay: its admission's time of death, and both mortalities.
CREATE VIEW stay_deaths AS
WITH joined AS (
    SELECT
        stays.stay_id,
        stays.intime,
        admission_deaths.died_at,
        admission_deaths.died_in_hospital,
        COALESCE(DAY_OF(admission_deaths.died_at), patient_deaths.died_on) AS died_on
    FROM stay_records AS stays
    LEFT JOIN admission_deaths ON stays.hadm_id = admission_deaths.hadm_id
    LEFT JOIN patient_deaths ON stays.subject_id = patient_deaths.subject_id
)

SELECT
    joined.stay_id,
    joined.died_at AS deathtime,
    joined.died_in_hospital,
    CASE
        WHEN NOT follow_up.is_known THEN NULL
        WHEN joined.died_on IS NULL OR IS_LONG_BEFORE(END_OF_DAY(joined.died_on), joined.intime) THEN FALSE
        ELSE DATE_DIFF('day', DAY_OF(joined.intime), joined.died_on) <= GETVARIABLE('mortality_days')
    END AS died_within_90_days
FROM joined
CROSS JOIN follow_up;
