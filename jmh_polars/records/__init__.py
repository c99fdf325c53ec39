"""Dated records, as registries keep them, to the visits and subjects tables.

`events` gives exits and causes, `histories` the rows of follow-up that goes on after an event, and `visits` the
measurements' times. `cleaning` removes impossible values and copies.
`treatment` and `bursts` make covariates. All check their tables with `inputs`, and return a `result` that counts what
was left out. `variability` has the plain summaries of two-stage analyses.
"""

from jmh_polars.records.cleaning import clean_visits
from jmh_polars.records.events import event_dates, first_event
from jmh_polars.records.histories import all_events
from jmh_polars.records.result import Records
from jmh_polars.records.visits import stack_visits, visit_times

__all__ = ["Records", "all_events", "clean_visits", "event_dates", "first_event", "stack_visits", "visit_times"]
