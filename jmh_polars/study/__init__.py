"""A whole study from one TOML file, for `jmh-polars study`.

`keys` holds a TOML table to a function's signature, and `plan` does so for each of the file's `sections`. `sources`
reads the files that it names, and `steps` turns their dates into the visits and the subjects. `run` fits, validates and
writes the results, with `disclosure` to hide small counts and `folder` to make them appear whole or not at all.
`imputed` finds the sets of a multiple imputation. `advice` turns the remedies of messages into keys.
"""
