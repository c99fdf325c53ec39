"""A model's three formulas, parsed and checked against each other. No data is touched."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmh_polars.errors import FormulaError
from jmh_polars.formula.functions import BASES
from jmh_polars.formula.habits import OTHER_GROUPS
from jmh_polars.formula.surv import Event, Surv, parse_surv
from jmh_polars.formula.syntax import Variable, columns_of, is_call, parse_variable
from jmh_polars.formula.terms import NO_TERMS, Formula, Terms, parse_right_side
from jmh_polars.formula.tokens import Tokens


@dataclass(frozen=True)
class Spec:
    mean: Formula
    variance: Formula
    hazard: Formula | None
    time: str
    id: str
    outcome: Variable  # the left side of the mean formula
    censored: str | int | None
    entry: str | None
    exit: str | None
    cause: str | None  # the column
    event: Event | None = None  # what is computed from that column, if anything

    @property
    def response(self) -> str:
        """The biomarker as the formula names it, such as `sbp` or `log(bili)`."""
        return self.outcome.label

    @property
    def measured(self) -> str:
        """The column of visits behind the response: `bili` for `log(bili)`."""
        return columns_of(self.outcome)[0]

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

    def terms(self, letter: str) -> Terms:
        """The terms of a design: x and z in the mean, w and v in the log variance, u in the hazard."""
        if letter == "u":
            return self.hazard.fixed if self.hazard else NO_TERMS
        return {"x": self.mean.fixed, "z": self.mean.random, "w": self.variance.fixed, "v": self.variance.random}[
            letter
        ]

    def variables(self, letters: str) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(variable for letter in letters for variable in self.terms(letter).variables))

    def to_json(self) -> dict[str, Any]:
        """The keyword arguments with which `parse_model` gives this again."""
        formulas = {"mean": self.mean.text, "variance": self.variance.text, "hazard": self.hazard and self.hazard.text}
        return formulas | {"time": self.time, "censored": self.censored, "id": self.id}


def parse_model(
    mean: str,
    variance: str = "~ 1",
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
    outcome, mean_formula = _parse_mean(mean)
    variance_formula = _parse_variance(variance)
    surv, hazard_formula = (Surv(), None) if hazard is None else _parse_hazard(hazard)
    groups = list(dict.fromkeys(g for g in (mean_formula.group, variance_formula.group, id) if g is not None))
    if len(groups) > 1:
        raise FormulaError(
            f"Subjects are identified by both {groups[0]!r} and {groups[1]!r}. Use one id column. {OTHER_GROUPS}"
        )
    id = groups[0] if groups else "id"
    spec = Spec(mean_formula, variance_formula, hazard_formula, time, id, outcome, censored, **vars(surv))
    _check_roles(spec)
    return spec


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
    if spec.outcome in spec.variables("xzwv"):
        raise FormulaError(f"{spec.response!r} is the biomarker, so it cannot be a term of the mean or the variance.")
    for name in columns_of(*spec.variables("u"), *spec.strata):
        if name in (spec.exit, spec.cause):
            raise FormulaError(f"{name!r} is part of the outcome in Surv(), so it cannot be a term of the hazard.")
