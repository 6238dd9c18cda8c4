-- One row per dose: the three edges between its positive levels.
-- Quartiles are over all bins of the cohort. A dose that nobody received falls back on the published edges.
CREATE TABLE dose_edges AS
WITH cohort_bins AS (
    SELECT bin_features.iv_dose, bin_features.vp_dose
    FROM bin_features
    INNER JOIN stays ON bin_features.icustay_id = stays.id
    WHERE stays.excluded_at IS NULL
),

doses AS (
    SELECT 'iv' AS dose, iv_dose AS amount FROM cohort_bins
    UNION ALL
    SELECT 'vp' AS dose, vp_dose AS amount FROM cohort_bins
),

quartiles AS (
    -- Rounding removes interpolation's last-digit noise, which would put a dose equal to an edge below it.
    SELECT
        dose,
        ROUND(QUANTILE_CONT(amount, 0.25), 6) AS low,
        ROUND(QUANTILE_CONT(amount, 0.5), 6) AS middle,
        ROUND(QUANTILE_CONT(amount, 0.75), 6) AS high
    FROM doses
    WHERE amount > 0 AND GETVARIABLE('action_edges') = 'quartiles'
    GROUP BY dose
)

SELECT
    published.dose,
    quartiles.dose IS NULL AS is_published,
    [
        COALESCE(quartiles.low, published.low),
        COALESCE(quartiles.middle, published.middle),
        COALESCE(quartiles.high, published.high)
    ] AS edges
FROM published_edges AS published
LEFT JOIN quartiles ON published.dose = quartiles.dose;
