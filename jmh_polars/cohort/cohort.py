"""A checked cohort: contiguous arrays on the user's scale, with subjects sorted by exit time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Floats, Ints

Layout = Literal["subject", "visit", "row"]  # one value a subject, a visit, or a row of follow-up


class Key(NamedTuple):
    """A table column in one use. The same name may come from visits for the mean and from subjects for the hazard."""

    role: str  # biomarker (mean and variance), hazard, association, time, entry, exit, cause, weight, cluster or site
    name: str


@dataclass(frozen=True)
class Covariate:
    """A table column as floats, from which terms can be evaluated at any time. Labels are dictionary indices."""

    layout: Layout
    values: Floats  # NaN where unknown
    fallback: Floats | None = None  # with "visit": one a subject, read where the subject has no visit


@dataclass(frozen=True)
class Design:
    """Named, finite model columns.

    A column that is constant within subjects (the intercept too) holds one value a subject, and any
    other holds one a row. A term that stands in several designs of a cohort is one shared array.
    """

    names: tuple[str, ...]
    columns: tuple[Floats, ...]
    per_subject: tuple[bool, ...]
    biomarker: tuple[int, ...] = ()  # whose term each column of the mean or the variance is; see `Spec.owners`

    def of_biomarker(self, m: int) -> "Design":
        own = [j for j, owner in enumerate(self.biomarker) if owner == m]
        names, columns, flags = (tuple(part[j] for j in own) for part in (self.names, self.columns, self.per_subject))
        return Design(names, columns, flags, (0,) * len(own))  # type: ignore[arg-type]

    def at(self, rows: Ints | slice, subjects: slice = slice(None)) -> "Design":
        pairs = zip(self.columns, self.per_subject, strict=True)
        return replace(self, columns=tuple(column[subjects if one else rows] for column, one in pairs))


NO_DESIGN = Design((), (), ())


@dataclass(frozen=True)
class Records:
    """The visits at which covariates were recorded, where some of them have since been left out.

    Which readings are left out may depend on the outcome, so the covariates' course must not change with them.
    """

    offsets: Ints
    time: Floats
    kept: Bools  # whether each is still a visit of the cohort


@dataclass(frozen=True)
class FollowUp:
    """Time at risk as rows (start, stop], in time order within each subject."""

    offsets: Ints  # subject i owns rows offsets[i]:offsets[i + 1], at least one
    start: Floats  # -inf where the formula has no entry time
    stop: Floats
    stratum: Ints  # a row's index into the encoding's strata; zeros without strata()
    u: Design  # the hazard's covariates, without an intercept
    event: Ints  # at a row's stop: 0 for none, k for the encoding's causes[k - 1]
    state: Ints  # in which a row is spent, and so which causes it is at risk of; see `formula.course.Graph`
    last_well: Floats | None = None  # with interval_censored=: the subject's, in each of its rows

    @property
    def cause(self) -> Ints:
        """One a subject: the event of its last row. It is the only one, but with transitions= or recurrent=."""
        return self.event[self.offsets[1:] - 1]

    @property
    def owner(self) -> Ints:
        """Each row's subject."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def at(self, rows: Ints, offsets: Ints) -> "FollowUp":
        """These rows of the same subjects, which own them by `offsets`."""
        columns = self.start[rows], self.stop[rows], self.stratum[rows]
        last_well = None if self.last_well is None else self.last_well[rows]
        return FollowUp(offsets, *columns, self.u.at(rows), self.event[rows], self.state[rows], last_well)


