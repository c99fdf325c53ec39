"""The table of options. A new option joins every common check by adding a row at the end.

A row changes a `Recipe`. The rows of one model are applied in the table's order.
"""

from collections.abc import Callable
from typing import NamedTuple

import polars as pl
from recipe import Biomarker, Cause, Recipe, T, fading, normal

from jmh_polars.refusals import EARLIER_ROWS, FREE_BASELINE, LATER_EVENTS, OTHER_CLUSTERS, OTHER_GRAPHS, SITES


class Option(NamedTuple):
    change: Callable
    group: str  # a model has at most one option of a group
    cost: float  # roughly how many times as long it makes a fit
    words: tuple[str, ...]  # its names in jmh_polars.refusals, beyond its own and those of the arguments that it sets
    hides: bool  # whether it takes results away, so that its models do not count for the pairs of other options


OPTIONS: dict[str, Option] = {}


def option(name, group=None, cost=1.0, words=(), hides=False):
    def add(change):
        OPTIONS[name] = Option(change, group or name, cost, (name, *words), hides)

    return add


def recipe_of(names):
    recipe = Recipe()
    for name, row in OPTIONS.items():
        if name in names:
            row.change(recipe)
    return recipe


def _diastolic(**changes):
    level = 80 + 2 * pl.col("x") + 3 * normal("b") + 6 * normal("b2")
    return Biomarker("dbp", level, **{"log_variance": pl.lit(3.2), "variance_effects": None} | changes)


@option("correlated biomarkers", "biomarkers", cost=6, words=["several biomarkers"])
def _(r):
    log_variance, read = 3.2 + 0.8 * normal("omega2"), normal("dbp read", "reading") > -1.3
    r.biomarkers.append(_diastolic(log_variance=log_variance, variance_effects="1", read=read))
    r.shared_residual = 0.4


@option("independent biomarkers", "biomarkers", cost=2.5, words=["several biomarkers"])
def _(r):
    r.biomarkers.append(_diastolic(association="latent"))
    r.arguments["correlated_markers"] = False


@option("unpaired readings", "biomarkers", cost=2.5, words=["several biomarkers"])
def _(r):
    """A third of the visits have both biomarkers, and a tenth of the subjects never have the second."""
    lot, lacking = normal("which is read", "visit"), normal("lacks dbp") > 1.3
    r.biomarkers[0].read = (lot < 0.45) | lacking
    r.biomarkers.append(_diastolic(read=(lot > -0.45) & ~lacking))
    r.shared_residual = 0.4


@option("serial", cost=1.5)
def _(r):
    r.arguments["correlation"] = [*r.arguments.get("correlation", []), "serial"]
    r.residual_parts.append((0.5, fading))


@option("same_time", cost=1.5)
def _(r):
    r.arguments["correlation"] = [*r.arguments.get("correlation", []), "same_time"]
    r.residual_parts.append((0.25, lambda name: normal(name, "visit")))
    r.readings = 2


@option("t", cost=5)
def _(r):
    r.arguments["family"] = "t"
    r.residual_factor = pl.mean_horizontal(normal(f"tail {j}", "visit") ** 2 for j in range(5)) ** -0.5


@option("weibull", "baseline", cost=1.5)
def _(r):
    """Hazards rise, so that rho is clear of zero after a landmark too."""
    r.arguments["baseline"], r.origin_matters = "weibull", True
    r.log_hazard += 0.15 * (T - 4.5)


@option("spline", "baseline", cost=2)
def _(r):
    r.arguments["baseline"] = "spline"


@option("grouped", cost=1.5)
def _(r):
    r.arguments["ties"] = "grouped"
    r.recorded.append(lambda visits, rows: (visits, rows.with_columns(pl.col("start").floor(), pl.col("stop").ceil())))


@option("formulas by cause")
def _(r):
    r.columns["diabetes"] = (normal("diabetes") > 0.5).cast(pl.Int64)
    r.causes[0].terms.append("diabetes")
    r.causes[0].log_hazard += 0.4 * pl.col("diabetes")


@option("associations by cause", cost=1.5)
def _(r):
    r.causes[1].association = "latent"


@option("terms in time", cost=2)
def _(r):
    r.terms.append("smoker:t")


