"""The large-sample law of the likelihood-ratio statistic, or an upper bound on it where no exact law is known.

With one more random effect, the alternative is a half-space about the null, and the law is an even mixture of
chi-squares on df - 1 and df (Self and Liang 1987; Stram and Lee 1994). Any alternative that lies within a half-space
of d dimensions has a smaller statistic, so that mixture on d - 1 and d bounds it.

With several more effects the alternative is a cone of covariance matrices, within such a half-space with d = df.

An association of an added effect is not identified under the null. As the effect's SD s goes to zero, the association
may grow so that s alpha_k stays a frailty in cause k's hazard. To second order the likelihood then depends on the
products of (s, s alpha_1, ..., s alpha_K), which are more than the parameters. Counting each product gives d.

A share of correlation of zero, and normal tails, are edges like a variance of zero. A serial correlation's range is not
identified under the null; one dimension more than its two parameters covers the search over ranges
(Davies 1987).
"""

from dataclasses import dataclass

from jmh_polars.association import Feature
from jmh_polars.association.language import walk
from jmh_polars.inference.fitted import Fitted
from jmh_polars.inference.hypotheses.nesting import features_left_out
from jmh_polars.inference.hypotheses.wald import chi_square_tail
from jmh_polars.inference.tables.effects import has_shared_effects
from jmh_polars.likelihood.ranges import Range


@dataclass(frozen=True)
class NullLaw:
    dimensions: int
    one_sided: bool
    exact: bool

    def tail(self, statistic: float) -> float:
        degrees = (self.dimensions - self.one_sided, self.dimensions)
        return sum(chi_square_tail(statistic, df) for df in degrees) / 2

    def __str__(self) -> str:
        d = self.dimensions
        law = f"0.5 chi2({d - 1}) + 0.5 chi2({d})" if self.one_sided else f"chi2({d})"
        return law if self.exact else f"{law}, conservative"


def null_law(smaller: Fitted, larger: Fitted) -> NullLaw:
    small, large = smaller.solution.layout, larger.solution.layout
    effects, products = large.n_effects - small.n_effects, _extra_products(smaller, larger)
    added = [term.range for term in large.residuals.terms if term not in small.residuals.terms]
    edges = (
        effects + len(large.sited) - len(small.sited) + added.count(Range.SHARE) + added.count(Range.DEGREES_OF_FREEDOM)
    )
    products += added.count(Range.POSITIVE)
    if frailties := len(large.frailties) - len(small.frailties):  # the products are the log hazards' covariances
        edges, products = edges + frailties, products + _triangle(large.n_causes) - len(large.frailty)
    exact = edges <= 1 and not products and not regroups(smaller, larger)
    return NullLaw(large.n_parameters - small.n_parameters + products, one_sided=edges > 0, exact=exact)


def regroups(smaller: Fitted, larger: Fitted) -> bool:
    """Whether readings of one time are separate t variables in the smaller model, and joint ones in the larger.

    With such readings, the larger model is then a little wrong under the null, which can only lower the statistic.
    """
    return smaller.solution.residuals.is_regrouped_by(larger.solution.residuals)


def _extra_products(smaller: Fitted, larger: Fitted) -> int:
    """How many more dimensions than parameters the associations bring that the null may leave unidentified."""
    small, large = smaller.solution.layout, larger.solution.layout
    effects = large.n_effects - small.n_effects
    if has_shared_effects(larger):
        # Products with the old effects are absorbed by their associations, which leaves the frailties' covariance.
        return _triangle(large.n_causes) if effects else 0
    added = features_left_out(larger, smaller).values()
    free = large.n_causes * sum(not _varies_under_null(feature, smaller) for feature in added)
    vanishing = effects * small.n_effects + (large.n_beta - small.n_beta) + (large.n_tau - small.n_tau)
    return free * vanishing + _triangle(effects * (1 + free)) - _triangle(effects)


def _varies_under_null(feature: Feature, smaller: Fitted) -> bool:
    """Whether it reads a random effect that the smaller model has too, and so surely differs between subjects."""
    encoding = smaller.encoding
    kept: set[tuple[str, object]] = {("effect", name) for name in encoding.effect_names}
    for letter in "zv":
        kept |= {("design", (letter, 0))} if encoding.columns[letter] else set()
        kept |= {("design", (letter, 1))} if any(encoding.depends_on_time(letter)) else set()
    return any((part.kind, part.value) in kept for part in walk(feature))


def _triangle(size: int) -> int:
    return size * (size + 1) // 2
