"""The iteration: a few EM steps, then L-BFGS over the parameters and the log jumps together."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmh_polars.arrays import Floats
from jmh_polars.estimation.control import Control
from jmh_polars.estimation.em import em_step
from jmh_polars.estimation.metric import Metric
from jmh_polars.estimation.start import Start
from jmh_polars.likelihood.likelihood import Likelihood, Point
from jmh_polars.likelihood.products import dot
from jmh_polars.likelihood.quadrature import ROUGH_DIGITS, Accuracy

_MEMORY = 20
_LONGEST_STEP = 2.0  # in natural units
_SHORT_STEP = 0.3  # over which nodes can stay where they are
_METRIC_DRIFT = 0.3  # the metric is made anew once the parameters have moved this far, in natural units
_SAME_METRIC = 0.3
_METRIC_AGE = 25  # or after this many steps
_HALVINGS = 5
_NEAR = 0.3  # standard errors from the maximum
_NOTICEABLE = 1e-3  # a gain in the log likelihood
_IDLE_PASSES = 60
_FAR = 0.3  # a step's gain in the log likelihood, for each subject
_MORE_EM_STEPS = 40
_ROUGH = 0.1  # a point whose roughness is above this gets a finer time grid
_WILD = 3.0  # and above this its value is not believed


def cold_em_steps(likelihood: Likelihood, start: Start | None) -> int:
    """How many EM steps a start without hazards gets. With more effects, Sigma takes longer to find its shape."""
    return 2 if start is not None else int(np.clip(2 * likelihood.layout.n_effects - 3, 2, 6))


class Step(NamedTuple):
    kind: str  # "em" or "quasi-newton"
    point: Point  # where it led
    distance: float  # from where it began to the maximum, in standard errors; NaN in the first EM steps


class _Headway:
    """Near a variance of zero the score can be noise, and ever shorter steps would go on being accepted."""

    def __init__(self) -> None:
        self._passes, self._value, self._distance = 0, -np.inf, np.inf

    def lost(self, passes: int, value: float, distance: float) -> bool:
        """Whether it is long since the likelihood rose noticeably, or the distance fell to half its least."""
        if value > self._value + _NOTICEABLE or distance < self._distance / 2:
            self._passes, self._value, self._distance = passes, max(value, self._value), min(distance, self._distance)
        return passes > self._passes + _IDLE_PASSES


class Ascent:
    """Holds the current point, and what has been learnt of the curvature on the way to it.

    Near the maximum, the likelihood's rule is raised to `final` if it is coarser.
    """

    def __init__(self, likelihood: Likelihood, point: Point, control: Control, final: Accuracy | None = None) -> None:
        self.likelihood, self.point, self.control = likelihood, point, control
        self._final = final or likelihood.tuning.accuracy
        self._metric: Metric | None = None
        self._metric_vector, self._age = point.predictors.vector, 0
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)  # step, fall of gradient, product
        self.distance = np.nan

    @property
    def metric(self) -> Metric:
        """The metric for the current point: made there, or so near that it would be the same."""
        metric = self._metric_within(_SAME_METRIC)
        if metric.point is not self.point:
            metric = self._metric = replace(metric, point=self.point)
        return metric

    def _metric_within(self, drift: float) -> Metric:
        moved = self.likelihood.natural(self.point.predictors.vector - self._metric_vector)
        if self._metric is None or self._age >= _METRIC_AGE or not np.linalg.norm(moved) <= drift:
            self._metric, self._age = Metric.at(self.likelihood, self.point), 0
            self._metric_vector = self.point.predictors.vector
        return self._metric

    def newton(self, gradient: Floats, metric: Metric) -> tuple[Floats, float]:
        """information^-1 gradient by the two-loop recursion, and the larger of its length and the metric's for it."""
        root, rest, shares = metric.root(self.point), gradient.copy(), []
        for step, fall, product in reversed(self._pairs):
            shares.append(dot(step, rest) / product)
            rest -= shares[-1] * fall
        change = metric.step(root, rest)
        for (step, fall, product), share in zip(self._pairs, reversed(shares), strict=True):
            change += (share - dot(fall, change) / product) * step
        return change, max(metric.distance(root, gradient), abs(dot(gradient, change)) ** 0.5)

    def forget_steps(self) -> None:
        """Once the climb is over. Each holds two numbers for every jump of the baselines."""
        self._pairs.clear()

    def steps(self, em_first: int) -> Iterator[Step]:
        """Climb until the distance is within the tolerance, or steps no longer help."""
        plain, headway = self.control.method == "em", _Headway()
        near = max(_NEAR, 10**-ROUGH_DIGITS * self.likelihood.counts.subjects**0.5 * 1.5)  # the rough rule's own bias
        yield from self._first_steps(em_first, plain)
        while True:
            self._smooth()
            change, self.distance = self.newton(self.point.gradient, self._metric_within(_METRIC_DRIFT))
            if self.distance < max(near, self.control.tolerance) and self._is_rough():
                if self._sharpen(change):
                    yield Step("quasi-newton", self.point, self.distance)
                continue
            if self.distance < self.control.tolerance:
                change, self.distance = self.newton(self.point.gradient, self.metric)
                if self.distance < self.control.tolerance:
                    return
            if not plain and headway.lost(self.likelihood.evaluations, self.point.value, self.distance):
                return
            self._age += 1
            if not plain and self._quasi_newton(change):
                yield Step("quasi-newton", self.point, self.distance)
            elif self._em(again=plain):
                yield Step("em", self.point, self.distance)
            else:
                return

    def _first_steps(self, count: int, plain: bool) -> Iterator[Step]:
        """Of EM. More follow while they gain much, as they do when many readings a subject fix the residuals'
        parameters far from their start. The scores' products then say nothing of the curvature.
        """
        far = False
        for left in range(count - 1, -_MORE_EM_STEPS, -1):
            if left < 0 and not far:
                return
            self._smooth()
            before, far = self.point.value, False
            if self._em(again=left > 0 or plain):
                gain = (self.point.value - before) / self.likelihood.counts.subjects
                far = len(self.likelihood.layout.residual) > 0 and gain > _FAR
                yield Step("em", self.point, np.nan)

    def _is_rough(self) -> bool:
        return self.likelihood.tuning.accuracy.digits < self._final.digits

    def _sharpen(self, change: Floats) -> bool:
        """Go over to the final rule. Says whether its first pass could also take the step, which it does if short."""
        likelihood, old = self.likelihood, self.point
        likelihood.retune(accuracy=self._final)
        if np.linalg.norm(likelihood.natural(change)) < _SAME_METRIC:
            self.point = likelihood.evaluate(old.position + change, old)
            if self.point.finite:
                return True
        self.point = likelihood.evaluate(old.position, old)
        return False

    def _smooth(self) -> None:
        """As the associations grow, so does the change of the hazards within a piece of the time grid."""
        while not self.point.roughness < _ROUGH and self.likelihood.refine_grid():
            self.point = self.likelihood.evaluate(self.point.position, information=self.control.method == "em")

    def _quasi_newton(self, change: Floats) -> bool:
        old = self.point
        if not self._search(change, information=False):
            self._pairs.clear()
            self._age = _METRIC_AGE
            return False
        step, fall = self.point.position - old.position, old.gradient - self.point.gradient
        product = dot(step, fall)
        if product > 1e-3 * dot(step, old.gradient):
            self._pairs.append((step, fall, product))
        return True

    def _em(self, again: bool) -> bool:
        """`again` says that another EM step will follow, for which the same pass can gather what it needs."""
        likelihood = self.likelihood
        if self.point.visit_information is None:
            self.point = likelihood.evaluate(self.point.position, self.point, information=True)
        return self._search(em_step(likelihood, self.point), information=again)

    def _search(self, change: Floats, information: bool) -> bool:
        """Move along `change`, shortened until the likelihood rises. Says whether it did."""
        old, length = self.point, float(np.linalg.norm(self.likelihood.natural(change)))
        if not np.isfinite(length + change.sum()):
            return False
        change = change * min(1.0, _LONGEST_STEP / max(length, 1e-300))
        # Values carry the quadrature's error, which changes when nodes move. Near the top, slopes are the better guide.
        noise = 0.02 + 10**-self.likelihood.tuning.accuracy.digits * self.likelihood.counts.subjects
        hold = False
        for _ in range(_HALVINGS):
            new, shrink = self.likelihood.evaluate(old.position + change, old, information=information, hold=hold), 0.1
            if new.finite and new.roughness < max(_WILD, 2 * old.roughness):
                before, after, gain = dot(old.gradient, change), dot(new.gradient, change), new.value - old.value
                if (gain > -noise and before + after > 0) if before < noise else gain > 0:
                    self.point = new
                    return True
                shrink = float(np.clip(before / max(before - after, 1e-300), 0.1, 0.5))
                if before + after > 0 and new.request.anchor is not old.request.anchor and length < _SHORT_STEP:
                    hold, shrink = True, 1.0  # the slopes approve, so the fault may lie with the nodes' move
            change = change * shrink
        return False
