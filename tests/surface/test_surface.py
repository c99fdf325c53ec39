"""The public surface, one line a fact: released.txt is promised to users, and an addition is a line in added.txt."""

import inspect
import types
import warnings
from datetime import date
from pathlib import Path

import click
import polars as pl
import pytest

import jmh_polars as jmh
import jmh_polars.testing
from jmh_polars import cli

HERE = Path(__file__).parent
WORKING_STATE = {"Fit.fitted", "Fit.solution", "JointModel.spec"}  # docs/api.md says that these may change
OPERATORS = {f"__{side}{name}__" for name in ("add", "sub", "mul", "truediv", "pow", "neg") for side in ("", "r")}
BUILT_BY_USERS = {"Control", "Curved", "Frozen", "JointModel", "LandmarkData"}


def arguments(name, function):
    for place, argument in enumerate(a for a in inspect.signature(function).parameters.values() if a.name != "self"):
        where = "keyword" if argument.kind == argument.KEYWORD_ONLY else f"{argument.kind.name.lower()} {place}"
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        yield f"{name}({argument.name}{default}) {where}"


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("jmh_polars")]
    for member in {key for base in own for key in [*vars(base), *vars(base).get("__annotations__", ())]}:
        if (member in OPERATORS or not member.startswith("_")) and f"{name}.{member}" not in WORKING_STATE:
            yield f"{name}.{member}"
            if member not in OPERATORS and inspect.isroutine(value := getattr(kind, member, None)):
                yield from arguments(f"{name}.{member}", value)


def names(prefix, module):
    for name in module.__all__:
        value, name = getattr(module, name), prefix + name
        yield name
        if isinstance(value, types.ModuleType):
            yield from names(f"{name}.", value)
        elif isinstance(value, type) and issubclass(value, BaseException):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-1])
        elif isinstance(value, type):
            yield from members(name, value)
            if name in BUILT_BY_USERS:
                yield from arguments(name, value)
        elif callable(value):
            yield from arguments(name, value)


def python():
    yield from names("", jmh)
    yield from names("testing.", jmh_polars.testing)
    for owner in (pl.col("x"), pl.DataFrame(), pl.LazyFrame()):
        yield from members(f"{type(owner).__name__}.jmh", type(owner.jmh))
    yield from (f"plugin {kind} {name}" for kind, name in jmh.plugins().select("kind", "name").rows())


def flags():
    for name, command in cli.main.commands.items():
        places = iter(range(len(command.params)))
        for parameter in command.params:
            if isinstance(parameter, click.Argument):
                yield f"jmh-polars {name} argument {next(places)} {parameter.name}"
            else:
                yield from (f"jmh-polars {name} {flag}" for flag in [*parameter.opts, *parameter.secondary_opts])


def tables():
    visits, subjects = both = jmh.simulate(400, seed=1)
    model = jmh.JointModel(**jmh.true_model("linear"))
    fit, null = model.fit(*both), jmh.JointModel(**jmh.true_model("linear") | {"association": "none"}).fit(*both)
    risk = fit.predict(*both, landmark=1, horizons=3, intervals=True)
    index, boot = fit.prognostic_index(*both), fit.bootstrap(*both, replicates=2, seed=1)
    marks = jmh.landmark(model, *both, at=[0.5, 1])
    people = pl.DataFrame({"id": [1], "start": [date(2000, 1, 1)], "died": [date(2005, 1, 1)], "end": date(2009, 1, 1)})
    events = jmh.first_event(people, origin="start", events={"death": "died"}, end="end")
    plain = "checks tidy covariance baseline_hazard history hazard_ratios variance_components reparameterised wald"
    found = {f"Fit.{name}": getattr(fit, name)() for name in plain.split()}
    found["Fit.covariance"] = found["Fit.covariance"][:, :4]
    by_subject = "random_effects residuals martingale_residuals outliers scores"
    found |= {f"Fit.{name}": getattr(fit, name)(*both) for name in by_subject.split()}
    return found | {
        "simulate visits": visits,
        "simulate subjects": subjects,
        "true_values": jmh.true_values("linear"),
        "plugins": jmh.plugins(),
        "Fit.contrast": fit.contrast({("mean", "x1"): 1}),
        "Fit.wald_contrasts": fit.wald_contrasts({("mean", "x1"): 1}),
        "Fit.predict": risk,
        "Fit.forecast": fit.forecast(*both, landmark=1, times=2),
        "Fit.prognostic_index": index,
        "Bootstrap.tidy": boot.tidy(),
        "Bootstrap.draws": boot.draws(),
        "Bootstrap.status": boot.status(),
        "LandmarkFits.tidy": marks.tidy(),
        "LandmarkFits.status": marks.status(),
        "LandmarkFits.predict": marks.predict(*both, landmark=1, horizons=3),
        "compare": jmh.compare(null, fit),
        "evaluate": jmh.evaluate(risk, subjects, model),
        "calibration": jmh.calibration(risk, subjects, model),
        "compare_risks": jmh.compare_risks(risk, null.predict(*both, landmark=1, horizons=3), subjects, model),
        "concordance": jmh.concordance(index, subjects, model),
        "aalen_johansen": jmh.aalen_johansen(subjects, model),
        "cross_validate": jmh.cross_validate(model, *both, landmark=1, horizons=3, folds=2, seed=1),
        "power": jmh.power(fit, *both, n=200, replicates=2, seed=1),
        "first_event": events.table,
        "Records.left_out": events.left_out,
        "Records.counts": events.counts(),
    }


@pytest.fixture(scope="module")
def surface():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmh.JMHWarning)
        columns = [
            f"{name} column {place} {column}"
            for name, table in tables().items()
            for place, column in enumerate(table.columns)
        ]
    return {*python(), *flags(), *columns}


def listed(pattern):
    return {line for path in HERE.glob(pattern) for line in path.read_text(encoding="utf-8").splitlines()}


def test_all_that_was_released_is_still_there(surface):
    assert sorted(listed("released.txt") - surface) == []


def test_every_addition_is_deliberate(surface):
    assert sorted(surface ^ listed("*.txt")) == []
