"""How far a remedy moves the estimates, and whether that would matter to a reader."""

from typing import NamedTuple

import numpy as np

from jmh_polars.inference.checks.soundness import of_variability
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.tables.estimates import Label, covariance_matrix, labels

_SHARE = 0.1  # of an estimate's own size
_OF_VARIABILITY, _OF_OTHERS = 0.25, 1.0  # standard errors of the sample, which do not shrink as a large cohort grows
_VAGUE = 0.25  # a log hazard ratio whose standard error is more than this share of it is quoted with that error


class Move(NamedTuple):
    matters: bool
    words: str  # to follow the remedy's name, as in "Without them, "


def move(before: Fitted, after: Fitted, anywhere: bool) -> Move:
    """Of the estimates that mean the same in both fits. With `anywhere`, a standard error in any one matters."""
    layout, names = after.solution.layout, labels(after)
    if before.variability_terms and not after.variability_terms:
        return Move(True, "subjects no longer differ in variability, so it has no association")
    earlier = dict(zip(labels(before), before.solution.parameters.vector(), strict=True))
    new, errors = after.solution.parameters.vector(), np.sqrt(np.diag(covariance_matrix(after)))
    old = np.array([earlier.get(name, np.nan) for name in names])
    change, known = np.abs(new - old), ~np.isnan(old)
    known[layout.residual] = False
    in_errors = np.nan_to_num(change / np.where(errors == 0, np.inf, errors))
    large = change > _SHARE * np.maximum(np.abs(old), np.abs(new))
    of_omega = layout.sigma[np.equal(*layout.triangle)][layout.omega]
    groups = [group[known[group]] for group in (of_variability(after), of_omega)]
    same_scale = before.encoding.spec.outcomes == after.encoding.spec.outcomes
    needed = np.full(layout.size, np.inf)
    needed[layout.hazard if same_scale and before.feature_names == after.feature_names else layout.gamma] = _OF_OTHERS
    needed[groups[0]], needed[groups[1]] = _OF_VARIABILITY, _OF_OTHERS
    if not layout.n_omega and same_scale and layout == before.solution.layout:  # else the variance has another meaning
        needed[layout.tau], large[layout.tau] = _OF_OTHERS, change[layout.tau] > _SHARE  # these are logarithms
    if anywhere:
        needed[known], large[known] = _OF_OTHERS, True
    matters = large & (in_errors > needed)
    shown = [max(group, key=lambda j: (matters[j], in_errors[j])) for group in groups if len(group)]
    if anywhere:
        shown = [np.argmax(in_errors * known)]
    elif matters.any() and not matters[shown].any():
        shown.append(np.argmax(np.where(matters, in_errors, 0)))
    unsure = not np.isfinite(errors[known]).all()
    if not shown:
        return Move(unsure, "the estimates hardly move")
    vague = np.isin(np.arange(layout.size), layout.hazard) & (errors > _VAGUE * np.abs(new)) & (in_errors > 1)
    ends = {j: f"{figure(new[j])} (SE {figure(errors[j])})" if vague[j] else figure(new[j]) for j in shown}
    parts = [f"{_name(names[j])} goes from {figure(old[j])} to {end}" for j, end in ends.items()]
    return Move(bool(matters.any()) or unsure, ", and ".join(parts))


def _name(label: Label) -> str:
    submodel, cause, term = label
    if submodel in ("association", "hazard"):
        return f"the log hazard ratio of {term} for cause {cause}"
    return term if submodel == "covariance" else f"the {submodel}'s {term}"


def figure(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 0.1 else f"{value:.2g}"
