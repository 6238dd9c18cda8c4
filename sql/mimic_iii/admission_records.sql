-- One row per admission to the hospital, with or without an ICU stay.
CREATE VIEW admission_records AS
SELECT DISTINCT hadm_id, subject_id, admittime, dischtime, deathtime, hospital_expire_flag FROM admissions;
