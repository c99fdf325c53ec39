"""Read a study's files, and name the key behind each column that they lack."""

import re
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from jmh_polars.association import covariates_of, resolve
from jmh_polars.cohort.checking.opening import roles_of
from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.files.labels import Labelled
from jmh_polars.files.read import read_file
from jmh_polars.files.table_file import TableFile
from jmh_polars.formula.syntax import columns_of
from jmh_polars.prediction.landmarks import LAST_VISIT
from jmh_polars.records.inputs import as_day
from jmh_polars.study.imputed import Frames, data_sets
from jmh_polars.study.keys import Mistakes, Section, key_of, listed, nearest
from jmh_polars.study.plan import Plan
from jmh_polars.study.sections import AT_ORIGIN, BURST, TREATED

Need = tuple[str, str]  # a key, and the column that it names
HAS = "has a code of {}"  # the column that says which records count for a new column
_READING = ("decimal", "date_format", "separator", "encoding", "sheet", "ragged")


def read_sources(plan: Plan) -> list[Frames]:
    """The one data set, or each imputed one, with only the columns that the study uses."""
    mistakes, visits = Mistakes(plan.path), plan["visits"]
    made = {"exit", "cause", "exit_date", plan.model.time, *filter(None, [plan.model.spec.entry])}
    made |= {*plan["diagnoses"].get("codes", ()), *visits.get("tests", ()), *visits.get("columns", ())}
    made |= {*plan.treatments, *map(AT_ORIGIN.format, plan.treatments), *[BURST] * ("mark_bursts" in plan["cleaning"])}
    reshaped, measured = "tests" in visits or "columns" in visits, plan.model.spec.measured
    anywhere = [(key, name) for key, name in of_analysis(plan) if name not in made and name not in measured]
    used = {name for _, name in of_analysis(plan)}
    for name in (name for name in plan.treatments if not {name, AT_ORIGIN.format(name)} & used):
        mistakes.add("prescriptions", f"Nothing uses its column {name!r}. Add that to model.mean, or remove it here.")
    for name in (name for name in plan.treatments if name in plan.model.spec.hazard_columns):
        advice = f"A study's hazard takes the treatment at the start of follow-up: write {AT_ORIGIN.format(name)}."
        mistakes.add("model.hazard", f"{name!r} changes between visits. {advice}")
    for name in (name for name in measured if reshaped and name not in made):
        key = "tests" if "tests" in visits else "columns"
        mistakes.add("model.mean", f"visits.{key} does not make {name!r}. {nearest(name, visits[key], 'names there')}")

    read: dict[str, list[pl.DataFrame]] = {}
    names = {}
    for section, paths in plan.files.items():
        shared = anywhere if section == "subjects" or (section == "visits" and not reshaped) else []
        with mistakes.under(f"{section}.file"):
            frames, seen = zip(*(_read(plan, section, path, shared, mistakes) for path in paths), strict=True)
            read[section], names[section] = list(frames), seen[0]
            for path, frame in zip(paths, frames, strict=True):
                if odd := sorted(set(frame.columns) ^ set(frames[0].columns)):
                    mistakes.add(f"{section}.file", f"Only one of {paths[0]} and {path} has the column {odd[0]!r}.")
    if {"subjects", "visits"} <= set(read):
        holders = ["subjects"] if reshaped else ["subjects", "visits"]
        for key, name in anywhere:
            if not any(name in read[section][0].columns for section in holders):
                known = [*(name for section in holders for name in names[section]), plan.model.time]
                where = " or ".join(plan.files[section][0] for section in holders)
                mistakes.add(key, f"There is no column {name!r} in {where}. {nearest(name, known, 'columns')}")
    mistakes.stop()
    return data_sets(plan, read, mistakes)


def _read(
    plan: Plan, section: str, path: str, shared: list[Need], mistakes: Mistakes
) -> tuple[pl.DataFrame, list[str]]:
    """One file, and the names of all its columns."""
    own = list(_of_file(plan, section))
    source = _source(plan, section, path, own, shared)
    if section == "visits" and "columns" in plan["visits"]:
        read_file(source)  # for the names of its columns
        own += _repeats(plan, list(source.seen), mistakes)
        source = _source(plan, section, path, own, shared)
    frame = read_file(source).lazy().collect()
    for key, name in own:
        if name not in frame.columns:
            mistakes.add(key, f"{path} has no column {name!r}. {nearest(name, source.seen, 'columns')}")
    return _matched(frame, plan[section], source), list(source.seen)


def _matched(frame: pl.DataFrame, keys: Section, source: TableFile) -> pl.DataFrame:
    """With a column for each list of `codes`, and the tests spelt as in `tests`. Either takes codes or labels."""
    name = keys.get("test", "test") if "tests" in keys else keys.get("code")
    if name not in frame.columns:
        return frame
    column = source.labelled.get(name, Labelled(frame[name]))
    if "tests" in keys:
        return frame.with_columns(column.as_enum(one for some in keys["tests"].values() for one in listed(some)))
    return frame.with_columns(column.named(listed(some)).alias(HAS.format(new)) for new, some in keys["codes"].items())


