"""The left side of the hazard formula: Surv(exit, cause), Surv(entry, exit, cause) or Surv(exit, status == 2)."""

from dataclasses import dataclass

from jmh_polars.formula.syntax import LOGICAL, Call, Name, Node, Operation, columns_of, is_call, parse_expression, walk
from jmh_polars.formula.tokens import Tokens

_USAGE = "This formula starts with Surv(exit, cause) or Surv(entry, exit, cause), each a different column."
_KEYWORDS = ("time", "time2", "event")  # survival's, in its order
_TYPES = ("right", "counting", "mstate")  # these say nothing that the columns do not


@dataclass(frozen=True)
class Event:
    """A cause that is computed from its column."""

    node: Node
    label: str  # as the user wrote it

    @property
    def is_condition(self) -> bool:
        return isinstance(self.node, Operation) and self.node.symbol in LOGICAL


@dataclass(frozen=True)
class Surv:
    entry: str | None = None
    exit: str | None = None
    cause: str | None = None  # the column
    event: Event | None = None  # None where the column is the cause as it stands


def parse_surv(tokens: Tokens) -> Surv:
    if not tokens.at_call("Surv"):
        raise tokens.error(_USAGE)
    tokens.advance()
    tokens.advance()
    arguments = _arguments(tokens)
    if len(arguments) not in (2, 3) or tokens.peek().text != ")":
        raise tokens.error(_USAGE)
    *times, (start, status) = arguments
    names: list[str | None] = []
    for position, time in times:
        if not isinstance(time.node, Name):
            raise tokens.error(
                "A time in Surv() is a column's name. Compute it as a column first, in the units of the visits' times.",
                position,
            )
        names.append(time.node.label)
    if len(columns := columns_of(status.node)) != 1:
        raise tokens.error(
            "The event in Surv() is computed from one column, as in status == 2. Compute this one as a column first.",
            start,
        )
    if any(is_call(node, "scale", "center") for node in walk(status.node)):
        raise tokens.error("A cause is a code, which cannot be centred or scaled.", start)
    if len({*names, *columns}) < len(arguments):
        raise tokens.error(_USAGE)
    tokens.advance()
    entry, exit = [None, *names][-2:]
    return Surv(entry, exit, columns[0], None if isinstance(status.node, Name) else status)


def _arguments(tokens: Tokens) -> list[tuple[int, Event]]:
    """Each with its place in the text, in the order of `_KEYWORDS`. As in R, those without one fill the gaps."""
    named: dict[str, tuple[int, Event]] = {}
    bare = []
    while True:
        keyword = tokens.peek().text if tokens.peek(1).text == "=" else None
        if keyword is not None:
            if keyword in named or keyword not in (*_KEYWORDS, "type"):
                raise tokens.error("Surv() takes time=, time2= and event=, once each. A comparison is written ==.")
            tokens.advance()
            tokens.advance()
        start = tokens.peek().start
        if keyword == "type":
            if tokens.advance().text[1:-1] not in _TYPES:
                raise tokens.error("Only right censoring is offered, with or without delayed entry.", start)
        elif tokens.at_call("factor") or tokens.at_call("as.factor"):
            raise tokens.error("Competing causes need no factor(). Name the column, and give censored= its no event.")
        else:
            alone = tokens.peek().kind == "name" and tokens.peek(1).text in (",", ")")  # a column, even one named TRUE
            node = Name(tokens.advance().text) if alone else parse_expression(tokens)
            while isinstance(node, Call) and node.function == "I":
                node = node.argument
            argument = start, Event(node, tokens.since(start))
            if keyword is None:
                bare.append(argument)
            else:
                named[keyword] = argument
        if not tokens.accept(","):
            break
    return [named[key] if key in named else bare.pop(0) for key in _KEYWORDS if key in named or bare] + bare
