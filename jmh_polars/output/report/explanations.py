"""Whether the association survived the other explanations of `jmh.sensitivity`."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from jmh_polars.output import numbers
from jmh_polars.output.display import Table
from jmh_polars.output.labels import listed
from jmh_polars.output.plots.sensitivity import sensitivity
from jmh_polars.output.report.sizes import timeless
from jmh_polars.output.report.study import Marker, Study
from jmh_polars.output.report.words import Answer, Block, ratio, ratio_cell, tried
from jmh_polars.publication.sensitivity import ANALYSES, MAIN, NO_SLOPES, VANISHED

ALLOWED_FOR = {  # to follow "allowing for"
    "curved_level": "a hazard that bends with the level",
    "skewed_level": "skewed levels",
    "scale": "a spread that grows in proportion to the level",
    "random_slope": "each person's own trend",
    "within_visit": "noise within a visit",
    "sites": "differences between sites",
    "bursts": "clusters of readings",
    "treatment": "treatment",
    "serial": "likeness between readings close in time",
    "t": "occasional extreme readings",
    "lagged": "changes shortly before the end of follow-up",
}
_NOT_TRIED = "The model was not fitted again under other explanations of this association."
_HOW = (
    "To try other explanations, give the report tables=[jmh.sensitivity(fit, visits, subjects)]. In a study file, "
    "write sensitivity = {} under [tables]."
)


def with_explanations(study: Study, answer: Answer, table: pl.DataFrame | None) -> Answer:
    """An association survives an explanation if the refit's interval still excludes 1, on the same side."""
    if not answer.affirms:
        return answer
    if table is None or (table := refitted(table))["analysis"].n_unique() < 2:
        return replace(answer, quotes=(*answer.quotes, _NOT_TRIED), technical=(*answer.technical, _HOW))
    table, cell = timeless(table), [key for key in ("cause", "time") if key in table.columns]
    side = pl.col("hazard_ratio").log().sign() * (pl.col("p_value") < 1 - study.level)
    main = table.filter(side != 0, analysis=MAIN).select(*cell, main="hazard_ratio", side=side)
    others = table.filter(pl.col("analysis") != MAIN).join(main, cell, nulls_equal=True, maintain_order="left")
    vanished = pl.col("note").str.contains(VANISHED).fill_null(False) if "note" in table else False
    sound = others.filter(pl.col("p_value").is_not_null() | vanished).with_columns(
        survived=side.eq_missing(pl.col("side"))
    )
    verdicts, quotes, failed = [], [], others.join(sound, "analysis", how="anti")
    for (cause,), rows in sound.group_by("cause", maintain_order=True):
        with_cause, lost = f"The association with {study.names.cause(cause)}", rows.filter(~pl.col("survived"))
        if len(lost):
            verdicts.append(f"{with_cause} did NOT survive allowing for {allowed_for(lost, 'or')}.")
        else:
            count = rows["analysis"].n_unique()
            these = f"all {count} other explanations that were" if count > 1 else "the one other explanation that was"
            verdicts.append(f"{with_cause} survived {these} {'soundly fitted' if len(failed) else 'tried'}.")
        quotes += [_range(study, own) for own in rows.drop_nulls("p_value").partition_by(cell, maintain_order=True)]
    if len(failed):
        verdicts.append(f"No sound fit could allow for {allowed_for(failed, 'or')}.")
    stands = sound["survived"].all() and not len(failed)
    verdict = answer.verdict if stands else answer.verdict.replace("Yes", "Yes in this model", 1)
    return replace(answer, verdict=" ".join([verdict, *verdicts]), quotes=(*answer.quotes, *quotes))


def refitted(table: pl.DataFrame) -> pl.DataFrame:
    """Without the rows for which no refit was needed."""
    return table.filter(pl.col("note").ne_missing(NO_SLOPES)) if "note" in table else table


def allowed_for(rows: pl.DataFrame, joined_by: str = "and") -> str:
    names = rows.filter(pl.col("analysis") != MAIN)["analysis"].unique(maintain_order=True)
    return listed((ALLOWED_FOR.get(name, name.replace("_", " ")) for name in names), joined_by)


def _range(study: Study, rows: pl.DataFrame) -> str:
    row, ends = rows.row(0, named=True), dict.fromkeys(map(ratio, rows["hazard_ratio"].sort()[[0, -1]]))
    return (
        f"For an SD {row['sd_ratio']:g} times as large, the hazard ratio of {study.names.cause(row['cause'])}"
        f"{study.when(row)} was {ratio(row['main'])} as fitted, and {' to '.join(ends)} under the other explanations."
    )


def shown(study: Study, marker: Marker, table: pl.DataFrame) -> Iterator[Block]:
    rows = tuple(
        (
            f"{study.case(row)}: {_words(row['analysis'])}",
            "no sound fit" if row["hazard_ratio"] is None else ratio_cell(row),
            numbers.p_value(row["p_value"]),
        )
        for own in timeless(table).partition_by([key for key in ("cause", "time") if key in table], maintain_order=True)
        for row in own.to_dicts()
    )
    title = f"Other explanations: hazard ratios for an SD of {marker.name} {table['sd_ratio'][0]:g} times as large"
    note = "Each row is a fit with one change. A wider interval may only mean that a change leaves less information."
    yield Table("sensitivity", title, ("", "Hazard ratio (CI)", "p"), rows, note)
    yield tried("Forest plot of the other explanations", lambda: sensitivity(table, labels=study.labels))


def _words(analysis: str) -> str:
    words = ANALYSES.get(analysis, analysis.replace("_", " "))
    return words[:1].lower() + words[1:]
