-- One row per stay and bin: the latest oxygen device and flow up to the bin's end.
-- As for every held value, the hold time is counted back from the bin's start.
CREATE TABLE oxygen_support AS
WITH devices AS (
    SELECT
        chart_rows.icustay_id,
        chart_rows.charttime,
        -- The text breaks a tie between rows that lack an id of their own.
        MAX((chart_rows.row_id, TIDY(chart_rows.value)))[2] AS device
    FROM chart_rows
    INNER JOIN measurement_items AS items ON chart_rows.itemid = items.itemid
    INNER JOIN candidates ON chart_rows.icustay_id = candidates.icustay_id
    WHERE
        items.concept = 'oxygen_device'
        AND chart_rows.charttime <= candidates.last_bin_end
        AND TIDY(chart_rows.value) IS NOT NULL
    GROUP BY chart_rows.icustay_id, chart_rows.charttime
),

flows AS (
    SELECT icustay_id, latest_at, latest_value FROM bin_measurements
    WHERE variable = 'oxygen_flow'
),

holds AS (
    SELECT
        TO_HOURS(MAX(hold_hours) FILTER (WHERE variable = 'oxygen_device')) AS device_hold,
        TO_HOURS(MAX(hold_hours) FILTER (WHERE variable = 'oxygen_flow')) AS flow_hold
    FROM variables
)

SELECT
    grid.icustay_id,
    grid.bin,
    IF(devices.charttime >= grid.bin_start - holds.device_hold, devices.device, NULL) AS device,
    IF(flows.latest_at >= grid.bin_start - holds.flow_hold, flows.latest_value, NULL) AS flow
FROM grid
ASOF LEFT JOIN devices ON grid.icustay_id = devices.icustay_id AND grid.bin_end >= devices.charttime
ASOF LEFT JOIN flows ON grid.icustay_id = flows.icustay_id AND grid.bin_end >= flows.latest_at
CROSS JOIN holds;
