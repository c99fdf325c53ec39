"""The first two questions of Li et al., answered in words that claim no more than the numbers show."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import polars as pl

from jmh_polars.errors import ModelError
from jmh_polars.inference import Fitted
from jmh_polars.inference.fitted import reads
from jmh_polars.inference.hypotheses import wald
from jmh_polars.inference.intervals import normal_quantile
from jmh_polars.inference.tables import effects, ratios
from jmh_polars.inference.tables.estimates import tidy
from jmh_polars.output import numbers
from jmh_polars.output.display import Table
from jmh_polars.output.plots.canvas import cause_name
from jmh_polars.output.plots.forest import shortened
from jmh_polars.output.report.heterogeneity import RatioTest
from jmh_polars.output.summary import ratio_cells, short_names

_CLEAR = 3.0  # standard errors from zero; a fit itself calls a smaller variance of omega "near zero"
_TENTH = NormalDist().inv_cdf(0.9)


@dataclass(frozen=True)
class Answer:
    verdict: str
    paragraphs: tuple[str, ...] = ()
    tables: tuple[Table, ...] = ()

    @property
    def affirms(self) -> bool:
        return self.verdict.startswith("Yes")


NOT_CONVERGED = Answer("No answer: the fit did not converge.")
_NO_OMEGA = "This model cannot say: it gives subjects no variability of their own."


def qualified(answer: Answer, flags: list[str]) -> Answer:
    """The answer, with a caution if it claims anything and these checks are flagged."""
    if not flags or not answer.verdict.startswith(("Yes", "Not shown", "Uncertain")):
        return answer
    caution = f"But this may be an artefact, as the checks flag {listed(flags)}. Apply the remedy above, and fit again."
    return replace(answer, verdict=f"{answer.verdict} {caution}")


def does_it_differ(fitted: Fitted, test: RatioTest | str, level: float) -> Answer:
    solution, response = fitted.solution, fitted.encoding.spec.response
    if not (solution.converged or solution.boundary):
        return NOT_CONVERGED
    fixed = tuple(_fixed_terms(fitted, level))
    if not solution.layout.n_omega:
        return Answer(_NO_OMEGA, ("To ask, add a random intercept to the variance formula.", *fixed))
    yes = f"Yes. {response} varies more in some subjects than in others, beyond what the variance formula explains."
    no = "Not shown. These data do not establish a difference, which is not proof that there is none."
    if isinstance(test, RatioTest):
        verdict = yes if test.p_value < 1 - level else no
        evidence = (
            f"Against the same model without omega, a subject's own shift in the log variance, the likelihood-ratio "
            f"statistic is {test.statistic:,.1f} ({_p(test.p_value)}; law {test.law})."
        )
    else:
        evidence, z = f"There is no likelihood-ratio test, since {test}.", _distance_from_zero(fitted)
        if solution.boundary:
            verdict = "No answer without the likelihood-ratio test: the fit ended on the boundary."
        elif z is None:
            verdict = "No answer: the fit has no standard errors for this."
        else:
            verdict = yes if z >= max(_CLEAR, normal_quantile(level)) else no
            evidence = (
                f"The variance of omega, a subject's own shift in the log variance, is {z:.1f} standard errors above "
                f"zero; at least {_CLEAR:g} are asked for here, as its interval can never include zero. {evidence}"
            )
    return Answer(verdict, (evidence, " ".join(_spread(fitted, level)), *fixed))


def _distance_from_zero(fitted: Fitted) -> float | None:
    """Of the first random effect in the variance. Taking the clearest of several would overstate it."""
    term = f"var({fitted.encoding.effect_names[fitted.solution.layout.n_b]})"
    row = tidy(fitted, 0.95).filter(submodel="covariance", term=term).row(0, named=True)
    return row["estimate"] / row["std_error"] if row["std_error"] else None


def _spread(fitted: Fitted, level: float) -> Iterator[str]:
    layout, encoding = fitted.solution.layout, fitted.encoding
    rows = effects.variance_components(fitted, level)[layout.n_b : layout.n_effects].to_dicts()
    for name, row in zip(encoding.effect_names[layout.n_b :], rows, strict=True):
        sd = _with_limits(row["estimate"], row["conf_low"], row["conf_high"], level)
        yield f"The SD of {name} is estimated at {sd}."
    if encoding.v_names == ("Intercept",):
        # The SDs at the two deciles are exp(+-z sd / 2) times the median one.
        found = [rows[0][key] for key in ("estimate", "conf_low", "conf_high")]
        ratio, low, high = (None if value is None else math.exp(min(_TENTH * value, 700)) for value in found)
        yield (
            "By that estimate, among subjects with the same covariates the within-subject SD at the 90th percentile "
            f"is {_with_limits(ratio, low, high, level)} times that at the 10th."
        )


def _fixed_terms(fitted: Fitted, level: float) -> Iterator[str]:
    """Whether variability changes with time and with the covariates."""
    try:
        tests = wald.of_terms(fitted, None, "variance", None, False)
    except ModelError:  # no such terms, or no standard errors
        return
    short, clear = short_names(fitted.encoding.spec), pl.col("p_value") < 1 - level
    for chosen, words in ((clear, "Variability changes with"), (~clear, "No clear change is seen with")):
        rows = tests.filter(chosen).select("term", "p_value").rows()
        if rows:
            yield f"{words} {listed([f'{shortened(term, short)} ({_p(p)})' for term, p in rows])}, by Wald tests."


def is_it_associated(fitted: Fitted, differs: Answer, level: float) -> Answer:
    solution, terms, causes = fitted.solution, fitted.variability_terms, fitted.encoding.causes
    if fitted.encoding.spec.hazard is None:
        return Answer("This model cannot say: it leaves the events out.")
    if not solution.layout.n_omega:
        return Answer(_NO_OMEGA)
    if not terms:
        return Answer("This model cannot say: its association puts no term for variability in the hazards.")
    if solution.boundary:
        return Answer("No answer: the fit ended on the boundary, where the associations and their errors mean little.")
    if not solution.converged:
        return NOT_CONVERGED
    table = ratios.hazard_ratios(fitted, *ratio_scale(fitted), level).filter(submodel="association")
    own = table.filter(pl.Series([name in terms for name in fitted.feature_names] * len(causes)))
    tests, overall = {cause: _joint_p(fitted, terms, [cause]) for cause in causes}, _joint_p(fitted, terms, causes)
    paragraphs = [_of_cause(cause, own.filter(cause=cause).to_dicts(), tests[cause], level) for cause in causes]
    if overall is not None and len(causes) > 1:
        paragraphs.append(
            f"All causes tested at once: {_p(overall)}. The single tests are not adjusted for their number."
        )
    paragraphs.append(_held_fixed(fitted, terms))
    return Answer(_association_verdict(tests, overall, differs, level), tuple(paragraphs))


def ratio_scale(fitted: Fitted) -> tuple[bool, bool]:
    """Whether the page's ratios are per SD, and whether they are those of Remark 1."""
    return ratios.has_sd(fitted), effects.has_shared_effects(fitted) and effects.can_reparameterise(fitted)


