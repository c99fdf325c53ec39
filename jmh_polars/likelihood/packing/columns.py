"""Which column of the packed tables carries which term of the model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.channels import Channel, Column
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.errors import PluginError
from jmh_polars.likelihood.parameters import Layout


@dataclass(frozen=True)
class VisitColumns:
    """The visits' table holds `fixed`, then a column that marks real visits, then `varying`, of which y is first.

    With several biomarkers, its last columns say which of them were read.
    """

    fixed: list[Floats]
    varying: list[Floats]
    y: Ints  # one a biomarker
    read: Ints  # likewise
    x: Ints  # each term's column
    w: Ints
    z: Ints
    v: Ints
    slopes: bool
    most: int  # visits that one subject has

    @property
    def count(self) -> int:
        return len(self.fixed) + 1 + len(self.varying)


def visit_columns(cohort: Cohort, timed: bool) -> VisitColumns:
    """With `timed`, the visits' times follow y."""
    designs = cohort.x, cohort.w, cohort.z, cohort.v
    fixed: dict[int, Floats] = {}
    several = len(cohort.readings) > 1
    responses = [np.nan_to_num(y) if several else y for y in cohort.readings]
    varying = {id(column): column for column in (responses[0], *[cohort.time] * timed, *responses[1:])}
    for design in designs:
        for column, per_subject in zip(design.columns, design.per_subject, strict=True):
            (fixed if per_subject else varying)[id(column)] = column
    flags = [np.isfinite(y) for y in cohort.readings if several]
    varying |= {id(column): column for column in flags}
    position = {key: i for i, key in enumerate([*fixed, None, *varying])}
    y, read = (np.array([position[id(column)] for column in some] or [len(fixed)]) for some in (responses, flags))
    x, w, z, v = (np.array([position[id(column)] for column in d.columns], dtype=np.int64) for d in designs)
    slopes = not all(cohort.v.per_subject)
    most = int(np.diff(cohort.offsets).max(initial=0))
    return VisitColumns(list(fixed.values()), list(varying.values()), y, read, x, w, z, v, slopes, most)


class PointColumns:
    """The points' table holds a constant and all else that is fixed for a subject, once, and then what varies.

    Covariates count as the first channels. Channel c is the sum over columns of
    column * (fixed[c, column] @ (1, beta, tau) + effects[c, column] @ theta).
    """

    def __init__(self, layout: Layout, channels: list[Channel], cohort: Cohort, steady: Sequence[bool]) -> None:
        """`steady` says of each channel whether it keeps a subject's constant covariates constant."""
        self._layout, parts = layout, _parts(layout, channels)
        self._pattern = [(channel, source, np.ndim(value)) for channel, source, value in parts]
        of_source = (False, *cohort.x.per_subject, *cohort.w.per_subject, *cohort.z.per_subject, *cohort.v.per_subject)
        first_part: dict[int, int] = {}  # an array that several parts share is one column
        for index, (_, _, value) in enumerate(parts):
            if np.ndim(value):
                first_part.setdefault(id(value), index)
        self._kept = list(first_part.values())
        covariates = cohort.follow_up.u.per_subject if cohort.follow_up else ()
        self.is_fixed = [*covariates, *(steady[parts[i][0]] and of_source[parts[i][1]] for i in self._kept)]
        place = 1 + np.argsort(np.argsort(np.logical_not(self.is_fixed), kind="stable"))
        self.count, self.n_fixed = 1 + len(place), 1 + sum(self.is_fixed)

        n_gamma, n_parameters = layout.n_gamma, 1 + layout.n_beta + layout.n_tau
        table = np.zeros((n_gamma + len(channels), self.count, n_parameters + layout.n_effects))
        table[np.arange(n_gamma), place[:n_gamma], 0] = 1
        column_of = dict(zip(first_part, place[n_gamma:], strict=True))
        for channel, source, value in parts:
            table[n_gamma + channel, column_of.get(id(value), 0), source] = 1 if np.ndim(value) else value
        self.fixed, self.effects = table[:, :, :n_parameters], table[:, :, n_parameters:]

    def of_channels(self, channels: list[Channel]) -> list[Column]:
        """The columns that follow the covariates in `is_fixed`, from the channels at some points."""
        parts = _parts(self._layout, channels)
        if [(channel, source, np.ndim(value)) for channel, source, value in parts] != self._pattern:
            raise PluginError("The association's features changed form from one call to the next. Keep them fixed.")
        return [parts[index][2] for index in self._kept]


def _parts(layout: Layout, channels: list[Channel]) -> list[tuple[int, int, Column]]:
    """(channel, position in (1, beta, tau, theta), value) for everything in the channels."""
    starts = np.cumsum([1, layout.n_beta, layout.n_tau]).tolist()
    parts = []
    for index, channel in enumerate(channels):
        parts.append((index, 0, channel.offset))
        for start, terms in zip(starts, (channel.mean, channel.variance, channel.effects), strict=True):
            parts += [(index, start + term, terms[term]) for term in sorted(terms)]
    return parts
