"""The cohorts of examples/genotyped_cohort.py, each with its fit."""

import functools
import runpy
from pathlib import Path
from types import SimpleNamespace

import jmh_polars as jmh

made = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / "genotyped_cohort.py")))
CONTROL = jmh.Control(threads=1, progress=False, checks=False)


@functools.cache
def study(n=600, variants=24, seed=1, **options):
    """Every variant varies."""
    visits, subjects, genotypes = made.cohort(n, variants, seed, **options)
    genotypes[(genotypes > 0).sum(axis=1) == 0, 0] = 1
    fit = jmh.JointModel(**made.MODEL).fit(visits, subjects, control=CONTROL)

    def gwas(path, **arguments):
        return jmh.gwas(fit, visits, subjects, path, **{"progress": False} | arguments)

    def write(path, calls=genotypes, ids=subjects["id"], **arguments):
        return made.write(path, calls, ids, **arguments)

    return SimpleNamespace(visits=visits, subjects=subjects, genotypes=genotypes, fit=fit, gwas=gwas, write=write)
