-- One row per fluid entry within a window, in tonicity-corrected mL (the AI Clinician's factors).
-- The volume is NULL when the unit is unknown. Bicarbonate's mEq and mannitol's grams are taken as they stand.
CREATE TABLE fluid_rows AS
SELECT
    inputs.source_table,
    inputs.stay_id,
    inputs.starttime,
    inputs.endtime,
    inputs.amount * fluid_items.tonicity
    * IF(inputs.amount_unit = fluid_items.unit_taken_as_ml, 1, fluid_units.millilitres) AS volume
FROM inputs
INNER JOIN fluid_items ON inputs.itemid = fluid_items.itemid
INNER JOIN candidates ON inputs.stay_id = candidates.stay_id
LEFT JOIN fluid_units ON inputs.amount_unit = fluid_units.unit
WHERE inputs.fault IS NULL AND inputs.amount > 0 AND inputs.endtime > candidates.t0;
