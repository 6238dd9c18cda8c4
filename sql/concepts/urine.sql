-- One row per stay and bin, in mL. Bladder irrigation counts only by how much more came out than went in.
-- A stay with no output row of any item has an unknown urine. In any other, a bin without rows has none.
CREATE TABLE urine AS
WITH per_bin AS (
    SELECT
        outputs.stay_id,
        BIN_OF(outputs.charttime, candidates.t0) AS bin,
        BOOL_OR(outputs.kind = 'urine') AS is_charted,
        EXACT_SUM(IF(outputs.kind = 'urine', outputs.volume, 0)) AS passed,
        EXACT_SUM(outputs.volume * CASE outputs.kind WHEN 'irrigation_out' THEN 1 WHEN 'irrigation_in' THEN -1 END)
            AS irrigation,
        EXACT_SUM(IF(outputs.kind = 'before_admission', outputs.volume, 0)) AS before_admission
    FROM outputs
    INNER JOIN candidates ON outputs.stay_id = candidates.stay_id
    WHERE outputs.fault IS NULL
    GROUP BY ALL
),

sums AS (
    SELECT
        grid.stay_id,
        grid.bin,
        COALESCE(BOOL_OR(per_bin.is_charted AND per_bin.bin = grid.bin), FALSE) AS urine_charted,
        EXACT_SUM(IF(per_bin.bin = grid.bin, per_bin.passed + GREATEST(0, per_bin.irrigation), 0)) AS in_bin,
        COALESCE(EXACT_SUM(per_bin.passed + per_bin.before_admission), 0)
        + GREATEST(0, EXACT_SUM(per_bin.irrigation)) AS so_far
    FROM grid
    LEFT JOIN per_bin ON grid.stay_id = per_bin.stay_id AND grid.bin >= per_bin.bin
    GROUP BY grid.stay_id, grid.bin
)

SELECT
    sums.stay_id,
    sums.bin,
    sums.urine_charted,
    IF(recorded_stays.has_outputs, sums.in_bin, NULL) AS output_4hourly,
    IF(recorded_stays.has_outputs, sums.so_far, NULL) AS output_total
FROM sums
INNER JOIN recorded_stays ON sums.stay_id = recorded_stays.stay_id;
