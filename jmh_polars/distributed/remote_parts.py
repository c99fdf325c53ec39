"""The parts of a cohort as futures, one a worker."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.cohort.checking.bare_cohort import Tables
from jmh_polars.cohort.checking.input_rules import Offence
from jmh_polars.cohort.parts import Parts
from jmh_polars.distributed.client import Parcel, Tasks, heeding, repeat
from jmh_polars.distributed.division import Division
from jmh_polars.distributed.messages import Messenger
from jmh_polars.errors import JMHError

Step = tuple[Callable[..., Any], tuple[Any, ...], Any]  # a function, its arguments, and NumPy's error state


@dataclass(frozen=True)
class RemoteParts(Parts[Any]):
    """A part on which a step raises one of the library's errors becomes that error, until a question meets it."""

    tasks: Tasks
    messenger: Messenger
    division: Division
    futures: dict[int, Any]  # by the number of the worker that has the part, while it lives
    steps: tuple[Step, ...] = ()  # from the tables to here

    @classmethod
    def of(cls, tasks: Tasks, division: Division, tables: list[Tables]) -> "RemoteParts":
        futures = {j: tasks.submit(_tables, Parcel(pair), near=j) for j, pair in enumerate(tables)}
        return cls(tasks, Messenger(tasks), division, futures)

    def then(self, step: Callable[..., Any], *arguments: Any) -> "RemoteParts":
        return self._after((step, arguments, np.geterr()))

    def ask(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        step = question, arguments, np.geterr()
        answers = self._answers(step)
        if errors := [answer for answer in answers if isinstance(answer, JMHError)]:
            raise self._error_of_whole(errors, step)
        return answers

    def where(self, keep: list[bool]) -> "RemoteParts":
        return replace(self, futures=dict(pair for pair, kept in zip(self.futures.items(), keep, strict=True) if kept))

    def together(self, question: Callable[..., Any], *arguments: Any) -> Any:
        """question(all the parts, *arguments), on one worker. The parts should be small."""
        future = self.tasks.submit(_together, Parcel((question, arguments)), *self.futures.values())
        answer = self.tasks.results([future])[0].open()
        if isinstance(answer, JMHError):
            raise answer
        return repeat(*answer)

    def _after(self, step: Step) -> "RemoteParts":
        parcels = self.messenger.send(step)
        futures = {j: self.tasks.submit(_step, part, *parcels, near=j) for j, part in self.futures.items()}
        return replace(self, futures=futures, steps=(*self.steps, step))

    def _answers(self, step: Step) -> list[Any]:
        parcels = self.messenger.send(step)
        futures = [self.tasks.submit(_answer, part, *parcels, near=j) for j, part in self.futures.items()]
        return [parcel.open() for parcel in self.tasks.results(futures)]

    def _error_of_whole(self, errors: list[JMHError], last: Step) -> JMHError:
        """The rule that one process would have met first, with the offenders of every part.

        Each part stops at its own first broken rule. Where these differ, the same steps on one offender against each
        show which comes first.
        """
        by_problem: dict[str, list[Offence]] = {}
        for error in errors:
            if (offence := Offence.behind(error)) is None:
                return error
            by_problem.setdefault(offence.problem, []).append(offence)
        found = next(iter(by_problem.values()))
        if len(by_problem) > 1:
            tables = self.division.of_subjects([offences[0].ids.head(1) for offences in by_problem.values()])
            trial = RemoteParts.of(self.tasks, self.division, [tables])
            for step in self.steps:
                trial = trial._after(step)
            (answer,) = trial._answers(last)
            if isinstance(answer, JMHError) and (first := Offence.behind(answer)):
                found = by_problem.get(first.problem, found)
        ids = pl.concat([offence.ids for offence in found])
        return found[0]._replace(total=sum(offence.total for offence in found), ids=ids).error()


def _tables(parcel: Parcel) -> Tables:
    return parcel.open()


def _step(part: Any, parcel: Parcel, *others: Parcel) -> Any:
    if isinstance(part, JMHError):
        return part
    function, arguments, error_state = parcel.open(*others)
    try:
        with np.errstate(**error_state):
            return function(part, *arguments)
    except JMHError as error:
        return _bare(error)


def _answer(part: Any, *parcels: Parcel) -> Parcel:
    return Parcel(_step(part, *parcels))


def _together(parcel: Parcel, *parts: Any) -> Parcel:
    question, arguments = parcel.open()
    errors = [part for part in parts if isinstance(part, JMHError)]
    try:
        return Parcel(errors[0] if errors else heeding(question, parts, *arguments))
    except JMHError as error:
        return Parcel(_bare(error))


def _bare(error: JMHError) -> JMHError:
    """Without the frames, which hold the part's rows."""
    error.__cause__ = error.__context__ = None
    return error.with_traceback(None)
