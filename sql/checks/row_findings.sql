-- One row per check of data/checks.csv and source table in which it finds rows that were corrected or left out.
-- Those with a time and a stay are counted in and around the windows of the stays that are long enough.
CREATE TABLE row_findings AS
WITH found AS (
    SELECT name, source_table FROM entry_findings
    UNION ALL
    SELECT finding AS name, 'chartevents' AS source_table FROM weights
    UNION ALL
    SELECT 'unticked_cultures' AS name, 'chartevents' AS source_table FROM charted_cultures
    WHERE is_unticked
    UNION ALL
    SELECT fault AS name, 'outputevents' AS source_table FROM outputs
    UNION ALL
    SELECT COALESCE(fault, IF(amount < 0 OR rate < 0, 'negative', NULL)) AS name, source_table FROM inputs
    UNION ALL
    SELECT 'fluid_unit_unknown' AS name, source_table FROM fluid_rows
    WHERE volume IS NULL
    UNION ALL
    SELECT fault AS name, source_table FROM vasopressor_rows
    UNION ALL
    SELECT 'drug_code_zeros' AS name, 'prescriptions' AS source_table FROM prescription_records
    WHERE REGEXP_FULL_MATCH(gsn, '\s*[1-9]\d{0,4}(\.0)?\s*')
    UNION ALL
    SELECT 'diagnosis_zeros' AS name, 'diagnoses_icd' AS source_table FROM shortened_diagnoses
    UNION ALL
    SELECT name, source_table FROM death_findings
    UNION ALL
    SELECT 'stays_without_outputs' AS name, 'outputevents' AS source_table FROM recorded_stays
    WHERE NOT has_outputs
)

SELECT name, source_table, COUNT(*) AS n_rows
FROM found
WHERE name IS NOT NULL
GROUP BY name, source_table;
