"""`jmh-polars gwas`"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from jmh_polars.cli import options
from jmh_polars.cli.console import Command, progress_setting, say
from jmh_polars.cli.inputs import FILES_HELP, Columns, read_tables, reading_options
from jmh_polars.cli.outputs import check_outputs, write
from jmh_polars.errors import ModelError
from jmh_polars.files.atomic import atomic_write
from jmh_polars.genetics import run
from jmh_polars.genetics.genotypes import needed
from jmh_polars.genetics.null import traits_of
from jmh_polars.genetics.results import catalog_paths
from jmh_polars.genetics.text import lines_of
from jmh_polars.output.plots import genome

_EXAMPLES = """\b
Examples:
  jmh-polars gwas bp.jmh visits.csv subjects.csv -g chr1.pgen -g chr2.pgen --min-mac 20 -o bp.parquet
  jmh-polars gwas bp.jmh visits.csv subjects.csv -g chr1.bgen --variants hits.txt --refit 10
"""


def _file(*flags: str, help: str, **settings: Any) -> Any:
    return click.option(*flags, type=options.PATH, metavar="FILE", help=help, **settings)


@click.command(cls=Command, epilog=f"{FILES_HELP}\n\n{_EXAMPLES}")
@options.saved_fit
@options.visits
@options.subjects
@_file("-g", "--genotypes", required=True, multiple=True, help="A .bed, .pgen or .bgen file. May be repeated.")
@_file("--samples", help="The .fam, .psam or .sample file, if it does not lie beside the genotypes.")
@_file("--relatives", help="Related pairs: id1, id2, and relationship (0.5 for siblings) or kinship (0.25).")
@_file("--variants", help="Test only the variants named in this file, one a line.")
@click.option("--min-maf", type=float, default=0.0, metavar="SHARE", help="The least minor allele frequency.")
@click.option("--min-mac", type=float, default=0.0, metavar="N", help="The least minor allele count.")
@click.option("--max-missing", type=float, default=1.0, metavar="SHARE", help="The most missing calls.")
@click.option("--refit", type=click.IntRange(0), default=0, metavar="N", help="Refit so many of the strongest exactly.")
@options.table_output
@_file("--catalog", help="Also write each trait in the GWAS Catalog's format, as in 'bp_{trait}.tsv.gz'.")
@_file("--manhattan", help="Draw the Manhattan plots in this .png file.")
@_file("--qq", help="Draw the QQ plots in this .png file.")
@click.option("--scheduler", metavar="ADDRESS", help="Spread the work over the Dask cluster of this scheduler.")
@options.threads
@reading_options
def gwas(saved: str, visits: str, subjects: str | None, genotypes: tuple[str, ...], output: str, **flags: Any) -> None:
    """Test each variant for the level, the variability and each cause.

    FIT is a file from `fit --save`, and VISITS and SUBJECTS are those that it was fitted to. With an output that ends
    in .parquet, the results stay out of memory, and a run that was stopped resumes when it is repeated.
    """
    pictures = {name: flags[name] for name in ("manhattan", "qq") if flags[name]}
    for name, path in pictures.items():
        if not path.lower().endswith(".png"):
            raise click.BadParameter("End the name with .png.", param_hint=f"--{name}")
    fit = options.load_for_use(saved)
    texts = catalog_paths(flags["catalog"], traits_of(fit.fitted)) if flags["catalog"] else {}
    check_outputs(
        [saved, visits, subjects, *genotypes, *(flags[name] for name in ("samples", "relatives", "variants"))],
        tables={"--output": output},
        files={f"--{name}": path for name, path in pictures.items()}
        | {f"--catalog for {trait}": str(path) for trait, path in texts.items()},
    )
    tables = read_tables(visits, subjects, Columns.of(fit, fit.fitted.weights, fit.fitted.cluster), flags)
    names = ("samples", "relatives", "min_maf", "min_mac", "max_missing", "refit", "catalog", "threads")
    given = {name: flags[name] for name in names}
    if flags["variants"]:
        given["variants"] = [name for line in lines_of(Path(flags["variants"]).expanduser()) for name in line.split()]
    streamed = output.lower().endswith(".parquet")
    with ExitStack() as stack:
        if flags["scheduler"]:
            given["client"] = stack.enter_context(_client(flags["scheduler"]))
        say("Testing")
        found = run.gwas(
            fit, *tables, genotypes, output=output if streamed else None, progress=progress_setting(), **given
        )
    if streamed:
        say(f"Wrote {output}")
    else:
        write(found, output)
    for name, path in pictures.items():
        with atomic_write(path) as file:
            getattr(genome, name)(found).savefig(file, format="png", dpi=200, metadata={"Software": None})
    for path in [*texts.values(), *pictures.values()]:
        say(f"Wrote {path}")


def _client(address: str) -> Any:
    connect = needed("distributed", "A cluster").Client
    try:
        return connect(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"No Dask scheduler answers at {address}. Check the address. Dask says: {error}") from None