def _association_verdict(tests: dict[str, float | None], overall: float | None, differs: Answer, level: float) -> str:
    if overall is None:
        return "No answer: the fit has no standard errors for this."
    clear = [cause for cause, p in tests.items() if p is not None and p < 1 - level]
    if not clear and overall >= 1 - level:
        return "Not shown. These data do not establish an association, which is not proof that there is none."
    if not differs.affirms:
        return "Uncertain: it is not established that variability differs, so its associations are poorly determined."
    if overall >= 1 - level:
        return f"Uncertain: there is a sign of it for {_causes(clear)}, but not when all causes are tested at once."
    if not clear:
        return "Yes for the causes taken together, though it is not shown for any one of them."
    others = [cause for cause in tests if cause not in clear]
    return f"Yes, for {_causes(clear)}." + (f" It is not shown for {_causes(others)}." if others else "")


def _joint_p(fitted: Fitted, terms: list[str], causes: Sequence[str]) -> float | None:
    contrasts: list[Any] = [{("association", cause, term): 1} for cause in causes for term in terms]
    try:
        return wald.of_contrasts(fitted, contrasts, 0.0)["p_value"].item()
    except ModelError:  # no standard errors
        return None


def _of_cause(cause: str, rows: list[dict[str, Any]], p_value: float | None, level: float) -> str:
    parts = []
    for row in rows:
        ratio, limits = ratio_cells(row)
        interval = "" if limits == numbers.MISSING else f" ({100 * level:g}% interval {limits})"
        parts.append(f"{ratio}{interval} per {'SD' if row['scale'] == 'sd' else 'unit'} of {row['term']}")
    test = "" if p_value is None else f"; {_p(p_value)}{' for these together' * (len(rows) > 1)}"
    return f"{cause_name(cause)}: the hazard ratio is {listed(parts)}{test}."


def _held_fixed(fitted: Fitted, terms: list[str]) -> str:
    assert fitted.features is not None
    b = fitted.encoding.effect_names[: fitted.solution.layout.n_b]
    adjusted = any(reads(feature, b, "z") for name, feature in fitted.features.written.items() if name not in terms)
    level = f"The ratios are {'' if adjusted else 'NOT '}adjusted for"
    residual = "residual_omega is the variability that a subject's level does not explain. " * ratio_scale(fitted)[1]
    return (
        f"{residual}A ratio above 1 means that the hazard rises with the term, the hazard's other terms being fixed. "
        f"{level} the subject's own level of {fitted.encoding.spec.response}. They describe association, not causation."
    )


def _causes(causes: list[str]) -> str:
    return listed([cause if cause_name(cause) == cause else f"cause {cause}" for cause in causes])


def listed(parts: list[str]) -> str:
    return f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]


def _with_limits(value: float | None, low: float | None, high: float | None, level: float) -> str:
    limits = "" if low is None or high is None else f" ({100 * level:g}% interval {numbers.interval(low, high)})"
    return numbers.number(value) + limits


def _p(value: float) -> str:
    text = numbers.p_value(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"