@dataclass(frozen=True)
class Cohort:
    """Subjects with their visits in time order, and their follow-up."""

    ids: pl.Series
    offsets: Ints  # subject i owns visits offsets[i]:offsets[i + 1], perhaps none
    time: Floats
    readings: tuple[Floats, ...]  # of each biomarker; NaN at a visit at which only others were read
    x: Design  # fixed effects in the mean
    z: Design  # random effects in the mean
    w: Design  # fixed effects in the log variance
    v: Design  # random effects in the log variance
    follow_up: FollowUp | None  # None for the location-scale model alone
    weights: Floats | None  # one a subject, positive
    cluster: pl.Series | None  # one label a subject
    until: Floats | None = None  # one a subject: the time after which visits were ignored
    covariates: dict[Key, Covariate] = field(default_factory=dict)  # a bare term shares its array with the designs
    records: Records | None = None  # where the covariates of the layout "visit" lie, if not at the visits
    site: Ints | None = None  # one a subject: its place among the encoding's sites, or their number for a new site

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def y(self) -> Floats:
        """The readings, where there is one biomarker."""
        (only,) = self.readings
        return only

    def rows(self, letter: str) -> Floats:
        """(visits, columns): the design x, z, w or v as a matrix."""
        design, counts = getattr(self, letter), np.diff(self.offsets)
        pairs = zip(design.columns, design.per_subject, strict=True)
        columns = [np.repeat(column, counts) if one else column for column, one in pairs]
        return np.reshape(columns, (len(columns), len(self.time))).T

    def by_biomarker(self) -> list["Cohort"]:
        """A cohort for each, of the same subjects with the visits at which it was read."""
        return [self.of_biomarker(m) for m in range(len(self.readings))]

    def of_biomarker(self, owner: int) -> "Cohort":
        """With the designs of its variance or, for an owner past the biomarkers, those of its within_visit."""
        if len(self.readings) == 1 and not any(self.w.biomarker):
            return self
        m = owner % len(self.readings)
        x, z = (design.of_biomarker(m) for design in (self.x, self.z))
        w, v = (design.of_biomarker(owner) for design in (self.w, self.v))
        own = replace(self, readings=self.readings[m : m + 1], x=x, z=z, w=w, v=v)
        return own.with_visits(np.flatnonzero(~np.isnan(own.y))) if len(self.readings) > 1 else own

    def with_visits(self, rows: Ints) -> "Cohort":
        """Only these visits, given in order of subject and time. The covariates keep their whole course."""
        records = self.records or Records(self.offsets, self.time, np.ones(len(self.time), bool))
        kept = np.zeros_like(records.kept)
        kept[np.flatnonzero(records.kept)[rows]] = True
        x, z, w, v = (design.at(rows) for design in (self.x, self.z, self.w, self.v))
        return replace(
            self,
            offsets=np.append(0, np.cumsum(kept))[records.offsets],
            time=self.time[rows],
            readings=tuple(y[rows] for y in self.readings),
            x=x,
            z=z,
            w=w,
            v=v,
            records=replace(records, kept=kept),
        )

    def take(self, indices: Ints | Sequence[int]) -> "Cohort":
        """These subjects in this order, repeats allowed. Rising indices keep the cohort sorted by exit time."""
        subjects = np.arange(len(self))[indices if len(indices) else slice(0)]
        gather = _Gather(subjects)
        offsets = gather.add("visit", self.offsets)
        records, of_records = self.records, gather
        if records is not None:
            of_records = _Gather(subjects)
            taken = of_records.add("visit", records.offsets)
            records = Records(taken, of_records(records.time, "visit"), of_records(records.kept, "visit"))
        follow_up = old = self.follow_up
        if old is not None:
            follow_up = FollowUp(
                gather.add("row", old.offsets),
                start=gather(old.start, "row"),
                stop=gather(old.stop, "row"),
                stratum=gather(old.stratum, "row"),
                u=gather.design(old.u, "row"),
                event=gather(old.event, "row"),
                state=gather(old.state, "row"),
                last_well=gather(old.last_well, "row"),
            )
        return Cohort(
            self.ids.gather(subjects),
            offsets,
            gather(self.time, "visit"),
            tuple(gather(y, "visit") for y in self.readings),
            x=gather.design(self.x, "visit"),
            z=gather.design(self.z, "visit"),
            w=gather.design(self.w, "visit"),
            v=gather.design(self.v, "visit"),
            follow_up=follow_up,
            weights=gather(self.weights, "subject"),
            cluster=None if self.cluster is None else self.cluster.gather(subjects),
            until=gather(self.until, "subject"),
            covariates={
                key: Covariate(
                    c.layout,
                    (of_records if c.layout == "visit" else gather)(c.values, c.layout),
                    gather(c.fallback, "subject"),
                )
                for key, c in self.covariates.items()
                if c.layout != "row" or old is not None
            },
            records=records,
            site=gather(self.site, "subject"),
        )


