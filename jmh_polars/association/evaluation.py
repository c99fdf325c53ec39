"""Affine features evaluated at (subject, time) points, as channels."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.association import timing
from jmh_polars.association.breaks import Breaks
from jmh_polars.association.calculus import gauss_legendre, stencil
from jmh_polars.association.channels import Channel, Column
from jmh_polars.association.language import KNOWN, Feature, dependence
from jmh_polars.association.tape import FUNCTIONS, OPERATIONS
from jmh_polars.cohort import Encoding
from jmh_polars.cohort.cohort import Cohort
from jmh_polars.errors import DataError
from jmh_polars.formula.coder import operand
from jmh_polars.formula.syntax import columns_of

# Covariates are read strictly before `as_of`. These shares of its size keep that rule from turning on rounding.
_LAG_MARGIN = 1e-14  # (change + delay) - delay may exceed the change, which must still not count
_AT_MARGIN = 1e-12  # a record at the time of at(), or tied with it, counts, even through a lag


@dataclass(frozen=True)
class Points:
    """Where to evaluate. Remembers its results, so that features with a common part share its arrays."""

    encoding: Encoding
    cohort: Cohort
    subject: Ints
    time: Floats
    as_of: Floats
    constants: bool = True  # see `Encoding.designs_at`
    _done: dict[Feature, Channel] = field(default_factory=dict, init=False)

    def channel(self, feature: Feature) -> Channel:
        if feature not in self._done:
            self._done[feature] = self._evaluate(feature)
        return self._done[feature]

    def _evaluate(self, feature: Feature) -> Channel:
        match feature.kind, feature.operands:
            case "constant", _:
                return _known(feature.value)
            case "time", _:
                return _known(self.time)
            case "clip", _:
                return _known(np.clip(self.time, *feature.value))
            case "covariate", _:
                return _known(self.encoding.covariate_at(self.cohort, feature.value, self.subject, self.as_of))
            case "effect", _:
                return Channel(0.0, {}, {}, {self.encoding.effect_names.index(feature.value): 1.0})
            case "design", _:
                return self._design(feature)
            case "term", _:
                return _known(self._terms[feature.value])
            case "biomarker", (inner,):
                return self._of_biomarker(self.channel(inner), feature.value)
            case "add", (left, right):
                return _add(self.channel(left), self.channel(right))
            case "multiply", (left, right):
                factor, other = (left, right) if dependence(left) == KNOWN else (right, left)
                return _scale(self.channel(other), self.channel(factor).offset)
            case "divide", (left, right):
                return _scale(self.channel(left), np.divide(1.0, self.channel(right).offset))
            case "lag", (inner,):
                return self._earlier(feature.value).channel(inner)
            case "at", (inner, when):
                return self._held(self.channel(when).offset).channel(inner)
            case "area", (inner,):
                return self._area(inner)
        function = FUNCTIONS[OPERATIONS[feature.kind]]
        return _known(function(self.channel(feature.operands[0]).offset, 0.0, feature.value))

    @cached_property
    def _terms(self) -> dict[str, Column]:
        """The hazard's terms in time, by name. Time zero counts as just after it, so that it has a logarithm."""
        time = np.maximum(self.time, 1e-30)
        columns = self.encoding.designs_at(self.cohort, self.subject, time, self.as_of, "t")["t"]
        return dict(zip(self.encoding.names("t"), columns, strict=True))

    def _of_biomarker(self, design: Channel, biomarker: int) -> Channel:
        owners = (
            self.encoding.owners("x"),
            self.encoding.owners("w"),
            self.encoding.owners("z") + self.encoding.owners("v"),
        )
        pairs = zip(_parts(design), owners, strict=True)
        return Channel(0.0, *({j: column for j, column in part.items() if own[j] == biomarker} for part, own in pairs))

    def _earlier(self, delay: float) -> "Points":
        as_of = self.as_of * (1 - _LAG_MARGIN * np.sign(self.as_of)) - delay * (1 + _LAG_MARGIN)
        return replace(self, time=self.time - delay, as_of=as_of)

    def _held(self, when: Column) -> "Points":
        time = np.full(len(self.subject), when)
        margin = (self.encoding.tie_tolerance + _AT_MARGIN) * np.abs(time) + _AT_MARGIN
        return replace(self, time=time, as_of=time + margin)

    def _design(self, feature: Feature) -> Channel:
        which, order = feature.value
        columns = self._derivatives(feature) if order else dict(enumerate(self._columns(which, self.time)))
        if which in "xw":
            return Channel(0.0, columns, {}, {}) if which == "x" else Channel(0.0, {}, columns, {})
        first = 0 if which == "z" else len(self.encoding.z_names)
        return Channel(0.0, {}, {}, {first + j: column for j, column in columns.items()})

    def _columns(self, which: str, time: Floats) -> tuple[Column, ...]:
        try:
            return self.encoding.designs_at(self.cohort, self.subject, time, self.as_of, which, self.constants)[which]
        except DataError as error:
            if (truer := _undefined_in_time(self.encoding, which, time)) is None:
                raise
            raise truer from error

    def _derivatives(self, feature: Feature) -> dict[int, Column]:
        """The derivatives of the columns that depend on time."""
        which, order = feature.value
        spec, names = self.encoding.spec, self.encoding.names(which)
        degree = timing.design_degree(which, self.encoding)
        if degree is not None and degree < order:
            return {}
        moving = [j for j, depends in enumerate(self.encoding.depends_on_time(which)) if depends]
        slopes: dict[int, Column] = {j: float(order == 1 and names[j] == spec.time) for j in moving}
        curved = [j for j in moving if names[j] != spec.time]
        if curved:
            knots = np.array(sorted(timing.knots(feature, self.encoding)))
            (first, _), *others = stencil(self.time, self.as_of, knots, degree, order)
            base = self._columns(which, first)  # the weights add to zero, so a flat stretch gives exactly zero
            for time, weight in others:
                columns = self._columns(which, time)
                slopes |= {j: slopes[j] + weight * (columns[j] - base[j]) for j in curved}
        return slopes

    def _area(self, integrand: Feature) -> Channel:
        """Whole stretches between breaks are integrated once a subject, and only the last part once a point."""
        breaks = Breaks.of(self.cohort, self.subject, self.encoding, integrand)
        anchor = breaks.anchor(self.subject, self.time, self.as_of)
        recent = self._integral(integrand, breaks.time[anchor])
        if not breaks.time.any():
            return recent
        stretches = replace(self, subject=breaks.subject, time=breaks.time, as_of=breaks.time)
        whole = stretches._integral(integrand, breaks.previous)
        return _add(recent, _map(whole, lambda column: breaks.since_zero(column)[anchor]))

    def _integral(self, integrand: Feature, start: Floats) -> Channel:
        """From `start` to each point's time, on the point's own smooth branch."""
        length = self.time - start
        average = _known(0.0)
        for node, weight in gauss_legendre(timing.degree(integrand, self.encoding)):
            average = _add(average, _scale(replace(self, time=start + node * length).channel(integrand), weight))
        return _scale(average, length)


