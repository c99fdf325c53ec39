"""The flags of `fit` that write down the model."""

import contextlib
import dataclasses
import json
import re
from collections.abc import Sequence
from typing import Any, get_type_hints

import click

from jmh_polars.association import Association, restore
from jmh_polars.cli import options
from jmh_polars.cli.field_flags import choices, keyword_options
from jmh_polars.model import JointModel

_HINTS = get_type_hints(JointModel)
BASELINES, _LEVELS = choices(_HINTS["baseline"]), choices(_HINTS.get("level"))
_OWN_FLAGS = (
    "correlation",
    "correlated_markers",
    "baseline",
    "level",
)  # all other keyword arguments get theirs by type
_HAZARD_BY_CAUSE = re.compile(r"\s*([^~]+?)\s*=\s*(Surv\s*\(.*)", re.DOTALL)
_ASSOCIATION_BY_CAUSE = re.compile(r"\s*((?:[^()]|\([^()]*\))+?)\s*=\s*([^=:()]+?(?:[:(].*?)?)\s*", re.DOTALL)

model_options = options.together(
    click.option(
        "--mean",
        required=True,
        multiple=True,
        metavar="FORMULA",
        help="Such as 'sbp ~ age + years + (1 + years | id)'. Repeat it for several biomarkers.",
    ),
    click.option(
        "--variance",
        multiple=True,
        metavar="FORMULA",
        help="The log within-subject variance, such as '~ age + (1 | id)': once, or once for each biomarker. By "
        "default it is constant.",
    ),
    click.option(
        "--hazard",
        multiple=True,
        metavar="[CAUSE=]FORMULA",
        help="'Surv(exit, cause) ~ age' or 'Surv(entry, exit, cause) ~ age'; or one for each cause, as in "
        "'stroke=Surv(exit, cause) ~ age'. Without it, events are not modelled.",
    ),
    click.option("--time", default="time", show_default=True, metavar="COLUMN", help="The time of each visit."),
    click.option(
        "--association",
        multiple=True,
        metavar="[CAUSE=]NAME",
        help="How the biomarker enters the hazards: shared (the default), value, latent, slope, none, "
        "'curved(shared)' or a plugin's name. Once, once for each biomarker, or for each cause as in stroke=value.",
    ),
    click.option(
        "--association-option",
        "association_options",
        multiple=True,
        metavar="NAME=VALUE",
        help="An option of the association, with its value in JSON or as plain text. Among several associations, "
        "write ASSOCIATION.NAME=VALUE. May be repeated.",
    ),
    click.option(
        "--correlation",
        type=click.Choice(["serial", "same_time"]),
        multiple=True,
        help="Of a subject's residuals: fading with time, or at one time. Give it twice for both.",
    ),
    click.option("--uncorrelated-markers", is_flag=True, help="Take different biomarkers' errors as independent."),
    click.option(
        "--baseline",
        multiple=True,
        metavar="KIND|FILE",
        help="The baseline hazards' kind: unspecified (the default), weibull or spline. Or a table to write them to. "
        "Give it twice for both.",
    ),
    click.option(
        "--level",
        multiple=True,
        metavar="|".join(["SHARE", *_LEVELS]),
        help="The level of confidence intervals, by default 0.95."
        + (" Or the distribution of the subjects' levels. Give it twice for both." if _LEVELS else ""),
    ),
    *keyword_options(JointModel, without=_OWN_FLAGS),
)


def model_of(flags: dict[str, Any]) -> JointModel:
    return JointModel(**arguments_of(flags))


