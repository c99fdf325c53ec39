"""What goes into a report, given a fit and perhaps its data and a validation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import polars as pl

from jmh_polars.cohort import Cohort
from jmh_polars.cohort.digests import fingerprint
from jmh_polars.cohort.parts import Whole
from jmh_polars.errors import DataError, JMHError
from jmh_polars.files.frames import TableLike
from jmh_polars.inference import Fitted
from jmh_polars.inference.checks import finding
from jmh_polars.inference.fitted import Refittable
from jmh_polars.inference.tables import ratios
from jmh_polars.output.display import Facts
from jmh_polars.output.plots.draws import Visits, drawn_visits, read_cohort
from jmh_polars.output.plots.errors import draw_tails, draw_variogram
from jmh_polars.output.plots.fifths import draw_incidence, form_fifths
from jmh_polars.output.plots.forest import MOST_ROWS, draw_forest
from jmh_polars.output.plots.residuals import draw_over_time, draw_residuals
from jmh_polars.output.plots.validation import draw_metrics
from jmh_polars.output.report.answers import does_it_differ, is_it_associated, qualified, ratio_scale
from jmh_polars.output.report.heterogeneity import RatioTest, ratio_test
from jmh_polars.output.report.page import Picture, Section, page
from jmh_polars.output.report.prediction import does_it_help
from jmh_polars.output.scores import Scores
from jmh_polars.output.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EMPIRICAL = "The standard errors are empirical, and can be too small under a strong association."


@dataclass(frozen=True)
class Study:
    """The tables that a fit was made from."""

    fitted: Fitted
    visits: TableLike
    subjects: TableLike | None
    drop: frozenset[str]

    @cached_property
    def cohort(self) -> Cohort:
        return read_cohort(self.fitted, self.visits, self.subjects, self.drop, quiet=True)

    @cached_property
    def drawn(self) -> Visits:
        return drawn_visits(self.fitted, self.cohort)

    def check(self) -> None:
        cohort, notes = self.cohort, self.fitted.notes
        if fingerprint(Whole(cohort)) != self.fitted.fingerprint:
            had = f"it had {notes.subjects:,} subjects with {notes.visits:,} visits"
            if (notes.subjects, notes.visits) == (len(cohort), len(cohort.y)):
                how = "as these have, but a measurement, outcome or weight differs, if only by a spreadsheet's rounding"
            else:
                how = f"and these have {len(cohort):,} with {len(cohort.y):,}"
            raise DataError(
                f"These are not the fit's data: {had}, {how}. Give the very tables that were fitted, or none."
            )


def report_html(
    model: Refittable,
    fitted: Fitted,
    study: Study | None,
    scores: Scores | None,
    title: str | None,
    landmark: float | None,
    level: float,
) -> str:
    summary, response = summarise(fitted, level), fitted.encoding.spec.response
    differs = does_it_differ(fitted, _test(model, study), level)
    flags = finding.flags(fitted.checks)
    sections = [
        Section(
            f"Does the variability of {response} differ between people?",
            qualified(differs, [name for name in flags if name in finding.OF_READINGS]),
            [],
        ),
        Section(
            "Is it associated with the events?",
            qualified(is_it_associated(fitted, differs, level), flags),
            list(_event_pictures(fitted, study, landmark, level)),
        ),
        Section("Does it help prediction?", does_it_help(scores), list(_score_pictures(scores, level))),
    ]
    cautions = [*summary.cautions, *_cautions(fitted)]
    title = summary.title if title is None else title
    return page(title, summary, cautions, sections, _findings(fitted), list(_checks(study, level)))


def _findings(fitted: Fitted) -> Facts:
    if not fitted.checks:
        return (("Not run", "This fit was made without the checks. Fit it again to have them."),)
    rows = finding.table(fitted.checks).iter_rows()
    return tuple(
        (name.replace("_", " "), "FLAGGED. " * bool(flagged) + measured) for name, flagged, measured, _ in rows
    )


def _test(model: Refittable, study: Study | None) -> RatioTest | str:
    if study is None or not study.fitted.solution.layout.n_omega or not _at_maximum(study.fitted):
        return "the report was made without the data"  # in the other two cases no test is looked for
    return ratio_test(model, study.fitted, study.visits, study.subjects, study.drop)


def _at_maximum(fitted: Fitted) -> bool:
    return fitted.solution.converged or fitted.solution.boundary


def _cautions(fitted: Fitted) -> Iterator[str]:
    """Beyond those of the printed summary."""
    if fitted.solution.se == "none":
        yield "The fit has no standard errors (se='none'), so no estimate here has an interval."
    if fitted.solution.se == "empirical" and fitted.feature_names:
        yield _EMPIRICAL
    yield from fitted.notes.missing()


def _event_pictures(
    fitted: Fitted, study: Study | None, landmark: float | None, level: float
) -> Iterator[Picture | str]:
    if fitted.encoding.spec.hazard is None:
        return
    table = ratios.hazard_ratios(fitted, *ratio_scale(fitted), level)
    if len(table) > MOST_ROWS:
        table = table.filter(pl.col("submodel") == "association").head(MOST_ROWS)
    if len(table):
        yield _tried("Forest plot of the hazard ratios", lambda: draw_forest(fitted, table, level, None, None))
    if study is not None and fitted.solution.layout.n_omega and _at_maximum(fitted):

        def draw() -> "Figure":
            fifths = form_fifths(fitted, study.cohort, study.visits, study.subjects, landmark, study.drop)
            return draw_incidence(fitted, fifths, level, None, None)

        description = "Cumulative incidence in the most and the least variable fifths"
        yield _tried(description, draw) if landmark is None else Picture(draw(), description)


def _score_pictures(scores: Scores | None, level: float) -> Iterator[Picture | str]:
    if scores is not None:
        yield _tried("Scores by horizon", lambda: draw_metrics(scores, None, level, None, None))


def _checks(study: Study | None, level: float) -> Iterator[Picture | str]:
    if study is not None:
        fitted, cohort = study.fitted, study.cohort
        yield _tried(
            "Mean and log residual variance over time",
            lambda: draw_over_time(fitted, cohort, study.drawn, level, None, None),
        )
        yield _tried("Residual diagnostics", lambda: draw_residuals(fitted, cohort, study.drawn, level, None, None))
        yield _tried("Variogram", lambda: draw_variogram(fitted, cohort, study.drawn, level, None, None))
        yield _tried("Tails of the residuals", lambda: draw_tails(fitted, cohort, study.drawn, None, None))


def _tried(description: str, draw: Callable[[], "Figure"]) -> Picture | str:
    """An error's own words may name ids, so they stay off the page."""
    try:
        return Picture(draw(), description)
    except JMHError:
        return f"{description}: this cannot be drawn here. The same plot from jmh.plot says why."
