-- One row per ICU stay, with the first inclusion step that it fails. The baseline SOFA is taken as 0.
-- No stay is excluded for how it ended, beyond having to last through the bins that become states.
CREATE TABLE stays AS
WITH extremes AS (
    SELECT
        bin_features.icustay_id,
        MAX(bin_features.output_4hourly) AS most_urine,
        MAX(bin_features.iv_dose) AS most_fluid,
        MAX(sofa.sofa) AS peak_sofa
    FROM bin_features
    INNER JOIN sofa ON bin_features.icustay_id = sofa.icustay_id AND bin_features.bin = sofa.bin
    GROUP BY bin_features.icustay_id
),

monitored AS (
    SELECT icustay_id
    FROM bin_measurements
    WHERE variable = 'HR' AND bin BETWEEN 1 AND GETVARIABLE('state_bins')
    GROUP BY icustay_id
    HAVING COUNT(*) = GETVARIABLE('state_bins')
)

SELECT
    demographics.icustay_id AS id,
    demographics.subject_id AS patient_id,
    CASE
        WHEN NOT demographics.is_eligible THEN 1
        WHEN windows.onset IS NULL THEN 2
        WHEN windows.n_bins < GETVARIABLE('state_bins') THEN 3
        WHEN monitored.icustay_id IS NULL THEN 4
        WHEN extremes.most_urine > GETVARIABLE('highest_bin_urine_ml') THEN 5
        WHEN extremes.most_fluid > GETVARIABLE('highest_bin_fluid_ml') THEN 5
        WHEN extremes.peak_sofa < GETVARIABLE('sepsis_sofa') THEN 6
    END AS excluded_at,
    demographics.hadm_id AS admission_id,
    demographics.dbsource,
    demographics.gender,
    demographics.age,
    demographics.intime,
    demographics.outtime,
    windows.onset,
    windows.t0,
    windows.t_end,
    windows.ended_by,
    windows.n_bins,
    demographics.died_in_hospital,
    demographics.died_within_90_days
FROM demographics
LEFT JOIN windows ON demographics.icustay_id = windows.icustay_id
LEFT JOIN monitored ON demographics.icustay_id = monitored.icustay_id
LEFT JOIN extremes ON demographics.icustay_id = extremes.icustay_id;
