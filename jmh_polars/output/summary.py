"""What a printed fit says, as titled tables of text."""

import math
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from jmh_polars.association import Curved, name_of, resolve
from jmh_polars.association.builtin import centred_squares
from jmh_polars.association.structure import ByCause
from jmh_polars.cohort.notes import counted
from jmh_polars.formula import Spec
from jmh_polars.formula.functions import BASES
from jmh_polars.formula.syntax import Call, Name, columns_of
from jmh_polars.inference import Fitted
from jmh_polars.inference.checks.finding import flags, in_words
from jmh_polars.inference.tables.effects import variance_components
from jmh_polars.inference.tables.estimates import frailty_labels, information_criteria, tidy
from jmh_polars.inference.tables.ratios import has_sd, hazard_ratios
from jmh_polars.output import numbers
from jmh_polars.output.display import Summary, Table

_FEW_EVENTS = 10
_FRAILTY = (
    "A frailty is a subject's own shift in the log rate of a recurrent cause. Its coefficient in another cause is the "
    "log hazard ratio for a shift of 1."
)
_SKEW = (
    "b[Intercept] is sd (exp(skew z) - 1) / skew for a standard normal z, so a positive skew is a long tail of high "
    "levels, and the correlations are those of z"
)
_ERRORS = {
    "profile": "from the profile likelihood",
    "empirical": "empirical, from the subjects' scores; can be too small under a strong association",
    "robust": "robust (sandwich)",
    "none": "none, as asked (se='none')",
}


def summarise(fitted: Fitted, level: float = 0.95) -> Summary:
    spec, estimates = fitted.encoding.spec, tidy(fitted, level)
    tables = [*_biomarker_tables(fitted, estimates, level), *_hazard_tables(fitted, level)]
    events = "competing events" if len(fitted.encoding.causes) > 1 else "an event"
    if spec.course:
        events = "transitions between states" if spec.course.transitions else "recurrent events"
    return Summary(
        f"Joint model of {spec.response} and {events}" if spec.hazard else f"Location-scale model of {spec.response}",
        (*_model_facts(fitted), *_data_facts(fitted)),
        tuple(_cautions(fitted, estimates)),
        tuple(_without_empty_columns(_shortened(table, short_names(spec))) for table in tables if table.rows),
        tuple(_fit_facts(fitted)),
    )


def _model_facts(fitted: Fitted) -> Iterator[tuple[str, str]]:
    spec = fitted.encoding.spec
    for one in spec.biomarkers:
        of = f" of {one.response}" * (len(spec.biomarkers) > 1)
        yield f"Mean{of}", " ".join(one.mean.text.split())
        yield f"Log variance{of}", " ".join(one.variance.text.split())
        if one.within_visit:
            yield f"Within a visit{of}", " ".join(one.within_visit.text.split())
    if fitted.solution.layout.skewed:
        yield "Levels", "skewed"
    if terms := fitted.solution.layout.residuals.terms:
        yield "Residuals", "; ".join(dict.fromkeys(term.adjective for term in terms if term.adjective))
    if spec.hazard:
        options = getattr(fitted.association, "__dict__", {})
        listed = ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)
        for cause, formula in spec.by_cause or [("", spec.hazard)]:
            yield f"Hazard of {cause}" if cause else "Hazard", " ".join(formula.text.split())
        if spec.course.last_well:
            yield "Between exams", f"{spec.course.states[1]} began, if at all, after {spec.course.last_well}"
        if spec.course.recurrent:
            yield (
                "Recurrent",
                f"{', '.join(spec.course.recurrent)}, with{'' if spec.course.frailty else 'out'} a frailty",
            )
        yield from fitted.solution.layout.baselines.facts
        if isinstance(fitted.association, ByCause):
            listed = "; ".join(f"{cause}: {name_of(resolve(own))}" for cause, own in fitted.association.associations)
        if isinstance(fitted.association, Curved):
            listed = "" if fitted.association.centre is None else f"centre={fitted.association.centre:g}"
        yield "Association", name_of(fitted.association) + (f" ({listed})" if listed else "")
        if squares := centred_squares(fitted.features.written if fitted.features else {}):
            yield "Squares", ", ".join(f"{term} is about {centre:g}" for term, centre in squares.items())
    if fitted.encoding.exclude_last:
        yield "Lag", f"visits within {fitted.encoding.exclude_last:g} of exit are left out"
    if fitted.weights is not None:
        yield "Weights", f"{fitted.weights} (the counts below are unweighted)"


