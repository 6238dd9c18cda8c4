-- One row per stay and kind of record that it could have, and whether it has. A measured kind also has a row for each
-- of its variables. A kind is asked only of stays that have what it is part of, so that one gap is found once.
-- As views, this and stay_strata leave coverage.sql too little memory for 160,000 stays.
CREATE TABLE stay_coverage AS
WITH adults AS (
    SELECT
        demographics.*,
        recorded_stays.has_inputs,
        recorded_stays.has_outputs
    FROM demographics
    INNER JOIN recorded_stays ON demographics.stay_id = recorded_stays.stay_id
    WHERE demographics.is_eligible
),

with_antibiotics AS (
    SELECT DISTINCT hadm_id FROM antibiotics
),

with_cultures AS (
    SELECT DISTINCT hadm_id FROM cultures
),

care AS (
    SELECT
        stay_id,
        BOOL_OR(iv_dose > 0) AS has_fluid,
        BOOL_OR(vp_dose > 0) AS has_vasopressor,
        BOOL_OR(urine_charted) AS has_urine
    FROM bin_features
    GROUP BY stay_id
),

members AS (
    SELECT DISTINCT kind, variable FROM record_concepts
),

kinds AS (
    SELECT DISTINCT kind FROM record_concepts
),

measured_kinds AS (
    SELECT DISTINCT stay_id, kind FROM recorded_measurements
),

labelled AS (
    SELECT DISTINCT candidates.stay_id
    FROM lab_records AS labs
    INNER JOIN measurement_items AS items ON labs.itemid = items.itemid
    INNER JOIN candidates ON labs.subject_id = candidates.subject_id
    WHERE
        items.concept = 'specimen'
        AND TIDY(labs.value) IS NOT NULL
        AND labs.charttime BETWEEN candidates.t0 - LONGEST_HOLD() AND candidates.last_bin_end
),

-- A column for each kind, NULL where the stay is not asked.
facts AS (
    SELECT
        adults.stay_id,
        with_antibiotics.hadm_id IS NOT NULL AS antibiotics,
        with_cultures.hadm_id IS NOT NULL AS cultures,
        comorbidities.hadm_id IS NOT NULL AS comorbidities,
        IF(adults.died_in_hospital, NULL, adults.died_within_90_days) AS later_deaths,
        adults.has_inputs AS inputs,
        adults.has_outputs AS outputs,
        IF(adults.has_inputs, care.has_fluid, NULL) AS fluid,
        IF(adults.has_inputs, care.has_vasopressor, NULL) AS vasopressor,
        IF(adults.has_outputs, care.has_urine, NULL) AS urine,
        IF(gases.stay_id IS NULL, NULL, labelled.stay_id IS NOT NULL) AS specimen_labels
    FROM adults
    LEFT JOIN with_antibiotics ON adults.hadm_id = with_antibiotics.hadm_id
    LEFT JOIN with_cultures ON adults.hadm_id = with_cultures.hadm_id
    LEFT JOIN comorbidities ON adults.hadm_id = comorbidities.hadm_id
    LEFT JOIN care ON adults.stay_id = care.stay_id
    LEFT JOIN measured_kinds AS gases ON adults.stay_id = gases.stay_id AND gases.kind = 'blood_gases'
    LEFT JOIN labelled ON adults.stay_id = labelled.stay_id
)

SELECT stay_id, kind, CAST(NULL AS VARCHAR) AS variable, is_recorded
FROM facts UNPIVOT (is_recorded FOR kind IN (COLUMNS(* EXCLUDE (stay_id))))
UNION ALL
SELECT candidates.stay_id, kinds.kind, NULL AS variable, measured_kinds.stay_id IS NOT NULL AS is_recorded
FROM candidates
CROSS JOIN kinds
LEFT JOIN measured_kinds ON candidates.stay_id = measured_kinds.stay_id AND kinds.kind = measured_kinds.kind
UNION ALL
SELECT measured_kinds.stay_id, members.kind, members.variable, measured.stay_id IS NOT NULL AS is_recorded
FROM measured_kinds
INNER JOIN members ON measured_kinds.kind = members.kind
LEFT JOIN recorded_measurements AS measured
    ON measured_kinds.stay_id = measured.stay_id AND members.variable = measured.variable;
