-- One row per cohort stay and bin: features, doses and their levels, scores, and where each value came from.
CREATE VIEW bins AS
SELECT
    doses.id,
    bin_features.* EXCLUDE (icustay_id),
    DOSE_LEVEL(doses.iv, fluid.edges) AS iv_level,
    DOSE_LEVEL(doses.vp, vasopressor.edges) AS vp_level,
    sofa.* EXCLUDE (icustay_id, bin),
    sirs.* EXCLUDE (icustay_id, bin),
    value_sources.* EXCLUDE (icustay_id, bin)
FROM cohort_doses AS doses
INNER JOIN bin_features ON doses.id = bin_features.icustay_id AND doses.bin = bin_features.bin
INNER JOIN sofa ON doses.id = sofa.icustay_id AND doses.bin = sofa.bin
INNER JOIN sirs ON doses.id = sirs.icustay_id AND doses.bin = sirs.bin
INNER JOIN value_sources ON doses.id = value_sources.icustay_id AND doses.bin = value_sources.bin
INNER JOIN dose_edges AS fluid ON fluid.dose = 'iv'
INNER JOIN dose_edges AS vasopressor ON vasopressor.dose = 'vp';
