"""The library's messages advise in Python. Here they advise what a study file can say."""

import ast
import inspect
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from jmh_polars.association import describe, resolve
from jmh_polars.errors import JMHError
from jmh_polars.fit import Fit
from jmh_polars.model import JointModel

_TEXT = r'"(?:[^"\\]|\\.)*"'
_INSIDE = rf'(?:{_TEXT}|[^()"]|\((?:{_TEXT}|[^()"])*\))*'  # arguments, which may hold a call in turn
_ADVISED = r"jmh\.JointModel\(\.\.\.|model\.fit\(visits|jmh\.clean_visits\(visits"
_REMEDY = re.compile(rf"(?:visits = )?(?P<call>(?:{_ADVISED}), {_INSIDE}\))(?:\.table)?")
_WRAPPERS = {"jmh.OverTime": ("over_time", "association", "by"), "jmh.Curved": ("curved", "association")}
_ARGUMENT = re.compile(
    r"""
    (?<!\w)'[^'\n]*'(?!\w) | "[^"\n]*" | ^[ ]{4}.*          # the user's own text, and a formula shown with its mistake
    | (?<![\w/\\.-])(?P<name>\w+)=(?P<value>'[^'\n]*'|"[^"\n]*"|\[[^\]\n]*\]|True|False|[0-9]+(?:\.[0-9]+)?)?(?!=)
    """,
    re.VERBOSE | re.MULTILINE,
)
_SECTIONS = {
    **dict.fromkeys(inspect.signature(JointModel).parameters, "model."),
    **dict.fromkeys(("se", "weights", "cluster", "drop", "exclude_last"), "fit."),
    **dict.fromkeys(("landmark", "horizons", "window", "by", "columns", "knots", "groups", "percentiles"), ""),
    **dict.fromkeys(("same_level", "times", "min_visits", "sd", "reference", "sd_ratio", "biomarker", "labels"), ""),
    **dict.fromkeys(("unit", "title", "min_count"), "report."),
}
_AS_NUMBERS = "name it under the file's `numbers`"
_REWORDINGS = {  # patterns, in the order in which they apply
    r"See fit\.checks\(\)\.": "tables/checks.csv has them all.",
    r"fit\.outliers\(visits, subjects\)  # lists them": "[tables.outliers] lists them",
    r"with fit\.outliers\(\)": "with [tables.outliers]",
    r"fit\.checks\(\) has them": "The command's warning has them",
    "choose limits for": "set",
    r", or if nobody is censored, cast the column to an Enum that lists it": "",
    r"jmh\.Curved\('value', centre=130\)": '{name = "curved", options = {association = "value", centre = 130}}',
    r"subjects = subjects\.filter\(pl\.col\(.*?\) > ([0-9.e+]+)\).*?how=\"semi\"\)": r"under [subjects], from_age = \1",
    "Cast it to Float64": _AS_NUMBERS.capitalize(),
    r"Read it with read_table\(\), or cast it": _AS_NUMBERS.capitalize(),
    "read them as missing, then cast the column to Float64": "list them under the file's `missing`",
    r"Read the file with `read_table`, or convert .*?format\)`": "Set the file's `date_format`",
    r"Convert it first\. For day numbers, .*? SAS or Stata": "Save the file with dates such as 2024-01-31 there",
    r"Bring them to the study's zone with `.*?`": "Save the files with their dates in one zone, or as plain dates",
    r"`event_dates` does so for a table of diagnoses": "a table of diagnoses goes under [diagnoses]",
    r", in years for example: .*365\.25": ", in a column of the file",
    r"For another reference level, cast it to an Enum": 'For another reference level, write factor(x, reference="...")',
    r"Open it with pl\.scan_delta\(\.\.\.\)": "Export it as Parquet first",
    r"as with pl\.col\(.*?\)\.cut\(\[65\]\)": "in a column of the file",
    r"merge rare ones, and use a pl\.Enum": "merge rare ones",
    r", or pass this fit as start=": "",
    r", or fit the biomarker alone with hazard=None": "",
    r"a sample of the subjects, landmarking, or more machines \(client=\)": "or a sample of the subjects",
    r"Control\((\w+)=\)": r"control.\1",
    r"Control\((\w+)=True\)": r"control.\1 = true",
    r"fit\(\.\.\., cluster=\.\.\.\)": "fit.cluster",
    r"(a|in a) dict as (hazard|association)=": r"\1 table of causes as model.\2",
    r"Remove them with jmh\.clean_visits\(\)": "Set cleaning.keep_duplicates = false",
    r"with jmh\.clean_visits\(\.\.\., same_time='mean'\)": 'with cleaning.same_time = "mean"',
    r"with jmh\.clean_visits\(\)": "with cleaning.valid",
    r"as jmh\.pivot_visits\(\) does": "as visits.tests does",
    r"Use compare\(\) against the model": "Compare with a study",
    r", or use fit\.bootstrap\(\)": "",
    r"Compare them with fit\.bootstrap\(\)": 'Compare them with those of fit.se = "robust"',
    r"use fit\.hazard_ratios\(\)( or fit\.hazard_ratios_over_time\(\))?": "read tables/hazard_ratios.csv",
    r"Put its baseline value in subjects, or let it change in the hazard through .*?\)[^.]*": (
        "Put its baseline value in the file of subjects"
    ),
    r"\b(table_one|variability_\w+|dose_response|subgroups|standardised_risks|two_stage|sensitivity)\(\)": r"tables.\1",
}