@option("OverTime", cost=1.5)
def _(r):
    """Under a smooth baseline, the product with the current value depends on the readings' origin, and is warned of."""
    r.wrappers.append(lambda association, time: f"{association}:I(t > {time(4.5)})")


@option("value", "association", cost=2)
def _(r):
    r.association = "value"


@option("slope", "association", cost=2.5)
def _(r):
    """Slopes differ by a covariate that no hazard has, so that they do even without a random slope."""
    r.association = "slope"
    r.columns["z"] = normal("z")
    r.biomarkers[0].mean += ["z", "z:t"]
    r.biomarkers[0].level += pl.col("z") * T


@option("value of start-stop rows", "association", cost=2.5, words=[EARLIER_ROWS])
def _(r):
    """The mean has a covariate that changes from row to row, and so the hazard reads it through the mean."""
    r.association, r.has_start = "value", True
    r.changing["treated"] = (T.floor() > 2 + 3 * normal("treated")).cast(pl.Int64)
    r.biomarkers[0].mean.append("treated")
    r.biomarkers[0].level -= 6 * pl.col("treated")


@option("nonlinear plugin", "association", cost=4)
def _(r):
    """A second biomarker's SD without a random effect would be all but a straight line in x."""
    r.association = "current_sd"
    for marker in r.biomarkers[1:]:
        marker.association = marker.association if marker.variance_effects else "latent"


@option("mean slope", cost=2)
def _(r):
    r.biomarkers[0].mean_effects = "t"
    r.biomarkers[0].level += 2 * normal("b slope") * (T - 2)


@option("variance slope", "variance", cost=6)
def _(r):
    r.biomarkers[0].variance.append("t")
    r.biomarkers[0].variance_effects = "t"
    r.biomarkers[0].log_variance += 0.3 * normal("omega slope") * (T - 3)


@option("constant variance", "variance", hides=True)
def _(r):
    r.biomarkers[0].variance, r.biomarkers[0].variance_effects = [], None
    r.biomarkers[0].log_variance = pl.lit(4.0)


@option("covariate of visits", cost=1.2)
def _(r):
    """The subjects have its first value, for those who are left without a visit."""
    r.columns["dose"] = normal("dose")
    r.of_visits["dose"] = pl.col("dose") + T.gt(2 + normal("dose rises")) * 1.5
    r.biomarkers[0].mean.append("dose")
    r.biomarkers[0].level -= 3 * pl.col("dose")


@option("delayed entry", "entry", cost=1.5)
def _(r):
    r.has_start = True
    r.columns["entry"] = (0.5 + normal("entry")).clip(0, 3.5)


@option("age scale", "entry", cost=1.5, words=["delayed entry"])
def _(r):
    """Hazards rise with age. Else a Weibull would have nearly everyone die before the study begins."""
    r.has_start, r.origin = True, 50.0
    r.log_hazard += 0.25 * (T - 4.5)
    r.columns["entry"] = (0.5 + normal("entry")).clip(0, 3.5)


@option("start-stop covariates", cost=1.2)
def _(r):
    r.has_start = True
    r.changing["drug"] = (T.floor() > 3 + 3 * normal("drug")).cast(pl.Int64)
    r.terms.append("drug")
    r.log_hazard += 0.3 * pl.col("drug")


@option("strata", "strata", cost=1.2)
def _(r):
    r.columns["site"] = pl.when(normal("site") > 0).then(pl.lit("north")).otherwise(pl.lit("south"))
    r.terms.append("strata(site)")


@option("strata by cause", "strata", cost=1.2, words=["formulas by cause"])
def _(r):
    r.columns["site"] = pl.when(normal("site") > 0).then(pl.lit("north")).otherwise(pl.lit("south"))
    r.causes[1].terms.append("strata(site)")


@option("weights")
def _(r):
    r.columns["w"] = 1.0 + (normal("w") > 0.5)
    r.fitting["weights"] = "w"


@option("cluster", words=[OTHER_CLUSTERS])
def _(r):
    r.columns["family"] = pl.col("id") // 2
    r.fitting["cluster"] = "family"


@option("exclude_last")
def _(r):
    r.fitting["exclude_last"] = 0.7


