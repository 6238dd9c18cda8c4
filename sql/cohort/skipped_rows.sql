-- One row per reason for which entries of candidate stays were read but not used.
CREATE TABLE skipped_rows AS
SELECT 'measurement_out_of_range' AS reason, CAST(COALESCE(SUM(n_implausible), 0) AS BIGINT) AS n_rows
FROM measurements
UNION ALL
SELECT 'fluid_unit_unknown' AS reason, COUNT(*) AS n_rows
FROM fluid_rows
WHERE volume IS NULL
UNION ALL
SELECT 'vasopressor_unit_unknown' AS reason, COUNT(*) AS n_rows
FROM vasopressor_rows
WHERE rate IS NULL;