def with_keys(message: str, model: JointModel | None = None) -> str:
    """`message` in the terms of a study file. `model` is the study's, if it is known."""
    for python, toml in _REWORDINGS.items():
        message = re.sub(python, toml, message)
    return _ARGUMENT.sub(_as_dotted_key, with_remedies(message, partial(_as_keys, model)))


def with_remedies(message: str, say: Callable[[ast.Call], str]) -> str:
    """Each call that a check advises is parsed, never run, and reworded. It stays if `say` raises a ValueError."""

    def reworded(found: re.Match[str]) -> str:
        with suppress(SyntaxError, ValueError):
            if isinstance(call := ast.parse(found["call"], mode="eval").body, ast.Call):
                return say(call)
        return found[0]

    return _REMEDY.sub(reworded, message)


def advising(fit: Fit) -> Fit:
    """The fit, with its checks' remedies as keys, for a study's tables and report."""
    checks = {
        name: found._replace(
            measured=with_keys(found.measured), remedy=found.remedy and with_keys(found.remedy, fit.model)
        )
        for name, found in fit.fitted.checks.items()
    }
    return replace(fit, fitted=replace(fit.fitted, checks=checks))


def reworded(table: pl.DataFrame, say: Callable[[str], str]) -> pl.DataFrame:
    """The table of `sensitivity` says in Python what each refit changed."""
    texts = [table[name] for name in ("change", "note") if name in table and "analysis" in table]
    return table.with_columns(pl.Series(one.name, [text and say(text) for text in one], pl.String) for one in texts)


def _as_keys(model: JointModel | None, call: ast.Call) -> str:
    function, given = ast.unparse(call.func), {str(one.arg): one.value for one in call.keywords}
    if function == "jmh.clean_visits":
        keys = [f"{key} = {_as_toml(_value(given[key], model))}" for key in ("bursts", "same_time") if key in given]
        keys += [f"valid = {{ {_as_toml(_value(call.args[1], model))} = [low, high] }}"] * ("valid" in given)
        return f"{' and '.join(keys) or 'keep_duplicates = false'} under [cleaning]"
    values = {key: _value(node, model) for key, node in given.items()}
    keys = [f"no {key}" if value is None else f"{key} = {_as_toml(value)}" for key, value in values.items()]
    return f"under [{'fit' if function == 'model.fit' else 'model'}], {' and '.join(keys)}"


def _value(node: ast.expr, model: JointModel | None) -> Any:
    """An association becomes its name and options."""
    if ast.unparse(node) == "fit.model.association":
        with suppress(JMHError):
            return describe(resolve(model.association)) if model else "..."
        return "..."
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) in _WRAPPERS):
        return ast.literal_eval(node)
    name, *places = _WRAPPERS[ast.unparse(node.func)]
    options = dict(zip(places, node.args, strict=False)) | {str(one.arg): one.value for one in node.keywords}
    return {"name": name, "options": {key: _value(option, model) for key, option in options.items()}}


def _as_dotted_key(match: re.Match[str]) -> str:
    if match["name"] not in _SECTIONS:
        return match[0]
    key, value = _SECTIONS[match["name"]] + match["name"], match["value"]
    return f"{key} = {value.lower() if value in ('True', 'False') else value}" if value else key


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_as_toml(key)} = {_as_toml(item)}" for key, item in value.items() if item is not None)
        return f"{{{', '.join(pairs)}}}"
    return f"[{', '.join(map(_as_toml, value))}]" if isinstance(value, list) else json.dumps(value, ensure_ascii=False)
