"""What may happen to a subject, and in what order: the model's `transitions=` and `recurrent=`.

Every model is a graph whose edges are the causes. Competing risks all lead out of one state, and a recurrent cause
leads back to it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmh_polars.arrays import Bools, Ints
from jmh_polars.errors import ModelError
from jmh_polars.refusals import LATER_EVENTS, refuse_together

ANY_STATE = -1  # of a row of follow-up in the future, for which every cause's hazard is wanted
_EXAMPLE = 'as in transitions={"well": ["ill", "death"], "ill": ["death"]}'


@dataclass(frozen=True)
class Graph:
    """By cause, the state that it leaves and the one that it enters. Without any, each cause ends follow-up."""

    origin: tuple[int, ...] = ()
    target: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.origin)

    def at_risk(self, cause: int, state: Ints) -> Bools:
        return (state == (self.origin[cause] if self else 0)) | (state == ANY_STATE)

    def recurs(self, cause: int) -> bool:
        return bool(self) and self.origin[cause] == self.target[cause]

    def repeats(self, cause: int) -> bool:
        """Whether a subject can have it twice, as it is recurrent or lies on a cycle."""
        reached = set(self.target[cause : cause + 1])
        for _ in self.origin:
            reached |= {after for before, after in zip(self.origin, self.target, strict=True) if before in reached}
        return bool(self) and self.origin[cause] in reached

    def ends_follow_up(self, event: Ints) -> Bools:
        """Whether these events, counted from 1, lead to a state that nobody leaves."""
        return (event > 0) & (~np.isin(np.array(self.target)[event - 1], self.origin) if self else True)

    def after(self, state: Ints, event: Ints) -> Ints:
        """The state after rows that began in `state`."""
        return np.where(event > 0, np.array(self.target)[event - 1], state)


@dataclass(frozen=True)
class Course:
    transitions: tuple[tuple[str, str], ...] = ()  # (from, to)
    recurrent: tuple[str, ...] = ()
    frailty: bool = True

    def __bool__(self) -> bool:
        """Whether follow-up can go on after an event."""
        return bool(self.transitions or self.recurrent)

    @property
    def argument(self) -> str:
        return "transitions=" if self.transitions else "recurrent="

    @property
    def words(self) -> list[str]:
        """What `refusals` calls it, beside the names of its arguments."""
        return [LATER_EVENTS] if self else []

    def refuse(self, function: str) -> None:
        """If the list of refusals says that this function cannot take it."""
        refuse_together([f"{function}()", *self.words, *(f"{name}=" for name in self.arguments())])

    @property
    def states(self) -> tuple[str, ...]:
        """The first is where everyone starts, and those that nobody leaves come last."""
        return tuple(dict.fromkeys(pair[end] for end in (0, 1) for pair in self.transitions))

    @property
    def labels(self) -> tuple[str, ...]:
        """What the cause column may hold: the states that can be entered."""
        return tuple(dict.fromkeys(after for _, after in self.transitions))

    @property
    def causes(self) -> tuple[str, ...]:
        return tuple(map("->".join, self.transitions))

    def graph(self, causes: tuple[str, ...]) -> Graph:
        if self.transitions:
            return Graph(*(tuple(self.states.index(pair[end]) for pair in self.transitions) for end in (0, 1)))
        if self.recurrent:
            return Graph((0,) * len(causes), tuple(int(cause not in self.recurrent) for cause in causes))
        return Graph()

    def methods(self, causes: tuple[str, ...], words: Callable[[str], str] = str) -> str:
        """For a report, after "a joint model of the readings and"."""
        if self.transitions:
            moves = ", ".join(map(words, self.causes))
            return f"the transitions {moves}, in a model that was Markov given the random effects"
        ending = [words(cause) for cause in causes if cause not in self.recurrent]
        how = (
            "each with a normal frailty that could act on every cause"
            if self.frailty
            else "as in Andersen and Gill's model"
        )
        return (
            f"the recurrent events {', '.join(map(words, self.recurrent))}, {how}"
            + f", until {' or '.join(ending)}" * bool(ending)
        )

    def arguments(self) -> dict[str, Any]:
        """Those of the model that differ from their defaults."""
        transitions: dict[str, list[str]] = {}
        for before, after in self.transitions:
            transitions.setdefault(before, []).append(after)
        given = {"transitions": transitions, "recurrent": list(self.recurrent)}
        return {name: value for name, value in given.items() if value} | ({} if self.frailty else {"frailty": False})


def parse_course(transitions: Any, recurrent: Any, frailty: Any, entry: str | None, censored: object) -> Course:
    course = Course(
        _parse_transitions(transitions), _labels([] if recurrent is None else recurrent, "recurrent="), frailty
    )
    if not isinstance(frailty, bool):
        raise ModelError(f"frailty= is True or False, not {frailty!r}.")
    if not (frailty or course.recurrent):
        raise ModelError(
            "frailty=False belongs to a cause that repeats. Name it with recurrent=, or leave frailty out."
        )
    if course and entry is None:
        raise ModelError(
            f"{course.argument} needs start-stop rows, of which any may end in an event. Write the hazard as "
            "'Surv(start, stop, event) ~ ...'."
        )
    if course and (none := _labels(0 if censored is None else censored, "censored=")[0]) in (
        *course.labels,
        *course.recurrent,
    ):
        raise ModelError(
            f"{none!r} means no event, but {course.argument} names it as one. Give the rows without an event a label "
            "of their own, and name it with censored=."
        )
    return course


def _parse_transitions(given: Any) -> tuple[tuple[str, str], ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise ModelError(f"transitions= is a dict from each state to those that can follow it, {_EXAMPLE}.")
    states = _labels(list(given), "transitions=")
    pairs = tuple(
        (before, after)
        for before, some in zip(states, given.values(), strict=True)
        for after in _labels(some, "transitions=")
    )
    if not pairs or pairs[0][0] != states[0]:
        raise ModelError(f"The first key of transitions= is where everyone starts, so it must lead on, {_EXAMPLE}.")
    reached = {states[0]}
    for _ in pairs:
        reached |= {after for before, after in pairs if before in reached}
    for before, after in pairs:
        if before == after:
            raise ModelError(
                f"transitions= leads from {before!r} to itself. For an event that repeats, use recurrent=."
            )
        if before not in reached:
            raise ModelError(
                f"No transition leads from {states[0]!r}, where everyone starts, to the state {before!r}. Check its "
                "spelling, and put the starting state first."
            )
    return pairs


def _labels(given: Any, argument: str) -> tuple[str, ...]:
    """One label or several, spelt as the tables of results spell causes."""
    listed = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not all(isinstance(one, str | int | np.integer) for one in listed):
        raise ModelError(f"{argument} takes labels of the cause column, as text or whole numbers, not {given!r}.")
    labels = tuple(one if isinstance(one, str) else str(int(one)) for one in listed)
    if len(set(labels)) < len(labels) or not all(label.strip() and "->" not in label for label in labels):
        raise ModelError(f"{argument} needs labels that differ, are not blank and have no '->', not {given!r}.")
    return labels
