-- One row per admission of an ICU patient: whether and when it ended in death, and which of its marks disagreed.
-- The death time is believed unless it is impossible, or the discharge and the date of death agree on another day.
-- Otherwise a flagged admission ends in death at its discharge.
CREATE TABLE admission_deaths AS
WITH judged AS (
    SELECT
        *,
        deathtime IS NOT NULL AND NOT IS_LONG_BEFORE(deathtime, arrived_at) AS has_possible_time,
        COALESCE(
            DAY_OF(deathtime) != DAY_OF(dischtime)
            AND ABS(HOURS_BETWEEN(deathtime, dischtime)) > GETVARIABLE('death_after_discharge_hours'),
            FALSE
        ) AS is_time_off_discharge,
        COALESCE(dod = DAY_OF(dischtime), FALSE) AS is_dod_at_discharge,
        COALESCE(
            IF(IS_LONG_BEFORE(dischtime, arrived_at), NULL, dischtime),
            IF(IS_LONG_BEFORE(dod, arrived_at), NULL, dod),
            last_outtime
        ) AS ended_at
    FROM death_marks
),

-- The discharge of the dead often has a date alone. Then they died on leaving the ICU that day, or by the day's end.
estimated AS (
    SELECT
        *,
        CASE
            WHEN ended_at > DAY_OF(ended_at) + INTERVAL 1 MINUTE THEN ended_at
            WHEN DAY_OF(last_outtime) = DAY_OF(ended_at) THEN last_outtime
            ELSE END_OF_DAY(ended_at) - INTERVAL 1 MINUTE
        END AS estimated_at
    FROM judged
),

timed AS (
    SELECT
        *,
        CASE
            WHEN has_possible_time THEN IF(is_time_off_discharge AND is_dod_at_discharge, estimated_at, deathtime)
            WHEN is_flagged THEN estimated_at
        END AS died_at
    FROM estimated
),

-- Nobody comes back after death. Where the date of death confirms the death, the later admission is the odd one.
tested AS (
    SELECT
        *,
        IS_LONG_BEFORE(died_at, last_arrived_at) AND NOT IS_NEAR_DAY(dod, died_at) AS is_outlived,
        COALESCE(NOT is_flagged AND IS_LONG_BEFORE(dischtime, died_at), FALSE) AS is_after_discharge
    FROM timed
)

SELECT
    subject_id,
    hadm_id,
    IF(is_outlived, NULL, died_at) AS died_at,
    IF(died_at IS NULL, is_flagged, NOT (is_outlived OR is_after_discharge)) AS died_in_hospital,
    CASE
        WHEN is_outlived THEN 'outlived_deaths'
        WHEN deathtime IS NULL THEN IF(is_flagged, 'deaths_without_time', NULL)
        WHEN NOT has_possible_time THEN 'impossible_death_times'
        WHEN is_flagged IS NOT TRUE THEN 'deaths_without_flag'
        WHEN is_time_off_discharge THEN 'death_times_off_discharge'
    END AS finding
FROM tested;
