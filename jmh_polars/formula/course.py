"""What may happen to a subject, and in what order: `transitions=`, `recurrent=` and `interval_censored=`.

Every model is a graph whose edges are the causes. Competing risks all lead out of one state, and a recurrent cause
leads back to it.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmh_polars.arrays import Bools, Ints
from jmh_polars.errors import ModelError
from jmh_polars.refusals import LATER_EVENTS, OTHER_GRAPHS, refuse_together

# Not states, but what a row of follow-up may be instead: one in the future, for which every cause's hazard is wanted;
# one in which the subject may be well or ill; and the instant of a death from either of those.
ANY_STATE, UNSEEN, DYING = -1, -2, -3
_EXAMPLE = 'as in transitions={"well": ["ill", "death"], "ill": ["death"]}'


@dataclass(frozen=True)
class Graph:
    """By cause, the state that it leaves and the one that it enters. Without any, each cause ends follow-up."""

    origin: tuple[int, ...] = ()
    target: tuple[int, ...] = ()
    frailties: tuple[int, ...] = ()  # the causes that have one
    between_exams: bool = False  # if so, the causes are well->ill, well->death and ill->death
    cuts: tuple[float, ...] = ()  # (a, d): unseen follow-up is then cut at the times (a + j d)^2

    def __bool__(self) -> bool:
        return bool(self.origin)

    def at_risk(self, cause: int, state: Ints) -> Bools:
        at_risk = (state == (self.origin[cause] if self else 0)) | (state == ANY_STATE)
        return at_risk | (state == UNSEEN) | ((state == DYING) & (cause > 0)) if self.between_exams else at_risk

    def is_dated(self, cause: Ints) -> Bools:
        """Whether each event was surely of that cause, and at its row's end."""
        return (cause == 2) | (not self.between_exams)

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
    last_well: str | None = None  # the column, if the second state is found only at exams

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
            origin, target = (tuple(self.states.index(pair[end]) for pair in self.transitions) for end in (0, 1))
            return Graph(origin, target, between_exams=self.last_well is not None)
        if self.recurrent:
            frailties = tuple(causes.index(cause) for cause in self.recurrent if self.frailty and cause in causes)
            return Graph((0,) * len(causes), tuple(int(cause not in self.recurrent) for cause in causes), frailties)
        return Graph()

    def methods(self, causes: tuple[str, ...], words: Callable[[str], str] = str) -> str:
        """For a report, after "a joint model of the readings and"."""
        if self.transitions:
            moves = ", ".join(map(words, self.causes))
            text = f"the transitions {moves}, in a model that was Markov given the random effects"
            if self.last_well:
                text += (
                    f"; the time of {words(self.causes[0])} was interval-censored, also in those who died undiagnosed"
                )
            return text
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
        given: dict[str, Any] = {"transitions": transitions, "recurrent": list(self.recurrent)}
        given["interval_censored"] = {self.states[1]: self.last_well} if self.last_well else {}
        return {name: value for name, value in given.items() if value} | ({} if self.frailty else {"frailty": False})


def parse_course(
    transitions: Any, recurrent: Any, frailty: Any, interval_censored: Any, entry: str | None, censored: object
) -> Course:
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
    return course if interval_censored is None else _between_exams(course, interval_censored)


def _between_exams(course: Course, given: Any) -> Course:
    """With the transitions in the order that `Graph.between_exams` states."""
    if not (isinstance(given, Mapping) and given and all(isinstance(name, str) and name for name in given.values())):
        raise ModelError(
            "interval_censored= names a state, and the column with the time at which a subject was last seen free of "
            'it, as in {"ill": "last_well"}.'
        )
    ill, states = _labels(list(given), "interval_censored=")[0], course.states
    wanted = tuple(itertools.combinations(states, 2))
    if len(given) > 1 or len(states) != 3 or set(course.transitions) != set(wanted) or ill != states[1]:
        refuse_together(["interval_censored=", OTHER_GRAPHS])
    return replace(course, transitions=wanted, last_well=next(iter(given.values())))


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
