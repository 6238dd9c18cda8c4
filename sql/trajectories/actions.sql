-- One row per cohort stay and decision.
-- Under `causal` the action is what was given in the bin after the state's, so the state cannot contain its effect.
CREATE TABLE actions AS
WITH staged AS (
    SELECT id, iv_level, vp_level, bin - IF(GETVARIABLE('alignment') = 'causal', 1, 0) AS stage FROM bins
)

SELECT id, stage, 5 * iv_level + vp_level AS action, iv_level AS action_iv, vp_level AS action_vp
FROM staged
WHERE stage >= 1 AND stage < GETVARIABLE('state_bins');
