-- One row per numeric chart or laboratory entry that some bin can use, as it was entered.
-- Laboratory results go by patient and time, which lets those from the emergency department reach bin 1.
-- Weights are kept from the whole stay, as they are held without limit and the first may come late.
CREATE TABLE readings AS
WITH reach AS (
    SELECT
        candidates.*,
        candidates.t0 - TO_HOURS((SELECT MAX(variables.hold_hours) FROM variables)) AS earliest
    FROM candidates
),

weight_items AS (
    SELECT itemid, concept = 'Weight_kg' AS is_weight FROM measurement_items
)

SELECT reach.icustay_id, chart_rows.itemid, chart_rows.charttime, chart_rows.valuenum
FROM chart_rows
INNER JOIN reach ON chart_rows.icustay_id = reach.icustay_id
INNER JOIN weight_items ON chart_rows.itemid = weight_items.itemid
WHERE
    chart_rows.valuenum IS NOT NULL
    AND (weight_items.is_weight OR chart_rows.charttime BETWEEN reach.earliest AND reach.last_bin_end)
UNION ALL
SELECT reach.icustay_id, lab_rows.itemid, lab_rows.charttime, lab_rows.valuenum
FROM lab_rows
INNER JOIN reach ON lab_rows.subject_id = reach.subject_id
WHERE lab_rows.charttime BETWEEN reach.earliest AND reach.last_bin_end;
