"""A cohort laid out for the kernels.

`timegrid` divides the event times into pieces, `cells` cuts the `periods` of follow-up along them, `columns` says where
each term lies, `events` where the events do, and `packer` fills the tables.
"""
