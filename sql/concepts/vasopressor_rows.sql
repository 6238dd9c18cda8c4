-- One row per vasopressor rate, as norepinephrine in mcg/kg/min (the AI Clinician's equivalents).
-- The rate is NULL when the unit is unknown. CareVue rows have no end, and a stop is a rate of 0.
-- Vasopressin is often charted per hour under a per-minute label, so a large rate is hourly whatever its label.
CREATE TABLE vasopressor_rows AS
WITH entries AS (
    SELECT icustay_id, itemid, charttime AS starttime, NULL AS endtime, IF(is_stopped, 0, rate) AS rate, rate_unit
    FROM carevue_inputs
    WHERE is_stopped OR rate IS NOT NULL
    UNION ALL
    SELECT icustay_id, itemid, starttime, endtime, rate, rate_unit
    FROM metavision_inputs
    WHERE rate > 0
)

SELECT
    entries.icustay_id,
    entries.itemid,
    drugs.drug,
    entries.starttime,
    entries.endtime,
    drugs.norepinephrine_equivalent * CASE
        WHEN entries.rate <= 0 THEN 0
        WHEN entries.rate > drugs.hourly_above THEN entries.rate / 60
        WHEN units.divide_by_weight
            THEN entries.rate / units.minutes / COALESCE(first_weights.weight_kg, GETVARIABLE('default_weight_kg'))
        ELSE entries.rate / units.minutes
    END AS rate
FROM entries
INNER JOIN vasopressor_items AS items ON entries.itemid = items.itemid
INNER JOIN vasopressors AS drugs ON items.drug = drugs.drug
INNER JOIN candidates ON entries.icustay_id = candidates.icustay_id
LEFT JOIN vasopressor_units AS units ON drugs.measure = units.measure AND entries.rate_unit = units.unit
LEFT JOIN first_weights ON entries.icustay_id = first_weights.icustay_id
WHERE entries.starttime <= candidates.last_bin_end;
