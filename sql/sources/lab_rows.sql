-- One row per numeric laboratory result. Gases from a specimen labelled as anything but arterial are left out.
CREATE VIEW lab_rows AS
WITH other_specimens AS (
    SELECT DISTINCT labevents.subject_id, labevents.charttime
    FROM labevents
    INNER JOIN measurement_items AS items ON labevents.itemid = items.itemid
    WHERE items.concept = 'specimen' AND TIDY(labevents.value) != 'art'
)

SELECT labevents.subject_id, labevents.itemid, labevents.charttime, labevents.valuenum
FROM labevents
INNER JOIN measurement_items AS items ON labevents.itemid = items.itemid
LEFT JOIN other_specimens
    ON labevents.subject_id = other_specimens.subject_id AND labevents.charttime = other_specimens.charttime
WHERE labevents.valuenum IS NOT NULL AND NOT (items.arterial_only AND other_specimens.subject_id IS NOT NULL);
