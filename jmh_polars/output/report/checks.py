"""The checks of the model: warnings in plain words above the answers, and their figures and plots below."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

from jmh_polars.inference.checks import finding
from jmh_polars.output.display import Facts
from jmh_polars.output.labels import listed
from jmh_polars.output.plots.bins import FEWEST
from jmh_polars.output.plots.draws import draw_effects, drawn_visits
from jmh_polars.output.plots.errors import draw_tails, draw_variogram
from jmh_polars.output.plots.residuals import draw_over_time, draw_residuals
from jmh_polars.output.report.study import Study
from jmh_polars.output.report.words import Answer, Block, Note, tried

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEANINGS = {  # what each check looks for, and what a flag means
    "limit": ("readings piled at a limit", "Many readings lie at a limit, or take only a few values."),
    "outliers": ("gross errors", "Some readings look like gross errors, which the model takes for variability."),
    "duplicates": (
        "copied readings",
        "Some readings are exact copies of others, which makes those people look steadier than they are.",
    ),
    "scale": (
        "a spread that grows in proportion to the level",
        "Readings spread in proportion to their level, so their variability partly measures the level.",
    ),
    "same_time": (
        "likeness between readings of one visit",
        "Readings taken at the same time are more alike than the model allows.",
    ),
    "bursts": (
        "clusters of readings",
        "Some readings come in clusters, as in a hospital stay, so illness may be passing for variability.",
    ),
    "random_slope": (
        "trends that differ between people",
        "People's readings follow trends of their own, which the model takes for variability.",
    ),
    "serial": (
        "likeness between readings close in time, or signs of treatment",
        "Readings taken close together are more alike than the model allows, or shift after an extreme one, as they "
        "do with treatment.",
    ),
    "heavy_tails": ("an excess of extreme readings", "Extreme readings are commoner than the model allows."),
    "skewed_level": (
        "skewed levels",
        "People's usual levels are skewed, so the model may credit variability with part of the level's effect.",
    ),
    "sites": (
        "differences between sites",
        "Sites differ in how variable their readings are, which the model puts down to their people.",
    ),
    "terminal_change": (
        "changes shortly before an event",
        "Readings change shortly before an event, so illness may be causing the variability.",
    ),
    "curved_level": (
        "a hazard that bends with the level",
        "The hazard bends with the level, so the model may credit variability with part of the level's effect.",
    ),
    "ties": ("many events at one time", "Many events share their times, which draws the hazard ratios towards 1."),
    "early_risk_sets": (
        "events while few were under follow-up",
        "Some events came when very few people were yet under follow-up, and weigh too much.",
    ),
    "proportional_hazards": (
        "hazard ratios that change over follow-up",
        "A hazard ratio changes over follow-up, so its single figure is an average over time.",
    ),
}
_WITHHELD = "Its figures and remedy would tell a small count. fit.checks() has them."


def looked_for(names: Iterable[str]) -> str:
    return listed(_MEANINGS[name][0] if name in _MEANINGS else name.replace("_", " ") for name in names)


def cautions(study: Study) -> Iterator[str]:
    for name in finding.flags(study.fitted.checks):
        meaning = _MEANINGS[name][1] if name in _MEANINGS else f"A check found {looked_for([name])}."
        yield f"{meaning} The appendix has the figures, and what to do."


def qualified(answer: Answer, flags: list[str]) -> Answer:
    """The answer, with a caution if it claims anything and these checks are flagged."""
    if not flags or not (answer.quotes or answer.verdict.startswith(("Yes", "Not shown", "Uncertain"))):
        return answer
    what = "But this" if answer.verdict.startswith(("Yes", "Not shown", "Uncertain")) else "What follows"
    caution = f"{what} may be an artefact, as the checks found {looked_for(flags)}."
    return replace(answer, verdict=f"{answer.verdict} {caution}")


def findings(study: Study) -> Facts:
    if not (found := study.fitted.checks):
        return (("Not run", "This fit was made without the checks. Fit it again to have them."),)
    groups = zip(("Found", "Not found, or too slight to matter", "Could not be checked"), outcomes(found), strict=True)
    return tuple((words, f"{looked_for(names)}.") for words, names in groups if names)


def outcomes(found: finding.Findings) -> tuple[list[str], list[str], list[str]]:
    """The checks that were flagged, that passed, and that could not tell."""
    flagged = finding.flags(found)
    others = [name for name in finding.NAMES if name in found and not found[name].flagged]
    return flagged, [name for name in others if found[name].passed], [name for name in others if not found[name].passed]


def measured(study: Study) -> Facts:
    if not study.fitted.checks:
        return ()
    rows = []
    for name, flagged, _, remedy in (
        finding.table(study.fitted.checks).select("check", "flagged", "measured", "remedy").rows()
    ):
        text = _measured(study, name) if name in study.fitted.checks else "Not run."
        mend = f" Remedy: {remedy}" if flagged and remedy and text != _WITHHELD else ""
        verdict = "FLAGGED. " if flagged else "Not flagged. " * (text == _WITHHELD)
        rows.append((name, verdict + text + mend))
    return tuple(rows)


def _measured(study: Study, name: str) -> str:
    """All of it goes with a small count, since its shares, its grammar and its extremes would tell that count."""
    text = study.fitted.checks[name].measured
    return _WITHHELD if study.counts.tells(text) else text


def pictures(study: Study) -> Iterator[Block]:
    if not study.has_data:
        return
    fitted, least, level = study.fitted, study.counts.least, {"level": study.level}
    plots: list[tuple[str, Callable[..., Figure], dict[str, float], int]] = [  # with the fewest people in a point
        ("Mean and log residual variance over time", draw_over_time, level, FEWEST),
        ("Residual diagnostics", draw_residuals, level, 1),
        ("Variogram", draw_variogram, level, FEWEST),
        ("Tails of the residuals", draw_tails, {}, 1),
    ]
    effects = cache(lambda: draw_effects(fitted, study.cohort))  # one draw serves them all
    drawn = cache(lambda m: drawn_visits(fitted, study.cohort, m, effects()))

    def draw(plot: Callable[..., "Figure"], m: int, options: dict[str, float]) -> "Figure":
        return plot(fitted, study.cohort, drawn(m), labels=study.labels, figure=None, **options)

    for marker in study.markers:
        for description, plot, options, fewest in plots:
            if fewest >= least:
                yield tried(
                    description + f" of {marker.name}" * study.several, partial(draw, plot, marker.place, options)
                )
    if hidden := [description.lower() for description, _, _, fewest in plots if fewest < least]:
        yield Note(f"Plots left out, as a point may stand for fewer than {least} people: {'; '.join(hidden)}.")
