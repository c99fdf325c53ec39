"""Parsed formulas as text again. Parsing what is written here gives the same structure."""

from jmh_polars.formula.surv import Surv
from jmh_polars.formula.syntax import TRUTHS, Name, Variable
from jmh_polars.formula.terms import NO_TERMS, Formula, Term, Terms
from jmh_polars.formula.tokens import is_plain_name


def write_name(column: str) -> str:
    """In back quotes where it needs them."""
    return column if is_plain_name(column) and column not in TRUTHS else "`" + column.replace("`", "``") + "`"


def write_variable(variable: Variable) -> str:
    return write_name(variable.label) if isinstance(variable, Name) else variable.label


def write_term(term: Term) -> str:
    return ":".join(map(write_variable, term))


def write_surv(surv: Surv) -> str:
    times = [write_name(name) for name in (surv.entry, surv.exit) if name is not None]
    status = surv.event.label if surv.event else write_name(str(surv.cause))
    return f"Surv({', '.join([*times, status])})"


def write_formula(left: str, formula: Formula) -> str:
    """From its structure; `formula.text` is not read. `left` is what stands before the tilde, if anything."""
    pieces = _summands(formula.fixed)
    if formula.strata:
        pieces.append(f"strata({', '.join(map(write_variable, formula.strata))})")
    if formula.random != NO_TERMS:
        effects = ["1"] * formula.random.intercept + _summands(formula.random)
        pieces.append(f"({' + '.join(effects)} | {write_name(str(formula.group))})")
    return f"{left} ~ {' + '.join(pieces) or '1'}".lstrip()


def _summands(terms: Terms) -> list[str]:
    return ["0"] * (not terms.intercept) + [write_term(term) for term in terms.terms]
