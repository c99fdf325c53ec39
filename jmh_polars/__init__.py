"""Joint models of a biomarker's level and within-subject variability with competing risks."""