def _data_facts(fitted: Fitted) -> Iterator[tuple[str, str]]:
    notes, strata = fitted.notes, len(fitted.encoding.strata)
    unseen = f" ({notes.subjects_without_visits:,} without a visit)" if notes.subjects_without_visits else ""
    layers = f", {strata:,} strata" if strata > 1 else ""
    layers += f", {len(fitted.encoding.sites):,} sites" if fitted.encoding.sites else ""
    yield "Data", f"{counted(notes.subjects, 'subject')}{unseen}, {counted(notes.visits, 'visit')}{layers}"
    if notes.events:
        causes = [f"{count:,} of cause {cause}" for cause, count in notes.events.items()]
        yield "Events", f"{', '.join(causes)}; {notes.subjects - notes.ending_events:,} censored"
    if notes.lines():
        yield "Not used", " ".join(notes.lines())


def _cautions(fitted: Fitted, estimates: pl.DataFrame) -> Iterator[str]:
    solution = fitted.solution
    if solution.boundary:
        yield f"The fit did not converge to an ordinary maximum: it ended on the boundary. {solution.message}"
    elif not solution.converged:
        yield f"The fit did not converge, so do not rely on the figures below. {solution.message}"
    elif doubts := solution.message.partition(". ")[2]:
        yield doubts
    yield from in_words(fitted.checks)
    if solution.se != "none" and (lost := estimates.filter(pl.col("submodel") != "residual")["std_error"].null_count()):
        yield f"No standard error could be computed for {lost} of the {len(estimates)} estimates."
    sizes = solution.layout.estimated[solution.layout.hazard].sum(axis=1)
    for (cause, count), terms in zip(fitted.notes.events.items(), sizes, strict=True):
        if terms and count < max(_FEW_EVENTS, 5 * terms):
            yield f"Cause {cause} has few events ({count}) for its hazard's terms ({terms}), so read those with care."


def _fit_facts(fitted: Fitted) -> Iterator[tuple[str, str]]:
    solution, (aic, bic) = fitted.solution, information_criteria(fitted)
    likelihood = f"{solution.log_likelihood:,.2f} with {counted(solution.layout.n_parameters, 'parameter')}"
    criteria = f"AIC {aic:,.2f}, BIC {bic:,.2f}" if fitted.weights is None else "weighted, so no AIC or BIC"
    yield "Log-likelihood", f"{likelihood}; {criteria}"
    clustered = f", clustered by {fitted.clustered_by}" if fitted.clustered_by and solution.se == "robust" else ""
    yield "Standard errors", _ERRORS.get(solution.se, solution.se) + clustered
    iterations = counted(len(solution.history) - 1, "iteration")
    yield "Convergence", f"converged in {iterations}" if solution.converged else f"NOT converged after {iterations}"
    flagged = ", ".join(flags(fitted.checks)) or f"none of {sum(found.passed for found in fitted.checks.values())}"
    yield "Checks", f"{flagged} flagged" if fitted.checks else "not run"
    if math.isnan(error := solution.quadrature_error):
        yield "Quadrature", "not checked, as the fit stopped early"
    else:
        shift = "under 0.001" if error < 0.001 else numbers.number(error, 2)
        yield "Quadrature", f"a finer rule would move the estimates by {shift} standard errors at most"


def _biomarker_tables(fitted: Fitted, estimates: pl.DataFrame, level: float) -> Iterator[Table]:
    response, layout = fitted.encoding.spec.response, fitted.solution.layout
    yield _table("mean", f"Mean of {response}", estimates.filter(submodel="mean"), level)
    where = "between visits" if layout.within_visit else "within subjects"
    for part, place, own in (("variance", where, False), ("within_visit", "within a visit", True)):
        rows, note = estimates.filter(submodel=part), "A coefficient c multiplies the within-subject SD by exp(c / 2)."
        if len(rows) == 1:
            sd, spread = numbers.number(math.exp(min(rows["estimate"][0] / 2, 700))), fitted.solution.residuals.spread
            whose = " for the median subject" * bool(own in (layout.owner["v"] > 0))
            note = f"That is a within-subject {spread} of {sd}{whose}." * (rows["term"][0] == "Intercept")
        yield _table(part, f"Variability of {response} {place} (log variance)", rows, level, note)
    residuals = estimates.filter(submodel="residual")
    note = "; ".join(dict.fromkeys(term.meaning for term in layout.residuals.terms)) + "."
    if fitted.solution.se != "none" and residuals["std_error"].has_nulls():
        note += " One at a limit has no standard error."
    yield _table("residual", "Correlation and tails of the residuals", residuals, level, note)
    meanings = ["b is a subject's own shift in the mean"] * bool(layout.n_b)
    meanings += ["omega is a subject's own shift in the log variance"] * bool(layout.n_omega)
    meanings += ["kappa is the same within a visit"] * bool((layout.owner["v"] >= layout.biomarkers).any())
    meanings += [f"{fitted.encoding.spec.site}[...] is the shift that a site's subjects share"] * bool(layout.sited)
    meanings += [_SKEW] * bool(layout.skewed)
    skews = estimates.filter(pl.col("term").str.ends_with("skew"), submodel="covariance")
    components = pl.concat([variance_components(fitted, level).with_columns(p_value=pl.lit(None, pl.Float64)), skews])
    yield _table(
        "effects", "Differences between subjects (random effects)", components, level, f"{'; '.join(meanings)}."
    )


