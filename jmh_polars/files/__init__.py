"""Tables and archives, to and from disk.

`frames` takes whatever was given as a table: pandas and Arrow through `memory`, and every path through `read`.
`read` has `paths` find the files, and hands them to one reader; `table_file` holds what the caller asked of them.

- `columnar` joins Parquet or Arrow files, each a `part`. `arrow` and `categories` keep what Polars would lose.
- `statistical` reads SAS, Stata and SPSS, with `calendars` for their dates, `labels` for their value labels and
  `transport` for .xpt files.
- `excel` reads workbooks, and `text/` delimited text.

`write` writes a table, and `archive` holds a saved fit or a checkpoint; both go through `atomic`.
"""
