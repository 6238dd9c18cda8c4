-- One row per stratum and kind of record, or variable of a kind: how many stays could have it, and how many do.
-- The patients on either side are counted too, since they decide what may be shown.
CREATE TABLE coverage AS
SELECT
    strata.division,
    strata.stratum,
    covered.kind,
    covered.variable,
    COUNT(*) AS stays,
    COUNT(*) FILTER (WHERE covered.is_recorded) AS stays_with,
    COUNT(DISTINCT strata.subject_id) FILTER (WHERE covered.is_recorded) AS patients_with,
    COUNT(DISTINCT strata.subject_id) FILTER (WHERE NOT covered.is_recorded) AS patients_without
FROM stay_coverage AS covered
INNER JOIN stay_strata AS strata ON covered.stay_id = strata.stay_id
GROUP BY strata.division, strata.stratum, covered.kind, covered.variable;
