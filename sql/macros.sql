-- Shared expressions. getvariable() reads a row of data/rules.csv or a cohort setting.
-- The linter mistakes parameters for types, and the values of an ENUM for statements.
-- noqa: disable=CP05,CV07,LT01,LT14

CREATE MACRO HOURS(rule_name) AS TO_HOURS(CAST(GETVARIABLE(rule_name) AS BIGINT));

CREATE MACRO FROM_TIME_ZERO() AS GETVARIABLE('eligibility') = 'time_zero';

-- The full release pads some text, as in 'Trach mask '.
CREATE MACRO TIDY(raw_text) AS NULLIF(LOWER(TRIM(raw_text)), '');

-- Bin k covers (t0 + 4(k-1) h, t0 + 4k h]. Bin 0 stands for everything up to t0.
CREATE MACRO BIN_OF(moment, t0) AS CAST(
    GREATEST(0, CEIL((EPOCH(moment) - EPOCH(t0)) / (3600 * GETVARIABLE('bin_hours')))) AS INTEGER
);

CREATE MACRO HOURS_BETWEEN(earlier, later) AS (EPOCH(later) - EPOCH(earlier)) / 3600;

CREATE MACRO DAY_OF(moment) AS CAST(CAST(moment AS DATE) AS TIMESTAMP);

CREATE MACRO END_OF_DAY(moment) AS DAY_OF(moment) + INTERVAL 1 DAY;

-- The hospital's clerical times are loose, so only a longer span is a contradiction. An unknown time makes none.
CREATE MACRO IS_LONG_BEFORE(moment, later) AS COALESCE(moment + HOURS('clerical_slack_hours') < later, FALSE);

CREATE MACRO IS_NEAR_DAY(midnight, moment) AS COALESCE(
    ABS(HOURS_BETWEEN(midnight, DAY_OF(moment))) <= GETVARIABLE('clerical_slack_hours'), FALSE
);

CREATE MACRO LONGEST_HOLD() AS TO_HOURS((SELECT MAX(variables.hold_hours) FROM variables));

-- A floating-point sum depends on the order of its terms, and so on the number of threads. A decimal sum does not.
-- The cap keeps an absurd entry from overflowing; it stays far above every limit that excludes a stay.
CREATE MACRO FIXED_POINT(quantity) AS CAST(
    CASE WHEN quantity > 1e8 THEN 1e8 WHEN quantity < -1e8 THEN -1e8 ELSE quantity END AS DECIMAL(18, 9)
);

CREATE MACRO EXACT_SUM(quantity) AS CAST(SUM(FIXED_POINT(quantity)) AS DOUBLE);

CREATE MACRO EXACT_MEAN(quantity) AS EXACT_SUM(quantity) / COUNT(quantity);

-- Halves go up. pipeline.sepsis.round_doses does the same for tables that come from elsewhere.
CREATE MACRO ROUND_DOSE(dose) AS CAST(ROUND(FIXED_POINT(dose), 3) AS DOUBLE);

CREATE MACRO DOSE_LEVEL(dose, edges) AS CASE
    WHEN dose = 0 THEN 0
    WHEN dose < edges[1] THEN 1
    WHEN dose < edges[2] THEN 2
    WHEN dose < edges[3] THEN 3
    ELSE 4
END;

-- Rewards are negative, so a sum that merely stopped would make an early death the best outcome. The last decision
-- before an end therefore carries the remaining stages too. `0 - x` because `-x` would write -0.0.
CREATE MACRO REWARD(stage, ending, score, score_before, worst_rule) AS 0 - CASE ending
    WHEN 'death' THEN GETVARIABLE(worst_rule) * (GETVARIABLE('stages') - stage + 1)
    WHEN 'discharge' THEN score_before * (GETVARIABLE('stages') - stage + 1)
    WHEN 'censored' THEN NULL
    ELSE score
END;

-- Numbers in place of text keep the long tables small, and give a pivot all its columns whatever the data hold.
CREATE TYPE variable_name AS ENUM (SELECT variable FROM variables);

CREATE TYPE state_variable AS ENUM (SELECT variable FROM variables WHERE in_state);

CREATE TYPE value_source AS ENUM ('measured', 'held', 'first_weight', 'derived', 'stale');

CREATE TYPE entry_fault AS ENUM ('marked_as_error', 'other_specimens');