def _undefined_in_time(encoding: Encoding, which: str, time: Floats) -> DataError | None:
    """The error for a term in time alone that has a value at each visit, but not at each of these times."""
    coder, name = encoding.coders["biomarker"], encoding.spec.time
    for variable in encoding.spec.variables(which):
        if columns_of(variable) != (name,):
            continue
        if not (usable := coder.usable(variable, coder.values(operand(variable), {name: time}))).all():
            remedy = f"Shift the term so that it has a value there, as in log({name} + 1)"
            if coder.is_factor(variable):
                remedy = f"Write a curve such as ns({name}, df=3) or steps such as I({name} >= 2)"
            return DataError(
                f"The association reads {variable.label} between visits too, but it has no value at {name} = "
                f"{time[~usable][0]:g}. {remedy}, or use association='shared'."
            )
    return None


def _known(column: Column) -> Channel:
    return Channel(column, {}, {}, {})


def _is(column: Column, number: float) -> bool:
    return isinstance(column, float) and column == number


def _map(channel: Channel, function: Callable[[Column], Column]) -> Channel:
    """Apply a linear function to every column."""
    parts = ({j: function(column) for j, column in part.items()} for part in _parts(channel))
    return Channel(0.0 if _is(channel.offset, 0) else function(channel.offset), *parts)


def _scale(channel: Channel, factor: Column) -> Channel:
    if _is(factor, 1):
        return channel
    return _map(channel, lambda column: factor if _is(column, 1) else column * factor)


def _add(left: Channel, right: Channel) -> Channel:
    parts = (
        {j: _sum(ours.get(j, 0.0), theirs.get(j, 0.0)) for j in sorted(ours | theirs)}
        for ours, theirs in zip(_parts(left), _parts(right), strict=True)
    )
    return Channel(_sum(left.offset, right.offset), *parts)


def _sum(left: Column, right: Column) -> Column:
    return right if _is(left, 0) else left if _is(right, 0) else left + right


def _parts(channel: Channel) -> tuple[dict[int, Column], ...]:
    return channel.mean, channel.variance, channel.effects
