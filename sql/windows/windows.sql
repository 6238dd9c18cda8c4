-- One row per stay with an onset: the time around it that lies within the ICU stay, and what ended it.
CREATE TABLE windows AS
WITH limits AS (
    SELECT
        demographics.icustay_id,
        demographics.subject_id,
        demographics.outtime,
        demographics.deathtime,
        onsets.onset,
        GREATEST(demographics.intime, onsets.onset - HOURS('window_before_onset_hours')) AS t0,
        LEAST(onsets.onset + HOURS('window_after_onset_hours'), demographics.outtime, demographics.deathtime) AS t_end
    FROM demographics
    INNER JOIN onsets ON demographics.icustay_id = onsets.icustay_id
)

SELECT
    icustay_id,
    subject_id,
    onset,
    t0,
    t_end,
    CAST(GREATEST(0, FLOOR((EPOCH(t_end) - EPOCH(t0)) / (3600 * GETVARIABLE('bin_hours')))) AS INTEGER) AS n_bins,
    CASE t_end WHEN deathtime THEN 'death' WHEN outtime THEN 'discharge' ELSE 'window' END AS ended_by
FROM limits;
