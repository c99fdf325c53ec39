"""The hazard's formulas: one for all causes, or one for each."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jmh_polars.errors import FormulaError, ModelError
from jmh_polars.formula.surv import Surv, parse_surv
from jmh_polars.formula.syntax import COMPARISONS, Operation, columns_of, is_call, walk
from jmh_polars.formula.terms import NO_TERMS, Formula, Terms, parse_right_side
from jmh_polars.formula.tokens import Tokens

ByCause = tuple[tuple[str, Formula], ...]

ABSORBED = (
    "A term in time alone is the same for everyone at risk, so the baseline hazard absorbs it. Remove it: an effect "
    "that changes in time is written x + x:I({time} > 5), with ':' and not '*'."
)


def cause_keys(given: Mapping[Any, Any], argument: str) -> dict[str, Any]:
    """With its keys spelt as the tables of results spell causes."""
    keyed = {str(int(key)) if isinstance(key, bool) else str(key): value for key, value in given.items()}
    if not keyed or len(keyed) < len(given):
        raise ModelError(f"As a dict, {argument}= needs one entry for each cause, under the cause's label.")
    return keyed


def check_causes(keys: tuple[str, ...], causes: tuple[str, ...], argument: str) -> None:
    if set(keys) != set(causes):
        raise ModelError(
            f"{argument}= has entries for {', '.join(map(repr, keys))}, but the data's causes are "
            f"{', '.join(map(repr, causes))}. Give one entry for each cause."
        )


def parse_hazards(hazard: Any) -> tuple[Surv, Formula | None, ByCause]:
    """The outcome, a formula with every cause's terms and strata, and each cause's own if they were given so."""
    if hazard is None:
        return Surv(), None, ()
    if not isinstance(hazard, Mapping):
        return *_parse_hazard(hazard), ()
    parsed = {cause: _parse_hazard(text) for cause, text in cause_keys(hazard, "hazard").items()}
    outcomes, formulas = zip(*parsed.values(), strict=True)
    if len(set(outcomes)) > 1:
        raise FormulaError("The causes' formulas have different Surv(). Start each with the same one.")
    terms = {frozenset(term): term for formula in formulas for term in formula.fixed.terms}
    strata = dict.fromkeys(variable for formula in formulas for variable in formula.strata)
    text = "; ".join(f"{cause}: {formula.text}" for cause, formula in zip(parsed, formulas, strict=True))
    site = next((formula.site for formula in formulas if formula.site), None)
    whole = Formula(text, Terms(True, tuple(sorted(terms.values(), key=len))), NO_TERMS, None, tuple(strata), site)
    return outcomes[0], whole, tuple(zip(parsed, formulas, strict=True))


def _parse_hazard(text: str) -> tuple[Surv, Formula]:
    tokens = Tokens(text, "hazard")
    surv = parse_surv(tokens)
    tokens.expect("~")
    formula = parse_right_side(tokens)
    # The baseline stands in for an intercept whatever is written, so factors always lose their reference level.
    return surv, replace(formula, fixed=Terms(True, formula.fixed.terms))


def parse_curve(text: str, time: str) -> Formula:
    """The terms in time along which an association changes."""
    formula = parse_right_side(Tokens(text, "hazard"))
    if formula.strata or formula.site or columns_of(*formula.fixed.variables) != (time,):
        raise FormulaError(
            f"OverTime takes terms in the model's time alone, such as 'I({time} > 5)' or 'ns({time}, df=3)', "
            f"not {text!r}."
        )
    return replace(formula, fixed=Terms(True, formula.fixed.terms))


def reads_time(formula: Formula, time: str, entry: str | None) -> bool:
    """Whether the time's name in a hazard means the time itself.

    As a term of its own it can only be a covariate, such as the age at entry where time is age.
    """
    columns = [columns_of(*term) for term in formula.fixed.terms]
    return time != entry and (time,) not in columns and any(time in names for names in columns)


def refuse_own_steps(terms: Terms, time: str) -> None:
    for variable in terms.variables:
        for node in walk(variable):
            rough = is_call(node, "abs") or (isinstance(node, Operation) and node.symbol in COMPARISONS)
            if rough and time in columns_of(node) and len(columns_of(node)) > 1:
                raise FormulaError(
                    f"{variable.label} in the hazard steps at each subject's own time. Give that change as start-stop "
                    "rows: Surv(entry, exit, cause), with a row of subjects for each period."
                )
