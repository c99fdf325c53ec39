"""Several biomarkers are checked one at a time, each as a model of its own whose random effects enter the hazards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from jmh_polars.association import bind, resolve
from jmh_polars.cohort.cohort import Cohort, Design
from jmh_polars.formula import editing
from jmh_polars.inference.checks.finding import Finding
from jmh_polars.inference.fitted import Fitted
from jmh_polars.likelihood.parameters import Layout, Parameters
from jmh_polars.likelihood.shard import Backend, Shard


def alone(fitted: Fitted, m: int) -> Fitted:
    """With the fit's estimates for this biomarker's readings. They are no maximum of that model, and it says so."""
    fitted = _without_sites(fitted) if fitted.encoding.spec.site else fitted
    solution, spec, layout = fitted.solution, fitted.encoding.spec, fitted.solution.layout
    if layout.biomarkers == 1:
        return fitted
    encoding, shared = (
        replace(fitted.encoding, spec=replace(spec, biomarkers=spec.biomarkers[m : m + 1])),
        resolve("shared"),
    )
    x, w, z, v = (layout.owner[letter] % layout.biomarkers == m for letter in "xwzv")
    skew = solution.parameters.skew[z[list(layout.skewed)]]
    features, effects = bind(shared, encoding) if spec.hazard else None, np.concatenate([z, v])
    layout, old = Layout.of(encoding, features, layout.residuals.of_one_biomarker()), solution.parameters
    sigma, residual = old.sigma[np.ix_(effects, effects)], old.residual[: len(layout.residual)]
    parameters = Parameters(old.beta[x], old.tau[w], np.zeros(layout.hazard.shape), sigma, residual, old.baseline, skew)
    parameters = replace(parameters, frailty=old.frailty)
    solution = replace(solution, layout=layout, parameters=parameters, converged=False, boundary=False)
    return replace(fitted, encoding=encoding, association=shared, features=features, solution=solution)


def _without_sites(fitted: Fitted) -> Fitted:
    """Their variances are added to those of the subjects' intercepts."""
    solution, old = fitted.solution, fitted.encoding
    encoding, layout, sigma = (
        replace(old, spec=editing.without_sites(old.spec)),
        solution.layout,
        solution.parameters.sigma.copy(),
    )
    intercepts = [f"{prefix}{symbol}[Intercept]" for symbol in ("b", "omega") for prefix in old.spec.prefixes]
    for place, variance in zip(layout.sited, np.diag(solution.parameters.site), strict=True):
        if place < len(intercepts) and intercepts[place] in old.effect_names:
            sigma[(old.effect_names.index(intercepts[place]),) * 2] += variance
    layout, parameters = replace(layout, sited=(), n_sites=0), replace(solution.parameters, sigma=sigma, site=np.eye(0))
    solution = replace(solution, layout=layout, parameters=parameters, sites=None, converged=False, boundary=False)
    features = fitted.features and bind(fitted.association, encoding, fitted.features.names)
    return replace(fitted, encoding=encoding, features=features, solution=solution)


def cohort_alone(cohort: Cohort, m: int) -> Cohort:
    """With the designs of its within_visit too, if it has one."""
    count = len(cohort.readings)
    if count == 1 or cohort.w.biomarker[-1] < count:
        return cohort if count == 1 else cohort.of_biomarker(m)
    own, within = cohort.of_biomarker(m), cohort.of_biomarker(count + m)

    def both(first: Design, second: Design) -> Design:
        parts = (first.names + second.names, first.columns + second.columns, first.per_subject + second.per_subject)
        return Design(*parts, (0,) * len(first.names) + (1,) * len(second.names))

    return replace(own, w=both(own.w, within.w), v=both(own.v, within.v))


@dataclass(frozen=True)
class OneBiomarker:
    """The Backend of one biomarker's readings, for questions that read nothing but the cohort."""

    whole: Backend
    m: int

    def run(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.whole.run(_ask, self.m, question, *arguments)


def _ask(shard: Shard, m: int, question: Callable[..., Any], *arguments: Any) -> Any:
    packer = SimpleNamespace(cohort=cohort_alone(shard.packer.cohort, m))
    return question(SimpleNamespace(packer=packer, threads=shard.threads), *arguments)


def count_visits(shard: Shard) -> int:
    return len(shard.packer.cohort.time)


def together(by_response: dict[str, Finding]) -> Finding:
    """Those flagged, if any is, each under its biomarker's name."""
    if len(set(by_response.values())) == 1:
        return next(iter(by_response.values()))
    flagged = {response: found for response, found in by_response.items() if found.flagged}
    shown = sorted((flagged or by_response).items(), key=lambda pair: not pair[1].passed)  # `passed` reads the end
    measured = " ".join(f"For {name} alone: {found.measured}" for name, found in shown)
    unrun = not flagged and any(found.flagged is None for found in by_response.values())
    remedies = dict.fromkeys(found.remedy for found in flagged.values() if found.remedy)
    return Finding(None if unrun else bool(flagged), measured, "\n".join(remedies) or None)
