"""What users of R write that is not offered, and this library's way to the same end."""

OTHER_GROUPS = (
    "Beside the subjects, a model may have one group of sites within which they lie, as in (1 | id) + (1 | practice) "
    "with id='id'. Allow for any other group with fit(..., cluster=...), as a fixed effect, or with strata()."
)
BY_STRATUM = (
    "strata() is a term of its own and cannot interact. For an effect in each stratum write "
    "strata({stratum}) + {x}:factor({stratum})."
)
_FACTOR = "Write factor(x) for a categorical column."
_SPLINE = "Write ns(x, df=3) or bs(x, df=4) for a smooth effect. There are no penalised splines."

OTHER_WAYS = {
    "Surv": "Surv() belongs on the left of the hazard formula.",
    "strata": "strata() belongs in the hazard formula, as a term of its own.",
    "strat": "Write strata(site) in the hazard formula.",
    "cluster": "Name the cluster column with fit(..., cluster=...).",
    "tt": "For an effect that changes with time, write x + x:I(time > 2) or x + x:ns(time, df=3), with the name that "
    "you gave as time=. A covariate that changes needs start-stop rows.",
    "relevel": 'Choose the reference level with factor(x, reference="Male").',
    "offset": "Offsets are not offered. In the mean, subtract it from the biomarker, as in I(y - x) ~ ...",
    "interaction": "Write a:b, or strata(a, b) for a baseline in each combination.",
    "ifelse": "A comparison is already 0 or 1, as in I(age >= 65). Compute anything else as a column first.",
    "cut": "Write steps as I(age >= 50) + I(age >= 65), or compute the bands as a column first.",
    **dict.fromkeys(("C", "as.factor", "ordered", "as.character"), _FACTOR),
    **dict.fromkeys(("as.numeric", "as.integer"), "A comparison is already 0 or 1. Convert a column in the table."),
    **dict.fromkeys(("s", "pspline", "rcs", "nsk"), _SPLINE),
    **dict.fromkeys(
        ("frailty", "frailty.gamma", "frailty.gaussian"),
        "The hazard gets its random effects through association=. For centres write (1 | centre), and for "
        "families use fit(..., cluster=...).",
    ),
}
