-- One row per candidate stay and bin: whether its record can be trusted.
CREATE TABLE bin_quality AS
SELECT
    bins.stay_id,
    bins.bin,
    heart_rates.bin IS NOT NULL AS is_monitored,
    COALESCE(bins.output_4hourly, 0) <= GETVARIABLE('highest_bin_urine_ml')
    AND bins.iv_dose <= GETVARIABLE('highest_bin_fluid_ml') AS is_plausible
FROM bin_features AS bins
LEFT JOIN bin_measurements AS heart_rates
    ON bins.stay_id = heart_rates.stay_id AND bins.bin = heart_rates.bin AND heart_rates.variable = 'HR';
