-- One row per inclusion step: the stays left after it.
CREATE TABLE attrition AS
SELECT steps.step, steps.label, COUNT(stays.id) AS stays
FROM inclusion_steps AS steps
LEFT JOIN stays ON stays.excluded_at IS NULL OR steps.step < stays.excluded_at
GROUP BY steps.step, steps.label;
