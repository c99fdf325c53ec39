"""A model's three formulas, parsed and checked against each other. No data is touched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmh_polars.errors import FormulaError, ModelError
from jmh_polars.formula.course import Course, parse_course
from jmh_polars.formula.functions import BASES
from jmh_polars.formula.habits import OTHER_GROUPS
from jmh_polars.formula.hazards import ABSORBED, ByCause, parse_curve, parse_hazards, reads_time, refuse_own_steps
from jmh_polars.formula.surv import Event
from jmh_polars.formula.syntax import Variable, columns_of, is_call, parse_variable
from jmh_polars.formula.terms import NO_TERMS, Formula, Terms, parse_right_side
from jmh_polars.formula.tokens import Tokens

OF_A_BIOMARKER = ("mean", "variance", "within_visit")
_CHOICES = {
    "baseline": ("unspecified", "weibull", "spline"),
    "ties": ("breslow", "grouped"),
    "level": ("normal", "skewed"),
}

MOST_BIOMARKERS = 20


@dataclass(frozen=True)
class Biomarker:
    outcome: Variable  # the left side of the mean formula
    mean: Formula
    variance: Formula
    within_visit: Formula | None = None

    @property
    def response(self) -> str:
        """As the formula names it, such as `sbp` or `log(bili)`."""
        return self.outcome.label

    @property
    def measured(self) -> str:
        """The column of visits behind the response: `bili` for `log(bili)`."""
        return columns_of(self.outcome)[0]

    @property
    def formulas(self) -> dict[str, Formula]:
        """By the names of the model's arguments."""
        return {part: formula for part in OF_A_BIOMARKER if (formula := getattr(self, part)) is not None}

    def terms(self, letter: str, within_visit: bool = False) -> Terms:
        formula = self.mean if letter in "xz" else self.within_visit if within_visit else self.variance
        return NO_TERMS if formula is None else formula.fixed if letter in "xw" else formula.random


@dataclass(frozen=True)
class Spec:
    biomarkers: tuple[Biomarker, ...]
    hazard: Formula | None  # with the terms and strata of all causes
    time: str
    id: str
    censored: str | int | None
    entry: str | None
    exit: str | None
    cause: str | None  # the column
    event: Event | None = None  # what is computed from that column, if anything
    by_cause: ByCause = ()  # where each has its own formula
    timed: bool = False  # whether the hazard has terms in the model's time
    curves: tuple[Formula, ...] = ()  # the terms in time along which associations change
    baseline: str = "unspecified"
    ties: str = "breslow"
    level: str = "normal"
    course: Course = Course()  # noqa: RUF009  (it is frozen)

    def of_cause(self, cause: str) -> "Spec":
        """As if all causes had this one's formula."""
        return replace(self, hazard=dict(self.by_cause)[cause], by_cause=()) if self.by_cause else self

    @property
    def smooth(self) -> bool:
        return self.baseline != "unspecified"

    @property
    def responses(self) -> tuple[str, ...]:
        return tuple(biomarker.response for biomarker in self.biomarkers)

    @property
    def response(self) -> str:
        """All of them, in words."""
        *first, last = self.responses
        return f"{', '.join(first)} and {last}" if first else last

    @property
    def outcomes(self) -> tuple[Variable, ...]:
        return tuple(biomarker.outcome for biomarker in self.biomarkers)

    @property
    def measured(self) -> tuple[str, ...]:
        return tuple(biomarker.measured for biomarker in self.biomarkers)

    @property
    def prefixes(self) -> tuple[str, ...]:
        """What the names of each biomarker's terms start with."""
        return tuple(f"{response}." for response in self.responses) if len(self.biomarkers) > 1 else ("",)

    def place_of(self, biomarker: str | None) -> int:
        """Of the biomarker with this response or column; by default of the first."""
        for m, one in enumerate(self.biomarkers):
            if biomarker in (None, one.response, one.measured):
                return m
        raise ModelError(f"There is no biomarker {biomarker!r}. This model has {self.response}.")

    @property
    def status(self) -> str:
        """The cause as the formula names it, such as `cause` or `status == 2`."""
        return self.event.label if self.event else str(self.cause)

    @property
    def no_event(self) -> str | int | None:
        """`censored`, unless a condition in Surv() says who is."""
        return None if self.event and self.event.is_condition else self.censored

    @property
    def strata(self) -> tuple[Variable, ...]:
        return self.hazard.strata if self.hazard else ()

    @property
    def within_visit(self) -> bool:
        return self.biomarkers[0].within_visit is not None

    @property
    def site(self) -> str | None:
        """The column of the sites, if any formula has them."""
        formulas = [self.hazard, *(formula for one in self.biomarkers for formula in one.formulas.values())]
        return next((formula.site for formula in formulas if formula and formula.site), None)

    def owners(self, letter: str) -> range:
        """Whose terms a design may have: the biomarkers, and after them in w and v each one's within_visit."""
        return range(len(self.biomarkers) * (2 if self.within_visit and letter in "wv" else 1))

    def terms(self, letter: str, owner: int = 0) -> Terms:
        """The terms of a design: x and z in the mean, w and v in the log variance, u and t in the hazard.

        Those of t change in time. They end with the associations' curves.
        """
        if letter in "ut":
            terms = self.hazard.fixed.terms if self.hazard else ()
            own = [term for term in terms if (self.timed and self.time in columns_of(*term)) == (letter == "t")]
            curves = [term for curve in self.curves for term in curve.fixed.terms] if letter == "t" else []
            return Terms(letter == "u" and self.hazard is not None, (*own, *curves))
        within_visit, m = divmod(owner, len(self.biomarkers))
        return self.biomarkers[m].terms(letter, bool(within_visit))

    def variables(self, letters: str) -> tuple[Variable, ...]:
        """Of all biomarkers."""
        terms = (self.terms(letter, m) for letter in letters for m in self.owners(letter))
        return tuple(dict.fromkeys(variable for some in terms for variable in some.variables))

    @property
    def hazard_columns(self) -> tuple[str, ...]:
        """The columns of subjects that the hazard reads."""
        in_time = [name for name in columns_of(*self.variables("t")) if name != self.time]
        return tuple(dict.fromkeys([*columns_of(*self.variables("u"), *self.strata), *in_time]))

    def to_json(self) -> dict[str, Any]:
        """The keyword arguments with which `parse_model` gives this again."""
        texts = {part: [one.formulas[part].text for one in self.biomarkers] for part in self.biomarkers[0].formulas}
        formulas = {part: some if len(some) > 1 else some[0] for part, some in texts.items()}
        hazard = {cause: own.text for cause, own in self.by_cause} or (self.hazard and self.hazard.text)
        chosen = {name: getattr(self, name) for name, (usual, *_) in _CHOICES.items() if getattr(self, name) != usual}
        in_time = {"timed": self.timed, "curves": [curve.text for curve in self.curves]}
        arguments = {"hazard": hazard, "time": self.time, "censored": self.censored, "id": self.id}
        chosen |= self.course.arguments()
        return formulas | arguments | chosen | {name: value for name, value in in_time.items() if value}