def arguments_of(flags: dict[str, Any]) -> dict[str, Any]:
    """Of a flag that is repeated for one biomarker, or with no cause named, the last counts, as for any other flag."""
    means = list({formula.partition("~")[0].replace(" ", ""): formula for formula in flags["mean"]}.values())
    hazards = _by_cause(flags["hazard"], _HAZARD_BY_CAUSE, "--hazard", "stroke=Surv(exit, cause) ~ age")
    names = _by_cause(flags["association"] or ["shared"], _ASSOCIATION_BY_CAUSE, "--association", "stroke=value")
    for flag, given, most in (("--hazard", hazards, 1), ("--association", names, len(means))):
        for cause in (cause for cause, some in given.items() if cause is not None and len(some) > most):
            raise click.BadParameter(f"The cause {cause!r} is named too often.", param_hint=flag)
    if None in names and len(means) == 1:
        names = {None: names[None][-1:]}
    made = _with_options([name for some in names.values() for name in some], flags["association_options"])
    if not hazards and any(one not in ("shared", "none") for one in made.values()):
        raise click.UsageError("--association needs a --hazard formula.")
    associations = {
        cause: _for_each([made[name] for name in some], len(means), "--association") for cause, some in names.items()
    }
    arguments = {
        "time": flags["time"],
        "mean": means,
        "variance": _for_each(flags["variance"] or ["~ 1"], len(means), "--variance"),
        "hazard": hazards[None][-1]
        if None in hazards
        else {cause: some[-1] for cause, some in hazards.items()} or None,
        "association": associations.get(None, associations),
        "correlation": flags["correlation"] or None,
        "correlated_markers": not flags["uncorrelated_markers"],
    }
    keywords = (field.name for field in dataclasses.fields(JointModel) if field.kw_only)
    chosen = {name: flags[name] for name in keywords if name not in _OWN_FLAGS}
    for name, kinds in (("baseline", BASELINES), ("level", _LEVELS)):
        chosen[name] = next((value for value in reversed(flags[name]) if value in kinds), None)
    return arguments | {name: value for name, value in chosen.items() if value is not None}


def confidence_level(flags: dict[str, Any]) -> float:
    """A number is never the name of a distribution."""
    given = ["0.95", *(value for value in flags["level"] if value not in _LEVELS)][-1]
    with contextlib.suppress(ValueError):
        if 0 < float(given) < 1:
            return float(given)
    advice = " or ".join(["a number between 0 and 1, such as 0.95", *_LEVELS])
    raise click.BadParameter(f"Give {advice}, not {given!r}.", param_hint="--level")


def baseline_file(flags: dict[str, Any]) -> str | None:
    """A table's name has a suffix or is -, so it is never that of a kind."""
    paths = [value for value in flags["baseline"] if value not in BASELINES]
    if paths and paths[-1].isalpha():
        advice = f"Choose from {', '.join(BASELINES)}, or name a table such as baseline.csv."
        raise click.BadParameter(f"There is no baseline {paths[-1]!r}. {advice}", param_hint="--baseline")
    return paths[-1] if paths else None


def _by_cause(values: Sequence[str], pattern: re.Pattern[str], flag: str, example: str) -> dict[str | None, list[str]]:
    """Values that name no cause are under None."""
    found: dict[str | None, list[str]] = {}
    for value in values:
        match = pattern.fullmatch(value)
        found.setdefault(match[1] if match else None, []).append(match[2] if match else value)
    if None in found and len(found) > 1:
        raise click.BadParameter(f"Name the cause every time, as in '{example}', or never.", param_hint=flag)
    return found


def _for_each(values: Sequence[Any], biomarkers: int, flag: str) -> Any:
    if biomarkers == 1 or len(values) == 1:
        return values[-1]
    if len(values) != biomarkers:
        advice = f"Give it once, or once for each of the {biomarkers} biomarkers, not {len(values)} times."
        raise click.BadParameter(advice, param_hint=flag)
    return list(values)


def _with_options(names: Sequence[str], assignments: Sequence[str]) -> dict[str, str | Association]:
    chosen: dict[str, dict[str, Any]] = {name: {} for name in names}
    for assignment in assignments:
        target, equals, value = assignment.partition("=")
        if not equals:
            raise click.BadParameter(f"Write {assignment!r} as NAME=VALUE.", param_hint="--association-option")
        name, _, option = target.rpartition(".")
        if name not in chosen and len(chosen) > 1:
            advice = f"Say which association it is for, as in {names[0]}.{option}={value}."
            raise click.BadParameter(advice, param_hint="--association-option")
        name, option = (name, option) if name in chosen else (names[0], target)
        try:
            chosen[name][option] = json.loads(value)
        except (ValueError, RecursionError):
            chosen[name][option] = value
    return {name: restore({"name": name, "options": some}) if some else name for name, some in chosen.items()}
