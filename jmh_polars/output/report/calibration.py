"""Whether the risks that the model predicts are those that were seen."""

import warnings
from collections.abc import Iterator

import numpy as np
import polars as pl

from jmh_polars.cohort.ids import ABSENT, locate
from jmh_polars.errors import DataError, JMHError, JMHWarning
from jmh_polars.output.display import Table
from jmh_polars.output.plots import validation as plots
from jmh_polars.output.plots.fifths import at_risk, default_landmark
from jmh_polars.output.report.sizes import round_time
from jmh_polars.output.report.study import Study
from jmh_polars.output.report.words import Block, Note, left_out, limits, percent, points, tried
from jmh_polars.validation.evaluate import calibration

_TITLE = "Calibration"
_MOST = 20_000  # people whose risks are predicted
_OWN = (
    "These are the people to whom the model was fitted, so the agreement shows that it describes them, and not that it "
    "would hold for others."
)


def calibrated(study: Study, given: pl.DataFrame | None, landmark: float | None) -> Iterator[Block]:
    """The user's table, which may be of held-out people; or else one of the fit's own."""
    spec = study.fitted.encoding.spec
    if given is None and (spec.course or not (study.has_data and spec.hazard and study.at_maximum)):
        return
    try:
        table = _of_own_people(study, landmark) if given is None else given
    except JMHError as error:
        yield left_out(_TITLE, error)
        return
    cells = [*table["events"], *(table["subjects"] - table["events"])]
    if study.counts.hidden_causes or any(map(study.counts.small, cells)):
        yield Note(f"{_TITLE}: left out, as its groups would tell a small count.")
        return
    rows = tuple(
        (
            f"{study.names.heading(row['cause'])}, {study.span(row)}, group {row['group']}",
            percent(row["predicted"]),
            percent(row["observed"]) + limits(row["conf_low"], row["conf_high"], None, points),
        )
        for row in table.to_dicts()
    )
    note = "People are grouped by the risk predicted from their readings up to the start of the period. "
    note += _OWN * (given is None) + f" At most {_MOST:,} were drawn at random." * (
        given is None and len(study.cohort) > _MOST
    )
    yield Table(
        "calibration", f"{_TITLE}: predicted and observed risks", ("", "Predicted", "Observed (CI)"), rows, note
    )
    yield tried(f"{_TITLE} plot", lambda: plots.calibration(table, labels=study.labels))


def _of_own_people(study: Study, landmark: float | None) -> pl.DataFrame:
    """From the landmark, over a round time for which half of those without an event were followed."""
    fitted, cohort = study.fitted, study.cohort
    start, rows = default_landmark(fitted, cohort) if landmark is None else landmark, cohort.follow_up
    assert rows is not None
    there, exits = at_risk(fitted, cohort, start), rows.stop[rows.offsets[1:] - 1]
    if not there.any():
        raise DataError(f"Nobody is at risk at the landmark {start:g}. Choose another landmark=.")
    censored = there & (rows.cause == 0)
    end = start + round_time(float(np.median(exits[censored if censored.any() else there])) - start)
    chosen = cohort.ids.filter(there).sort()
    chosen = chosen.sample(_MOST, seed=0) if len(chosen) > _MOST else chosen

    def table(one: Study) -> pl.DataFrame:
        visits, subjects = (t if t is None else t.filter(locate(t[chosen.name], chosen) != ABSENT) for t in one.tables)
        risks = one.fit.predict(visits, subjects, landmark=start, horizons=end)
        outcomes = visits if subjects is None else subjects
        return calibration(risks, outcomes, one.fit, weights=fitted.weights, drop=fitted.drop, level=study.level)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JMHWarning)  # the fit gave those about the data
        return study.pooled(table)
