"""A model with its tables and the arguments of its fit, made from rows of the table of options."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
from option_cohort import cohort
from option_table import recipe_of
from recipe import Recipe

import jmh_polars as jmh

CONTROL = jmh.Control(threads=1, progress=False, checks=False)


@dataclass
class Analysis:
    options: tuple[str, ...]
    recipe: Recipe
    visits: pl.DataFrame  # in the recipe's units; `tables` are in the analysis's
    subjects: pl.DataFrame
    time_unit: float = 1.0
    time_origin: float = 0.0
    reading_unit: float = 1.0
    reading_origin: float = 0.0
    lazy: bool = False  # whether `tables` are queries, whose rows come in another order each time

    @classmethod
    def of(cls, options):
        recipe = recipe_of(options)
        return cls(options, recipe, *cohort(recipe), time_origin=recipe.origin)

    def with_recipe(self, **changes):
        return replace(self, recipe=replace(self.recipe, **changes))

    def time(self, years):
        """The model's time, so many years after the study began."""
        return self.time_origin + self.time_unit * years

    @cached_property
    def tables(self):
        def in_units(table):
            times = [self.time(pl.col(name)).alias(name) for name in self.recipe.times if name in table]
            readings = pl.col(marker.name for marker in self.recipe.biomarkers if marker.name in table)
            table = table.with_columns(*times, readings * self.reading_unit + self.reading_origin)
            return table.lazy().sort(pl.int_range(pl.len()).shuffle()) if self.lazy else table

        return in_units(self.visits), in_units(self.subjects)

    @property
    def arguments(self):
        """Of JointModel. They are text, lists and dicts, so that the command line can take them too."""
        markers, causes = self.recipe.biomarkers, self.recipe.causes
        outcome = "Surv(start, stop, event)" if self.recipe.has_start else "Surv(stop, event)"
        return {
            "mean": [f"{marker.name} ~ {_terms(marker.mean, marker.mean_effects)}" for marker in markers],
            "variance": [f"~ {_terms(marker.variance, marker.variance_effects)}" for marker in markers],
            "within_visit": markers[0].within_visit and [marker.within_visit for marker in markers],
            "hazard": self._by_cause([f"{outcome} ~ {_terms(self.recipe.terms + cause.terms)}" for cause in causes]),
            "association": self._by_cause([self._association(cause) for cause in causes]),
            "time": "t",
            "censored": "none",
        } | self.recipe.arguments

    def _by_cause(self, values):
        if all(value == values[0] for value in values):
            return values[0]
        return {self.recipe.label(cause): value for cause, value in zip(self.recipe.causes, values, strict=True)}

    def _association(self, cause):
        each = [cause.association or marker.association or self.recipe.association for marker in self.recipe.biomarkers]
        for wrap in self.recipe.wrappers:
            each = [wrap(association, self.time) for association in each]
        return each if len(set(each)) > 1 else each[0]

    @cached_property
    def model(self):
        return jmh.JointModel(**self.arguments)

    @property
    def fitting(self):
        """The arguments of fit(), but for the tables and `control`."""
        given = self.recipe.fitting
        return {name: value * self.time_unit if name == "exclude_last" else value for name, value in given.items()}

    @property
    def has_errors(self):
        return self.recipe.fitting.get("se") != "none"

    @cached_property
    def folder(self):
        self._kept = TemporaryDirectory()
        return Path(self._kept.name)

    def refit(self, **changes):
        return self.model.fit(*self.tables, **{"control": CONTROL} | self.fitting | changes)

    @cached_property
    def fit(self):
        """From a cold start."""
        return self.refit()


def _terms(terms, effects=None):
    return " + ".join([*terms, f"({effects} | id)"] if effects else terms) or "1"
