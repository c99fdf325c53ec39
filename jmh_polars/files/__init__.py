"""Tables and archives, to and from disk.

`read` tells a file's format and hands it to `columnar`, `excel`, `statistical` or `text/`; `table_file` holds what
the caller asked of that file. `frames` takes a table from memory. `write` writes one, and `archive` holds a saved fit
or a checkpoint; both go through `atomic`.
"""
