"""A table's rows as float arrays, each row with the index of its subject."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints
from jmh_polars.cohort.cohort import Key


@dataclass(frozen=True)
class Rows:
    owner: Ints
    columns: dict[Key, Floats]

    def __len__(self) -> int:
        return len(self.owner)

    def take(self, rows: Ints | Bools) -> "Rows":
        return Rows(self.owner[rows], {key: values[rows] for key, values in self.columns.items()})

    def without(self, lost: Bools) -> "Rows":
        return self.take(~lost) if lost.any() else self

    def with_columns(self, columns: dict[Key, Floats]) -> "Rows":
        return Rows(self.owner, self.columns | columns)

    def only(self, keys: list[Key]) -> "Rows":
        return Rows(self.owner, {key: self.columns[key] for key in keys})

    def subjects(self, rows: Bools, n: int) -> Bools:
        """Which of the n subjects own any of the rows."""
        flags = np.zeros(n, dtype=np.bool_)
        flags[self.owner[rows]] = True
        return flags

    def one_value(self, key: Key, n: int) -> tuple[Floats, Bools]:
        """A known value for each subject (NaN if none), and the rows that hold another. Rows may be in any order."""
        values = self.columns[key]
        known = ~np.isnan(values)
        chosen = np.full(n, np.nan)
        if known.all():
            chosen[self.owner] = values
        else:
            chosen[self.owner[known]] = values[known]
        return chosen, known & (values != chosen[self.owner])

    @cached_property
    def continues(self) -> Bools:
        """Whether each row belongs to the same subject as the one before."""
        return equals_previous(self.owner)

    @cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(~self.continues)

    def arranged(self, lead: Key | None) -> "Rows":
        """Each subject's rows together, ordered by `lead` and then by the other columns, whatever order they had.

        The methods below need this. Subjects come in any order, so input that is in order already is not copied.
        """
        rows = self if self._in_order(lead) else self._sorted(lead)
        tied = rows.continues if lead is None else rows.continues & equals_previous(rows.columns[lead])
        if not tied.any():
            return rows
        places = np.flatnonzero(tied | np.append(tied[1:], False))
        keys: list[np.ndarray] = [np.cumsum(~tied)[places], *(values[places] for values in rows.columns.values())]
        order = np.arange(len(rows))
        order[places] = places[sort_order(*keys)]
        return rows.take(order)

    def _in_order(self, lead: Key | None) -> bool:
        if len(self) and np.bincount(self.owner[self.starts]).max() > 1:
            return False
        return lead is None or not (self.continues[1:] & ~(self.columns[lead][1:] >= self.columns[lead][:-1])).any()

    def _sorted(self, lead: Key | None) -> "Rows":
        """Visits stacked exam by exam need only be grouped, which is much quicker than sorting their times."""
        order = _grouping(self.owner)
        if lead is not None and not self.only([lead]).take(order)._in_order(lead):
            by_lead = np.argsort(self.columns[lead])
            order = by_lead[_grouping(self.owner[by_lead])]
        return self.take(order)

    def spans(self, n: int) -> tuple[Ints, Ints]:
        """Each of the n subjects' first row and number of rows."""
        first, counts = np.zeros(n, dtype=np.int64), np.zeros(n, dtype=np.int64)
        owners = self.owner[self.starts]
        first[owners] = self.starts
        counts[owners] = np.diff(self.starts, append=len(self))
        return first, counts

    def changes(self, key: Key) -> Bools:
        """The rows whose value differs from the same subject's row before."""
        values = self.columns[key]
        differs = self.continues & ~equals_previous(values)
        if differs.any():
            differs[1:] &= ~(np.isnan(values[1:]) & np.isnan(values[:-1]))
        return differs

    def filled(self, key: Key) -> Floats:
        """With each subject's known values carried forward over gaps, and its first carried back."""
        frame = pl.DataFrame({"owner": self.owner, "value": self.columns[key]}, nan_to_null=True)
        filled = pl.col("value").forward_fill().backward_fill().over("owner")
        return frame.select(filled).to_series().to_numpy(writable=True)

    def repeats(self, keys: list[Key]) -> Bools:
        """The rows that equal the same subject's row before in all of `keys`."""
        same = self.continues.copy()
        for key in keys:
            same &= ~self.changes(key)
        return same


def sort_order(*keys: Floats | Ints) -> Ints:
    """The stable order by the first key, then the second, and so on."""
    frame = pl.DataFrame({str(j): key for j, key in enumerate(keys)})
    return frame.select(pl.arg_sort_by(frame.columns, maintain_order=True)).to_series().to_numpy().astype(np.int64)


def _grouping(owner: Ints) -> Ints:
    """The stable order by owner. Sorting values that carry their row in the low bits beats any sort of indices."""
    bits = len(owner).bit_length()
    packed = owner << bits
    packed |= np.arange(len(owner))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def equals_previous(values: Floats | Ints) -> Bools:
    equal = np.zeros(len(values), dtype=np.bool_)
    np.equal(values[1:], values[:-1], out=equal[1:])
    return equal
