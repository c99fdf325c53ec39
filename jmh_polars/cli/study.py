"""`jmh-polars study`"""

import click

from jmh_polars.cli import options
from jmh_polars.cli.console import Command, finish, progress_setting, say, show
from jmh_polars.cli.options import PATH
from jmh_polars.cli.outputs import ratio_tables
from jmh_polars.cli.validate import all_folds_converged
from jmh_polars.output.display import Summary
from jmh_polars.study.plan import read_plan
from jmh_polars.study.run import Results, run_study

_EXAMPLES = """\b
Examples:
  jmh-polars demo --write cohort
  jmh-polars study cohort/study.toml
  jmh-polars study cohort/study.toml --output second_try
"""


@click.command(cls=Command, epilog=_EXAMPLES)
@click.argument("file", type=PATH)
@click.option("-o", "--output", type=PATH, metavar="FOLDER", help="For the results, in place of the file's `output`.")
@click.option("--replace", is_flag=True, help="Replace the results of an earlier run.")
@options.threads
def study(file: str, output: str | None, replace: bool, threads: int | None) -> None:
    """Run a whole study from one TOML file.

    FILE names the dated records, their cleaning, the model and its validation. `demo --write` leaves one to start from.
    The saved fit, the tables and the report go into one folder, which is written whole or not at all.
    """
    plan = read_plan(file)
    click.get_current_context().obj = plan.model  # a remedy may build on it
    output = plan.output if output is None else output
    settings = {"progress": progress_setting()} | ({} if threads is None else {"threads": threads})
    results = run_study(plan, output, replace, settings, say)
    say(f"Wrote {output}")
    show(_pooled_summary(results, plan.level) if plan.imputed else results.fits[0].summary(plan.level))
    finish(all(fit.converged for fit in results.fits) and all(map(all_folds_converged, results.scores)))


def _pooled_summary(results: Results, level: float) -> Summary:
    tables = ratio_tables(results.tables["hazard_ratios"], "term", level)
    cautions = tuple(
        f"Imputed set {n}: {fit.message}" for n, fit in enumerate(results.fits, start=1) if not fit.converged
    )
    return Summary(f"Pooled over {len(results.fits)} imputed sets by Rubin's rules", (), cautions, tables, ())
