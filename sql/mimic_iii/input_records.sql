-- One row per entry of anything that a patient was given.
-- A CareVue entry has one time: its amount had gone in by then, and its rate runs from then.
CREATE VIEW input_records AS
SELECT
    'inputevents_mv' AS source_table,
    FALSE AS is_carevue,
    row_id,
    orderid,
    icustay_id AS stay_id,
    itemid,
    starttime,
    endtime,
    amount,
    amountuom,
    rate,
    rateuom,
    statusdescription AS status,
    CAST(NULL AS VARCHAR) AS route
FROM inputevents_mv
UNION ALL
SELECT
    'inputevents_cv' AS source_table,
    TRUE AS is_carevue,
    row_id,
    orderid,
    icustay_id AS stay_id,
    itemid,
    charttime AS starttime,
    charttime AS endtime,
    amount,
    amountuom,
    rate,
    rateuom,
    stopped AS status,
    originalroute AS route
FROM inputevents_cv;
