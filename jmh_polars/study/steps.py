"""From a study's dated records to its visits and subjects, with the account of each step."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from jmh_polars.records import Records, clean_visits, event_dates, first_event, stack_visits, visit_times
from jmh_polars.records.bursts import IN_A_BURST, in_burst, mark_bursts
from jmh_polars.records.events import several
from jmh_polars.records.histories import Rules, histories
from jmh_polars.records.inputs import as_day
from jmh_polars.records.laboratory import pivot_visits
from jmh_polars.records.result import first_reason, split
from jmh_polars.records.treatment import mark_treatment
from jmh_polars.study.keys import Mistakes, key_of, listed
from jmh_polars.study.plan import Plan
from jmh_polars.study.sections import AT_ORIGIN, BURST
from jmh_polars.study.sources import HAS, of_analysis

_ROW, _ORIGIN = "row of visits", "day of origin"


@dataclass(frozen=True)
class Prepared:
    visits: pl.DataFrame
    subjects: pl.DataFrame
    steps: dict[str, Records]  # for the flow chart


def prepare(plan: Plan, frames: dict[str, pl.DataFrame]) -> Prepared:
    mistakes, steps = Mistakes(plan.path), dict[str, Records]()
    subjects, visits, id = frames["subjects"], frames["visits"], plan.model.id_column
    people, readings, date = plan["subjects"], plan["visits"], plan["visits"].get("date", "date")
    used = {name for _, name in of_analysis(plan)}

    def step(name: str, records: Records) -> pl.DataFrame:
        steps[name] = records
        return records.table

    course = plan.model.spec.course
    if (keys := plan["diagnoses"]) and not course:
        with mistakes.under("diagnoses"):
            events = {name: pl.col(HAS.format(name)) for name in keys["codes"]}
            dated = event_dates(subjects, frames["diagnoses"], events, date=keys.get("date", "date"), id=id)
            subjects = step("Diagnoses", dated)
        mistakes.stop()
    with mistakes.under("subjects"):
        given = partial(_as_given, by_age="birth" in people or bool(course))
        days = {name: given(people[name]) for name in ("origin", "end", "birth") if name in people}
        causes = {cause: given(columns) for cause, columns in plan["events"].items()}
        if course:
            steps["Outcomes"], steps["Events"], subjects = _histories(
                plan, subjects.rename(given), frames, days, causes
            )
        else:
            subjects = step("Outcomes", first_event(subjects.rename(given), causes, **days, id=id, unit=plan.time_unit))
        if "from_age" in people:
            subjects = step("Age at entry", _from_age(subjects, people["from_age"], id))
    mistakes.stop()
    with mistakes.under("prescriptions"):
        for name in (name for name in plan.treatments if AT_ORIGIN.format(name) in used):
            origin, new = as_day(days["origin"]), AT_ORIGIN.format(name)
            begun = subjects.with_columns(
                (pl.col(origin) if isinstance(origin, str) else pl.lit(origin)).alias(_ORIGIN)
            )
            subjects = step(
                f"Prescriptions for {new}", _treated(plan, begun, frames["prescriptions"], _ORIGIN, name, new)
            ).drop(_ORIGIN)
    for cause in (cause for cause in plan["events"] if cause not in subjects["cause"]):
        mistakes.add(key_of("events", cause), "Nobody has this event during follow-up. Check its dates, or remove it.")
    mistakes.stop()

    with mistakes.under("visits"):
        if "tests" in readings:  # repeats are merged after the cleaning, so that a typing error enters no mean
            names: dict[str, Any] = {name: readings[name] for name in ("test", "value") if name in readings}
            names["keep_duplicates"] = plan.keeps_duplicates
            visits = step("Tests", pivot_visits(visits, readings["tests"], time=date, id=id, repeats="keep", **names))
        elif "columns" in readings:
            visits, date = step("Repeat columns", stack_visits(visits, readings["columns"], date=date, id=id)), "date"
        zero, time = days.get("birth", days["origin"]), plan.model.time
        once = subjects.unique(id, keep="first", maintain_order=True) if course else subjects
        timed = visit_times(
            visits, once, origin=zero, date=date, until="exit_date", id=id, unit=plan.time_unit, time=time
        )
        visits = step("Visits", timed)
    mistakes.stop()
    with mistakes.under("prescriptions"):
        for name in (name for name in plan.treatments if name in used):
            visits = step(
                f"Prescriptions for {name}", _treated(plan, visits, frames["prescriptions"], date, name, name)
            )
    with mistakes.under("cleaning"):
        visits = _with_bursts(plan, _cleaned(plan, visits, steps), steps)
    _check_landmarks(plan, subjects, mistakes)
    mistakes.stop()
    return Prepared(visits, subjects, steps)


def _histories(
    plan: Plan, subjects: pl.DataFrame, frames: dict[str, pl.DataFrame], days: dict[Any, Any], causes: dict[str, Any]
) -> tuple[Records, Records, pl.DataFrame]:
    keys, course = plan["diagnoses"], plan.model.spec.course
    coded = {_as_given(name, True): pl.col(HAS.format(name)) for name in keys.get("codes", ())}
    events = {cause: [coded.get(name, name) for name in listed(some)] for cause, some in causes.items()}
    bounds = {"origin": days["origin"], "end": days["end"], "zero": days.get("birth", days["origin"])}
    impossible = plan["subjects"].get("impossible", "refuse")
    rules = Rules(course, keys.get("episode", 0), course.last_well, impossible, plan.model.id_column, plan.time_unit)
    bounds = {name: several(some) for name, some in bounds.items()}
    return histories(subjects, events, bounds, frames.get("diagnoses"), keys.get("date", "date"), rules)


def _check_landmarks(plan: Plan, subjects: pl.DataFrame, mistakes: Mistakes) -> None:
    """One in the wrong unit would otherwise show only after the fit."""
    sections = {"validation": plan["validation"], "report": plan["report"]}
    last = subjects["exit"].to_numpy().max()
    for name, keys in (sections | {"tables.two_stage": plan["tables"].get("two_stage", {})}).items():
        if any(not isinstance(time, str) and time >= last for time in listed(keys.get("landmark"))):
            mistakes.add(f"{name}.landmark", f"Nobody is followed beyond {last:.4g} {plan.time_unit}. Choose less.")


def _as_given(days: Any, by_age: bool) -> Any:
    """A column of dates may have the name of one that `first_event` makes."""
    if isinstance(days, list):
        return [_as_given(day, by_age) for day in days]
    return f"{days} (as given)" if days in ("exit_date", "exit", "cause", *["entry"] * by_age) else days


def _from_age(subjects: pl.DataFrame, age: float, id: str) -> Records:
    later = subjects.with_columns(pl.col("entry").clip(age))
    return split(later, first_reason(later, {f"follow-up ends by the age of {age:g}": pl.col("exit") <= age}), [id])


def _treated(plan: Plan, table: pl.DataFrame, drugs: pl.DataFrame, date: str, name: str, new: str) -> Records:
    keys = {key: value for key, value in plan["prescriptions"].items() if key in ("start", "stop", "lasts", "grace")}
    drugs = drugs.filter(HAS.format(name)) if "codes" in plan["prescriptions"] else drugs
    return mark_treatment(table.drop(new, strict=False), drugs, date=date, id=plan.model.id_column, name=new, **keys)


def _with_bursts(plan: Plan, visits: pl.DataFrame, steps: dict[str, Records]) -> pl.DataFrame:
    """A stay in hospital bears on every biomarker, so their visits count together."""
    keys, id, time = plan["cleaning"], plan.model.id_column, plan.model.time
    if "mark_bursts" in keys:
        return mark_bursts(visits.drop(BURST, strict=False), keys["mark_bursts"], time=time, id=id, name=BURST).table
    if "bursts" not in keys:
        return visits
    rules = {IN_A_BURST: pl.lit(in_burst(visits[id], visits[time], keys["bursts"]))}
    steps["Bursts"] = split(visits, first_reason(visits, rules), [id, time])
    return steps["Bursts"].table


def _cleaned(plan: Plan, visits: pl.DataFrame, steps: dict[str, Records]) -> pl.DataFrame:
    """A reading that is left out does not take those of the other biomarkers with it."""
    keys: dict[str, Any] = {"same_time": plan["cleaning"].get("same_time"), "keep_duplicates": plan.keeps_duplicates}
    valid, markers = plan["cleaning"].get("valid", {}), list(dict.fromkeys(plan.model.spec.measured))
    keys |= {"time": plan.model.time, "id": plan.model.id_column}
    if len(markers) == 1:
        steps["Cleaning"] = clean_visits(visits, markers[0], valid=valid.get(markers[0]), **keys)
        return steps["Cleaning"].table
    visits = visits.with_row_index(_ROW)
    for name in markers:
        kept = clean_visits(visits.drop_nulls(name), name, valid=valid.get(name), **keys)
        visits = visits.drop(name).join(kept.table.select(_ROW, name), on=_ROW, how="left", maintain_order="left")
        steps[f"Cleaning {name}"] = kept
    return visits.drop(_ROW).filter(pl.any_horizontal(pl.col(name).is_not_null() for name in markers))
