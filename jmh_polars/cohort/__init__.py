"""Tables to a checked cohort, sorted by exit time."""

from jmh_polars.data.cohort import Cohort
from jmh_polars.data.encoding import Encoding
from jmh_polars.data.intake import Prepared, encode, outcomes, prepare
from jmh_polars.data.notes import Notes

__all__ = ["Cohort", "Encoding", "Notes", "Prepared", "encode", "outcomes", "prepare"]
