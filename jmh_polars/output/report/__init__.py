"""The page that `Fit.report` writes."""
