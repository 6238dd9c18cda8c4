-- One row per ICU stay: whether it has an input row, and an output row, of any item and at any time.
-- Nearly every patient takes in and passes something. No row at all means that the record is missing, not the care.
CREATE TABLE recorded_stays AS
WITH with_inputs AS (
    SELECT DISTINCT stay_id FROM input_records
),

with_outputs AS (
    SELECT DISTINCT stay_id FROM output_records
)

SELECT
    demographics.stay_id,
    with_inputs.stay_id IS NOT NULL AS has_inputs,
    with_outputs.stay_id IS NOT NULL AS has_outputs
FROM demographics
LEFT JOIN with_inputs ON demographics.stay_id = with_inputs.stay_id
LEFT JOIN with_outputs ON demographics.stay_id = with_outputs.stay_id;
