"""What all plots share: panels, colours, and text that stays text."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from jmh_polars.errors import ModelError
from jmh_polars.formula import Spec
from jmh_polars.inference import Fitted
from jmh_polars.output.display import printable
from jmh_polars.output.labels import Labels, cause_name, read_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

# Okabe and Ito's colours. A series also has a marker and a dash of its own, so colour is never the only sign.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"
_COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv"
_DASHES = ("-", "--", "-.", ":")

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_PANEL_WIDTH = 4.2  # inches
_CHARACTERS_AN_INCH = 13
_MOST_PANELS = 60


@runtime_checkable
class Plottable(Protocol):
    """A `Fit`, as far as the plots know it."""

    @property
    def fitted(self) -> Fitted: ...

    def predict(self, *args: Any, **kwargs: Any) -> Any: ...

    def forecast(self, *args: Any, **kwargs: Any) -> Any: ...


def fitted_of(fit: Plottable) -> Fitted:
    if not isinstance(fit, Plottable):
        raise ModelError(f"This plot takes a fit, from JointModel.fit or load, not {type(fit).__name__}.")
    return fit.fitted


def ink() -> str:
    """The colour of text, which stands out from the background under any of matplotlib's styles."""
    import matplotlib

    return matplotlib.rcParams["text.color"]


def style(number: int, markers: bool = True) -> dict[str, Any]:
    """The look of a panel's first, second, ... series."""
    colour, marker, dash = (options[number % len(options)] for options in ((*_COLOURS, ink()), _MARKERS, _DASHES))
    return {"color": colour, "marker": marker if markers else "", "linestyle": dash}


def wrapped(text: str, width: int, lines: int = 3) -> str:
    return "\n".join(textwrap.wrap(printable(text), width, max_lines=lines, placeholder="...", break_on_hyphens=False))


class Canvas:
    """A grid of panels, on a new figure or on the user's."""

    def __init__(
        self,
        panels: int,
        figure: "FigureBase | None",
        labels: Labels,
        *,
        columns: int = 2,
        width: float = _PANEL_WIDTH,
        height: float = 3.1,
    ) -> None:
        from matplotlib.figure import FigureBase

        from jmh_polars.output.plots.figure import NotebookFigure

        if panels > _MOST_PANELS:
            raise ModelError(f"That would be {panels} panels, and a figure holds {_MOST_PANELS}. Plot fewer at once.")
        self._labels = read_labels(labels)
        columns = min(columns, panels)
        rows = math.ceil(panels / columns)
        if figure is None:
            size = (max(width * columns, 5.6), height * rows + 0.6)
            figure = NotebookFigure(figsize=size, layout="constrained")
        elif not isinstance(figure, FigureBase) or figure.axes:
            raise ModelError("figure= takes an empty matplotlib Figure or SubFigure, since a plot adds its own axes.")
        self._figure = figure
        self._characters = int(_CHARACTERS_AN_INCH * figure.bbox.width / figure.dpi)  # type: ignore[attr-defined]
        self._panel_characters = max(int(0.75 * self._characters / columns), 12)
        self.panels = [_plain(figure.add_subplot(rows, columns, number + 1)) for number in range(panels)]

    def name(self, name: str, otherwise: str | None = None) -> str:
        """What the user wants a column or a term to be called."""
        return self._labels.get(name, otherwise or name)

    def cause(self, cause: str) -> str:
        return self.name(cause, cause_name(cause))

    def about(self, spec: Spec, m: int) -> str:
        """For a note: which biomarker is shown, if there are several."""
        return f"Biomarker: {self.name(spec.responses[m])}. " * (len(spec.biomarkers) > 1)

    def label(self, panel: "Axes", title: str, x: str, y: str) -> None:
        panel.set_title(wrapped(title, self._panel_characters), loc="left", size=10.5, weight="bold", **LITERAL)
        panel.set_xlabel(wrapped(x, self._panel_characters), size=10, **LITERAL)
        panel.set_ylabel(wrapped(y, 32), size=10, **LITERAL)

    def legend(self, entries: Sequence[tuple[Any, str]], panel: "Axes | None" = None) -> None:
        """In a panel, or above them all. The words are set afterwards, as a legend hides any that start with _."""
        handles, blanks = [handle for handle, _ in entries], ["-"] * len(entries)
        words = [wrapped(text, 40) for _, text in entries]
        if panel is None:
            columns = max(self._characters // (max(map(len, words)) + 7), 1)
            legend = self._figure.legend(
                handles, blanks, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
            )
        else:
            legend = panel.legend(handles, blanks, loc="best", fontsize=9, framealpha=0.85, edgecolor="none")
        for text, word in zip(legend.get_texts(), words, strict=True):
            text.set(text=word, **LITERAL)

    def finish(self, note: str) -> "Figure":
        """The whole figure, with a note under the panels that says what was done."""
        self._figure.supxlabel(wrapped(note, int(1.15 * self._characters), 8), size=8.5, alpha=0.75, **LITERAL)
        root: Any = self._figure
        while root.figure is not root:
            root = root.figure
        return root


def _plain(panel: "Axes") -> "Axes":
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(color=ink(), alpha=0.1, linewidth=0.6)
    panel.set_axisbelow(True)
    panel.tick_params(labelsize=9)
    return panel


def as_percent(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{100 * value:.6g}%")


def fit_caution(fitted: Fitted) -> str:
    """For the start of a note, since a figure travels without the fit's warnings."""
    if fitted.solution.converged:
        return ""
    return f"CAUTION: the fit {'ended on the boundary' if fitted.solution.boundary else 'did not converge'}. "
