-- One row per cohort stay and bin: features, doses and their levels, scores, and where each value came from.
CREATE VIEW bins AS
SELECT
    stays.id,
    bin_features.* EXCLUDE (icustay_id),  -- noqa: RF02
    DOSE_LEVEL(bin_features.iv_dose, fluid.edges) AS iv_level,
    DOSE_LEVEL(bin_features.vp_dose, vasopressor.edges) AS vp_level,
    sofa.* EXCLUDE (icustay_id, bin),  -- noqa: RF02
    sirs.* EXCLUDE (icustay_id, bin),  -- noqa: RF02
    value_sources.* EXCLUDE (icustay_id, bin)  -- noqa: RF02
FROM stays
INNER JOIN bin_features ON stays.id = bin_features.icustay_id
INNER JOIN sofa ON stays.id = sofa.icustay_id AND bin_features.bin = sofa.bin
INNER JOIN sirs ON stays.id = sirs.icustay_id AND bin_features.bin = sirs.bin
INNER JOIN value_sources ON stays.id = value_sources.icustay_id AND bin_features.bin = value_sources.bin
INNER JOIN dose_edges AS fluid ON fluid.dose = 'iv'
INNER JOIN dose_edges AS vasopressor ON vasopressor.dose = 'vp'
WHERE stays.excluded_at IS NULL;
