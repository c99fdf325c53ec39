"""What a fit shows and writes.

`summary` says what is printed, laid out by `display` and `numbers`. `plots/` and `report/` draw it, with a validation
read by `scores`. `saved` is the format of a saved fit.
"""
