"""`jmh-polars study`"""

import click

from jmh_polars.cli import options
from jmh_polars.cli.console import Command, finish, progress_setting, say, show
from jmh_polars.cli.options import PATH
from jmh_polars.cli.validate import all_folds_converged
from jmh_polars.study.plan import read_plan
from jmh_polars.study.run import run_study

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
    fit, scores = run_study(plan, output, replace, settings, say)
    say(f"Wrote {output}")
    show(fit.summary(plan.level))
    finish(fit.converged and (scores is None or all_folds_converged(scores)))
