"""Files as people really save them -> typed Polars tables."""

from jmh_polars.data.files.read import read_table

__all__ = ["read_table"]
