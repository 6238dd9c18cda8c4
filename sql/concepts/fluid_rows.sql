-- One row per fluid entry within a window, in tonicity-corrected mL (the AI Clinician's factors).
-- The volume is NULL when the unit is unknown. Bicarbonate's mEq and mannitol's grams are taken as they stand.
CREATE TABLE fluid_rows AS
WITH entries AS (
    SELECT icustay_id, itemid, charttime AS starttime, charttime AS endtime, amount, amount_unit FROM carevue_inputs
    UNION ALL
    SELECT icustay_id, itemid, starttime, endtime, amount, amount_unit FROM metavision_inputs
)

SELECT
    entries.icustay_id,
    entries.starttime,
    entries.endtime,
    entries.amount * fluid_items.tonicity
    * IF(entries.amount_unit = fluid_items.own_unit, 1, fluid_units.millilitres) AS volume
FROM entries
INNER JOIN fluid_items ON entries.itemid = fluid_items.itemid
INNER JOIN candidates ON entries.icustay_id = candidates.icustay_id
LEFT JOIN fluid_units ON entries.amount_unit = fluid_units.unit
WHERE entries.amount > 0 AND entries.endtime > candidates.t0 AND entries.starttime <= candidates.last_bin_end;
