"""Run a study: the records, the fit, the validation, the tables and the report. Imputed sets are pooled."""

import difflib
import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from jmh_polars.derivation import derive
from jmh_polars.errors import DataError, JMHWarning, ModelError, ModelWarning, warn
from jmh_polars.estimation.control import Control
from jmh_polars.files.categories import spell
from jmh_polars.files.write import write_table
from jmh_polars.fit import Fit
from jmh_polars.output.report.write import pooled_report
from jmh_polars.publication import flow_chart, pool
from jmh_polars.study.advice import advising, reworded, with_keys
from jmh_polars.study.disclosure import disclosed
from jmh_polars.study.folder import COPY, FIT, IMPUTED_FIT, REPORT, TABLE_FOLDER, check_folder, whole_folder
from jmh_polars.study.imputed import for_each
from jmh_polars.study.keys import key_of, nearest
from jmh_polars.study.plan import Plan
from jmh_polars.study.sections import TABLES
from jmh_polars.study.sources import read_sources
from jmh_polars.study.steps import Prepared, prepare
from jmh_polars.validation.cross.folds import cross_validate

Say = Callable[[str], None]
_IN_THE_REPORT = ("variability_ratios", "dose_response", "subgroups", "standardised_risks", "two_stage", "sensitivity")
_NOT_POOLED = ("checks", "outliers", "site_effects")


class Results(NamedTuple):
    fits: list[Fit]  # these two have an entry for each data set
    scores: list[pl.DataFrame]  # or none, without validation
    tables: dict[str, pl.DataFrame]


def run_study(plan: Plan, output: str, replace: bool, settings: Mapping[str, Any], say: Say) -> Results:
    """Write the results into `output`. `settings` add to [control]."""
    inputs = [plan.path, *(path for paths in plan.files.values() for path in paths)]
    check_folder(output, inputs, replace)
    say("Reading the records")
    sets, control = _prepared(plan), Control(**{**plan["control"], **settings})
    _check_labels(plan, sets[0])
    fits, scores = _fits(plan, sets, control, say), []
    if plan["validation"]:
        say("Cross-validating")
        scores = list(for_each(partial(_validation, plan, control), sets))
    with whole_folder(output, inputs, replace) as folder:
        (folder / COPY).write_bytes(plan.text)
        for number, fit in enumerate(fits, start=1):
            fit.save(folder / (IMPUTED_FIT.format(number) if plan.imputed else FIT))
        say("Making the tables")
        advised = list(map(advising, fits))
        tables = dict(_tables(plan, sets, advised, scores))
        for name, table in tables.items():
            write_table(disclosed(name, table, plan["report"].get("min_count")), folder / TABLE_FOLDER / f"{name}.csv")
        say("Drawing the report")
        keys: dict[str, Any] = {"validation": tables.get("validation"), "level": plan.level, "records": sets[0].steps}
        keys |= {"tables": [tables[name] for name in _IN_THE_REPORT if name in tables], **plan["report"]}
        keys |= {"labels": plan["labels"] or None, "unit": _units(plan)}
        visits, subjects = [one.visits for one in sets], [one.subjects for one in sets]
        if plan.imputed:
            pooled_report(advised, folder / REPORT, visits, subjects, **keys)
        else:
            write_report(advised[0], folder / REPORT, visits[0], subjects[0], **keys)
    return Results(fits, scores, tables)


def write_report(fit: Fit, path: str | os.PathLike[str], *tables: Any, **keys: Any) -> None:
    """`Fit.report`, with those of its arguments that are set."""
    fit.report(path, *tables, **{name: value for name, value in keys.items() if value is not None})


def _units(plan: Plan) -> Any:
    """Those that [report] gives, and that of time if its column has another name, such as age."""
    given, spec = plan["report"].get("unit"), plan.model.spec
    if spec.time == plan.time_unit:
        return given
    return {spec.time: plan.time_unit} | (
        dict.fromkeys(spec.responses, given) if isinstance(given, str) else given or {}
    )


def _prepared(plan: Plan) -> list[Prepared]:
    """To save memory, later sets keep no account of their steps, and share the first one's visits if they can."""
    sets: list[Prepared] = []
    for one in for_each(partial(prepare, plan), read_sources(plan)):
        shared = sets and one.visits.equals(sets[0].visits)
        sets.append(Prepared(sets[0].visits if shared else one.visits, one.subjects, {} if sets else one.steps))
    return sets


