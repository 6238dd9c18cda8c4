-- One row per cohort stay and decision: each reward on offer. `0 - x` because `-x` would write -0.0.
CREATE TABLE rewards AS
SELECT
    this_bin.id,
    this_bin.bin AS stage,
    0 - next_bin.sofa AS next_sofa,
    0 - next_bin.sofa_no_pressor AS next_sofa_no_pressor,
    0 - this_bin.sofa AS current_sofa
FROM bins AS this_bin
INNER JOIN bins AS next_bin ON this_bin.id = next_bin.id AND this_bin.bin + 1 = next_bin.bin
WHERE next_bin.bin <= GETVARIABLE('state_bins');
