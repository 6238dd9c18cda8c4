-- One row per stay that is long enough to be measured. No other stay's events are looked at from here on.
CREATE TABLE candidates AS
SELECT icustay_id, subject_id, t0, n_bins, t0 + n_bins * HOURS('bin_hours') AS last_bin_end
FROM windows
WHERE n_bins >= GETVARIABLE('state_bins');
