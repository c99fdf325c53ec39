"""Read a study file, and find all the mistakes that can be found without its data."""

import os
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jmh_polars.association import restore
from jmh_polars.cohort.checking.input_rules import drop_rules
from jmh_polars.cohort.checking.selection import check_exclude_last
from jmh_polars.errors import DataError, JMHError
from jmh_polars.estimation.control import Control
from jmh_polars.files.read import read_table
from jmh_polars.formula.spec import MOST_BIOMARKERS
from jmh_polars.model import JointModel, _error_kind
from jmh_polars.publication.sensitivity import ANALYSES
from jmh_polars.records.events import CENSORED
from jmh_polars.records.inputs import as_day
from jmh_polars.study import sections
from jmh_polars.study.keys import Mistakes, Section, check_written, checked, key_of, listed, nearest
from jmh_polars.study.sections import RANGES, TABLES, TREATED, UNASKED_TABLES
from jmh_polars.validation.cross.folds import check_splits, cross_validate
from jmh_polars.validation.cross.horizons import as_questions

_FILES = {
    "subjects": sections.Subjects,
    "diagnoses": sections.Diagnoses,
    "prescriptions": sections.Prescriptions,
    "visits": sections.Visits,
}
_SUPPLIED = ("self", "fit", "models", "visits", "subjects", "control", "client", "start", "checkpoint", "level")
_RANGED = ("subjects", "prescriptions", "cleaning", "tables", "validation", "report")
_OF_THE_FIT = ("weights", "cluster", "drop", "exclude_last")


@dataclass(frozen=True)
class Plan:
    """A study file whose keys are sound. `given` has its sections, which hold only the keys that it sets."""

    path: str
    text: bytes
    given: Section
    model: JointModel

    def __getitem__(self, section: str) -> Section:
        return self.given.get(section, {})

    @property
    def time_unit(self) -> Any:
        return self.given.get("time_unit", "years")

    @property
    def level(self) -> float:
        return self.given.get("level", 0.95)

    @property
    def output(self) -> str:
        return self._beside(self.given.get("output", f"{Path(self.path).stem}_results"))

    @property
    def files(self) -> dict[str, list[str]]:
        return {name: list(map(self._beside, listed(self[name]["file"]))) for name in _FILES if name in self.given}

    @property
    def imputed(self) -> list[str]:
        """The sections that hold several imputed sets."""
        return _imputed(self.given)

    @property
    def treatments(self) -> list[str]:
        """The columns that [prescriptions] makes."""
        return list(self["prescriptions"].get("codes", [TREATED])) if self["prescriptions"] else []

    @property
    def keeps_duplicates(self) -> bool:
        """Two readings of a visit are often equal, and without those the variance within visits would be too large."""
        return self["cleaning"].get("keep_duplicates", self.model.spec.within_visit)

    def _beside(self, path: str) -> str:
        """A path counts from the study file's folder. One that was written on Windows works elsewhere too."""
        if "://" in path:
            return path
        written, portable = (
            os.path.join(os.path.dirname(self.path), os.path.expanduser(one)) for one in (path, path.replace("\\", "/"))
        )
        return written if os.path.exists(written) else portable


def read_plan(path: str) -> Plan:
    path = os.path.expanduser(path)
    try:
        text = Path(path).read_bytes()
        written = tomllib.loads(text.decode("utf-8-sig"))
    except OSError as error:
        raise DataError(
            f"Cannot read {path}: {error.strerror}. `jmh-polars demo --write` leaves a study file."
        ) from None
    except UnicodeDecodeError:
        raise DataError(f"{path} is not text in UTF-8, as a study file must be. Save it so.") from None
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{path} is not valid TOML: {error}. Put text in quotes, and a path with backslashes in single ones."
        ) from None
    mistakes = Mistakes(path)
    check_written(written, (), mistakes)
    mistakes.stop()
    given = checked(written, (), mistakes, sections.Top)
    _check_sections(given, mistakes)
    _check_ranges(given, (), mistakes)
    _check_records(given, mistakes)
    _check_imputations(given, mistakes)
    _check_settings(given, mistakes)
    whole = "mean" in given.get("model", {}) and len(given["model"]) == len(written["model"])
    model = _model(given, mistakes) if whole else None
    if model is not None:
        _check_model(given, model, mistakes)
    mistakes.stop()
    assert model is not None
    return Plan(path, text, given, model)


