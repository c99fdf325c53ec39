"""Joint models of a biomarker's level and within-subject variability with competing risks."""

from jmh_polars import interrupts as _interrupts  # noqa: F401  (first, since the other imports take a while)
from jmh_polars import namespace as _namespace  # noqa: F401  (registers `.jmh` on Polars' frames and expressions)
from jmh_polars import plot
from jmh_polars.association import Association, Curved, Feature, Frozen, OverTime, Process, register_association
from jmh_polars.cohort.scans import cumulative_sum, risk_set_sum
from jmh_polars.comparison import compare
from jmh_polars.derivation import add_terms
from jmh_polars.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    JMHError,
    JMHWarning,
    ModelError,
    ModelWarning,
    PluginError,
    SavedFitError,
    WriteError,
)
from jmh_polars.estimation.control import Control
from jmh_polars.files.read import read_table
from jmh_polars.files.write import write_table
from jmh_polars.fit import Fit
from jmh_polars.genetics.run import gwas
from jmh_polars.inference.bootstrap import Bootstrap
from jmh_polars.landmarking import LandmarkData, LandmarkFits, LandmarkVariant, landmark, register_landmarking
from jmh_polars.landmarking.opening import load
from jmh_polars.model import JointModel
from jmh_polars.output.report.write import pooled_report
from jmh_polars.publication import (
    dose_response,
    flow_chart,
    pool,
    sensitivity,
    standardised_risks,
    subgroups,
    table_one,
    two_stage,
    variability_quartiles,
    variability_ratios,
)
from jmh_polars.records import Records, all_events, clean_visits, event_dates, first_event, stack_visits, visit_times
from jmh_polars.records.bursts import mark_bursts
from jmh_polars.records.laboratory import pivot_visits
from jmh_polars.records.treatment import mark_treatment
from jmh_polars.records.variability import arv, cv, vim
from jmh_polars.registry import plugins
from jmh_polars.sample_size import power
from jmh_polars.simulate import simulate, true_model, true_values
from jmh_polars.validation.cross.folds import cross_validate
from jmh_polars.validation.curves import aalen_johansen
from jmh_polars.validation.evaluate import calibration, compare_risks, concordance, evaluate

__all__ = [
    "Association",
    "Bootstrap",
    "Control",
    "ConvergenceWarning",
    "Curved",
    "DataError",
    "DataWarning",
    "Feature",
    "Fit",
    "FormulaError",
    "Frozen",
    "JMHError",
    "JMHWarning",
    "JointModel",
    "LandmarkData",
    "LandmarkFits",
    "LandmarkVariant",
    "ModelError",
    "ModelWarning",
    "OverTime",
    "PluginError",
    "Process",
    "Records",
    "SavedFitError",
    "WriteError",
    "aalen_johansen",
    "add_terms",
    "all_events",
    "arv",
    "calibration",
    "clean_visits",
    "compare",
    "compare_risks",
    "concordance",
    "cross_validate",
    "cumulative_sum",
    "cv",
    "dose_response",
    "evaluate",
    "event_dates",
    "first_event",
    "flow_chart",
    "gwas",
    "landmark",
    "load",
    "mark_bursts",
    "mark_treatment",
    "pivot_visits",
    "plot",
    "plugins",
    "pool",
    "pooled_report",
    "power",
    "read_table",
    "register_association",
    "register_landmarking",
    "risk_set_sum",
    "sensitivity",
    "simulate",
    "stack_visits",
    "standardised_risks",
    "subgroups",
    "table_one",
    "true_model",
    "true_values",
    "two_stage",
    "variability_quartiles",
    "variability_ratios",
    "vim",
    "visit_times",
    "write_table",
]
