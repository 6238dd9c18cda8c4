-- One row per vasopressor rate, as norepinephrine in mcg/kg/min, by the chosen set of factors.
-- `paper` is the AI Clinician's set. `modern` is mimic-code's, which follows Goradia et al. 2020.
-- The rate is NULL when there is a fault. CareVue rows have no end, and a stop is a rate of 0.
-- Vasopressin is often charted per hour under a per-minute label, so a large rate is hourly whatever its label.
CREATE TABLE vasopressor_rows AS
WITH converted AS (
    SELECT
        inputs.source_table,
        inputs.stay_id,
        inputs.itemid,
        inputs.starttime,
        drugs.drug,
        IF(GETVARIABLE('vasopressor_factors') = 'modern', drugs.modern_factor, drugs.paper_factor)
            AS norepinephrine_equivalent,
        drugs.highest_rate,
        IF(inputs.is_carevue, NULL, inputs.endtime) AS endtime,
        COALESCE(units.divide_by_weight, FALSE) AS divide_by_weight,
        CASE
            WHEN inputs.is_stopped OR inputs.rate <= 0 THEN 0
            WHEN inputs.rate > drugs.hourly_above THEN inputs.rate / 60
            ELSE inputs.rate / units.minutes
        END AS per_minute
    FROM inputs
    INNER JOIN vasopressor_items AS items ON inputs.itemid = items.itemid
    INNER JOIN vasopressors AS drugs ON items.drug = drugs.drug
    LEFT JOIN vasopressor_units AS units ON drugs.measure = units.measure AND inputs.rate_unit = units.unit
    WHERE inputs.fault IS NULL AND (inputs.is_stopped OR inputs.rate IS NOT NULL)
),

-- By the default weight, because the stay's own may be charted later, and must not decide who is in.
judged AS (
    SELECT
        *,
        CASE
            WHEN per_minute IS NULL THEN 'vasopressor_unit_unknown'
            WHEN per_minute / IF(divide_by_weight, GETVARIABLE('default_weight_kg'), 1) > highest_rate
                THEN 'impossible_rates'
        END AS fault
    FROM converted
)

SELECT
    judged.source_table,
    judged.stay_id,
    judged.itemid,
    judged.drug,
    judged.starttime,
    judged.endtime,
    judged.fault,
    judged.norepinephrine_equivalent * CASE
        WHEN judged.fault IS NOT NULL THEN NULL
        WHEN judged.divide_by_weight
            THEN judged.per_minute / COALESCE(first_weights.weight_kg, GETVARIABLE('default_weight_kg'))
        ELSE judged.per_minute
    END AS rate
FROM judged
LEFT JOIN first_weights ON judged.stay_id = first_weights.stay_id;
