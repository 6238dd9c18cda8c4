-- One row per entry of a fluid or a vasopressor up to a window's end, and the fault for which it is left out, if any.
-- Rows that repeat another in full, ids included, count once.
CREATE TABLE inputs AS
WITH distinct_rows AS (
    SELECT DISTINCT records.*
    FROM input_records AS records
    INNER JOIN candidates ON records.stay_id = candidates.stay_id
    INNER JOIN wanted_items ON records.source_table = wanted_items.source_table AND records.itemid = wanted_items.itemid
    WHERE records.starttime <= candidates.last_bin_end AND records.endtime IS NOT NULL
)

SELECT
    source_table,
    is_carevue,
    stay_id,
    itemid,
    starttime,
    endtime,
    amount,
    rate,
    TIDY(amountuom) AS amount_unit,
    TIDY(rateuom) AS rate_unit,
    COALESCE(is_carevue AND TIDY(status) IN ('stopped', 'd/c''d'), FALSE) AS is_stopped,
    CASE
        WHEN TIDY(status) = 'rewritten' THEN 'rewritten'
        WHEN endtime < starttime THEN 'ends_before_start'
        WHEN TIDY(route) IN (SELECT other_routes.route FROM other_routes) THEN 'not_intravenous'
    END AS fault
FROM distinct_rows;
