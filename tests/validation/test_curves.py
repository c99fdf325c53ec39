import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from validation_cases import ANSWERS, MODEL, TIED, model_of

from jmh_polars.errors import DataError, DataWarning, ModelError
from jmh_polars.validation.curves import aalen_johansen
from jmh_polars.validation.incidence import Incidence, Spells

DELAYED = model_of("Surv(entry, exit, cause)")


@pytest.mark.parametrize("weighted", [False, True])
def test_agrees_with_survfit_under_delayed_entry(weighted):
    found = aalen_johansen(TIED, DELAYED, by="arm", weights="weight" if weighted else None)
    expected = pl.DataFrame(ANSWERS["curves"], strict=False).filter(weighted=weighted).drop("weighted")
    expected = expected.cast({"cause": pl.String, "time": pl.Float64})
    assert_frame_equal(found.select(expected.columns), expected, rel_tol=0, abs_tol=1e-9)


@st.composite
def spells_with_gaps(draw):
    rows = []
    for subject in range(draw(st.integers(1, 12))):
        count, weight = draw(st.integers(1, 2)), draw(st.sampled_from([0.3, 1, 2]))
        ends = sorted(draw(st.sets(st.integers(0, 7), min_size=2 * count, max_size=2 * count)))
        causes = [0] * (count - 1) + [draw(st.integers(0, 2))]
        rows += [(subject, float(ends[2 * j]), float(ends[2 * j + 1]), causes[j], weight) for j in range(count)]
    return Spells(*map(np.array, zip(*rows, strict=True)))


def plain_incidence(spells, weight):
    survival, steps = 1.0, []
    for time in np.unique(spells.stop):
        at_risk, now = weight[(spells.start < time) & (time <= spells.stop)].sum(), spells.stop == time
        steps.append(survival * weight[now & (spells.cause == 1)].sum() / at_risk)
        survival *= 1 - weight[now & (spells.cause != 0)].sum() / at_risk
    return np.cumsum(steps)


@given(spells_with_gaps())
def test_curve_and_variance_equal_their_definitions(spells):
    curve, times = Incidence(spells), np.unique(spells.stop)
    incidence, std_error = curve.at(1, times), curve.std_error_at(1, times)
    steps = [1e-5 * spells.weight * (spells.subject == subject) for subject in np.unique(spells.subject)]
    slopes = [plain_incidence(spells, spells.weight + h) - plain_incidence(spells, spells.weight - h) for h in steps]
    assert incidence == pytest.approx(plain_incidence(spells, spells.weight))
    assert std_error**2 == pytest.approx(((np.array(slopes) / 2e-5) ** 2).sum(axis=0), abs=1e-9)


def test_without_censoring_it_is_a_binomial_proportion():
    subjects = pl.DataFrame({"id": range(10), "exit": range(1, 11), "cause": [1, 2] * 5})
    row = aalen_johansen(subjects, MODEL, times=4.5).row(0, named=True)
    assert (row["cause"], row["time"], row["at_risk"], row["events"]) == ("1", 4.5, 6, 2)
    assert (row["incidence"], row["std_error"]) == pytest.approx((0.2, np.sqrt(0.2 * 0.8 / 10)))
    margin = 1.959964 * row["std_error"] / (0.2 * np.log(5))
    assert np.log(-np.log([row["conf_low"], row["conf_high"]])) == pytest.approx(
        np.log(np.log(5)) + np.array([margin, -margin])
    )


def test_it_is_zero_before_the_first_event_and_null_after_follow_up():
    subjects = pl.DataFrame({"id": [1, 2], "exit": [1.0, 3 - 1e-12], "cause": [1, 0]})
    curve = aalen_johansen(subjects, MODEL, times=[4, 3, 0.5])
    assert curve.select("time", "at_risk", "incidence").rows() == [(0.5, 2, 0), (3, 1, 0.5), (4, 0, None)]


def test_groups_keep_their_dtype_and_order_with_missing_last():
    order = pl.Enum(["b", "a"])
    subjects = TIED.with_columns(pl.when(pl.col("id") > 40).then("arm").cast(order), high=pl.col("sharp") > 0.3)
    curves = aalen_johansen(pl.concat([subjects, subjects]), MODEL, by=["arm", "high"])
    assert curves["arm"].dtype == order and curves["arm"].unique(maintain_order=True).to_list() == ["b", "a", None]
    alone = aalen_johansen(subjects.filter(arm="a", high=True), MODEL)
    assert_frame_equal(curves.filter(arm="a", high=True).drop("arm", "high"), alone)


def test_a_landmark_conditions_on_being_event_free():
    expected = aalen_johansen(TIED.filter(pl.col("exit") > 2), DELAYED)
    assert_frame_equal(aalen_johansen(TIED, DELAYED, landmark=2), expected)


def test_a_risk_set_that_dies_out_before_others_enter_warns():
    subjects = pl.DataFrame({"id": [1, 2, 3], "entry": [0, 2, 2], "exit": [1, 3, 4], "cause": [1, 0, 1]})
    with pytest.warns(DataWarning, match="landmark="):
        aalen_johansen(subjects, DELAYED)


def test_bad_groups_and_times_are_refused():
    with pytest.raises(DataError, match="varies within subjects"):
        aalen_johansen(pl.concat([TIED, TIED.with_columns(arm=pl.lit("a"))]), MODEL, by="arm")
    with pytest.raises(DataError, match="Did you mean 'arm'"):
        aalen_johansen(TIED, MODEL, by="Arm")
    with pytest.raises(ModelError, match="column of the result"):
        aalen_johansen(TIED, MODEL, by="cause")
    with pytest.raises(ModelError, match="finite number"):
        aalen_johansen(TIED, MODEL, times=[1, np.nan])
    with pytest.raises(DataError, match="earlier"):
        aalen_johansen(TIED, MODEL, landmark=99)
