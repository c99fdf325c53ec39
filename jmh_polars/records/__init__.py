"""Dated records -> the visits and subjects tables."""

from jmh_polars.data.records.events import event_dates, first_event
from jmh_polars.data.records.result import Records
from jmh_polars.data.records.visits import stack_visits, visit_times

__all__ = ["Records", "event_dates", "first_event", "stack_visits", "visit_times"]
