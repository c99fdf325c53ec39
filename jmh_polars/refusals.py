"""The one list of options that cannot be used together. The manual shows it, and the tests hold both to it."""

from collections.abc import Iterable
from typing import NamedTuple

from jmh_polars.errors import ModelError


class Refusal(NamedTuple):
    """An option is named as it is written, with its value left off where any value counts: "baseline="."""

    options: tuple[str, ...]  # of a model, or a function that takes one, such as "two_stage()"
    reason: str
    remedy: str

    def message(self, given: list[str]) -> str:
        *first, last = given
        return f"{' and '.join(first)} cannot be combined with {last}: {self.reason}. {self.remedy}"


EARLIER_ROWS = "an association that reads earlier start-stop rows"
SITES, OTHER_CLUSTERS = "sites", "another column as cluster="
LATER_EVENTS = "transitions or recurrent events"
OTHER_GRAPHS = "any graph but that of illness and death"
FREE_BASELINE = "the unspecified baseline"
OMEGAS_APART = "a hazard with terms of its own for a random intercept and slope of the variance"

REFUSALS = (
    Refusal(
        ("baseline=", "ties='grouped'"),
        "grouped ties give each interval a baseline of its own",
        "Leave out baseline=.",
    ),
    Refusal(
        ("family='t'", "correlation=", "several biomarkers"),
        "a reading would belong to two t variables, its visit's and its time's",
        "Remove gross errors with jmh.clean_visits(), and keep correlation=.",
    ),
    Refusal(
        ("within_visit=", "correlation="),
        "a visit's readings already share a residual, and those of different visits are taken as independent",
        "Leave out correlation=. For a drift between visits, add a random slope to the mean.",
    ),
    Refusal(
        ("family='t'", "within_visit=", "several biomarkers"),
        "a reading would belong to two t variables, its row's and its visit's",
        "Remove gross errors with jmh.clean_visits(), and keep within_visit=.",
    ),
    Refusal(
        ("landmark()", "baseline=", EARLIER_ROWS),
        "everyone enters at the landmark, so the rows before it are not kept",
        "Leave out baseline=, or give the covariate that changes as a column of visits and not of subjects.",
    ),
    Refusal(
        ("dose_response()", OMEGAS_APART),
        "a spline in the intercept alone would be in no subject's SD",
        "Use association='value' or 'latent'.",
    ),
    *(
        Refusal(
            (f"se={kind!r}", "cluster="),
            "those standard errors would ignore clusters",
            "Use se='robust', or leave the cluster out.",
        )
        for kind in ("profile", "empirical")
    ),
    Refusal(
        (SITES, "weights="),
        "how well a site is measured would depend on the weights' scale",
        "Leave out the sites, and give their column as cluster=.",
    ),
    Refusal(
        (SITES, OTHER_CLUSTERS),
        "the subjects of a site are dependent, so the sites are the clusters",
        "Leave out cluster=, and give se='robust' for robust standard errors.",
    ),
    Refusal(
        ("transitions=", "recurrent="),
        "a recurrent cause belongs to no state",
        "Write the event that repeats as a state that can be left and entered again.",
    ),
    Refusal(
        ("ties='grouped'", LATER_EVENTS),
        "the order of two events in one interval is unknown",
        "Use more exact times, or leave ties= out.",
    ),
    *(
        Refusal(
            (f"{function}()", LATER_EVENTS),
            "it takes follow-up to end at the first event",
            "Use it with a model of the first event alone, whose rows end there.",
        )
        for function in (
            *("landmark", "two_stage", "standardised_risks", "aalen_johansen", "concordance"),
            *("plot.incidence", "plot.trajectories"),
        )
    ),
    Refusal(
        ("interval_censored=", OTHER_GRAPHS),
        "only one illness, which may or may not come before death, can be found between exams",
        'Give transitions={"well": ["ill", "death"], "ill": ["death"]} and interval_censored={"ill": "last_well"}, '
        "with your own names.",
    ),
    Refusal(
        ("interval_censored=", FREE_BASELINE),
        "illness has no known times at which that baseline could jump",
        "Give baseline='weibull' or 'spline'.",
    ),
    *(
        Refusal(
            (f"{function}()", "interval_censored="),
            "it needs each subject's true state, which is not seen between exams",
            "Use a model without interval_censored=, which is one of the diagnosis and not of the illness.",
        )
        for function in ("martingale_residuals", "evaluate", "cross_validate")
    ),
)


def refuse_together(options: Iterable[str]) -> None:
    """`options` are those of `JointModel._options`, such as "baseline='spline'", and perhaps a function's name."""
    names = {name: option for option in options for name in (option, "".join(option.partition("=")[:2]))}
    for refusal in REFUSALS:
        if all(name in names for name in refusal.options):
            raise ModelError(refusal.message([names[name] for name in refusal.options]))
