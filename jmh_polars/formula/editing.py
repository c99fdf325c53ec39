"""Changes to a model's parsed formulas. Each takes a `Spec` and gives another, checked as a user's would be.

    spec = add(spec, "hazard", "strata(site) + age:sex")                # for every cause
    spec = add(spec, "mean", f"(0 + {write_name(spec.time)} | {write_name(spec.id)})", biomarker=0)
    spec = without_random_effects(spec, "variance")
    changed_arguments(old, spec)      # {"mean": ..., "hazard": ...}, for a remedy; `derivation.derive` makes the model

What is added or removed is a right side of its own, which is parsed and then merged term by term. Put columns and
existing terms into it with `writing.write_name` and `write_term`. A formula that does not change keeps its text.

A new kind of term joins `_added`, `_removed` and `writing.write_formula`. A new formula of each biomarker joins
`spec.OF_A_BIOMARKER`, under the name that it has both in `Biomarker` and among the model's arguments.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from jmh_polars.errors import FormulaError, ModelError
from jmh_polars.formula.habits import OTHER_GROUPS
from jmh_polars.formula.spec import OF_A_BIOMARKER, Spec, parse_model
from jmh_polars.formula.surv import Surv
from jmh_polars.formula.syntax import Variable
from jmh_polars.formula.terms import NO_TERMS, Formula, Terms, parse_right_side
from jmh_polars.formula.tokens import Tokens
from jmh_polars.formula.writing import write_formula, write_surv, write_variable

Change = Callable[[Formula], Formula]


def add(spec: Spec, part: str, terms: str, *, biomarker: int | None = None, cause: str | None = None) -> Spec:
    """With these terms, random effects and strata in a formula: of one biomarker or cause, or by default of all.

    The fixed intercept stays as it is. "(time | id)" adds a random intercept too, and "(0 + time | id)" does not.
    """
    extra = _right_side(terms, part).of_subjects(spec.id)
    return edit(spec, part, lambda formula: _added(formula, extra), biomarker=biomarker, cause=cause)


def remove(spec: Spec, part: str, terms: str, *, biomarker: int | None = None, cause: str | None = None) -> Spec:
    """The reverse of `add`. What a formula does not have is passed over."""
    unwanted = _right_side(terms, part).of_subjects(spec.id)
    return edit(spec, part, lambda formula: _removed(formula, unwanted), biomarker=biomarker, cause=cause)


def without_random_effects(spec: Spec, part: str, *, biomarker: int | None = None) -> Spec:
    """Without those of the subjects."""
    return edit(spec, part, lambda formula: replace(formula, random=NO_TERMS, group=None), biomarker=biomarker)


def without_sites(spec: Spec) -> Spec:
    for part in ("mean", "variance", *["hazard"] * bool(spec.hazard)) if spec.site else ():
        spec = edit(spec, part, lambda formula: replace(formula, site=None))
    return spec


def edit(spec: Spec, part: str, change: Change, *, biomarker: int | None = None, cause: str | None = None) -> Spec:
    """With any change to the structure of the chosen formulas."""

    def text(left: str, formula: Formula, chosen: bool) -> str:
        changed = change(formula) if chosen else formula
        return formula.text if changed == formula else write_formula(left, changed)

    if part in OF_A_BIOMARKER:
        if part not in spec.biomarkers[0].formulas:
            raise ModelError(f"This model has no {part}= to change.")
        texts = [
            text(write_variable(one.outcome) if part == "mean" else "", getattr(one, part), biomarker in (None, m))
            for m, one in enumerate(spec.biomarkers)
        ]
        return _parsed(spec, {part: texts})
    if cause is not None and cause not in dict(spec.by_cause):
        raise ModelError(f"The cause {cause!r} has no hazard formula of its own. Give hazard= as a dict by cause.")
    left = write_surv(_surv(spec))
    return _with_hazards(spec, lambda label, formula: text(left, formula, cause in (None, label)))


def with_outcome(spec: Spec, **columns: Any) -> Spec:
    """With another `entry`, `exit` or `cause` in Surv(). A new cause column is read as it stands."""
    left = write_surv(replace(_surv(spec), **({"event": None} if "cause" in columns else {}) | columns))
    return _with_hazards(spec, lambda _, formula: write_formula(left, formula))


def with_response(spec: Spec, response: Variable, biomarker: int) -> Spec:
    """With another left side in that biomarker's mean."""
    texts = [one.mean.text for one in spec.biomarkers]
    texts[biomarker] = write_formula(write_variable(response), spec.biomarkers[biomarker].mean)
    return _parsed(spec, {"mean": texts})


