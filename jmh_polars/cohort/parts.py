"""A cohort in parts that share no subject. Every step from tables to a cohort is written over these.

A step works on each part alone. Whatever must be known of the whole (labels, ties, knots, ranks) is asked of the
parts, pooled, and handed to the next step. A local fit has one part; on Dask, each worker has its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Part = TypeVar("Part", covariant=True)
Result = TypeVar("Result")


class Parts(ABC, Generic[Part]):
    """Steps and questions leave their arguments unchanged, so that a lost part can be made again."""

    @abstractmethod
    def then(self, step: Callable[..., Result], *arguments: Any) -> "Parts[Result]":
        """step(part, *arguments) for each part, kept where the part is."""

    @abstractmethod
    def ask(self, question: Callable[..., Result], *arguments: Any) -> list[Result]:
        """question(part, *arguments) for each part, in a fixed order."""

    @abstractmethod
    def where(self, keep: list[bool]) -> "Parts[Part]":
        """Some of the parts: at least one."""


@dataclass(frozen=True)
class Whole(Parts[Part]):
    """The one part that there is, in this process."""

    value: Part

    def then(self, step: Callable[..., Result], *arguments: Any) -> "Whole[Result]":
        return Whole(step(self.value, *arguments))

    def ask(self, question: Callable[..., Result], *arguments: Any) -> list[Result]:
        return [question(self.value, *arguments)]

    def where(self, keep: list[bool]) -> "Whole[Part]":
        return self
