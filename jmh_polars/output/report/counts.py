"""Counts as a page may show them: none below a chosen size, and none from which such a one follows by subtraction."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from jmh_polars.inference import Fitted
from jmh_polars.inference.tables.estimates import labels

HIDDEN = "[hidden]"
# Any whole number in a message is taken for a count of people or of their rows, unless it is plainly something else.
_WHOLE_NUMBER = (
    r"(?<![\w.,=^-])(?<![Cc]ause )(?<!terms \()(?P<count>\d+(?:,\d{3})*)(?![\w%]|[.,]\d)"
    r"(?! (?:units?|SDs?|degrees|apart|iterations?|standard errors?|(?:of the [\d,]+ )?estimates)\b)"
    r"(?P<noun> (?:event|subject|visit|reading)\b)?"
)


@dataclass(frozen=True)
class Counts:
    fitted: Fitted
    least: int  # 1 hides nothing

    @property
    def hides(self) -> bool:
        return self.least > 1

    def small(self, count: int) -> bool:
        return 0 < count < self.least

    def shown(self, count: int) -> str:
        return HIDDEN if self.small(count) else f"{count:,}"

    def hidden(self, parts: Sequence[int]) -> list[bool]:
        """Which parts of a known total to hide: the small ones, and with them the smallest of the others."""
        hide = [self.small(part) for part in parts]
        if any(hide) and (large := [j for j, part in enumerate(parts) if part >= self.least]):
            hide[min(large, key=lambda j: parts[j])] = True
        return hide

    def rounded(self, total: int) -> str:
        """A total of which some part may be hidden, too coarsely to give that part away."""
        if not self.hides or not total:
            return f"{total:,}"
        step = 10 ** len(str(5 * self.least - 1))
        return f"under {step:,}" if total < step else f"about {round(total / step) * step:,}"

    @cached_property
    def outcomes(self) -> list[int]:
        """Those censored, and those with each cause."""
        notes = self.fitted.notes
        events = [notes.events.get(cause, 0) for cause in self.fitted.encoding.causes]
        return [notes.subjects - notes.ending_events, *events]

    @cached_property
    def hidden_causes(self) -> set[str]:
        causes = self.fitted.encoding.causes
        return {cause for cause, hide in zip(causes, self.hidden(self.outcomes)[1:], strict=True) if hide}

    def text(self, text: str, also: Iterable[int] = ()) -> str:
        """A message without its small counts, those close to a total, and the hidden counts of outcomes."""
        if not self.hides:
            return text
        totals = [self.fitted.notes.subjects, self.fitted.notes.visits, *self.outcomes, *also]
        secret = {count for count, hide in zip(self.outcomes, self.hidden(self.outcomes), strict=True) if hide}

        def shown(match: re.Match[str]) -> str:
            if match["count"] is None:
                return match[0]
            count = int(match["count"].replace(",", ""))
            if count in secret or any(self.small(abs(total - count)) for total in (0, *totals)):
                return HIDDEN + (f"{match['noun']}s" if match["noun"] else "")  # a singular would tell
            return match[0]

        return self._pattern.sub(shown, text)

    def tells(self, text: str) -> bool:
        """Whether a message has a count to hide, be it the difference of two of its own."""
        own = (match["count"] for match in self._pattern.finditer(text))
        return self.text(text, [int(count.replace(",", "")) for count in own if count]) != text

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        """The user's names come first, so that the 2 of "type 2 diabetes" is no count."""
        encoding = self.fitted.encoding
        names = {*encoding.causes, *encoding.spec.responses, *(label.term for label in labels(self.fitted))}
        with_digits = (name for name in names if re.search(r"\d", name) and not name.lstrip("-").isdigit())
        return re.compile("|".join([*map(re.escape, sorted(with_digits, key=len, reverse=True)), _WHOLE_NUMBER]))
