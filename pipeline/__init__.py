"""Files in and out: MIMIC-III, trajectory tables, run folders and the report."""
