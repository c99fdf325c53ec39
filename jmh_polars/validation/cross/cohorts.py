"""The user's tables, read once, narrowed to the subjects that every model can use, and cut into folds."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from jmh_polars.arrays import Bools, Ints
from jmh_polars.association import covariates_of, resolve
from jmh_polars.cohort import Prepared, encode, prepare
from jmh_polars.cohort.checking.opening import shared_roles
from jmh_polars.cohort.checking.selection import USES, Selection
from jmh_polars.cohort.ids import ABSENT, distinct_ids, locate, some_ids
from jmh_polars.cohort.notes import counted
from jmh_polars.cohort.preparation import warn_if_uncensored
from jmh_polars.errors import DataWarning, ModelError, warn
from jmh_polars.files.frames import InputTable, TableLike, first_with
from jmh_polars.landmarking.data import LandmarkData
from jmh_polars.landmarking.tables import whole_study
from jmh_polars.model import JointModel
from jmh_polars.prediction.landmarks import LAST_VISIT
from jmh_polars.simulate import Seed


@dataclass(frozen=True)
class Cohorts:
    """Each model's tables, by its name. Their cause is an Enum, so that any part is coded like the whole."""

    studies: dict[str, LandmarkData]
    causes: dict[str, tuple[str, ...]]
    ids: pl.Series  # in an order that depends neither on the rows' nor on the dtype
    units: Ints  # for each id, the number of its cluster, or else its own

    def draw_folds(self, folds: int, repeats: int, seed: Seed) -> Ints:
        """(repeats, ids): folds from 1, whose numbers of units differ by at most one."""
        count = len(np.unique(self.units))
        if folds > count:
            kind = "cluster" if next(iter(self.studies.values())).cluster else "subject"
            raise ModelError(f"{counted(count, kind)} cannot be split into {folds} folds. Ask for fewer folds.")
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ModelError(f"seed must be a whole number of at least 0, not {seed!r}.") from None
        return np.array([(rng.permutation(count) % folds + 1)[self.units] for _ in range(repeats)])

    def part(self, name: str, chosen: Bools) -> LandmarkData:
        """A model's tables for the chosen ones among `ids`."""
        study, ids = self.studies[name], self.ids.filter(chosen)
        visits, subjects = (
            t.filter(locate(t[study.model.spec.id], ids) != ABSENT) for t in (study.visits, study.subjects)
        )
        return replace(study, visits=visits, subjects=subjects)


def read_cohorts(
    models: dict[str, JointModel],
    visits: TableLike,
    subjects: TableLike | None,
    landmark: str | None,
    weights: str | None,
    cluster: str | None,
    drop: frozenset[str],
    tie_tolerance: float,
) -> Cohorts:
    """Whatever `fit` would refuse in the whole cohort is refused here. `landmark` is each subject's own, if any."""
    if len(names := sorted({model.spec.id for model in models.values()})) > 1:
        raise ModelError(f"The models identify subjects by different columns, {names}. To share folds they need one.")
    selections = {
        name: Selection(model.spec, covariates_of(resolve(model.association)), weights, cluster, drop, tie_tolerance)
        for name, model in models.items()
    }
    visits, subjects = _read(list(selections.values()), visits, subjects, landmark)
    studies, prepared = {}, {}
    for name, model in models.items():
        options: dict[str, Any] = {"weights": weights, "cluster": cluster, "drop": drop, "tie_tolerance": tie_tolerance}
        prepared[name] = prepare(
            model.spec, visits, subjects, covariates=selections[name].covariates, quiet=True, **options
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # of missing outcomes, which are among the losses below
            studies[name] = whole_study(model, visits, subjects, **options)
        if landmark is not None and any(table is not None and landmark in table for table in (visits, subjects)):
            cut = encode(
                prepared[name].encoding, visits, subjects, outcome=False, until=landmark, drop=drop, quiet=True
            )
            studies[name] = _with_column(studies[name], pl.Series(landmark, cut.until), cut.ids)
    _warn_of_losses(prepared)
    for each in {each.encoding.spec.status: each for each in prepared.values()}.values():
        warn_if_uncensored(each.encoding.spec, each.notes)
    ids, cohort = _common_ids(prepared), next(iter(prepared.values())).cohort
    labels = ids if cohort.cluster is None else cohort.cluster.gather(locate(ids, cohort.ids))
    causes = {name: each.encoding.spec.course.states or each.encoding.causes for name, each in prepared.items()}
    return Cohorts(studies, causes, ids, locate(labels, distinct_ids(labels)))


def _read(
    selections: list[Selection], visits: TableLike, subjects: TableLike | None, landmark: str | None
) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """Only the columns in use, and once for all models: a query may be slow, and a stream cannot be read twice."""
    uses = {key.name: USES[key.role] for selection in selections for key in selection.keys}
    uses[selections[0].spec.id] = "which identifies subjects"
    names = list(dict.fromkeys([*uses, *filter(None, [landmark])]))
    roles, spec = shared_roles(selections), selections[0].spec
    tables = [
        InputTable(visits, "visits", names, replace(roles, required=(spec.id, spec.time))),
        *([] if subjects is None else [InputTable(subjects, "subjects", names, roles)]),
    ]
    if landmark not in (None, LAST_VISIT):
        uses.setdefault(str(landmark), "given as the landmark")
    for name, use in uses.items():
        first_with(name, use, tables)
    frames = [pl.DataFrame(table.load(name for name in names if name in table)) for table in tables]
    return frames[0], None if subjects is None else frames[1]


def _with_column(study: LandmarkData, values: pl.Series, ids: pl.Series) -> LandmarkData:
    """Give subjects a column with one value for each of `ids`, unless the model reads it and so it is there."""
    if values.name in study.subjects:
        return study
    position = pl.Series(locate(study.subjects[study.model.spec.id], ids)).replace(ABSENT, None)
    return replace(study, subjects=study.subjects.with_columns(values.gather(position)))


def _warn_of_losses(prepared: dict[str, Prepared]) -> None:
    losses: dict[str, list[str]] = {}
    for name, each in prepared.items():
        if each.notes.missing():
            losses.setdefault(" ".join(each.notes.lines()), []).append(name)
    for text, names in losses.items():
        warn(text if len(names) == len(prepared) else f"For {', '.join(map(repr, names))}: {text}", DataWarning)


def _common_ids(prepared: dict[str, Prepared]) -> pl.Series:
    """Scores are comparable only on the same subjects, so one that any model loses is lost to all."""
    ids = distinct_ids(pl.concat(each.cohort.ids for each in prepared.values()))
    common = np.all([locate(ids, each.cohort.ids) != ABSENT for each in prepared.values()], axis=0)
    if len(lost := ids.filter(~common)):
        warn(
            f"Only some of the models can use {counted(len(lost), 'subject')} ({some_ids(lost)}). "
            "They are left out of every model, so that the scores can be compared.",
            DataWarning,
        )
    return ids.filter(common)