def _check_sections(given: Section, mistakes: Mistakes) -> None:
    """Leave in each only its sound keys."""
    if "association" in given.get("model", {}):
        with mistakes.under("model.association"):
            written, given["model"]["association"] = given["model"]["association"], "shared"
            given["model"]["association"] = _with_options(written)
    takers: dict[str, tuple[list[Any], tuple[str, ...]]] = {
        **{name: ([kind, read_table], ("path", "optional")) for name, kind in _FILES.items()},
        "cleaning": ([sections.Cleaning], ()),
        "model": ([JointModel], ()),
        "fit": ([JointModel.fit], _SUPPLIED),
        "control": ([Control], ("progress",)),
        "validation": ([cross_validate, sections.Validation], _SUPPLIED + _OF_THE_FIT),
        "report": ([sections.Report], ()),
    }
    for name, (functions, without) in takers.items():
        if name in given:
            if name in _FILES:  # read_table's `columns` is ours to choose, and [visits] has a key of that name
                functions, without = functions[::-1], without + ("columns",) * (name != "visits")
            given[name] = checked(given[name], [name], mistakes, *functions, without=without)
    tables: Section = {name: {} for name in UNASKED_TABLES}
    for name, keys in given.get("tables", {}).items():
        if name in TABLES:
            tables[name] = checked(keys, ["tables", name], mistakes, TABLES[name], without=(*_SUPPLIED, "drop"))
        else:
            mistakes.add(key_of("tables", name), f"There is no such table. {nearest(name, TABLES, 'tables')}")
    given["tables"] = tables


def _with_options(association: Any) -> Any:
    """`{name = "...", options = {...}}` is an association with options, and any other table is one by cause."""
    if isinstance(association, list):
        return [_with_options(one) for one in association]
    if not isinstance(association, dict):
        return association
    if set(association) == {"name", "options"}:
        return restore(association)
    return {cause: _with_options(one) for cause, one in association.items()}


def _check_ranges(section: Section, where: tuple[str, ...], mistakes: Mistakes) -> None:
    for name, value in section.items():
        if isinstance(value, dict):
            if where == ("tables",) or (not where and name in _RANGED):
                _check_ranges(value, (*where, name), mistakes)
        elif name in RANGES:
            holds, words = RANGES[name]
            if value == [] or not all(map(holds, listed(value))):
                mistakes.add(key_of(*where, name), f"This must be {words}, not {value}.")


