-- One row per bedside observation that was not marked as an error. The mark is NULL throughout CareVue.
CREATE VIEW chart_rows AS
SELECT
    chartevents.row_id,
    chartevents.hadm_id,
    chartevents.icustay_id,
    chartevents.itemid,
    chartevents.charttime,
    chartevents.value,
    chartevents.valuenum
FROM chartevents
WHERE chartevents.error IS DISTINCT FROM 1 AND chartevents.charttime IS NOT NULL;
