"""Cohorts drawn from a fitted model.

`schedule` takes from a real cohort when each subject would be seen and censored. `events` draws the random effects and
the events, and `readings` the biomarkers. `cohorts` joins these, and `tables` writes them as the model reads them.
"""
