"""From the MIMIC-III tables to the sepsis cohort. The definitions are in `sql/`; this finds, checks and runs."""

from pipeline.mimic.cohort_folder import Extraction
from pipeline.mimic.extraction import extract
from pipeline.mimic.sources import check_sources, is_mimic_folder

__all__ = ["Extraction", "check_sources", "extract", "is_mimic_folder"]