def _selection(plan: Plan) -> Selection:
    covariates = tuple(covariates_of(resolve(plan.model.association)))
    return Selection(plan.model.spec, covariates, plan["fit"].get("weights"), plan["fit"].get("cluster"))


def of_analysis(plan: Plan) -> Iterator[Need]:
    """What may be in the file of subjects or that of visits."""
    formulas = [pair for one in plan.model.spec.biomarkers for pair in one.formulas.items()]
    for role, name in ((key.role, key.name) for key in _selection(plan).keys):
        using = (part for part, f in formulas if name in columns_of(*f.fixed.variables, *f.random.variables))
        keys = {"biomarker": f"model.{next(using, 'mean')}", "weight": "fit.weights", "cluster": "fit.cluster"}
        keys["last_well"] = "model.interval_censored"
        keys["site"] = "model." + next((part for part, formula in formulas if formula.site), "hazard")
        yield keys.get(role, f"model.{role}"), name
    if "sensitivity" in plan["tables"] and TREATED in plan.treatments:
        yield "tables.sensitivity", TREATED
    asked = {("tables", name): keys for name, keys in plan["tables"].items()} | {("validation",): plan["validation"]}
    for where, keys in asked.items():
        for key in ("by", "columns", "landmark"):
            names = (name for name in listed(keys.get(key)) if isinstance(name, str) and name != LAST_VISIT)
            yield from ((key_of(*where, key), name) for name in names)


def _of_file(plan: Plan, section: str) -> Iterator[Need]:
    """What must be in this file."""
    keys = plan[section]
    yield f"{section}.file", plan.model.id_column
    yield from ((f"{section}.imputation", name) for name in listed(keys.get("imputation")))
    for option in ("text", "numbers", *["missing"] * isinstance(keys.get("missing"), dict)):
        yield from ((f"{section}.{option}", name) for name in keys.get(option, ()))
    if section == "subjects":
        days = [(f"subjects.{key}", day) for key in ("origin", "end", "birth") for day in listed(keys.get(key))]
        days += [(key_of("events", cause), day) for cause, some in plan["events"].items() for day in listed(some)]
        days += [("model.interval_censored", day) for day in listed(plan.model.spec.course.last_well)]
        diagnosed = plan["diagnoses"].get("codes", {})
        yield from ((key, day) for key, day in days if isinstance(as_day(day), str) and day not in diagnosed)
    elif section == "prescriptions":
        named = {"start": "date"} | {key: keys[key] for key in ("start", "stop", "lasts", "code") if key in keys}
        yield from ((f"prescriptions.{key}", name) for key, name in named.items() if isinstance(name, str))
    elif "columns" not in keys:
        own = ["code"] if section == "diagnoses" else ["test", "value"] if "tests" in keys else []
        yield from ((f"{section}.{key}", keys.get(key, key)) for key in ["date", *own])
        if not own:
            yield from (("model.mean", name) for name in plan.model.spec.measured)


def _repeats(plan: Plan, names: list[str], mistakes: Mistakes) -> Iterator[Need]:
    named = plan["visits"]["columns"].items()
    patterns = [(key_of("visits", "columns", name), pattern) for name, some in named for pattern in listed(some)]
    for key, pattern in [("visits.date", plan["visits"].get("date", "date")), *patterns]:
        matcher = re.compile("[0-9]+".join(map(re.escape, pattern.split("{}"))))
        found = list(filter(matcher.fullmatch, names))
        if pattern.count("{}") != 1:
            mistakes.add(key, 'With repeat columns, put one {} in place of the visit\'s number, as in "sbp_i{}".')
        elif not found:
            mistakes.add(key, f"No column matches {pattern!r}. {nearest(pattern, names, 'columns')}")
        yield from ((key, name) for name in found)


def _source(plan: Plan, section: str, path: str, own: list[Need], shared: list[Need]) -> TableFile:
    keys, roles = plan[section], roles_of(_selection(plan))
    labels = [name for key, name in own if key in ("diagnoses.code", "prescriptions.code", "visits.test")]
    if_there = [TREATED] * (section == "visits" and "sensitivity" in plan["tables"])
    wanted = tuple(dict.fromkeys([*(name for _, name in own + shared), *if_there]))
    missing, numbering = keys.get("missing", {}), listed(keys.get("imputation"))
    if isinstance(missing, list):  # a subject may well have the id 999
        missing = {name: missing for name in wanted if name not in (*roles.codes, *labels, *numbering)}
    source = TableFile(
        path,
        (),
        wanted,
        text=(*keys.get("text", ()), *(name for name in labels if name not in keys.get("numbers", ()))),
        numbers=(*keys.get("numbers", ()), *numbering),
        missing={name: tuple(codes) for name, codes in missing.items()},
        skip_lines=tuple(keys.get("skip_lines", ())),
        codes=roles.codes,
        quantities=roles.quantities,
        named=roles.named,
        matched=tuple(labels),
    )
    return replace(source, **{name: keys[name] for name in _READING if name in keys})
