"""The command `jmh-polars`: a thin door to the library for people with files."""

import click

from jmh_polars.cli.demo import demo
from jmh_polars.cli.fit import fit
from jmh_polars.cli.gwas import gwas
from jmh_polars.cli.predict import predict
from jmh_polars.cli.report import report
from jmh_polars.cli.sensitivity import sensitivity
from jmh_polars.cli.study import study
from jmh_polars.cli.validate import validate

__all__ = ["main"]


class _InOrderOfUse(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    "jmh-polars",
    cls=_InOrderOfUse,
    commands=[demo, study, fit, predict, validate, sensitivity, report, gwas],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="jmh-polars", message="%(prog)s %(version)s")
def main() -> None:
    """Joint models of a biomarker's level and within-subject variability with competing risks.

    Start with `jmh-polars demo`. Each command's --help has examples. Results go to standard output or to files;
    progress, warnings and errors go to standard error.

    \b
    Exit codes:
      0    success
      1    an error in the data, the model or a file
      2    a mistake in the command line
      3    a fit did not converge; its results were still written
      130  interrupted
      141  the reader of the output closed the pipe
    """
