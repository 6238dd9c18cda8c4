-- One row per stay and bin: the number of SIRS criteria met, with the AI Clinician's limits. Not part of the state.
CREATE TABLE sirs AS
SELECT grid.icustay_id, grid.bin, COUNT(DISTINCT met.part) AS "SIRS"
FROM grid
LEFT JOIN bands_met AS met ON grid.icustay_id = met.icustay_id AND grid.bin = met.bin AND met.score = 'sirs'
GROUP BY grid.icustay_id, grid.bin;