def parse_model(
    mean: str | Sequence[str],
    variance: str | Sequence[str] = "~ 1",
    hazard: str | Mapping[Any, str] | None = None,
    *,
    time: str,
    censored: str | int | None = None,
    id: str | None = None,
    baseline: str = "unspecified",
    ties: str = "breslow",
    level: str = "normal",
    within_visit: str | Sequence[str] | None = None,
    transitions: Mapping[Any, Any] | None = None,
    recurrent: Any = None,
    frailty: bool = True,
    interval_censored: Mapping[Any, str] | None = None,
    curves: Sequence[str] = (),
    timed: bool = True,
) -> Spec:
    """Parse the formulas, or raise a FormulaError that points at the mistake.

    Unless `timed`, the time's name in a hazard formula is that of a covariate.
    """
    if not isinstance(time, str) or not isinstance(id, str | None):
        raise FormulaError("time= and id= each take the name of a column, as a string.")
    censored = censored.item() if isinstance(censored, np.generic) else censored
    if not isinstance(censored, str | int | None):
        raise FormulaError(f"censored= takes the one label or integer that means no event, not {censored!r}.")
    biomarkers = _parse_biomarkers(mean, variance, within_visit)
    surv, whole, by_cause = parse_hazards(hazard)
    choices: dict[str, Any] = {"baseline": baseline, "ties": ties, "level": level}
    id = _subjects_column(biomarkers, id)
    biomarkers = tuple(
        replace(one, **{part: formula.of_subjects(id) for part, formula in one.formulas.items()})  # type: ignore[arg-type]
        for one in biomarkers
    )
    _check_sites(biomarkers, [formula.of_subjects(id) for formula in (whole, *dict(by_cause).values()) if formula])
    _check_choices(choices, biomarkers, whole)
    spec = replace(
        Spec(biomarkers, whole, time, id, censored, **vars(surv), by_cause=by_cause, **choices),
        timed=timed and whole is not None and reads_time(whole, time, surv.entry),
        curves=tuple(parse_curve(text, time) for text in curves) if whole else (),
        course=parse_course(transitions, recurrent, frailty, interval_censored, surv.entry, censored),
    )
    _check_roles(spec)
    refuse_own_steps(spec.terms("t"), time)
    return spec


