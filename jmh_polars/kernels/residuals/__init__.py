"""Residuals that are correlated, heavy-tailed, or of several biomarkers.

`correlation` turns a subject's standardised residuals into innovations that are independent in time, and `across` into
ones that are so between biomarkers; both carry scores back. `tails` gives the innovations a t density. `pairs` is a
short cut for several biomarkers, and `scores` gathers all this over the nodes.
"""