def concatenate(cohorts: Sequence[Cohort]) -> Cohort:
    """The subjects of cohorts under one encoding, one cohort after another."""
    first = cohorts[0]

    def stacked(parts: Sequence[Any]) -> Any:
        if parts[0] is None:
            return None
        return pl.concat(parts) if isinstance(parts[0], pl.Series) else np.concatenate(parts)

    def offsets(parts: Sequence[Ints]) -> Ints:
        return np.concatenate([[0], np.cumsum(stacked([np.diff(part) for part in parts]))])

    def design(parts: Sequence[Design]) -> Design:
        return replace(parts[0], columns=tuple(map(stacked, zip(*(part.columns for part in parts), strict=True))))

    def covariate(parts: Sequence[Covariate]) -> Covariate:
        pairs = zip(parts, cohorts, strict=True)
        fallbacks = [np.full(len(cohort), np.nan) if c.fallback is None else c.fallback for c, cohort in pairs]
        values = stacked([part.values for part in parts])
        return Covariate(parts[0].layout, values, stacked(fallbacks) if parts[0].layout == "visit" else None)

    def joined(parts: Sequence[Any]) -> Any:
        return (
            None
            if parts[0] is None
            else type(parts[0])(
                **{
                    f.name: ways.get(f.name, stacked)([getattr(part, f.name) for part in parts])
                    for f in fields(parts[0])
                }
            )
        )

    ways: dict[str, Callable[[Any], Any]] = {
        **dict.fromkeys("xzwvu", design),
        "offsets": offsets,
        "readings": lambda parts: tuple(map(stacked, zip(*parts, strict=True))),
        "follow_up": joined,
        "records": joined,
        "covariates": lambda parts: {key: covariate([part[key] for part in parts]) for key in first.covariates},
    }
    return joined(cohorts)


def ranges(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """The rows first[i], ..., first[i] + counts[i] - 1 for each i in turn, and the offsets of each i among them."""
    offsets = np.concatenate([[0], np.cumsum(counts)])
    rows = np.repeat(first - offsets[:-1], counts)
    rows += np.arange(len(rows))
    return rows, offsets


class _Gather:
    """Takes some subjects' values from arrays. An array that was shared is gathered once and stays shared."""

    def __init__(self, subjects: Ints) -> None:
        self.rows: dict[Layout, Ints] = {"subject": subjects}
        self.done: dict[tuple[int, Layout], Any] = {}

    def add(self, layout: Layout, offsets: Ints) -> Ints:
        """Learn a layout from its old offsets, and return its new ones."""
        subjects = self.rows["subject"]
        self.rows[layout], taken = ranges(offsets[subjects], np.diff(offsets)[subjects])
        return taken

    def __call__(self, values: Floats | Ints | Bools | None, layout: Layout) -> Any:
        if values is not None and (id(values), layout) not in self.done:
            self.done[id(values), layout] = values[self.rows[layout]]
        return self.done.get((id(values), layout))

    def design(self, design: Design, layout: Layout) -> Design:
        pairs = zip(design.columns, design.per_subject, strict=True)
        return replace(design, columns=tuple(self(column, "subject" if one else layout) for column, one in pairs))