def _check_records(given: Section, mistakes: Mistakes) -> None:
    subjects, visits, events = (given.get(name, {}) for name in ("subjects", "visits", "events"))
    for name in ("origin", "end", "birth"):
        with mistakes.under(f"subjects.{name}"):
            for day in listed(subjects.get(name)):
                as_day(day)
    if "events" in given and (not events or CENSORED in events or not all(events.values())):
        mistakes.add("events", f'Give each cause a label other than "{CENSORED}" and a column, as in death = "died".')
    dates = {column for columns in events.values() for column in listed(columns)}
    for name in given.get("diagnoses", {}).get("codes", {}):
        if events and name not in dates:
            mistakes.add(key_of("diagnoses", "codes", name), f'No cause uses it. Under [events], write ... = "{name}".')
    for section, key in (("diagnoses", "codes"), ("prescriptions", "codes"), ("visits", "tests")):
        if given.get(section, {}).get(key) == {}:
            mistakes.add(key_of(section, key), "This is empty. Give each new column its codes.")
        for name, codes in given.get(section, {}).get(key, {}).items():
            if not listed(codes):
                mistakes.add(key_of(section, key, name), "Give at least one code.")
    goes_on = {"transitions", "recurrent"} & set(given.get("model", {}))
    for section, key in (("diagnoses", "episode"), ("subjects", "impossible")):
        if key in given.get(section, {}) and not goes_on:
            mistakes.add(key_of(section, key), "This needs model.transitions or model.recurrent. Else leave it out.")
    if "from_age" in subjects and goes_on:
        mistakes.add("subjects.from_age", "With later events, give the date of that age as `origin` instead.")
    drugs = given.get("prescriptions", {})
    if ("code" in drugs) != ("codes" in drugs):
        mistakes.add("prescriptions", 'Give both `code` and `codes`, as in code = "atc" and codes.treated = ["C09*"].')
    if "stop" in drugs and "lasts" in drugs:
        mistakes.add("prescriptions.lasts", "Give either `stop` or `lasts`.")
    if "from_age" in subjects and "birth" not in subjects:
        mistakes.add("subjects.from_age", "This needs `birth` too, so that time is age.")
    if "tests" in visits and "columns" in visits:
        mistakes.add("visits.columns", "A file has a row for each test or repeat columns. Give `tests` or `columns`.")
    for name in ("test", "value"):
        if name in visits and "tests" not in visits:
            mistakes.add(f"visits.{name}", 'This needs `tests` too, as in tests = {sbp = "systolic"}.')
    cleaning = given.get("cleaning", {})
    if "same_time" in cleaning and "within_visit" in given.get("model", {}):
        mistakes.add("cleaning.same_time", "This would merge the readings that model.within_visit needs. Leave it out.")
    if "bursts" in cleaning and "mark_bursts" in cleaning:
        mistakes.add("cleaning.mark_bursts", "`bursts` leaves out the readings that this would mark. Give one of them.")
    for name, (low, high) in cleaning.get("valid", {}).items():
        if not low < high:
            mistakes.add(key_of("cleaning", "valid", name), "Give the least value and then the greatest.")


def _imputed(given: Section) -> list[str]:
    tables = {name: given.get(name, {}) for name in ("subjects", "visits")}
    return [name for name, keys in tables.items() if "imputation" in keys or len(listed(keys.get("file"))) > 1]


def _check_imputations(given: Section, mistakes: Mistakes) -> None:
    for name in ("subjects", "visits"):
        files = given.get(name, {}).get("file")
        if isinstance(files, list) and (not files or len(set(files)) < len(files)):
            mistakes.add(f"{name}.file", "Name one file, or a different one for each imputed set.")
        elif len(listed(files)) > 1 and "imputation" in given[name]:
            mistakes.add(f"{name}.imputation", "This is for one file that holds all the sets. Leave it out of a list.")
    if _imputed(given) and given.get("fit", {}).get("se") == "none":
        mistakes.add("fit.se", "Imputed sets are pooled by their standard errors. Leave this key out.")


def _check_settings(given: Section, mistakes: Mistakes) -> None:
    for name, value in given.get("control", {}).items():
        with mistakes.under(f"control.{name}"):
            Control(**{name: value})
    fit, validation, tables = given.get("fit", {}), given.get("validation", {}), given["tables"]
    with mistakes.under("fit.drop"):
        drop_rules(fit.get("drop", ()))
    with mistakes.under("fit.se"):
        _error_kind(fit.get("se"), fit.get("weights"), fit.get("cluster"))
    if "landmark" in validation:
        with mistakes.under("validation"):
            as_questions(validation["landmark"], validation.get("horizons"), validation.get("window"))
    with mistakes.under("validation.repeats" if "repeats" in validation else "validation.folds"):
        check_splits(max(validation.get("folds", 4), 2), max(validation.get("repeats", 1), 1))
    if "standardised_risks" in tables and len({"horizons", "window"} & set(tables["standardised_risks"])) != 1:
        mistakes.add("tables.standardised_risks", "Give either `horizons` or `window`, as in horizons = [5, 10].")
    knots = tables.get("dose_response", {}).get("knots", 3)
    if len(set(knots)) < 3 if isinstance(knots, list) else knots not in (3, 4, 5):
        mistakes.add("tables.dose_response.knots", "This takes 3, 4 or 5, or a list of three or more SDs.")
    for name in (name for name in listed(tables.get("sensitivity", {}).get("analyses")) if name not in ANALYSES):
        mistakes.add("tables.sensitivity.analyses", f"There is no {name!r}. {nearest(name, ANALYSES, 'analyses')}")
    if "outliers" in tables and "min_count" in given.get("report", {}):
        mistakes.add("tables.outliers", "It lists single readings with their ids, which report.min_count forbids.")