def _check_labels(plan: Plan, data: Prepared) -> None:
    """A label may also be for a term, or for a column that this model does without, so only a likely slip is told."""
    columns = {name: table[name] for table in (data.visits, data.subjects) for name in table.columns}
    known = [*columns, *plan["events"], *plan.model.spec.course.causes]
    for key in (key for key in plan["labels"] if key not in known):
        name, _, level = key.partition("=")
        if name in columns:
            levels = list(map(spell, columns[name].drop_nulls().unique().sort()))
            advice = "" if level in levels else nearest(level, levels, "levels")
        else:
            advice = nearest(name, known, "names") * bool(difflib.get_close_matches(name, known, cutoff=0.8))
        if advice:
            warn(f"{key_of('labels', key)} names nothing in the study. {advice}", ModelWarning)


def _fits(plan: Plan, sets: list[Prepared], control: Control, say: Say) -> list[Fit]:
    def fit(data: Prepared) -> Fit:
        say(f"Fitting imputed set {len(fits) + 1} of {len(sets)}" if plan.imputed else "Fitting")
        return plan.model.fit(data.visits, data.subjects, control=control, **plan["fit"])

    fits: list[Fit] = []
    for one in for_each(fit, sets):
        fits.append(one)
        if len(fits) > 1:
            with warnings.catch_warnings(action="ignore", category=JMHWarning):
                pool(fits)  # so that what cannot be pooled stops the study at once
    return fits


def _validation(plan: Plan, control: Control, data: Prepared) -> pl.DataFrame:
    keys, models = dict(plan["validation"]), {"model": plan.model}
    variances = [f for one in plan.model.spec.biomarkers for f in (one.variance, one.within_visit) if f]
    if keys.pop("against_constant", True) and any(one.fixed.terms or one.group for one in variances):
        within = "~ 1" if plan.model.spec.within_visit else None
        constant = derive(plan.model, variance="~ 1", within_visit=within, id=plan.model.id_column)
        models = {"variability": plan.model, "constant": constant}
    keys |= {name: value for name, value in plan["fit"].items() if name != "se"}
    return cross_validate(models, data.visits, data.subjects, control=control, **keys)


def _tables(
    plan: Plan, sets: list[Prepared], fits: list[Fit], scores: list[pl.DataFrame]
) -> Iterator[tuple[str, pl.DataFrame]]:
    combined = partial(_combined, level=plan.level)
    yield "flow_chart", flow_chart({**sets[0].steps, "Model": fits[0]})
    yield "estimates", pool(fits, level=plan.level) if plan.imputed else fits[0].tidy(plan.level)
    yield "hazard_ratios", combined("hazard_ratios", [fit.hazard_ratios(level=plan.level) for fit in fits])
    yield "checks", combined("checks", [fit.checks() for fit in fits])
    if scores:
        yield "validation", combined("validation", scores)
    skipped = []
    for name, keys in plan["tables"].items():
        responses, parts = plan.model.spec.responses, []
        unsaid = inspect.signature(TABLES[name]).parameters.keys() - keys
        each = len(responses) > 1 and "biomarker" in unsaid and name != "table_one"  # which has all of them
        for chosen in [{"biomarker": response} for response in responses] if each else [{}]:
            try:
                make = partial(_table, name, {"level": plan.level}, keys | chosen)
                parts.append(combined(name, list(for_each(make, list(zip(fits, sets, strict=True))))))
            except (ModelError, DataError) as refusal:
                title = " of ".join([name, *chosen.values()])
                warn(f"The table {title} is skipped. {refusal}", ModelWarning)
                skipped.append({"table": title, "reason": with_keys(str(refusal))})
        if parts:
            yield name, reworded(pl.concat(parts, how="diagonal_relaxed"), partial(with_keys, model=plan.model))
    if skipped:
        yield "skipped", pl.DataFrame(skipped)


def _table(name: str, offered: dict[str, Any], keys: dict[str, Any], of: tuple[Fit, Prepared]) -> pl.DataFrame:
    """Its function gets the `keys`, and whatever else it has an argument for."""
    (fit, data), arguments = of, inspect.signature(TABLES[name]).parameters
    offered = offered | {"visits": data.visits, "subjects": data.subjects}
    return TABLES[name](fit, **{key: offered[key] for key in arguments if key in offered} | keys)


def _combined(name: str, tables: Sequence[pl.DataFrame], level: float) -> pl.DataFrame:
    if len(tables) == 1:
        return tables[0]
    if name in _NOT_POOLED:
        return pl.concat(table.select(pl.lit(n).alias("imputation"), pl.all()) for n, table in enumerate(tables, 1))
    return pool(tables, level=level)
