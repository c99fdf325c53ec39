"""Read the columns that a model uses, and hold them to the input rules.

`selection` says which columns, and `opening` asks the tables for them. `numeric_tables` reads them, through `columns`,
`events` and `causes`, as `rows` of floats.
`follow_up` and `visits` check those under the `input_rules`, and `bare_cohort` sorts what stays.
"""