def _hazard_tables(fitted: Fitted, level: float) -> Iterator[Table]:
    if fitted.encoding.spec.hazard is None:
        return
    ratios, limits = hazard_ratios(fitted, False, False, level), _limits_heading(level)
    for cause, count in fitted.notes.events.items():
        rows = [
            (_name(row), *ratio_cells(row), numbers.p_value(row["p_value"]))
            for row in ratios.filter(cause=cause).iter_rows(named=True)
        ]
        title = f"Cause {cause} ({counted(count, 'event')}): hazard ratios per unit"
        yield Table(f"hazard:{cause}", title, ("", "Hazard ratio", limits, "p"), tuple(rows))
        own = tidy(fitted, level).filter(submodel="baseline", cause=cause)
        yield _table(f"baseline:{cause}", f"Cause {cause}: baseline hazard, at terms of zero", own, level)
    frailties = tidy(fitted, level).filter(pl.col("term").is_in([label.term for label in frailty_labels(fitted)]))
    frailties = frailties.with_columns(term=pl.concat_str("term", "cause", separator=" in ", ignore_nulls=True))
    yield _table("frailty", "Frailty", frailties, level, _FRAILTY)
    if has_sd(fitted):
        per_sd = hazard_ratios(fitted, True, False, level).filter(scale="sd")
        rows = [
            (f"Cause {row['cause']}: {row['term']}", numbers.number(row["per"]), *ratio_cells(row))
            for row in per_sd.iter_rows(named=True)
        ]
        title, header = "Associations per SD of the random effect", ("", "SD", "Hazard ratio", limits)
        yield Table("per_sd", title, header, tuple(rows), "Each holds the other terms of that hazard fixed.")


def _table(key: str, title: str, estimates: pl.DataFrame, level: float, note: str = "") -> Table:
    rows = []
    for row in estimates.iter_rows(named=True):
        figures = numbers.to_precision(row["estimate"], row["std_error"]), numbers.number(row["std_error"], 2)
        limits = numbers.interval(row["conf_low"], row["conf_high"], row["std_error"])
        rows.append((row["term"], *figures, limits, numbers.p_value(row["p_value"])))
    return Table(key, title, ("", "Estimate", "SE", _limits_heading(level), "p"), tuple(rows), note)


def _name(row: dict) -> str:
    return f"{row['term']} (association)" if row["submodel"] == "association" else row["term"]


def ratio_cells(row: dict) -> tuple[str, str]:
    """A ratio near 1, such as that per day of age, gets the digits that tell it from 1."""
    ratio = row["hazard_ratio"]
    reach = (ratio or 0) * (2 * (row["std_error"] or 0) or abs(row["log_hazard_ratio"] or 0))
    return numbers.to_precision(ratio, reach), numbers.interval(row["conf_low"], row["conf_high"], reach)


def short_names(spec: Spec) -> dict[str, str]:
    """bs(years) for bs(years, df=4, ...) where only one spline answers to that, since the formulas are shown whole."""
    variables = (v for v in spec.variables("xzwvut") if isinstance(v, Call))
    bases = {v.label: v for v in variables if v.function in BASES and isinstance(v.argument, Name)}
    short = {label: f"{v.function}({columns_of(v)[0]})" for label, v in bases.items()}
    return {a: name for a, name in short.items() if all(bases[a] == bases[b] for b in short if short[b] == name)}


def _shortened(table: Table, names: dict[str, str]) -> Table:
    for long, short in names.items():
        table = replace(table, rows=tuple((name.replace(long, short), *cells) for name, *cells in table.rows))
    return table


def _limits_heading(level: float) -> str:
    return f"{100 * level:g}% interval"


def _without_empty_columns(table: Table) -> Table:
    kept = [j for j in range(len(table.header)) if j < 2 or any(row[j] != numbers.MISSING for row in table.rows)]
    header, *rows = (tuple(row[j] for j in kept) for row in (table.header, *table.rows))
    return replace(table, header=header, rows=tuple(rows))