def _model(given: Section, mistakes: Mistakes) -> JointModel | None:
    """A model's error is laid to the first key with which it arises."""
    arguments = {"time": given.get("time_unit", "years"), "censored": CENSORED} | given["model"]
    if "hazard" not in arguments:
        mistakes.add("model.hazard", 'This key is missing. Write it as in hazard = "Surv(exit, cause) ~ age".')
        del arguments["censored"]
    with suppress(JMHError):
        return JointModel(**arguments)
    # A plain mean stands in for one that fails, so that the other formulas are still tried.
    sound: Section = {"mean": [f"y{m} ~ 1" for m, _ in enumerate(listed(arguments["mean"]))] or "y ~ 1"}
    sound |= {"id": arguments["id"]} if "id" in arguments else {}  # which tells the subjects from the sites
    formulas = [name for name in ("mean", "variance", "hazard") if name in arguments]
    if len(listed(sound["mean"])) > MOST_BIOMARKERS:
        formulas = ["mean"]
    failed = False
    for name in dict.fromkeys([*formulas, *arguments]):
        if failed and name not in formulas:
            break
        try:
            JointModel(**sound | {name: arguments[name]})
            sound[name] = arguments[name]
        except JMHError as error:
            mistakes.add(f"model.{name}", str(error))
            failed = True
    return None


def _check_model(given: Section, model: JointModel, mistakes: Mistakes) -> None:
    """Against the columns and the causes that the records will have."""
    spec, by_age = model.spec, "birth" in given.get("subjects", {})
    if model.hazard is None:
        return
    if spec.course:
        if (spec.entry, spec.exit, spec.cause) != ("entry", "exit", "cause"):
            mistakes.add("model.hazard", "Write Surv(entry, exit, cause): the study makes these columns.")
    elif (spec.entry, spec.exit, spec.cause) != ("entry" if by_age else None, "exit", "cause"):
        advice = "With subjects.birth, time is age. Write" if by_age else "Without subjects.birth, write"
        mistakes.add("model.hazard", f"{advice} Surv({'entry, ' * by_age}exit, cause): the study makes these columns.")
    if given.get("validation"):
        with mistakes.under("validation"):
            spec.course.refuse("cross_validate")
    if model.censored != CENSORED:
        mistakes.add("model.censored", f'Those without an event have the cause "{CENSORED}". Leave this key out.')
    for name in ("hazard", "association"):
        if isinstance(by_cause := given["model"].get(name), dict) and (
            events := spec.course.causes or given.get("events")
        ):
            for cause in (cause for cause in by_cause if cause not in events):
                advice = nearest(cause, events, "causes")
                mistakes.add(key_of("model", name, cause), f"[events] has no such cause. {advice}")
    for name in given.get("cleaning", {}).get("valid", {}):
        if name not in spec.measured:
            advice = nearest(name, spec.measured, "biomarkers")
            mistakes.add(key_of("cleaning", "valid", name), f"The model has no such biomarker. {advice}")
    if isinstance(units := given.get("report", {}).get("unit"), dict):
        for name in units:
            with mistakes.under(key_of("report", "unit", name)):
                spec.place_of(name)
    for name, keys in given["tables"].items():
        with mistakes.under(key_of("tables", name, "biomarker")):
            spec.place_of(keys.get("biomarker"))
    with mistakes.under("fit.exclude_last"):
        check_exclude_last(given.get("fit", {}).get("exclude_last"), spec)
