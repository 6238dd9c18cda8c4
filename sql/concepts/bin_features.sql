-- One row per candidate stay and bin: every feature but SOFA, and both doses. Nothing is imputed.
-- Doses are rounded before any use: a pump set to 0.1 is charted as 0.1001, which would score a SOFA point more.
CREATE TABLE bin_features AS
SELECT
    grid.*,
    value_columns.* EXCLUDE (icustay_id, bin),  -- noqa: RF02
    value_columns.pao2 / value_columns.fio2_1 AS "PaO2_FiO2",
    value_columns.hr / value_columns.sysbp AS "Shock_Index",
    demographics.age,
    CAST(COALESCE(comorbidities.elixhauser, 0) AS DOUBLE) AS elixhauser,
    urine.output_4hourly,
    urine.output_total,
    urine.urine_charted,
    ROUND_DOSE(COALESCE(fluid_doses.iv_dose, 0)) AS iv_dose,
    ROUND_DOSE(COALESCE(vasopressor_doses.vp_dose, 0)) AS vp_dose
FROM grid
INNER JOIN demographics ON grid.icustay_id = demographics.icustay_id
INNER JOIN urine ON grid.icustay_id = urine.icustay_id AND grid.bin = urine.bin
LEFT JOIN comorbidities ON demographics.hadm_id = comorbidities.hadm_id
LEFT JOIN value_columns ON grid.icustay_id = value_columns.icustay_id AND grid.bin = value_columns.bin
LEFT JOIN fluid_doses ON grid.icustay_id = fluid_doses.icustay_id AND grid.bin = fluid_doses.bin
LEFT JOIN vasopressor_doses ON grid.icustay_id = vasopressor_doses.icustay_id AND grid.bin = vasopressor_doses.bin;
