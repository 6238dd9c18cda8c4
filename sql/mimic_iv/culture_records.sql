-- One row per microbiology result and admission that it can belong to. Some have a date and no time.
-- They go by patient, since a third have no admission, those from the emergency department among them.
CREATE VIEW culture_records AS
SELECT
    icustays.hadm_id,
    COALESCE(microbiologyevents.charttime, microbiologyevents.chartdate) AS taken_at,
    microbiologyevents.charttime IS NULL AS is_date_only
FROM microbiologyevents
INNER JOIN icustays ON microbiologyevents.subject_id = icustays.subject_id;
