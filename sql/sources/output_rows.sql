-- One row per plausible output volume, in mL.
CREATE VIEW output_rows AS
SELECT outputevents.icustay_id, outputevents.charttime, output_items.kind, outputevents.value AS volume
FROM outputevents
INNER JOIN output_items ON outputevents.itemid = output_items.itemid
WHERE
    outputevents.iserror IS DISTINCT FROM 1
    AND outputevents.charttime IS NOT NULL
    AND outputevents.value >= 0
    AND (output_items.highest IS NULL OR outputevents.value <= output_items.highest);
