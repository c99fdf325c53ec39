"""The visits and subjects tables to a checked `Cohort`, sorted by exit time.

`preparation` is the way in: it runs `checking/` and then `design/` over the `parts` of a cohort, and keeps `notes` of
what was left out and of when anyone was `followed`. `ids`, `ties` and `history` serve both. `scans` are the sums over
risk sets, and `digests` tell one cohort from another.
"""

from jmh_polars.cohort.cohort import Cohort
from jmh_polars.cohort.design.encoding import Encoding
from jmh_polars.cohort.notes import Notes
from jmh_polars.cohort.preparation import Prepared, encode, outcomes, prepare

__all__ = ["Cohort", "Encoding", "Notes", "Prepared", "encode", "outcomes", "prepare"]
