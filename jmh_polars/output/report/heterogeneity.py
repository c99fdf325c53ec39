"""The likelihood-ratio test of whether variability differs between subjects."""

import warnings
from typing import NamedTuple

from jmh_polars.derivation import derive
from jmh_polars.errors import JMHError, JMHWarning
from jmh_polars.files.frames import TableLike
from jmh_polars.formula import editing
from jmh_polars.inference import Fitted
from jmh_polars.inference.fitted import Refittable
from jmh_polars.inference.hypotheses.nesting import left_out
from jmh_polars.inference.hypotheses.null_law import null_law
from jmh_polars.inference.refit import refit


class RatioTest(NamedTuple):
    statistic: float
    p_value: float
    law: str


def ratio_test(
    model: Refittable, fitted: Fitted, visits: TableLike, subjects: TableLike | None, biomarker: int
) -> RatioTest | str:
    """Against `model` without the random effects in one biomarker's variance; or else why there is no such test."""
    if fitted.weights is not None or fitted.cluster is not None:
        return "it does not hold with weights or clusters"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JMHWarning)  # how this fit ends is read below
            simpler = derive(model, editing.without_random_effects(model.spec, "variance", biomarker=biomarker))
            null = refit(fitted, simpler, visits, subjects, se="none").fitted
    except JMHError:  # its message may name ids, so it stays off the page
        return "the model cannot be fitted without omega"
    if not (null.solution.converged or null.solution.boundary):
        return "the model without omega did not converge"
    if null.fingerprint != fitted.fingerprint or left_out(null, fitted):
        return "the model without omega is not a special case of this one, on the same rows"
    statistic = max(2 * float(fitted.solution.log_likelihood - null.solution.log_likelihood), 0.0)
    law = null_law(null, fitted)
    return RatioTest(statistic, law.tail(statistic), str(law) + "; approximate" * null.solution.boundary)