@option("Curved", cost=3)
def _(r):
    """The square is of the intercept at time zero, so with a random slope another origin is another model."""
    r.wrappers.insert(0, lambda association, time: f"curved({association})")
    r.origin_matters = r.origin_matters or r.biomarkers[0].mean_effects != "1"
    r.log_hazard += 0.15 * (normal("b") ** 2 - 1)


def _illness_and_death(r):
    if "transitions" not in r.arguments:
        r.has_start, r.arguments["transitions"] = True, {"well": ["stroke", "death"], "stroke": ["death"]}
        r.causes[0].target = "stroke"
        r.causes.append(Cause("death", -2 + 0.4 * normal("omega"), origin="stroke"))


option("transitions", "graph", cost=1.5, words=[LATER_EVENTS])(_illness_and_death)


@option("a cycle of states", "graph", cost=2, words=[LATER_EVENTS, OTHER_GRAPHS])
def _(r):
    _illness_and_death(r)
    r.arguments["transitions"]["stroke"].append("well")
    r.causes.append(Cause("well", pl.lit(-1.5), origin="stroke", target="well"))


@option("between exams", cost=6, words=[LATER_EVENTS])
def _(r):
    """The last exam is some way back from the first event, or from the exit. Many die without the illness."""
    _illness_and_death(r)
    r.causes[1].log_hazard += 0.8
    r.arguments = {"baseline": "weibull"} | r.arguments | {"interval_censored": {"stroke": "last_well"}}
    r.origin_matters, r.times = True, [*r.times, "last_well"]
    ends = pl.col("stop").filter(pl.col("event") != "none").min().fill_null(pl.max("stop"))
    last_well = pl.max_horizontal(ends - 0.4 - pl.first("id") % 3 / 2, pl.min("start")).over("id")
    r.recorded.append(lambda visits, rows: (visits, rows.with_columns(last_well=last_well)))


option("unspecified baseline", "baseline", words=[FREE_BASELINE])(lambda r: r.arguments.pop("baseline", None))


@option("recurrent", "recurrent", cost=1.5, words=[LATER_EVENTS])
def _(r):
    r.has_start, r.causes[0].target = True, r.causes[0].target or "well"
    r.arguments |= {"recurrent": "stroke", "frailty": False}


@option("skewed", cost=3)
def _(r):
    """The skew is of the level at time zero."""
    r.arguments["level"] = "skewed"
    r.origin_matters = r.origin_matters or r.biomarkers[0].mean_effects != "1"
    r.biomarkers[0].level += 2 * (normal("b") ** 2 - 1)


@option("within_visit", cost=6, words=["within_visit="])
def _(r):
    """Only the first biomarker has a kappa, since each multiplies the nodes."""
    r.readings, r.residual_parts = 2, [(1.0, lambda name: normal(name, "visit"))]
    for marker in r.biomarkers:
        first = marker is r.biomarkers[0]
        marker.within_visit = "~ 1 + (1 | id)" if first else "~ 1"
        marker.level += (1.2 + 0.4 * first * normal("kappa")).exp() * normal(f"{marker.name} within", "reading")


@option("sites", cost=6, words=[SITES])
def _(r):
    r.columns["practice"], r.arguments["id"] = pl.col("id") % 15, "id"
    r.biomarkers[0].mean.append("(1 | practice)")
    r.biomarkers[0].level += 6 * normal("site's level", "practice")
    one = r.causes[0] if "interval_censored" in r.arguments else r  # twenty subjects cannot tell two deaths apart
    one.terms.append("(1 | practice)")
    one.log_hazard += 0.6 * normal("site's hazard", "practice")


@option("frailty", "recurrent", cost=4, words=[LATER_EVENTS])
def _(r):
    r.has_start, r.causes[0].target = True, r.causes[0].target or "well"
    r.arguments["recurrent"] = "stroke"
    r.causes[0].log_hazard += 0.5 + 0.9 * normal("frailty")
    r.causes[1].log_hazard += 0.5 * normal("frailty")


for _kind in ("profile", "empirical", "robust", "none"):
    option(f"se={_kind!r}", "standard errors", hides=_kind == "none")(lambda r, kind=_kind: r.fitting.update(se=kind))
