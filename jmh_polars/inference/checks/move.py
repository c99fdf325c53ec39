"""How far a remedy moves the estimates, and whether that would matter to a reader."""

from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.estimation.solution import Solution
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.tables.estimates import labels

_SHARE = 0.1  # of an estimate's own size
_OF_VARIABILITY, _OF_OTHERS = 0.25, 1.0  # standard errors of the sample, which do not shrink as a large cohort grows
_VAGUE = 0.25  # a log hazard ratio whose standard error is more than this share of it is quoted with that error


class Move(NamedTuple):
    matters: bool
    words: str  # to follow the remedy's name, as in "Without them, "


def move(fitted: Fitted, before: Solution, after: Solution, errors: Floats, anywhere: bool) -> Move:
    """`errors` are of the parameters before the residuals'. With `anywhere`, a standard error in any one matters."""
    layout, size = fitted.solution.layout, len(errors)
    old, new = before.parameters.vector()[:size], after.parameters.vector()[:size]
    change = np.abs(new - old)
    in_errors, large = (
        np.nan_to_num(change / np.where(errors == 0, np.inf, errors)),
        change > _SHARE * np.maximum(np.abs(old), np.abs(new)),
    )
    of_variability = layout.alpha[:, [name in fitted.variability_terms for name in fitted.feature_names]].ravel()
    of_omega = layout.sigma[np.equal(*layout.triangle)][layout.n_b :]
    needed = np.full(size, np.inf)
    needed[layout.hazard], needed[of_omega], needed[of_variability] = _OF_OTHERS, _OF_OTHERS, _OF_VARIABILITY
    if not layout.n_omega and after.layout == before.layout:  # other residuals give the variance another meaning
        needed[layout.tau], large[layout.tau] = _OF_OTHERS, change[layout.tau] > _SHARE  # these are logarithms
    if anywhere:
        needed[:], large[:] = _OF_OTHERS, True
    matters, shown = large & (in_errors > needed), []
    for group in (of_variability, of_omega):
        if len(group):
            shown.append(max(group, key=lambda j: (matters[j], in_errors[j])))
    if anywhere:
        shown = [np.argmax(in_errors)]
    elif matters.any() and not matters[shown].any():
        shown.append(np.argmax(np.where(matters, in_errors, 0)))
    if not shown:
        return Move(False, "the estimates hardly move")
    vague = np.isin(np.arange(size), layout.hazard) & (errors > _VAGUE * np.abs(new)) & (in_errors > 1)
    ends = {j: f"{figure(new[j])} (SE {figure(errors[j])})" if vague[j] else figure(new[j]) for j in shown}
    parts = [f"{_name(fitted, j)} goes from {figure(old[j])} to {end}" for j, end in ends.items()]
    return Move(bool(matters.any()), ", and ".join(parts))


def _name(fitted: Fitted, place: int) -> str:
    submodel, cause, term = labels(fitted)[place]
    if submodel in ("association", "hazard"):
        return f"the log hazard ratio of {term} for cause {cause}"
    return term if submodel == "covariance" else f"the {submodel}'s {term}"


def figure(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 0.1 else f"{value:.2g}"