def split_by_cause(spec: Spec, causes: Iterable[str]) -> Spec:
    """With a hazard formula for each cause, so that one of them can be changed alone."""
    return spec if spec.by_cause else _parsed(spec, {"hazard": dict.fromkeys(causes, _hazard(spec).text)})


def of_biomarker(spec: Spec, biomarker: int) -> Spec:
    """With that biomarker alone."""
    return _parsed(spec, {part: formula.text for part, formula in spec.biomarkers[biomarker].formulas.items()})


def changed_arguments(old: Spec, new: Spec) -> dict[str, Any]:
    """The arguments of `JointModel` that turn a model with the old formulas into one with the new."""
    before, after = old.to_json(), new.to_json()
    changed = {part: after.get(part) for part in (*OF_A_BIOMARKER, "hazard") if after.get(part) != before.get(part)}
    changed |= {"level": new.level} if new.level != old.level else {}
    return changed | ({"id": new.id} if (_names_id(old) and not _names_id(new)) or (new.site and not old.site) else {})


def _names_id(spec: Spec) -> bool:
    return any(formula.group for one in spec.biomarkers for formula in one.formulas.values())


def _right_side(text: str, part: str) -> Formula:
    formula = parse_right_side(Tokens(text, part))
    if not formula.fixed.intercept or not (formula.fixed.terms or formula.strata or formula.group or formula.site):
        raise FormulaError(f"{text!r} is not a sum of terms. Write it as in 'age + age:sex', without 0, 1 or a minus.")
    return formula


def _added(formula: Formula, extra: Formula) -> Formula:
    if formula.site and extra.site and formula.site != extra.site:
        raise FormulaError(f"The model has the sites {formula.site!r} already. {OTHER_GROUPS}")
    return replace(
        formula,
        fixed=_union(formula.fixed, replace(extra.fixed, intercept=False)),
        random=_union(formula.random, extra.random),
        group=formula.group or extra.group,
        strata=tuple(dict.fromkeys(formula.strata + extra.strata)),
        site=formula.site or extra.site,
    )


def _removed(formula: Formula, unwanted: Formula) -> Formula:
    random = _difference(formula.random, unwanted.random) if unwanted.group == formula.group else formula.random
    return replace(
        formula,
        fixed=_difference(formula.fixed, replace(unwanted.fixed, intercept=False)),
        random=random,
        group=None if random == NO_TERMS else formula.group,
        strata=tuple(variable for variable in formula.strata if variable not in unwanted.strata),
        site=None if formula.site == unwanted.site else formula.site,
    )


def _union(first: Terms, second: Terms) -> Terms:
    terms = sorted(first.terms + _difference(second, first).terms, key=len)
    return Terms(first.intercept or second.intercept, tuple(terms))


def _difference(first: Terms, second: Terms) -> Terms:
    """a:b and b:a are one term."""
    unwanted = {frozenset(term) for term in second.terms}
    kept = tuple(term for term in first.terms if frozenset(term) not in unwanted)
    return Terms(first.intercept and not second.intercept, kept)


def _hazard(spec: Spec) -> Formula:
    if spec.hazard is None:
        raise ModelError("This model has no hazard to change. Add hazard='Surv(exit, cause) ~ ...'.")
    return spec.hazard


def _surv(spec: Spec) -> Surv:
    return Surv(spec.entry, spec.exit, spec.cause, spec.event)


def _with_hazards(spec: Spec, text: Callable[[str | None, Formula], str]) -> Spec:
    """`text` gives the new formula from a cause's label, which is None if all share one, and its old formula."""
    by_cause = {label: text(label, formula) for label, formula in spec.by_cause}
    return _parsed(spec, {"hazard": by_cause or text(None, _hazard(spec))})


def _parsed(spec: Spec, formulas: dict[str, Any]) -> Spec:
    """A skew goes when the last random intercept does."""
    arguments: dict[str, Any] = spec.to_json() | formulas | {"level": "normal"}
    new = parse_model(**arguments)
    return replace(new, level=spec.level) if any(one.mean.random.intercept for one in new.biomarkers) else new
