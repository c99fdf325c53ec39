"""The library's messages name Python arguments as remedies. Here they name flags instead."""

import json
import re
import shlex
from collections.abc import Collection

from jmh_polars.study.advice import CALL, KEYWORD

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
    | (?<![\w/\\.-])(?P<keyword>\w+)=(?:\["(?P<item>\w+)"\]|(?P<value>'[^'\n]*'|"[^"\n]*"))?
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

    for python, shell in _REWORDINGS.items():
        message = message.replace(python, shell)
    message = CALL.sub(lambda call: KEYWORD.sub(_as_flags, call[1]), message)
    return _ARGUMENT.sub(as_flag, _POLARS_EXAMPLE.sub(", in years for example", message))


def _as_flags(match: re.Match[str]) -> str:
    if not match["name"]:
        return match[0]
    flag, entries = f"--{match['name'].replace('_', '-')} ", json.loads(match["dict"] or "{}").items()
    return " " * bool(match["comma"]) + (" ".join(flag + shlex.quote(f"{k}={text}") for k, text in entries) or flag)
