"""A cohort laid out for the kernels.

`timegrid` divides the event times into pieces, `cells` cuts follow-up along them, `columns` says where each term
lies, and `packer` fills the tables.
"""
