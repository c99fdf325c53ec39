"""The library's messages name Python arguments as remedies. Here they name flags instead."""

import ast
import json
import re
import shlex
from collections.abc import Collection, Iterator
from typing import Any

from jmh_polars.study.advice import with_remedies
from jmh_polars.study.keys import listed

_REWORDINGS = {
    "pass this fit as start=": "save this fit and give it as --start",
    "fit the biomarker alone with hazard=None": "leave out --hazard to fit the biomarker alone",
    "Give JointModel a hazard= formula": "Fit it again with --hazard",
    "Add hazard='Surv(exit, cause) ~ ...'": "Fit it again with --hazard 'Surv(exit, cause) ~ ...'",
    "without se='none'": "without --se none",
    "fit(..., cluster=...)": "--cluster",
    "Control(exact=True)": "--exact",
    "more machines (client=)": "more machines (from Python, with Dask)",
    "See fit.checks().": "--checks FILE writes them all.",
    "fit.outliers(visits, subjects)  # lists them": "--outliers FILE lists them",
    "with fit.outliers()": "with --outliers",
    'correlation=["serial", "same_time"]': 'correlation="serial", correlation="same_time"',
    "correlated_markers=False": "--uncorrelated-markers",
    "Cast it to Float64": "Name it under --numbers",
    "read them as missing, then cast the column to Float64": "use --missing, with --numbers for the column",
    ", or if nobody is censored, cast the column to an Enum that lists it": ", or number the causes from 1",
    " or, if these are the names, list them under the option `columns`": "",
    ", or leave the name out of the option `columns`": "",
}
_POLARS_EXAMPLE = re.compile(r", in years for example: .*365\.25")
_ARGUMENT = re.compile(
    r"""
    (?<!\w)'[^'\n]*'(?!\w)                               # the user's own text, which stays as it is
    | ^[ ].*                                             # and so does a formula shown with its mistake
    | (?:the[ ]option[ ])?`(?P<option>\w+)`
    | Control\((?P<setting>\w+)=\)
    | (?<![\w/\\.-])(?P<keyword>\w+)=(?:\["(?P<item>\w+)"\]|(?P<value>'[^'\n]*'|"[^"\n]*"|[0-9]+(?:\.[0-9]+)?))?
    """,
    re.VERBOSE | re.MULTILINE,
)


def with_flags(message: str, flags: Collection[str]) -> str:
    """`message`, with each argument for which the running command has one of these `flags` spelt as that flag."""

    def as_flag(match: re.Match[str]) -> str:
        flag = "--" + (match["option"] or match["setting"] or match["keyword"] or "").replace("_", "-")
        value = match["item"] or match["value"]
        if flag not in flags:
            return match[0]
        return f"{flag} {value}" if value else flag

    message = with_remedies(message, _as_flags)
    for python, shell in _REWORDINGS.items():
        message = message.replace(python, shell)
    return _ARGUMENT.sub(as_flag, _POLARS_EXAMPLE.sub(", in years for example", message))


def _as_flags(call: ast.Call) -> str:
    if ast.unparse(call.func) == "jmh.clean_visits":
        raise ValueError("no flag cleans the visits")
    values = {str(one.arg): ast.literal_eval(one.value) for one in call.keywords}
    flags = (flag for name, value in values.items() if value is not None for flag in _flags(name, value))
    without = (f"without --{name.replace('_', '-')}" for name, value in values.items() if value is None)
    return ", ".join(filter(None, [" ".join(flags), *without]))


def _flags(name: str, value: Any) -> Iterator[str]:
    """A list repeats its flag, and so does a dict by cause."""
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, dict):
        yield from (f"{flag} {shlex.quote(f'{key}={one}')}" for key, some in value.items() for one in listed(some))
    elif name == "correlated_markers":
        yield "without --uncorrelated-markers" if value else "--uncorrelated-markers"
    else:
        for one in listed(value):  # a shell would run a name in backticks, if it stood in double quotes
            yield f"{flag} {shlex.quote(one) if set(str(one)) & set('`$!') else json.dumps(one, ensure_ascii=False)}"
