-- One row per admission or patient whose marks of death disagree, with the name of its check.
-- Where the source has no follow-up, that is said once for every patient, in place of each death's missing date.
CREATE VIEW death_findings AS
WITH found AS (
    SELECT subject_id, finding AS name, 'admissions' AS source_table FROM admission_deaths
    UNION ALL
    SELECT patient_deaths.subject_id, patient_deaths.finding AS name, 'patients' AS source_table
    FROM patient_deaths
    CROSS JOIN follow_up
    WHERE follow_up.is_known OR patient_deaths.finding != 'deaths_without_date'
    UNION ALL
    SELECT patient_deaths.subject_id, 'no_follow_up' AS name, 'patients' AS source_table
    FROM patient_deaths
    CROSS JOIN follow_up
    WHERE NOT follow_up.is_known
)

SELECT found.name, found.source_table
FROM found
WHERE found.subject_id IN (SELECT demographics.subject_id FROM demographics);
