-- One row per ICU stay, with the first inclusion step that it fails. The baseline SOFA is taken as 0.
-- The paper judges a stay by its whole window. From time zero only bin 1 counts, which ends at the first decision.
-- SOFA holds the vasopressor, so a stay without inputs cannot be judged at step 6, and leaves at step 7.
CREATE TABLE exclusions AS
WITH judged AS (
    SELECT
        quality.stay_id,
        BOOL_AND(quality.is_monitored OR quality.bin > GETVARIABLE('stages') + 1) AS is_monitored,
        BOOL_AND(quality.is_plausible) AS is_plausible,
        MAX(sofa.sofa) AS peak_sofa
    FROM bin_quality AS quality
    INNER JOIN sofa ON quality.stay_id = sofa.stay_id AND quality.bin = sofa.bin
    WHERE quality.bin = 1 OR NOT FROM_TIME_ZERO()
    GROUP BY quality.stay_id
)

SELECT
    demographics.stay_id,
    CASE
        WHEN NOT demographics.is_eligible THEN 1
        WHEN windows.onset IS NULL THEN 2
        WHEN judged.stay_id IS NULL THEN 3
        WHEN NOT judged.is_monitored THEN 4
        WHEN NOT judged.is_plausible THEN 5
        WHEN NOT recorded_stays.has_inputs THEN 7
        WHEN judged.peak_sofa < GETVARIABLE('sepsis_sofa') THEN 6
    END AS excluded_at
FROM demographics
INNER JOIN recorded_stays ON demographics.stay_id = recorded_stays.stay_id
LEFT JOIN windows ON demographics.stay_id = windows.stay_id
LEFT JOIN judged ON demographics.stay_id = judged.stay_id;
