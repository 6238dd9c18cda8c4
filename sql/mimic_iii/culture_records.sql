-- One row per microbiology result and admission that it can belong to. Some have a date and no time.
CREATE VIEW culture_records AS
SELECT hadm_id, COALESCE(charttime, chartdate) AS taken_at, charttime IS NULL AS is_date_only FROM microbiologyevents;
