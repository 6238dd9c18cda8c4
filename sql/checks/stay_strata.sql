-- One row per ICU stay and way of dividing the stays, with the stratum that it falls in.
-- A stay of MIMIC-IV lies in one of three years. Its period is the group of anchor years that holds the middle one.
CREATE TABLE stay_strata AS
WITH periods AS (
    SELECT
        stay_id,
        subject_id,
        dbsource,
        anchor_year_group,
        anchor_from,
        LEAST(
            anchor_from + 3 * CAST(FLOOR((earliest_year + 1 - anchor_from) / 3) AS INTEGER),
            GREATEST(anchor_from, CAST(GETVARIABLE('last_period_from') AS INTEGER))
        ) AS period_from
    FROM demographics
),

strata AS (
    SELECT
        stay_id,
        subject_id,
        'all stays' AS whole,
        IF(anchor_from IS NULL, NULL, period_from || ' - ' || (period_from + 2)) AS period,
        anchor_year_group AS anchor_years,
        dbsource AS bedside_system
    FROM periods
)

SELECT stay_id, subject_id, division, stratum
FROM strata UNPIVOT (stratum FOR division IN (whole, period, anchor_years, bedside_system));
