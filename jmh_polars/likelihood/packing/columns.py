"""Which column of the packed tables carries which term of the model."""

from dataclasses import dataclass

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association.channels import Channel, Column, Features
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.errors import PluginError
from jmh_polars.likelihood.parameters import Layout, Structure


def layout_of(cohort: Cohort, features: Features | None, structure: Structure) -> Layout:
    n_gamma = len(cohort.follow_up.u.names) if cohort.follow_up else 0
    n_alpha = len(features.names) if features else 0
    x, w, z, v = (len(design.names) for design in (cohort.x, cohort.w, cohort.z, cohort.v))
    return Layout(x, w, structure.n_causes, n_gamma, n_alpha, z, v, structure.residual_terms)


@dataclass(frozen=True)
class VisitColumns:
    """The visits' table holds `fixed`, then a column that marks real visits, then `varying`, of which y is first."""

    fixed: list[Floats]
    varying: list[Floats]
    y: int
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
    varying = {id(cohort.y): cohort.y} | ({id(cohort.time): cohort.time} if timed else {})
    for design in designs:
        for column, per_subject in zip(design.columns, design.per_subject, strict=True):
            (fixed if per_subject else varying)[id(column)] = column
    position = {key: i for i, key in enumerate([*fixed, None, *varying])}
    x, w, z, v = (np.array([position[id(column)] for column in d.columns], dtype=np.int64) for d in designs)
    slopes = not all(cohort.v.per_subject)
    most = int(np.diff(cohort.offsets).max(initial=0))
    return VisitColumns(list(fixed.values()), list(varying.values()), len(fixed) + 1, x, w, z, v, slopes, most)


class PointColumns:
    """The points' table holds a constant, the hazard's covariates, then whatever varies in the association's channels.

    Covariates count as the first channels. Channel c is the sum over columns of
    column * (fixed[c, column] @ (1, beta, tau) + effects[c, column] @ theta).
    """

    def __init__(self, layout: Layout, channels: list[Channel]) -> None:
        self._layout = layout
        parts = self._parts(channels)
        self._pattern = [(channel, source, np.ndim(value)) for channel, source, value in parts]
        column = layout.n_gamma
        n_fixed = 1 + layout.n_beta + layout.n_tau
        count = 1 + column + sum(varies for _, _, varies in self._pattern)
        table = np.zeros((layout.n_gamma + len(channels), count, n_fixed + layout.n_effects))
        table[np.arange(column), 1 + np.arange(column), 0] = 1
        for channel, source, value in parts:
            varies = np.ndim(value)
            column += varies
            table[layout.n_gamma + channel, column if varies else 0, source] = 1 if varies else value
        self.fixed, self.effects = table[:, :, :n_fixed], table[:, :, n_fixed:]

    def _parts(self, channels: list[Channel]) -> list[tuple[int, int, Column]]:
        """(channel, position in (1, beta, tau, theta), value) for everything in the channels."""
        starts = np.cumsum([1, self._layout.n_beta, self._layout.n_tau]).tolist()
        parts = []
        for index, channel in enumerate(channels):
            parts.append((index, 0, channel.offset))
            for start, terms in zip(starts, (channel.mean, channel.variance, channel.effects), strict=True):
                parts += [(index, start + term, terms[term]) for term in sorted(terms)]
        return parts

    def varying(self, channels: list[Channel]) -> list[Column]:
        """The table's columns from the channels at some points."""
        parts = self._parts(channels)
        if [(channel, source, np.ndim(value)) for channel, source, value in parts] != self._pattern:
            raise PluginError("The association's features changed form from one call to the next. Keep them fixed.")
        return [value for _, _, value in parts if np.ndim(value)]
