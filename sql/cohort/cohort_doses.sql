-- One row per cohort stay and bin: both doses, rounded as they are for choosing levels.
CREATE TABLE cohort_doses AS
SELECT
    stays.id,
    bin_features.bin,
    ROUND_DOSE(bin_features.iv_dose) AS iv,
    ROUND_DOSE(bin_features.vp_dose) AS vp
FROM bin_features
INNER JOIN stays ON bin_features.icustay_id = stays.id
WHERE stays.excluded_at IS NULL;
