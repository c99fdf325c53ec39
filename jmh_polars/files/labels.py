"""The value labels of Stata and SPSS: a value has a code and may have a label, and either names it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import polars as pl

from jmh_polars.files.categories import spell

_NUMBER = r"^-?[0-9]+(\.[0-9]*)?$"


def is_number(label: str) -> bool:
    return re.match(_NUMBER, label) is not None


@dataclass(frozen=True, eq=False)
class Labelled:
    """A column as it is stored. One without labels is matched by its values alone."""

    codes: pl.Series
    labels: Mapping[Any, str] = field(default_factory=dict)  # by code

    @cached_property
    def values(self) -> pl.DataFrame:
        """Each `value` that occurs, in order, with its `code` as text and its `label`, which may be null."""
        values = self.codes.drop_nulls().unique().sort()
        spellings = {"code": list(map(spell, values)), "label": list(map(self.labels.get, values))}
        return pl.DataFrame(spellings, dict.fromkeys(spellings, pl.String)).with_columns(value=values)

    @property
    def has_numbers_as_labels(self) -> bool:
        labels = self.values["label"].drop_nulls()
        return not labels.is_empty() and bool(labels.str.contains(_NUMBER).all())

    def named(self, names: Iterable[object]) -> pl.Series:
        """Which rows have one of these codes or labels. A final * stands for any ending."""
        picked = self.values.filter(pl.any_horizontal(False, *(self._picks(spell(name), True) for name in names)))
        return self.codes.is_in(picked["value"].implode()).fill_null(False)

    @cached_property
    def _lost_zeros(self) -> bool:
        """Whether the codes may have passed through numbers, which makes 428 of the diagnosis 428.0."""
        return bool(self.values["code"].str.contains(r"^-?[0-9]+(\.[0-9]*[1-9])?$").all())

    def _picks(self, name: str, stems: bool) -> pl.Expr:
        """Stata's `encode` keeps the real codes, such as 250, in the labels. Its own count 1, 2, ... means nothing."""
        code, label = pl.col("code"), pl.col("label")
        stem = stems and name.endswith("*")

        def matches(text: pl.Expr) -> pl.Expr:
            return (text.str.starts_with(name[:-1]) if stem else text == name).fill_null(False)

        by_code = matches(code)
        if self._lost_zeros and (decimal := re.fullmatch(r"(-?[0-9]+\.[0-9]*)\*?", name)):
            by_code |= code == decimal[1].rstrip("0").rstrip(".")
        if not self.codes.dtype.is_numeric():  # the stem I* is meant for I50, and not for Influenza
            return pl.when(by_code.any()).then(by_code).otherwise(matches(label))
        by_code &= ~label.str.contains(_NUMBER).fill_null(False)
        coded = matches(label) & label.str.contains(_NUMBER).fill_null(False)
        return pl.when(coded.any()).then(coded | (by_code & label.is_null())).otherwise(by_code | matches(label))

    def as_enum(self, names: Iterable[object] = ()) -> pl.Series:
        """In the order of the codes. A value is spelt as in `names`, or else by its label if it has one."""
        spellings = [pl.when(self._picks(name, False)).then(pl.lit(name)) for name in map(spell, names)]
        return self._spelt(pl.coalesce(*spellings, "label", "code")).alias(self.codes.name)

    def spellings(self) -> list[pl.Series]:
        """The column as a condition may speak of it: its codes as stored and as text, and its labels.

        Where the labels are numbers, they take the place of the codes.
        """
        codes, labels = (
            self._spelt(spelling).cast(pl.String).alias(self.codes.name)
            for spelling in (pl.col("code"), pl.coalesce("label", "code"))
        )
        if self.has_numbers_as_labels and self.codes.dtype.is_numeric():
            whole = not labels.str.contains(".", literal=True).any()
            return [labels.cast(pl.Int64 if whole else pl.Float64, strict=False), labels]
        return [self.codes, codes, labels]

    def _spelt(self, spelling: pl.Expr) -> pl.Series:
        levels = self.values.select(spelling).to_series()
        levels = levels.cast(pl.Enum(levels.unique(maintain_order=True)))
        found = self.values.select("value").with_columns(level=levels)
        return self.codes.to_frame("value").join(found, on="value", how="left", maintain_order="left")["level"]
