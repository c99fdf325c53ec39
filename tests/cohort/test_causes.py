"""What is said of a cause column that cannot be used as it stands."""

import polars as pl
import pytest

import jmh_polars as jmh

VISITS = pl.DataFrame({"id": [1, 2, 3], "time": 0.0, "y": [1.0, 2.0, 4.0]})


@pytest.mark.parametrize(
    ("causes", "censored", "words"),
    [
        ([None] * 3, "alive", "'cause' is empty in every row"),
        ([None] * 3, None, "'cause' is empty in every row"),
        (["", " ", None], "alive", "'cause' is empty in every row"),
        (["death", None, "stroke"], "alive", "does not occur.*A blank cause counts as unknown"),
        (["death", "", "stroke"], None, "Say which.*A blank cause counts as unknown"),
        (["death", "Censored", "stroke"], None, r'as in censored="Censored"\.$'),
    ],
)
def test_the_message_fits_the_column(causes, censored, words):
    model = jmh.JointModel("y ~ 1", hazard="Surv(exit, cause) ~ 1", time="time", censored=censored, association="none")
    with pytest.raises(jmh.DataError, match=words):
        model.fit(VISITS, pl.DataFrame({"id": [1, 2, 3], "exit": 1.0, "cause": causes}))
