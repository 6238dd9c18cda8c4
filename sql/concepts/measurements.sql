-- One row per stay, variable and time. Charted copies of laboratory results thus count once.
-- Implausible values are discarded, never clipped; a time that has no other gets a NULL value.
CREATE TABLE measurements AS
SELECT
    icustay_id,
    variable,
    charttime,
    EXACT_MEAN(IF(is_plausible, value, NULL)) AS value,
    CAST(COUNT(*) FILTER (WHERE NOT is_plausible) AS INTEGER) AS n_implausible
FROM converted_readings
GROUP BY icustay_id, variable, charttime;
