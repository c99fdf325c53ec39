"""A model's formulas less the terms that part of a cohort cannot estimate, such as sex among the women."""

from dataclasses import replace
from functools import partial

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort import Cohort, Encoding
from jmh_polars.cohort.cohort import Design
from jmh_polars.formula import Spec, editing
from jmh_polars.formula.contrasts import ModelColumn
from jmh_polars.formula.syntax import Variable, columns_of
from jmh_polars.formula.terms import Formula, Term, Terms
from jmh_polars.publication.analysis import design_rows

Key = frozenset[Variable]  # a term, in whatever order it is written


def estimable_in(encoding: Encoding, cohort: Cohort) -> Spec:
    spec, rows = encoding.spec, cohort.follow_up
    assert rows is not None
    for owner in sorted(set(encoding.owners("w"))):
        own, (within_visit, m) = cohort.of_biomarker(owner), divmod(owner, len(spec.biomarkers))
        for part, letters in [("within_visit", "wv")] if within_visit else [("mean", "xz"), ("variance", "wv")]:
            fixed, random = (
                _Seen(
                    tuple(c for c in encoding.columns[k] if c.biomarker == owner), _matrix(getattr(own, k), own.offsets)
                )
                for k in letters
            )
            spec = editing.edit(spec, part, partial(_of_biomarker, fixed, random), biomarker=m)
    matrix = _matrix(rows.u, rows.offsets)
    for k, cause in enumerate(encoding.causes if spec.by_cause else encoding.causes[:1]):
        columns = encoding.of_cause(cause).columns["u"]
        own_columns = matrix[:, [rows.u.names.index(column.name) for column in columns]]
        seen = _Seen(columns, own_columns, encoding.shared_strata[k][rows.stratum])
        spec = editing.edit(spec, "hazard", partial(_of_hazard, seen, spec), cause=cause if spec.by_cause else None)
    return spec


def independent(design: Floats, stratum: Ints | None = None) -> list[int]:
    """The columns that do not follow from earlier ones, or from the strata."""
    basis: dict[int, Floats] = {}
    place = None if stratum is None else np.unique(stratum, return_inverse=True)[1]
    for j, column in enumerate(design.T):
        left = column if place is None else column - (np.bincount(place, column) / np.bincount(place))[place]
        for direction in basis.values():
            left = left - direction * (direction * left).sum()
        if (size := np.sqrt(np.square(left).sum())) > 1e-8 * np.sqrt(np.square(column).sum()):
            basis[j] = left / size
    return list(basis)


def _matrix(design: Design, offsets: Ints) -> Floats:
    return design_rows(design, np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)), np.arange(offsets[-1]))


class _Seen:
    """What one design has in that part of the cohort."""

    def __init__(self, columns: tuple[ModelColumn, ...], matrix: Floats, stratum: Ints | None = None) -> None:
        keys: list[Key] = [frozenset(variable for variable, _ in column.parts) for column in columns]
        self.needless = set(keys) - {keys[j] for j in independent(matrix, stratum)}
        varying = {key for key, column in zip(keys, matrix.T, strict=True) if np.ptp(column) > 0}
        self.constant = {variable for key in set(keys) - varying if len(key) == 1 for variable in key}

    def kept(self, terms: Terms) -> Terms:
        """A constant is taken out of its interactions, since a factor of one level has no contrast."""
        shorter: dict[Key, Term] = {frozenset(): ()} if terms.intercept else {}
        for term in terms.terms:
            if frozenset(term) not in self.needless:
                rest = tuple(variable for variable in term if variable not in self.constant)
                shorter.setdefault(frozenset(rest), rest)
        return Terms(frozenset() in shorter, tuple(sorted(filter(None, shorter.values()), key=len)))


def _of_biomarker(fixed: _Seen, random: _Seen, formula: Formula) -> Formula:
    return replace(formula, fixed=fixed.kept(formula.fixed), random=random.kept(formula.random))


def _of_hazard(seen: _Seen, spec: Spec, formula: Formula) -> Formula:
    """The baseline absorbs what has become a term in time alone."""
    kept = seen.kept(formula.fixed).terms
    terms = (term for term in kept if term in formula.fixed.terms or columns_of(*term) != (spec.time,))
    return replace(formula, fixed=replace(formula.fixed, terms=tuple(terms)))
