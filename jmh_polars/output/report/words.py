"""The parts that a page is made of, and the phrases that they share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from jmh_polars.errors import JMHError, ModelError
from jmh_polars.output import numbers
from jmh_polars.output.display import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Picture(NamedTuple):
    figure: "Figure"
    description: str


class Note(NamedTuple):
    """Small print, such as why something is missing."""

    text: str
    technical: str = ""  # for the appendix


Block = str | Note | Table | Picture  # text is a paragraph


@dataclass(frozen=True)
class Answer:
    verdict: str
    quotes: tuple[str, ...] = ()  # sentences that stand with the verdict at the top of the page
    blocks: tuple[Block, ...] = ()
    technical: tuple[str, ...] = ()  # for the appendix

    @property
    def affirms(self) -> bool:
        return self.verdict.startswith("Yes")


NOT_CONVERGED = Answer("No answer: the fit did not converge.")
NO_ERRORS = "No answer: the fit has no standard errors for this."
NO_OMEGA = "This model cannot say: it gives people no variability of their own."


def left_out(description: str, error: JMHError) -> Note:
    """An error about the data may name ids, so its words stay off the page."""
    if isinstance(error, ModelError):
        return Note(f"{description}: left out. The appendix says why.", f"{description}: left out. {error}")
    return Note(f"{description}: left out, as these data do not allow it. Making it by itself gives the reason.")


def tried(description: str, draw: Callable[[], "Figure"]) -> Picture | Note:
    try:
        return Picture(draw(), description)
    except JMHError as error:
        return left_out(description, error)


def p_words(value: float) -> str:
    text = numbers.p_value(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def ci(level: float) -> str:
    return f"{100 * level:g}% CI"


def limits(low: float | None, high: float | None, level: float | None, show: Callable[[Any], str]) -> str:
    """To follow an estimate. In a table the heading has the level."""
    if low is None or high is None:
        return ""
    return f" ({'' if level is None else ci(level) + ' '}{show(low)} to {show(high)})"


def ratio(value: float | None) -> str:
    return (
        f"{value:.2f}"
        if value is not None and 0.1 <= value < 10
        else numbers.number(value, 3 if value and value > 1 else 2)
    )


def percent(value: float | None) -> str:
    return numbers.MISSING if value is None else f"{points(value)}%"


def points(value: float) -> str:
    """A risk, or a difference of risks, in percentage points."""
    return f"{100 * value:.{1 if abs(value) >= 0.00095 else 3}f}"


def ratio_cell(row: Mapping[str, Any]) -> str:
    if row["hazard_ratio"] == 1 and row["conf_low"] == row["conf_high"]:
        return "1 (reference)"
    return ratio(row["hazard_ratio"]) + limits(row["conf_low"], row["conf_high"], None, ratio)
