"""A landmarking variant for jmh_polars: the stacked supermodel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

import jmh_polars as jmh

LANDMARK, CLUSTER = "landmark", "landmark_cluster"


@dataclass(frozen=True)
class Stacked(jmh.LandmarkVariant):
    """One fit to a copy of each subject at each landmark, with a baseline for each landmark.

    The landmarks share all coefficients. Errors are clustered by subject, or by the clusters or sites given. With
    `window`, each copy is censored that long after its landmark.
    """

    window: float | None = None

    def __post_init__(self) -> None:
        if self.window is not None and not self.window > 0:
            raise jmh.ModelError(f"window must be positive, not {self.window!r}.")

    def groups(self, landmarks: Sequence[float]) -> list[Sequence[float]]:
        return [landmarks]

    def build(self, study: jmh.LandmarkData, landmarks: Sequence[float]) -> jmh.LandmarkData:
        if taken := {LANDMARK, CLUSTER} & {*study.visits.columns, *study.subjects.columns}:
            raise jmh.ModelError(f"The stacked model adds a column {taken.pop()!r} of its own. Rename yours.")
        model, id = study.model, study.model.id_column
        cluster = pl.col(study.cluster or id).alias(CLUSTER)
        visits, subjects = [], []
        for landmark in landmarks:
            copy = study.at(landmark)
            copy = copy if self.window is None else copy.censored_at(landmark + self.window)
            copy_id = (pl.col(id).cast(pl.String) + f" at {landmark}").alias(id)
            visits.append(copy.visits.with_columns(copy_id))
            subjects.append(copy.subjects.with_columns(copy_id, cluster, pl.lit(landmark).alias(LANDMARK)))
        stratified = jmh.add_terms(model, hazard=f"strata({LANDMARK})")
        return replace(
            study,
            model=replace(stratified, association=jmh.Frozen(model.association, at=LANDMARK)),
            visits=pl.concat(visits),
            subjects=pl.concat(subjects),
            cluster=model.site_column or CLUSTER,
        )

    def for_prediction(self, subjects: pl.LazyFrame, landmark: float) -> pl.LazyFrame:
        return subjects.with_columns(pl.lit(landmark).alias(LANDMARK))
