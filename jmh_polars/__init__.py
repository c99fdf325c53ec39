"""Joint models of a biomarker's level and within-subject variability with competing risks."""

from jmh_polars.association import Association, Feature, Process, register_association
from jmh_polars.data.files import read_table
from jmh_polars.data.records import Records, event_dates, first_event, stack_visits, visit_times
from jmh_polars.output.tables import write_table
from jmh_polars.prediction.curves import aalen_johansen
from jmh_polars.prediction.evaluate import calibration, compare_risks, concordance, evaluate
from jmh_polars.registry import plugins
from jmh_polars.simulate import simulate
from jmh_polars.variability import arv, cv

__all__ = [
    "Association",
    "Feature",
    "Process",
    "Records",
    "aalen_johansen",
    "arv",
    "calibration",
    "compare_risks",
    "concordance",
    "cv",
    "evaluate",
    "event_dates",
    "first_event",
    "plugins",
    "read_table",
    "register_association",
    "simulate",
    "stack_visits",
    "visit_times",
    "write_table",
]
