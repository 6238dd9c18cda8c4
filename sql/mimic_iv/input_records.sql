-- One row per entry of anything that a patient was given.
CREATE VIEW input_records AS
SELECT
    'inputevents' AS source_table,
    FALSE AS is_carevue,
    CAST(NULL AS BIGINT) AS row_id,
    orderid,
    stay_id,
    itemid,
    starttime,
    endtime,
    amount,
    amountuom,
    rate,
    rateuom,
    statusdescription AS status,
    CAST(NULL AS VARCHAR) AS route
FROM inputevents;
