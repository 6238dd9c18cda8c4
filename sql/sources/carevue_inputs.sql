-- One row per CareVue entry. An amount had gone in by charttime; a rate runs from charttime.
CREATE VIEW carevue_inputs AS
SELECT
    icustay_id,
    itemid,
    charttime,
    amount,
    rate,
    TIDY(amountuom) AS amount_unit,
    TIDY(rateuom) AS rate_unit,
    COALESCE(TIDY(stopped) IN ('stopped', 'd/c''d'), FALSE) AS is_stopped
FROM inputevents_cv
WHERE charttime IS NOT NULL;
