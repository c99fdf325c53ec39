"""A model's three formulas, parsed and checked against each other. No data is touched."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmh_polars.errors import FormulaError, ModelError
from jmh_polars.formula.functions import BASES
from jmh_polars.formula.habits import OTHER_GROUPS
from jmh_polars.formula.surv import Event, Surv, parse_surv
from jmh_polars.formula.syntax import Variable, columns_of, is_call, parse_variable
from jmh_polars.formula.terms import NO_TERMS, Formula, Terms, parse_right_side
from jmh_polars.formula.tokens import Tokens


@dataclass(frozen=True)
class Biomarker:
    outcome: Variable  # the left side of the mean formula
    mean: Formula
    variance: Formula

    @property
    def response(self) -> str:
        """As the formula names it, such as `sbp` or `log(bili)`."""
        return self.outcome.label

    @property
    def measured(self) -> str:
        """The column of visits behind the response: `bili` for `log(bili)`."""
        return columns_of(self.outcome)[0]

    def terms(self, letter: str) -> Terms:
        formula = self.mean if letter in "xz" else self.variance
        return formula.fixed if letter in "xw" else formula.random


@dataclass(frozen=True)
class Spec:
    biomarkers: tuple[Biomarker, ...]
    hazard: Formula | None
    time: str
    id: str
    censored: str | int | None
    entry: str | None
    exit: str | None
    cause: str | None  # the column
    event: Event | None = None  # what is computed from that column, if anything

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

    def terms(self, letter: str, biomarker: int = 0) -> Terms:
        """The terms of a design: x and z in the mean, w and v in the log variance, u in the hazard."""
        if letter == "u":
            return self.hazard.fixed if self.hazard else NO_TERMS
        return self.biomarkers[biomarker].terms(letter)

    def variables(self, letters: str) -> tuple[Variable, ...]:
        """Of all biomarkers."""
        terms = (self.terms(letter, m) for letter in letters for m in range(len(self.biomarkers)))
        return tuple(dict.fromkeys(variable for some in terms for variable in some.variables))

    def to_json(self) -> dict[str, Any]:
        """The keyword arguments with which `parse_model` gives this again."""
        texts = {part: [getattr(one, part).text for one in self.biomarkers] for part in ("mean", "variance")}
        formulas = {part: some if len(some) > 1 else some[0] for part, some in texts.items()}
        return formulas | {
            "hazard": self.hazard and self.hazard.text,
            "time": self.time,
            "censored": self.censored,
            "id": self.id,
        }


def parse_model(
    mean: str | Sequence[str],
    variance: str | Sequence[str] = "~ 1",
    hazard: str | None = None,
    *,
    time: str,
    censored: str | int | None = None,
    id: str | None = None,
) -> Spec:
    """Parse the formulas, or raise a FormulaError that points at the mistake."""
    if not isinstance(time, str) or not isinstance(id, str | None):
        raise FormulaError("time= and id= each take the name of a column, as a string.")
    censored = censored.item() if isinstance(censored, np.generic) else censored
    if not isinstance(censored, str | int | None):
        raise FormulaError(f"censored= takes the one label or integer that means no event, not {censored!r}.")
    biomarkers = _parse_biomarkers(mean, variance)
    surv, hazard_formula = (Surv(), None) if hazard is None else _parse_hazard(hazard)
    named = [formula.group for one in biomarkers for formula in (one.mean, one.variance)]
    groups = list(dict.fromkeys(group for group in (*named, id) if group is not None))
    if len(groups) > 1:
        raise FormulaError(
            f"Subjects are identified by both {groups[0]!r} and {groups[1]!r}. Use one id column. {OTHER_GROUPS}"
        )
    id = groups[0] if groups else "id"
    spec = Spec(biomarkers, hazard_formula, time, id, censored, **vars(surv))
    _check_roles(spec)
    return spec


def _parse_biomarkers(mean: Any, variance: Any) -> tuple[Biomarker, ...]:
    means = mean if isinstance(mean, list | tuple) else [mean]
    variances = variance if isinstance(variance, list | tuple) else [variance] * len(means)
    if not means:
        raise FormulaError("mean= is an empty list. Give a formula for each biomarker.")
    if len(variances) != len(means):
        raise FormulaError(
            f"mean= has {len(means)} formulas but variance= has {len(variances)}. Give one variance formula for all "
            "biomarkers, or one for each in the same order."
        )
    return tuple(Biomarker(*_parse_mean(m), _parse_variance(v)) for m, v in zip(means, variances, strict=True))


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


def _parse_variance(text: str) -> Formula:
    tokens = Tokens(text, "variance")
    if not tokens.accept("~"):
        raise tokens.error("This formula has no left side and starts with a tilde, as in '~ age + (1 | id)'.")
    return _with_fixed_effects(tokens)


def _with_fixed_effects(tokens: Tokens) -> Formula:
    formula = parse_right_side(tokens)
    if formula.fixed == NO_TERMS:
        raise tokens.error("No fixed effect is left. Keep the intercept or add a term.")
    return formula


def _parse_hazard(text: str) -> tuple[Surv, Formula]:
    tokens = Tokens(text, "hazard")
    surv = parse_surv(tokens)
    tokens.expect("~")
    formula = parse_right_side(tokens)
    # The baseline stands in for an intercept whatever is written, so factors always lose their reference level.
    return surv, replace(formula, fixed=Terms(True, formula.fixed.terms))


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
    for name in columns_of(*spec.variables("u"), *spec.strata):
        if name in (spec.exit, spec.cause):
            raise FormulaError(f"{name!r} is part of the outcome in Surv(), so it cannot be a term of the hazard.")
