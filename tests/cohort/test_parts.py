"""What is pooled over parts equals what is found of the whole."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_cohort import SUBJECTS, VISITS, contents, prepared

from jmh_polars.cohort.design.pooled_sample import pooled
from jmh_polars.cohort.parts import Parts
from jmh_polars.errors import DataError
from jmh_polars.formula.sample import CountedValues


@dataclass
class Listed(Parts):
    parts: list

    def then(self, step, *arguments):
        return Listed(self.ask(step, *arguments))

    def ask(self, question, *arguments):
        return [question(part, *arguments) for part in self.parts]

    def where(self, keep):
        raise NotImplementedError


VALUES = st.floats(-1e300, 1e300) | st.sampled_from([-1.0, -0.0, 0.0, 5e-324, 2.0])


@given(st.lists(st.tuples(VALUES, st.integers(1, 3), st.integers(0, 2)), min_size=1))
def test_order_statistics_of_parts_are_exact(rows):
    values, counts, part = map(np.array, zip(*rows, strict=True))
    sample = pooled(Listed([CountedValues(values[part == j], counts[part == j]) for j in range(3)]))
    whole = np.sort(np.repeat(values, counts))
    ranks = np.array([0, len(whole) // 3, len(whole) // 2, len(whole) - 1])
    assert sample.ranked(ranks).tolist() == whole[ranks].tolist()
    assert (sample.size, sample.extremes()) == (len(whole), (whole[0], whole[-1]))
    assert sample.distinct().tolist() == np.unique(whole).tolist()


def test_a_table_may_be_the_path_of_parquet_files(tmp_path):
    for j, piece in enumerate(VISITS.iter_slices(4)):
        piece.write_parquet(tmp_path / f"{j}.parquet")
    expected = contents(prepared().cohort)
    for visits in (tmp_path, tmp_path / "*.parquet", f"{tmp_path}/*"):
        assert contents(prepared(visits).cohort) == expected
    SUBJECTS.write_parquet(tmp_path / "subjects [1].parquet")
    assert contents(prepared(VISITS, tmp_path / "subjects [1].parquet").cohort) == expected
    with pytest.raises(DataError, match=r"There is no file .*absent\.parquet, which was given as visits"):
        prepared(tmp_path / "absent.parquet")
