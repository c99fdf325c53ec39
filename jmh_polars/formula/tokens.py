"""A formula's text as tokens, and errors that point at a place in it."""

import re
from dataclasses import dataclass

from jmh_polars.errors import FormulaError

MAX_LENGTH = 5_000
MAX_DEPTH = 20

_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<quoted>`(?:[^`]|``)+`)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>%in%|\*\*|[<>=!]=|\|\||[-+*/^:~|&!<>=(),\[\]])""",
    re.VERBOSE,
)
_STRAY = {
    "`": "This back quote is never closed.",
    '"': "This quote is never closed.",
    "'": "This quote is never closed.",
    ".": "'.' for all other columns is not offered. Name each column.",
}
_CONTEXT = 50  # characters shown on each side of a mistake


def is_plain_name(text: str) -> bool:
    """Whether it is read as one name without back quotes."""
    match = _TOKEN.match(text)
    return match is not None and match.lastgroup == "name" and match[0] == text


@dataclass(frozen=True)
class Token:
    kind: str  # number, name, quoted, text, symbol or end
    text: str
    start: int


class Tokens:
    """A cursor over the tokens of one formula. `role` (mean, variance or hazard) names the formula in errors."""

    def __init__(self, text: str, role: str) -> None:
        if not isinstance(text, str):
            raise FormulaError(f"The {role} formula must be a string, not {type(text).__name__}.")
        if len(text) > MAX_LENGTH:
            raise FormulaError(
                f"The {role} formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
                "Use fewer terms or shorter column names."
            )
        self.text, self.role = text, role
        self._tokens = self._split()
        self._index = 0

    def _split(self) -> list[Token]:
        tokens, position, depth = [], 0, 0
        while position < len(self.text):
            match = _TOKEN.match(self.text, position)
            if match is None:
                stray = self.text[position]
                advice = (
                    f"{stray!r} has no meaning here. If it is part of a column's name, put the name in `back quotes`."
                )
                raise self.error(_STRAY.get(stray, advice), position)
            depth += (match[0] in ("(", "[")) - (match[0] in (")", "]"))
            if depth > MAX_DEPTH:
                raise self.error(f"Brackets nest deeper than the limit of {MAX_DEPTH}.", position)
            if match.lastgroup != "space":
                tokens.append(Token(str(match.lastgroup), match[0], position))
            position = match.end()
        return [*tokens, Token("end", "", position)]

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._index + ahead, len(self._tokens) - 1)]

    def advance(self) -> Token:
        token = self.peek()
        self._index += token.kind != "end"
        return token

    def accept(self, *symbols: str) -> str | None:
        """Consume the next token if it is one of `symbols`, and return it."""
        return self.advance().text if self.peek().text in symbols else None

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected(repr(symbol))

    def at_call(self, function: str) -> bool:
        return self.peek().text == function and self.peek(1).text == "("

    def since(self, start: int) -> str:
        """The text from `start` to the last token consumed, on one line."""
        pieces, end = [], start
        for token in self._tokens[: self._index]:
            if token.start >= start:
                pieces.append(" " * (token.start > end) + token.text)
                end = token.start + len(token.text)
        return "".join(pieces)

    def unexpected(self, wanted: str) -> FormulaError:
        token = self.peek()
        found = "the formula ends" if token.kind == "end" else f"found {token.text[:_CONTEXT]!r}"
        return self.error(f"Expected {wanted}, but {found}.")

    def error(self, message: str, position: int | None = None) -> FormulaError:
        """An error that shows the formula with a caret under `position`, by default the next token."""
        position = self.peek().start if position is None else position
        first = max(0, position - _CONTEXT)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : position + _CONTEXT])
        caret = " " * (position - first) + "^"
        return FormulaError(f"In the {self.role} formula, at character {position + 1}: {message}\n  {shown}\n  {caret}")
