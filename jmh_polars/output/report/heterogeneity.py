"""The likelihood-ratio test of whether variability differs between subjects."""

import warnings
from dataclasses import replace
from typing import NamedTuple

from jmh_polars.errors import JMHError, JMHWarning
from jmh_polars.files.frames import TableLike
from jmh_polars.formula.tokens import Tokens
from jmh_polars.inference import Fitted
from jmh_polars.inference.fitted import Refittable
from jmh_polars.inference.hypotheses.nesting import left_out
from jmh_polars.inference.hypotheses.null_law import null_law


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
    spec, control = fitted.encoding.spec, replace(fitted.control, checks=False)
    variances, drop = [one.variance.text for one in spec.biomarkers], frozenset(fitted.drop)
    variances[biomarker] = without_random_effects(variances[biomarker])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JMHWarning)  # how this fit ends is read below
            simpler = replace(model, variance=variances, id=spec.id)
            null = simpler.fit(
                visits, subjects, se="none", control=control, drop=drop, exclude_last=fitted.encoding.exclude_last
            ).fitted
    except JMHError:  # its message may name ids, so it stays off the page
        return "the model cannot be fitted without omega"
    if not (null.solution.converged or null.solution.boundary):
        return "the model without omega did not converge"
    if null.fingerprint != fitted.fingerprint or left_out(null, fitted):
        return "the model without omega is not a special case of this one, on the same rows"
    statistic = max(2 * float(fitted.solution.log_likelihood - null.solution.log_likelihood), 0.0)
    law = null_law(null, fitted)
    return RatioTest(statistic, law.tail(statistic), str(law) + "; approximate" * null.solution.boundary)


def without_random_effects(variance: str) -> str:
    """A variance formula less its `+ (... | id)`: the brackets that open a term and have a bar directly inside."""
    tokens, sign, depth, barred = Tokens(variance, "variance"), 0, 0, False
    while (token := tokens.advance()).kind != "end":
        if not depth and token.text in ("~", "+", "-"):
            sign = token.start
        depth += (token.text == "(") - (token.text == ")")
        barred |= depth == 1 and token.text == "|" and variance[sign + 1 :].lstrip().startswith("(")
        if barred and not depth:
            return (variance[:sign].rstrip() or "~ 1") + variance[token.start + 1 :]
    return variance
