-- One row per chart or laboratory entry that some bin can use, and the fault for which it is left out, if any.
-- Laboratory results go by patient and time, which lets those from the emergency department reach bin 1.
-- Weights are kept from the whole stay, as they are held without limit and the first may come late.
CREATE TABLE entries AS
WITH reach AS (
    SELECT *, t0 - LONGEST_HOLD() AS earliest FROM candidates
),

items AS (
    SELECT
        itemid,
        arterial_only,
        concept IN ('Weight_kg', 'admission_weight') AS is_weight,
        concept = 'oxygen_device' AS is_text
    FROM measurement_items
    WHERE concept NOT IN ('specimen', 'culture', 'culture_box')
),

-- MIMIC-IV ends the label with a full stop. An unlabelled specimen is taken as arterial.
other_specimens AS (
    SELECT DISTINCT labs.subject_id, labs.specimen
    FROM lab_records AS labs
    INNER JOIN measurement_items AS labels ON labs.itemid = labels.itemid
    WHERE labels.concept = 'specimen' AND RTRIM(TIDY(labs.value), '.') != 'art'
)

SELECT
    reach.stay_id,
    chart.row_id,
    chart.itemid,
    chart.charttime,
    chart.valuenum,
    IF(chart.valuenum IS NULL OR items.is_text, chart.value, NULL) AS text,
    IF(chart.is_error, CAST('marked_as_error' AS ENTRY_FAULT), NULL) AS fault
FROM chart_records AS chart
INNER JOIN reach ON chart.stay_id = reach.stay_id
INNER JOIN items ON chart.itemid = items.itemid
WHERE (items.is_weight AND chart.charttime IS NOT NULL) OR chart.charttime BETWEEN reach.earliest AND reach.last_bin_end
UNION ALL
SELECT
    reach.stay_id,
    labs.row_id,
    labs.itemid,
    labs.charttime,
    labs.valuenum,
    IF(labs.valuenum IS NULL, labs.value, NULL) AS text,
    IF(items.arterial_only AND other_specimens.subject_id IS NOT NULL, CAST('other_specimens' AS ENTRY_FAULT), NULL)
        AS fault
FROM lab_records AS labs
INNER JOIN reach ON labs.subject_id = reach.subject_id
INNER JOIN items ON labs.itemid = items.itemid
LEFT JOIN other_specimens ON labs.subject_id = other_specimens.subject_id AND labs.specimen = other_specimens.specimen
WHERE labs.charttime BETWEEN reach.earliest AND reach.last_bin_end;
