"""Parsed formulas as text again. Parsing what is written here gives the same structure."""

from jmh_polars.formula.functions import Option
from jmh_polars.formula.surv import Surv
from jmh_polars.formula.syntax import TRUTHS, Call, Constant, Name, Node, Variable
from jmh_polars.formula.terms import NO_TERMS, Formula, Term, Terms
from jmh_polars.formula.tokens import is_plain_name


def write_name(column: str) -> str:
    """In back quotes where it needs them."""
    return column if is_plain_name(column) and column not in TRUTHS else "`" + column.replace("`", "``") + "`"


def write_variable(variable: Variable) -> str:
    return write_name(variable.label) if isinstance(variable, Name) else variable.label


def write_call(function: str, argument: Node, options: dict[str, Option]) -> Call:
    """A new call, with the label that writes it."""
    ordered = tuple(sorted(options.items()))
    given = "".join(f", {name}={_option(value)}" for name, value in ordered)
    return Call(function, argument, ordered, f"{function}({_expression(argument)}{given})")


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
    if formula.site:
        pieces.append(f"(1 | {write_name(formula.site)})")
    return f"{left} ~ {' + '.join(pieces) or '1'}".lstrip()


def _summands(terms: Terms) -> list[str]:
    return ["0"] * (not terms.intercept) + [write_term(term) for term in terms.terms]


def _expression(node: Node, inside: bool = False) -> str:
    """An operation inside another is bracketed, and so is a negative number."""
    if isinstance(node, Name | Call):
        return write_variable(node)
    if isinstance(node, Constant):
        text = _option(node.value)
        return f"({text})" if inside and text.startswith("-") else text
    first, *second = (_expression(operand, inside=True) for operand in node.operands)
    text = f"{first} {node.symbol} {second[0]}" if second else node.symbol + first
    return f"({text})" if inside else text


def _option(value: Option) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_option, value))}]"
    if isinstance(value, str):
        return f"'{value}'" if '"' in value else f'"{value}"'
    return repr(value).removesuffix(".0")
