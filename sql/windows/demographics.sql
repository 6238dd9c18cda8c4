-- One row per ICU stay of the whole database, or of the part that was asked for.
-- No patient is in both parts. One who came in the earlier period and again later counts with the earlier stays alone,
-- so the earlier part holds nothing that is certainly later, and does not depend on who returned.
-- MIMIC-IV dates only a patient's anchor year, to within three years. A stay's own three years follow from that.
CREATE TABLE demographics AS
WITH anchored AS (
    SELECT
        *,
        TRY_CAST(LEFT(anchor_year_group, 4) AS INTEGER) AS anchor_from,
        BOOL_AND(COALESCE(dbsource = 'metavision', FALSE)) OVER (PARTITION BY subject_id) AS is_metavision_alone
    FROM stay_records
),

dated AS (
    SELECT *, anchor_from + years_since_anchor AS earliest_year FROM anchored
)

SELECT
    dated.stay_id,
    dated.subject_id,
    dated.hadm_id,
    dated.intime,
    dated.outtime,
    dated.dbsource,
    dated.anchor_year_group,
    dated.anchor_from,
    dated.earliest_year,
    stay_deaths.deathtime,
    stay_deaths.died_in_hospital,
    stay_deaths.died_within_90_days,
    UPPER(TIDY(dated.gender)) AS gender,
    COALESCE(dated.outtime IS NOT NULL AND dated.age >= GETVARIABLE('adult_age'), FALSE) AS is_eligible,
    IF(dated.age > GETVARIABLE('masked_age_above'), GETVARIABLE('masked_age'), dated.age) AS age
FROM dated
INNER JOIN stay_deaths ON dated.stay_id = stay_deaths.stay_id
WHERE CASE GETVARIABLE('hold_out')
    WHEN 'metavision' THEN IF(GETVARIABLE('held_out'), dated.is_metavision_alone, dated.dbsource = 'carevue')
    WHEN 'since-2014'
        THEN
            (dated.anchor_from >= GETVARIABLE('later_period_from')) = GETVARIABLE('held_out')
            AND (dated.earliest_year >= GETVARIABLE('later_period_from')) = GETVARIABLE('held_out')
    ELSE TRUE
END;
