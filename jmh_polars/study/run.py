"""Run a study: the records, the fit, the validation, the tables and the report."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import polars as pl

from jmh_polars.derivation import derive
from jmh_polars.errors import DataError, ModelError, ModelWarning, warn
from jmh_polars.estimation.control import Control
from jmh_polars.files.write import write_table
from jmh_polars.fit import Fit
from jmh_polars.publication import flow_chart
from jmh_polars.study.advice import advising, with_keys
from jmh_polars.study.disclosure import disclosed
from jmh_polars.study.folder import COPY, FIT, REPORT, TABLE_FOLDER, check_folder, whole_folder
from jmh_polars.study.plan import Plan
from jmh_polars.study.sections import TABLES
from jmh_polars.study.sources import read_sources
from jmh_polars.study.steps import Prepared, prepare
from jmh_polars.validation.cross.folds import cross_validate

Say = Callable[[str], None]
_IN_THE_REPORT = ("variability_ratios", "dose_response", "subgroups", "standardised_risks", "two_stage")


def run_study(
    plan: Plan, output: str, replace: bool, settings: Mapping[str, Any], say: Say
) -> tuple[Fit, pl.DataFrame | None]:
    """Write the results into `output`, and return the fit and its validation. `settings` add to [control]."""
    inputs = [plan.path, *plan.files.values()]
    check_folder(output, inputs, replace)
    say("Reading the records")
    data, control = prepare(plan, read_sources(plan)), Control(**{**plan["control"], **settings})
    say("Fitting")
    fit = plan.model.fit(data.visits, data.subjects, control=control, **plan["fit"])
    scores = None
    if plan["validation"]:
        say("Cross-validating")
        scores = _validation(plan, data, control)
    with whole_folder(output, inputs, replace) as folder:
        (folder / COPY).write_bytes(plan.text)
        fit.save(folder / FIT)
        say("Making the tables")
        tables = dict(_tables(plan, data, advising(fit), scores))
        for name, table in tables.items():
            write_table(disclosed(name, table, plan["report"].get("min_count")), folder / TABLE_FOLDER / f"{name}.csv")
        say("Drawing the report")
        shown = [tables[name] for name in _IN_THE_REPORT if name in tables]
        keys = {"validation": scores, "level": plan.level, "records": data.steps, "tables": shown, **plan["report"]}
        write_report(advising(fit), folder / REPORT, data.visits, data.subjects, **keys)
    return fit, scores


def write_report(fit: Fit, path: str | os.PathLike[str], *tables: Any, **keys: Any) -> None:
    """`Fit.report`, with those of its arguments that are set."""
    fit.report(path, *tables, **{name: value for name, value in keys.items() if value is not None})


def _validation(plan: Plan, data: Prepared, control: Control) -> pl.DataFrame:
    keys, models = dict(plan["validation"]), {"model": plan.model}
    varies = any(one.variance.fixed.terms or one.variance.group for one in plan.model.spec.biomarkers)
    if keys.pop("against_constant", True) and varies:
        constant = derive(plan.model, variance="~ 1", id=plan.model.id_column)
        models = {"variability": plan.model, "constant": constant}
    keys |= {name: value for name, value in plan["fit"].items() if name != "se"}
    return cross_validate(models, data.visits, data.subjects, control=control, **keys)


def _tables(plan: Plan, data: Prepared, fit: Fit, scores: pl.DataFrame | None) -> Iterator[tuple[str, pl.DataFrame]]:
    yield "flow_chart", flow_chart({**data.steps, "Model": fit})
    yield "estimates", fit.tidy(plan.level)
    yield "hazard_ratios", fit.hazard_ratios(level=plan.level)
    yield "checks", fit.checks()
    if scores is not None:
        yield "validation", scores
    offered, skipped = {"visits": data.visits, "subjects": data.subjects, "level": plan.level}, []
    for name, keys in plan["tables"].items():
        arguments, responses, parts = inspect.signature(TABLES[name]).parameters, plan.model.spec.responses, []
        taken = {key: offered[key] for key in arguments if key in offered} | keys
        for_each = len(responses) > 1 and "biomarker" in arguments and "biomarker" not in keys
        for chosen in [{"biomarker": response} for response in responses] if for_each else [{}]:
            try:
                parts.append(TABLES[name](fit, **taken, **chosen))
            except (ModelError, DataError) as refusal:
                title = " of ".join([name, *chosen.values()])
                warn(f"The table {title} is skipped. {refusal}", ModelWarning)
                skipped.append({"table": title, "reason": with_keys(str(refusal))})
        if parts:
            yield name, pl.concat(parts, how="vertical_relaxed")
    if skipped:
        yield "skipped", pl.DataFrame(skipped)
