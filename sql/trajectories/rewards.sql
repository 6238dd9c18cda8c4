-- One row per cohort stay and decision: each reward on offer.
CREATE TABLE rewards AS
WITH outlooks AS (
    SELECT
        stays.id,
        this_bin.bin AS stage,
        IF(this_bin.bin = stays.decisions, stays.ending, NULL) AS ending,
        this_bin.sofa AS sofa_before,
        this_bin.sofa_no_pressor AS no_pressor_before,
        this_bin.sofa_five_organs AS five_organs_before,
        next_bin.sofa,
        next_bin.sofa_no_pressor,
        next_bin.sofa_five_organs
    FROM stays
    INNER JOIN sofa AS this_bin ON stays.id = this_bin.stay_id AND stays.decisions >= this_bin.bin
    INNER JOIN sofa AS next_bin ON stays.id = next_bin.stay_id AND this_bin.bin + 1 = next_bin.bin
)

SELECT
    id,
    stage,
    REWARD(stage, ending, sofa, sofa_before, 'worst_sofa') AS next_sofa,
    REWARD(stage, ending, sofa_no_pressor, no_pressor_before, 'worst_sofa') AS next_sofa_no_pressor,
    REWARD(stage, ending, sofa_five_organs, five_organs_before, 'worst_five_organs') AS next_sofa_five_organs,
    REWARD(stage, ending, sofa_before, sofa_before, 'worst_sofa') AS current_sofa
FROM outlooks;
