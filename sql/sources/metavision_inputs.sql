-- One row per MetaVision order that was given. A rewritten order never was.
CREATE VIEW metavision_inputs AS
SELECT
    icustay_id,
    itemid,
    starttime,
    endtime,
    amount,
    rate,
    TIDY(amountuom) AS amount_unit,
    TIDY(rateuom) AS rate_unit
FROM inputevents_mv
WHERE TIDY(statusdescription) IS DISTINCT FROM 'rewritten' AND endtime >= starttime;
