"""Plots of a genome-wide study. Points that would fall on one another are drawn once, so any number of rows will do."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from scipy.special import betaincinv, chdtri

from jmh_polars.errors import DataError, ModelError
from jmh_polars.files.frames import InputTable, TableLike, reading
from jmh_polars.genetics.genotypes import bare
from jmh_polars.output.plots.canvas import BLUE, GREY, LITERAL, ORANGE, Canvas, Labels, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

Traits = str | int | Iterable[str | int] | None

_COLUMNS = {
    "variant": pl.String,
    "chromosome": pl.String,
    "position": pl.Int64,
    "trait": pl.String,
    "neg_log10_p": pl.Float64,
}
_Y = pl.col("neg_log10_p")
_SIGNIFICANT = -np.log10(5e-8)
_ACROSS, _MOST_NAMED = 2000, 8


def manhattan(
    table: TableLike, *, traits: Traits = None, labels: Labels = None, figure: "FigureBase | None" = None
) -> "Figure":
    """The p-values of `jmh.gwas` along the genome, with a panel for each trait or for those in `traits`."""
    rows, tallies = _read(table, traits)
    rows = rows.with_columns(bare(pl.col("chromosome")))
    spans = _collected(rows.group_by("chromosome").agg(first=pl.min("position"), last=pl.max("position")))
    spans = spans.sort(pl.col("chromosome").cast(pl.Int64, strict=False), "chromosome", nulls_last=True)
    lengths = (spans["last"] - spans["first"] + 1).to_numpy()
    starts = np.cumsum(lengths + 0.005 * lengths.sum()) - lengths
    spans = spans.with_columns(origin=starts - spans["first"].to_numpy(), odd=np.arange(len(spans)) % 2 == 1)
    placed = rows.join(spans.lazy(), "chromosome").with_columns(x=pl.col("origin") + pl.col("position"))
    cells = placed.group_by(
        "trait", "chromosome", (pl.col("x") * (_ACROSS / lengths.sum())).round().alias("i"), _Y.round(1).alias("j")
    )
    points = _collected(cells.agg(pl.col("x").min(), _Y.max(), pl.col("odd").first())).sort("x", _Y)
    peaks = _collected(placed.filter(_Y > _SIGNIFICANT)).sort(_Y, "x", descending=True)
    peaks = peaks.unique(["trait", "chromosome"], keep="first", maintain_order=True)
    canvas = Canvas(len(tallies), figure, labels, columns=1, width=10, height=2.2)
    for panel, (trait, tally) in zip(canvas.panels, tallies.items(), strict=True):
        for odd, colour in ((False, BLUE), (True, "#999999")):
            x, y = points.filter(trait=trait, odd=odd)["x", "neg_log10_p"]
            panel.plot(x, y, ".", color=colour, markersize=3.5, rasterized=True)
        named: list[float] = []
        for name, x, y in peaks.filter(trait=trait).head(_MOST_NAMED)["variant", "x", "neg_log10_p"].rows():
            if all(abs(x - other) > 0.1 * lengths.sum() for other in named):
                named.append(x)
                panel.annotate(wrapped(name, 24, 1), (x, y), (3, 1), textcoords="offset points", size=8, **LITERAL)
        panel.axhline(_SIGNIFICANT, color=ORANGE, linewidth=1, linestyle="--")
        panel.set_xticks(starts + lengths / 2, spans["chromosome"].to_list(), size=7.5, **LITERAL)
        panel.set_ylim(0, 1.12 * max(tally["neg_log10_p"][0], _SIGNIFICANT))
        panel.margins(x=0.01)
        panel.grid(False, axis="x")
        canvas.label(panel, _title(canvas, trait, tally), "Chromosome" * (panel is canvas.panels[-1]), "-log10 p")
    return canvas.finish("The dashed line is p = 5e-8. The highest peaks above it are named, where there is room.")


def qq(
    table: TableLike, *, traits: Traits = None, labels: Labels = None, figure: "FigureBase | None" = None
) -> "Figure":
    """The p-values of `jmh.gwas` against those of chance, with each trait's inflation factor."""
    tallies = _read(table, traits)[1]
    canvas = Canvas(len(tallies), figure, labels)
    for panel, (trait, tally) in zip(canvas.panels, tallies.items(), strict=True):
        count, total = tally["len"].to_numpy(), int(tally["len"].sum())
        expected = -np.log10((np.cumsum(count) - count / 2) / total)
        points = tally.with_columns(x=expected).filter(pl.struct(pl.col("x").round(2), _Y.round(2)).is_first_distinct())
        ranks = np.unique(np.geomspace(1, total, 200).round())
        line = -np.log10((ranks - 0.5) / total)
        band = (-np.log10(betaincinv(ranks, total + 1 - ranks, share)) for share in (0.025, 0.975))
        panel.fill_between(line, *band, color=GREY, alpha=0.2, linewidth=0)
        panel.plot(line, line, color=GREY, linewidth=1)
        panel.plot(points["x"], points["neg_log10_p"], ".", color=BLUE, markersize=3.5, rasterized=True)
        canvas.label(panel, _title(canvas, trait, tally), "Expected -log10 p", "Observed -log10 p")
    return canvas.finish(
        "The band holds 95% for independent variants with no effect. The inflation factor is the median chi-square "
        "over that of chance. Ancestry, relatives and many small true effects all raise it."
    )


def _read(table: TableLike, traits: Traits) -> tuple[pl.LazyFrame, dict[str, pl.DataFrame]]:
    """The rows; and for each trait how many have each value, from the highest down."""
    given = InputTable(table, "table", _COLUMNS)
    if lacking := [name for name in _COLUMNS if name not in given]:
        raise DataError(f"This plot takes the table of jmh.gwas(), but this one has no column {lacking[0]!r}.")
    rows = (
        given.frame.lazy().select(pl.col(name).cast(dtype) for name, dtype in _COLUMNS.items()).filter(_Y.is_finite())
    )
    present = _collected(rows.select("trait").unique(maintain_order=True))["trait"].to_list()
    if not present:
        raise DataError("The table has no tested variant. Loosen the limits of jmh.gwas(), or any filter since.")
    chosen: Any = present if traits is None else traits
    wanted = [str(chosen)] if isinstance(chosen, str | int) else list(map(str, chosen))
    if not wanted or not set(wanted) <= set(present):
        raise ModelError(f"traits= must choose among {', '.join(present)}, not {traits!r}.")
    rows = rows.filter(pl.col("trait").is_in(wanted))
    tallies = _collected(rows.group_by("trait", _Y.round(4)).len()).sort(_Y, descending=True)
    return rows, {trait: tallies.filter(trait=trait) for trait in wanted}


def _collected(query: pl.LazyFrame) -> pl.DataFrame:
    with reading("table"):
        return query.collect(engine="streaming")


def _title(canvas: Canvas, trait: str, tally: pl.DataFrame) -> str:
    below = tally["len"].cum_sum().to_numpy()
    median = tally["neg_log10_p"][int(np.searchsorted(below, below[-1] / 2))]
    name = canvas.name(trait, trait.capitalize()) if trait in ("level", "variability") else canvas.cause(trait)
    return f"{name}: inflation {chdtri(1, 10**-median) / chdtri(1, 0.5):.3f}"
