"""`jmh-polars fit`"""

from typing import Any

import click

from jmh_polars.cli import options
from jmh_polars.cli.console import Command, finish, progress_setting, say, show
from jmh_polars.cli.inputs import FILES_HELP, Columns, read_tables, reading_options
from jmh_polars.cli.model_flags import baseline_file, confidence_level, model_of, model_options
from jmh_polars.cli.options import PATH
from jmh_polars.cli.outputs import check_outputs, write
from jmh_polars.estimation.control import Control
from jmh_polars.files.write import STANDARD_OUTPUT
from jmh_polars.inference.standard_errors.information import KINDS
from jmh_polars.loading import load
from jmh_polars.model import ErrorKind

_EXAMPLES = """\b
Examples:
  jmh-polars fit visits.csv subjects.csv --time years --save bp.jmh \\
      --mean 'sbp ~ age + sex + years + (1 | id)' \\
      --variance '~ age + sex + years + (1 | id)' \\
      --hazard 'Surv(exit, cause) ~ age + sex + smoker'
  jmh-polars fit long.parquet --mean 'log(bili) ~ time + (time | id)' \\
      --hazard 'Surv(years, status) ~ drug' --censored alive --tidy estimates.csv
"""
_SETTINGS = ("method", "threads", "tolerance", "max_iterations", "quadrature_tolerance", "tie_tolerance", "exact")

_control_options = options.together(
    click.option("--method", type=click.Choice(["accelerated", "em"]), help="em is the paper's plain EM."),
    options.threads,
    click.option("--tolerance", type=float, metavar="SE", help="Stop this many standard errors from the maximum."),
    click.option("--max-iterations", type=click.IntRange(1), metavar="N", help="Give up after this many."),
    click.option("--quadrature-tolerance", type=float, metavar="SE", help="The error allowed in the integrals."),
    click.option("--tie-tolerance", type=float, metavar="SHARE", help="Times closer than this are ties."),
    click.option("--exact", is_flag=True, help="Sum over every event time, where the association varies in time."),
)


@click.command(cls=Command, epilog=f"{FILES_HELP}\n\n{_EXAMPLES}")
@options.visits
@options.subjects
@model_options
@click.option("--se", type=click.Choice(KINDS), help="By default profile, or robust with --weights or --cluster.")
@click.option("--weights", metavar="COLUMN", help="Each subject's weight.")
@click.option("--cluster", metavar="COLUMN", help="The cluster that each subject belongs to.")
@click.option("--exclude-last", type=float, metavar="TIME", help="Leave out the visits this soon before exit.")
@options.drop
@click.option("--save", type=PATH, metavar="FILE", help="Save the fit, for predict, validate and report.")
@click.option("--tidy", type=PATH, metavar="FILE", help="Write the estimates (.csv, .tsv, .parquet, .arrow; - prints).")
@click.option("--hazard-ratios", type=PATH, metavar="FILE", help="Write the hazard ratios, likewise.")
@click.option("--checks", type=PATH, metavar="FILE", help="Write the checks of the data and the model, likewise.")
@click.option("--outliers", type=PATH, metavar="FILE", help="Write the suspect readings, with their ids, likewise.")
@click.option("--site-effects", type=PATH, metavar="FILE", help="Write each site's shifts, likewise.")
@click.option("--no-checks", is_flag=True, help="Skip the checks.")
@click.option("--start", type=PATH, metavar="FIT", help="Start from this saved fit.")
@click.option("--checkpoint", type=PATH, metavar="FILE", help="Keep the latest estimates here, and resume from them.")
@_control_options
@reading_options
def fit(
    visits: str,
    subjects: str | None,
    se: ErrorKind | None,
    weights: str | None,
    cluster: str | None,
    drop: tuple[str, ...],
    save: str | None,
    tidy: str | None,
    hazard_ratios: str | None,
    checks: str | None,
    outliers: str | None,
    site_effects: str | None,
    no_checks: bool,
    start: str | None,
    checkpoint: str | None,
    **flags: Any,
) -> None:
    """Fit a joint model and print its summary.

    A fit that does not converge is still printed and saved, and the exit code is then 3.
    """
    model, baseline, level = model_of(flags), baseline_file(flags), confidence_level(flags)
    settings = {name: flags[name] for name in _SETTINGS if flags[name] is not None}
    control = Control(**settings, progress=progress_setting(), checks=not no_checks)
    if no_checks and checks is not None:
        raise click.UsageError("--checks would have nothing to write with --no-checks. Give one or the other.")
    of_hazards = {"--hazard-ratios": hazard_ratios, "--baseline": baseline}
    for flag, value in (of_hazards | {"--censored": model.censored}).items():
        if value is not None and model.hazard is None:
            raise click.UsageError(f"{flag} needs a --hazard formula.")
    if site_effects is not None and not model.spec.site:
        raise click.UsageError("--site-effects needs sites in a formula, as in (1 | practice).")
    outputs = {"--tidy": tidy, "--checks": checks, "--outliers": outliers, "--site-effects": site_effects} | of_hazards
    check_outputs([visits, subjects, start], tables=outputs, files={"--save": save, "--checkpoint": checkpoint})
    earlier = None if start is None else load(start)
    tables = read_tables(visits, subjects, Columns.to_fit(model, weights, cluster), flags)

    say("Fitting")
    result = model.fit(
        *tables,
        se=se,
        control=control,
        start=earlier,
        weights=weights,
        cluster=cluster,
        drop=drop,
        checkpoint=checkpoint,
        exclude_last=flags["exclude_last"],
    )
    if save is not None:
        result.save(save)
        say(f"Wrote {save}")
    makers = [
        (tidy, lambda: result.tidy(level)),
        (hazard_ratios, lambda: result.hazard_ratios(level=level)),
        (baseline, result.baseline_hazard),
        (checks, result.checks),
        (site_effects, result.site_effects),
        (outliers, lambda: result.outliers(*tables)),
    ]
    for path, make in sorted(makers, key=lambda pair: pair[0] == STANDARD_OUTPUT):  # a closed pipe must cost no file
        if path is not None:
            write(make(), path)
    if STANDARD_OUTPUT not in outputs.values():
        show(result.summary(level))
    finish(result.converged)
