-- One row per published figure, with ours beside it. The published ones are to compare with, never to pass.
CREATE TABLE cohort_figures AS
WITH per_stay AS (
    SELECT id, MAX(IF(bin = 1, sofa, NULL)) AS first_sofa, BOOL_OR(vp_level > 0) AS had_vasopressor
    FROM bins
    GROUP BY id
)

SELECT
    figures.*,
    CASE figures.figure
        WHEN 'stays' THEN COUNT(*)
        WHEN 'stays kept, %' THEN 100 * COUNT(*) / (SELECT COUNT(*) FROM demographics)
        WHEN 'mean age' THEN EXACT_MEAN(stays.age)
        WHEN 'male, %' THEN EXACT_MEAN(IF(stays.gender = 'M', 100, 0))
        WHEN 'mean first SOFA' THEN EXACT_MEAN(per_stay.first_sofa)
        WHEN 'on a vasopressor, %' THEN EXACT_MEAN(IF(per_stay.had_vasopressor, 100, 0))
        WHEN 'died in hospital, %' THEN EXACT_MEAN(100 * CAST(stays.died_in_hospital AS INTEGER))
        WHEN 'died within 90 days, %' THEN EXACT_MEAN(100 * CAST(stays.died_within_90_days AS INTEGER))
    END AS ours
FROM per_stay
INNER JOIN stays ON per_stay.id = stays.id
CROSS JOIN published_figures AS figures
GROUP BY figures.position, figures.figure, figures.published, figures.credit, figures.usual_low, figures.usual_high;
