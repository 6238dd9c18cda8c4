-- One row per candidate stay and variable of data/record_concepts.csv that has a usable entry in or around its window.
-- Laboratory tests count from labevents alone, so that their charted copies hide no gap there.
CREATE TABLE recorded_measurements AS
WITH recorded_items AS (
    SELECT stay_id, itemid, BOOL_OR(valuenum IS NOT NULL) AS has_number FROM entries
    WHERE fault IS NULL
    GROUP BY stay_id, itemid
)

SELECT DISTINCT recorded_items.stay_id, concepts.kind, concepts.variable
FROM recorded_items
INNER JOIN measurement_items AS items ON recorded_items.itemid = items.itemid
INNER JOIN record_concepts AS concepts
    ON items.concept = concepts.concept AND items.source_table = concepts.source_table
WHERE recorded_items.has_number OR items.concept = 'oxygen_device';
