"""The library's messages advise in Python. Here they advise what a study file can say."""

import inspect
import json
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from jmh_polars.association import describe, resolve
from jmh_polars.errors import JMHError
from jmh_polars.fit import Fit
from jmh_polars.model import JointModel

_TEXT = r'"(?:[^"\\]|\\.)*"'
CALL = re.compile(rf'(?:jmh\.JointModel\(\.\.\.|model\.fit\(visits, subjects), ((?:{_TEXT}|[^()"])*)\)')  # a remedy
KEYWORD = re.compile(rf"(?P<comma>, )?\b(?P<name>\w+)=(?P<dict>\{{(?:{_TEXT}|[^}}])*\}})?|{_TEXT}")  # passes over text
_OVER_TIME = re.compile(rf"jmh\.OverTime\(fit\.model\.association, ({_TEXT})(?:, terms=(\[(?:{_TEXT}|[^\]])*\]))?\)")
_CLEANING = re.compile(rf'jmh\.clean_visits\(visits, ({_TEXT}), time=((?:{_TEXT}|\(low, high\)|[^()"])*)\)\.table')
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
    **dict.fromkeys(("unit", "title", "min_count"), "report."),
}
_AS_NUMBERS = "name it under the file's `numbers`"
_REWORDINGS = {  # patterns, in the order in which they apply
    r"See fit\.checks\(\)\.": "tables/checks.csv has them all.",
    r"fit\.outliers\(visits, subjects\)  # lists them": "[tables.outliers] lists them",
    r"with fit\.outliers\(\)": "with [tables.outliers]",
    "choose limits for": "set",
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
    r"Remove them with jmh\.clean_visits\(\)": "Leave out cleaning.keep_duplicates",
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
    r"\b(table_one|variability_\w+|dose_response|subgroups|standardised_risks|two_stage)\(\)": r"tables.\1",
}


def with_keys(message: str, model: JointModel | None = None) -> str:
    """`message` in the terms of a study file. `model` is the study's, if it is known."""

    def as_keys(call: re.Match[str]) -> str:
        section = "[fit]" if call[0].startswith("model.fit") else "[model]"
        return f"under {section}, " + KEYWORD.sub(_as_key, call[1])

    def over_time(call: re.Match[str]) -> str:
        inner = "..."
        with suppress(JMHError):
            inner = _as_toml(describe(resolve(model.association))) if model else inner
        terms = f", terms = {call[2]}" * bool(call[2])
        return f'{{ name = "over_time", options = {{ association = {inner}, by = {call[1]}{terms} }} }}'

    for python, toml in _REWORDINGS.items():
        message = re.sub(python, toml, message)
    message = _CLEANING.sub(_as_cleaning, CALL.sub(as_keys, _OVER_TIME.sub(over_time, message)))
    return _ARGUMENT.sub(_as_dotted_key, message)


def advising(fit: Fit) -> Fit:
    """The fit, with its checks' remedies as keys, for a study's tables and report."""
    checks = {
        name: found._replace(
            measured=with_keys(found.measured), remedy=found.remedy and with_keys(found.remedy, fit.model)
        )
        for name, found in fit.fitted.checks.items()
    }
    return replace(fit, fitted=replace(fit.fitted, checks=checks))


def _as_key(match: re.Match[str]) -> str:
    table = (match["dict"] or "").replace('": "', '" = "')
    return f"{' and ' * bool(match['comma'])}{match['name']} = {table}" if match["name"] else match[0]


def _as_cleaning(call: re.Match[str]) -> str:
    if window := re.search(r"bursts=([^,]+)", call[2]):
        return f"bursts = {window[1]} under [cleaning]"
    return f"valid = {{ {call[1]} = [low, high] }} under [cleaning]" if "valid=" in call[2] else "no keep_duplicates"


def _as_dotted_key(match: re.Match[str]) -> str:
    if match["name"] not in _SECTIONS:
        return match[0]
    key, value = _SECTIONS[match["name"]] + match["name"], match["value"]
    return f"{key} = {value.lower() if value in ('True', 'False') else value}" if value else key


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items() if item is not None)
        return f"{{ {pairs} }}" if pairs else "{}"
    return f"[{', '.join(map(_as_toml, value))}]" if isinstance(value, list) else json.dumps(value, ensure_ascii=False)
