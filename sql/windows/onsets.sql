-- One row per eligible stay with a suspected infection (Sepsis-3: Seymour et al. 2016).
-- Every antibiotic is tried against every culture of its admission, and a pair counts from its earlier event.
-- The infection is known once both events of some pair have certainly happened.
CREATE TABLE onsets AS
WITH suspicions AS (
    SELECT
        antibiotics.hadm_id,
        LEAST(antibiotics.given_at, cultures.taken_at) AS suspected_at,
        MIN(GREATEST(antibiotics.given_at, cultures.taken_by)) AS known_at
    FROM antibiotics
    INNER JOIN cultures
        ON
            antibiotics.hadm_id = cultures.hadm_id
            AND antibiotics.given_at + HOURS('culture_after_antibiotic_hours') >= cultures.taken_at
            AND antibiotics.given_at - HOURS('culture_before_antibiotic_hours') <= cultures.taken_at
    GROUP BY ALL
)

SELECT demographics.stay_id, MIN(suspicions.suspected_at) AS onset, MIN(suspicions.known_at) AS known_at
FROM demographics
INNER JOIN suspicions
    ON
        demographics.hadm_id = suspicions.hadm_id
        AND demographics.intime - HOURS('onset_before_stay_hours') <= suspicions.suspected_at
        AND demographics.outtime > suspicions.suspected_at
WHERE demographics.is_eligible
GROUP BY demographics.stay_id;
