"""The checks of the model: warnings in plain words above the answers, and their figures and plots below."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from jmh_polars.inference.checks import finding
from jmh_polars.output.display import Facts
from jmh_polars.output.plots.bins import FEWEST
from jmh_polars.output.plots.errors import tails, variogram
from jmh_polars.output.plots.residuals import over_time, residuals
from jmh_polars.output.report.study import Study
from jmh_polars.output.report.words import Answer, Block, Note, listed, tried

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEANINGS = {
    "outliers": "Some readings look like gross errors, which the model takes for variability.",
    "duplicates": "Some readings are exact copies of others, which makes those people look steadier than they are.",
    "same_time": "Readings taken at the same time are more alike than the model allows.",
    "serial": "Readings taken close together are more alike than the model allows.",
    "heavy_tails": "Extreme readings are commoner than the model allows.",
    "proportional_hazards": "A hazard ratio changes over follow-up, so its single figure is an average over time.",
    "terminal_change": "Readings change shortly before an event, so illness may be causing the variability.",
    "ties": "Many events share their times, which draws the hazard ratios towards 1.",
    "early_risk_sets": "Some events came when very few people were yet under follow-up, and weigh too much.",
}
_WITHHELD = "Its figures and remedy would tell a small count. fit.checks() has them."


def cautions(study: Study) -> Iterator[str]:
    for name in finding.flags(study.fitted.checks):
        yield f"Check {name}: {_MEANINGS.get(name) or _measured(study, name)} See “Checks of the model”, below."


def qualified(answer: Answer, flags: list[str]) -> Answer:
    """The answer, with a caution if it claims anything and these checks are flagged."""
    if not flags or not (answer.quotes or answer.verdict.startswith(("Yes", "Not shown", "Uncertain"))):
        return answer
    what = "But this" if answer.verdict.startswith(("Yes", "Not shown", "Uncertain")) else "What follows"
    caution = f"{what} may be an artefact, as the checks flag {listed(flags)}. Apply their remedies, and fit again."
    return replace(answer, verdict=f"{answer.verdict} {caution}")


def findings(study: Study) -> Facts:
    if not study.fitted.checks:
        return (("Not run", "This fit was made without the checks. Fit it again to have them."),)
    rows = []
    for name, flagged, _, remedy in (
        finding.table(study.fitted.checks).select("check", "flagged", "measured", "remedy").rows()
    ):
        text = "Not run." if flagged is None else _measured(study, name)
        mend = f" Remedy: {remedy}" if flagged and remedy and text != _WITHHELD else ""
        verdict = "FLAGGED. " if flagged else "Not flagged. " * (text == _WITHHELD)
        rows.append((name.replace("_", " "), verdict + text + mend))
    return tuple(rows)


def _measured(study: Study, name: str) -> str:
    """All of it goes with a small count, since its shares, its grammar and its extremes would tell that count."""
    text = study.fitted.checks[name].measured
    return _WITHHELD if study.counts.tells(text) else text


def pictures(study: Study) -> Iterator[Block]:
    if not study.has_data:
        return
    level, least = {"level": study.level}, study.counts.least
    plots: list[tuple[str, Callable[..., Figure], dict[str, float], int]] = [  # with the fewest people in a point
        ("Mean and log residual variance over time", over_time, level, FEWEST),
        ("Residual diagnostics", residuals, level, 1),
        ("Variogram", variogram, level, FEWEST),
        ("Tails of the residuals", tails, {}, 1),
    ]
    for marker in study.markers:
        labels = {marker.name: marker.with_unit(marker.name)}
        for description, plot, options, fewest in plots:
            if fewest >= least:
                draw = partial(study.call, plot, marker, *study.tables, labels=labels, **options)
                yield tried(description + f" of {marker.name}" * study.several, draw)
    if hidden := [description.lower() for description, _, _, fewest in plots if fewest < least]:
        yield Note(f"Plots left out, as a point may stand for fewer than {least} people: {'; '.join(hidden)}.")
