"""Terms that the baseline absorbs, and the stretches of follow-up, against risk sets that are written out."""

import numpy as np
import polars as pl
import pytest

from jmh_polars import DataError
from jmh_polars.cohort import prepare
from jmh_polars.cohort.followed import time_followed
from jmh_polars.formula import parse_model


def prepared(terms, subjects):
    visits = subjects.select("id").unique().with_columns(time=0.0, y=pl.col("id") * 1.0)
    return prepare(parse_model("y ~ 1", hazard=f"Surv(a, z, d) ~ {terms}", time="time"), visits, subjects, quiet=True)


def random_cohort(seed, n=12):
    rng = np.random.default_rng(seed)
    a = rng.integers(0, 8, n)
    columns = {name: rng.integers(0, 2, n) for name in ("s", "u", "v")}
    return pl.DataFrame({"id": range(n), "a": a, "z": a + rng.integers(1, 5, n), "d": np.arange(n) % 3} | columns)


def test_a_term_is_refused_just_if_some_cause_has_a_singular_information():
    verdicts = []
    for subjects in map(random_cohort, range(60)):
        singular = False
        for cause in (1, 2):
            events = subjects.filter(d=cause).select("s", "z").rows()
            sets = [subjects.filter(pl.col("a") < t, pl.col("z") >= t, s=s)["u", "v"].to_numpy() for s, t in events]
            singular |= np.linalg.matrix_rank(np.vstack([rows - rows[0] for rows in sets])) < 2
        verdicts.append(singular)
        if singular:
            with pytest.raises(DataError, match=r"The term '[uv]' of the hazard.*baseline"):
                prepared("u + v + strata(s)", subjects)
        else:
            prepared("u + v + strata(s)", subjects)
    assert 10 < sum(verdicts) < 50


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (2000, 1e-3)])
def test_the_period_is_absorbed_but_not_its_interaction(origin, unit):
    early = pl.DataFrame({"id": range(8), "a": 0, "z": [1, 1, *[2] * 6], "d": [1, 1, *[0] * 6], "late": 0})
    late = pl.DataFrame({"id": range(2, 8), "a": 2, "z": [3, 4, 5, 6, 7, 8], "d": [1, 1, 1, 0, 0, 0], "late": 1})
    rows = pl.concat([early, late]).with_columns(pl.col("a", "z") * unit + origin, x=pl.col("id") % 2)
    assert prepared("x + x:late", rows).encoding.u_names == ("x", "x:late")
    with pytest.raises(DataError, match=r"'late' of the hazard is the same for everyone at risk.*x \+ x:period"):
        prepared("x * late", rows)
    with pytest.raises(DataError, match=r"'age' of the hazard is.*collinear with 'x' and the baseline"):
        prepared("x + age", rows.with_columns(age=origin + unit * (pl.col("x") + 2 * pl.col("late"))))


@pytest.mark.parametrize("seed", range(5))
def test_the_time_followed_is_that_with_somebody_at_risk(seed):
    subjects = random_cohort(seed, 7)
    stretches, times = prepared("strata(s)", subjects).notes.followed, np.arange(-2, 14, 0.5)
    for place, s in enumerate(sorted(set(subjects["s"]))):
        anyone = [len(subjects.filter(pl.col("a") < t, pl.col("z") >= t, s=s)) > 0 for t in times[1:]]
        assert np.diff(time_followed(stretches, np.array([place]), times)).tolist() == [0.5 * a for a in anyone]
