"""Subjects whose hazards are nearly the same, so that an average of risks needs only one of each kind.

The one nearest to its cell's mean stands for the cell. An average over cells of width h in the log hazard then has a
relative error of about h^2 / 24.
"""

import numpy as np
import polars as pl

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.tape import feature_values
from jmh_polars.cohort import Cohort
from jmh_polars.inference import Fitted
from jmh_polars.prediction.landmarks import just_after
from jmh_polars.prediction.sites import known_log_hazards
from jmh_polars.publication.analysis import design_rows, weights_of

_ACROSS_ENTRY = 4.0  # a generous change in the log baseline, from the first entry to the last


def hazard_columns(fitted: Fitted, cohort: Cohort, entry: Floats, end: Floats) -> Floats:
    """(1 or 2, subjects, terms): what the hazards' coefficients multiply without random effects; at both ends if that
    changes.
    """
    assert cohort.follow_up is not None and fitted.features is not None
    parameters, everyone, features = fitted.solution.parameters, np.arange(len(cohort)), fitted.features
    found, average = [], np.zeros((len(cohort), len(parameters.sigma)))
    for time in (entry, end)[: 1 + features.varies_in_time]:
        channels = features.channels(cohort, everyone, time, just_after(fitted, time))
        values = feature_values(features.tape, channels, parameters.beta, parameters.tau, average)
        found.append(np.hstack([design_rows(cohort.follow_up.u, everyone, everyone), np.nan_to_num(values)]))
    return np.array(found)


def places(fitted: Fitted, cohort: Cohort, entry: Floats, end: Floats) -> Floats:
    """(subjects, any): the log hazards at those columns, and the time of entry."""
    found = np.einsum("eij,kj->eik", hazard_columns(fitted, cohort, entry, end), fitted.solution.parameters.hazard)
    found += known_log_hazards(fitted.solution, cohort)
    return np.nan_to_num(np.column_stack([*found, _ACROSS_ENTRY * entry / (np.ptp(entry) or 1)]))


def cells(cohort: Cohort, place: Floats, width: float) -> tuple[Ints, Ints]:
    """The subject who stands for each cell, and each subject's cell. Strata are kept apart."""
    assert cohort.follow_up is not None
    weights = weights_of(cohort)
    place = place - np.average(place, axis=0, weights=weights)  # so that no origin matters
    steps = np.round(place / width).astype(np.int64)
    keys = pl.from_numpy(np.column_stack([steps, cohort.follow_up.stratum]))
    cell = keys.select(pl.struct(pl.all()).rank("dense")).to_series().to_numpy().astype(np.int64) - 1
    nudge = 1e-3 * width * (steps.sum(axis=1, keepdims=True) % 2 - 0.5)  # so that no order of rows chooses between two
    distance = np.square(place - means(cell, place, weights)[cell] + nudge).sum(axis=1)
    nearest = pl.DataFrame({"cell": cell, "distance": distance}).with_row_index().group_by("cell")
    who = nearest.agg(pl.col("index").get(pl.col("distance").arg_min())).sort("cell")["index"]
    return who.to_numpy().astype(np.int64), cell


def means(cell: Ints, values: Floats, weights: Floats) -> Floats:
    """(cells, columns), from (subjects, columns)."""
    total = np.bincount(cell, weights)
    return np.reshape([np.bincount(cell, weights * column) / total for column in values.T], (-1, len(total))).T