def _subjects_column(biomarkers: tuple[Biomarker, ...], id: str | None) -> str:
    """Of two groups, `id` says which. A column named "id" needs no saying where one formula has both."""
    formulas = [formula for one in biomarkers for formula in one.formulas.values()]
    groups = list(dict.fromkeys(name for formula in formulas for name in (formula.group, formula.site) if name))
    if id is None and any(formula.site for formula in formulas) and "id" in groups:
        return "id"
    if len(named := groups if id is None else [id] if id in groups else [*groups, id]) > 1:
        raise FormulaError(
            f"Subjects are identified by both {named[0]!r} and {named[-1]!r}. Use one id column. {OTHER_GROUPS}"
        )
    return named[0] if named else "id"


def _check_sites(biomarkers: tuple[Biomarker, ...], hazards: list[Formula]) -> None:
    formulas = [*(formula for one in biomarkers for formula in one.formulas.values()), *hazards]
    if len(sites := sorted({formula.site for formula in formulas if formula.site})) > 1:
        raise FormulaError(f"The formulas have sites of both {sites[0]!r} and {sites[1]!r}. {OTHER_GROUPS}")
    if any(one.within_visit and one.within_visit.site for one in biomarkers):
        raise FormulaError(f"within_visit= takes no sites. Keep (1 | {sites[0]}) to the mean, variance and hazard.")


def _check_choices(chosen: dict[str, str], biomarkers: tuple[Biomarker, ...], hazard: Formula | None) -> None:
    for name, value in chosen.items():
        if value not in _CHOICES[name]:
            raise ModelError(f"There is no {name}={value!r}. Choose one of {', '.join(map(repr, _CHOICES[name]))}.")
        if name == "level":
            if value == "skewed" and not any(one.mean.random.intercept for one in biomarkers):
                raise ModelError("level='skewed' is the shape of the subjects' own levels. Add (1 | id) to the mean.")
        elif hazard is None and value != _CHOICES[name][0]:
            raise ModelError(f"{name}={value!r} belongs to the hazard. Give the model a hazard= formula.")


def _parse_biomarkers(mean: Any, variance: Any, within_visit: Any) -> tuple[Biomarker, ...]:
    means = mean if isinstance(mean, list | tuple) else [mean]
    if not means:
        raise FormulaError("mean= is an empty list. Give a formula for each biomarker.")
    if len(means) > MOST_BIOMARKERS:
        raise FormulaError(f"mean= has {len(means):,} biomarkers, and the limit is {MOST_BIOMARKERS}. Use fewer.")
    parts = {"variance": variance} | ({} if within_visit is None else {"within_visit": within_visit})
    texts = {part: given if isinstance(given, list | tuple) else [given] * len(means) for part, given in parts.items()}
    for part, some in texts.items():
        if len(some) != len(means):
            raise FormulaError(
                f"mean= has {len(means)} formulas but {part}= has {len(some)}. Give one {part} formula for all "
                "biomarkers, or one for each in the same order."
            )
    return tuple(
        Biomarker(*_parse_mean(text), *(_parse_variance(some[m], part) for part, some in texts.items()))
        for m, text in enumerate(means)
    )


def _parse_mean(text: str) -> tuple[Variable, Formula]:
    tokens = Tokens(text, "mean")
    if tokens.peek().text == "~":
        raise tokens.error("The biomarker goes before the tilde, as in 'sbp ~ age + (1 | id)'.")
    outcome = parse_variable(tokens)
    if is_call(outcome, "factor", *BASES):
        raise tokens.error("The biomarker must be one column of numbers.", 0)
    if not tokens.accept("~"):
        raise tokens.unexpected("'~' after the biomarker (arithmetic goes in I())")
    return outcome, _with_fixed_effects(tokens)


def _parse_variance(text: str, part: str) -> Formula:
    tokens = Tokens(text, part)
    if not tokens.accept("~"):
        raise tokens.error("This formula has no left side and starts with a tilde, as in '~ age + (1 | id)'.")
    return _with_fixed_effects(tokens)


def _with_fixed_effects(tokens: Tokens) -> Formula:
    formula = parse_right_side(tokens)
    if formula.fixed == NO_TERMS:
        raise tokens.error("No fixed effect is left. Keep the intercept or add a term.")
    return formula


def _check_roles(spec: Spec) -> None:
    """Refuse an outcome that also stands among its own predictors."""
    several = len(spec.biomarkers) > 1
    for one in spec.biomarkers:
        if one.outcome in spec.variables("xzwv") or (several and one.measured in columns_of(*spec.variables("xzwv"))):
            raise FormulaError(
                f"{one.response!r} is the biomarker, so it cannot be a term of the mean or the variance."
            )
        if spec.measured.count(one.measured) > 1:
            raise FormulaError(f"Two formulas of mean= have the biomarker {one.measured!r}. Give each biomarker one.")
    for name in spec.hazard_columns:
        if name in (spec.exit, spec.cause):
            advice = f" {ABSORBED.format(time=name)}" * (name == spec.time)
            raise FormulaError(
                f"{name!r} is part of the outcome in Surv(), so it cannot be a term of the hazard.{advice}"
            )
