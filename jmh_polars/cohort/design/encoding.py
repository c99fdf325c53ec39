"""What a fit freezes about its data, so that new data gets the same columns: levels, knots, centres and labels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.cohort.checking.input_rules import offence
from jmh_polars.cohort.checking.selection import Vocabulary
from jmh_polars.cohort.cohort import Cohort, Key
from jmh_polars.cohort.design.baselines import Shape, shared_strata
from jmh_polars.cohort.design.covariates import Covariates, evaluate
from jmh_polars.cohort.history import History, changes
from jmh_polars.formula import Spec, parse_model
from jmh_polars.formula.bases import State
from jmh_polars.formula.coder import Coder
from jmh_polars.formula.contrasts import ModelColumn, beyond_baseline, model_columns
from jmh_polars.formula.course import Graph
from jmh_polars.formula.in_time import degree_in_time

# The designs, by letter, that read each role's columns: fixed and random effects in the mean (x, z) and in the log
# variance (w, v), and the hazard's covariates (u) and terms in time (t). A cohort holds all but the last.
LETTERS = {"biomarker": "xzwv", "hazard": "ut"}
WITHIN_VISIT = "within_visit."
_ROLES = {letter: role for role, letters in LETTERS.items() for letter in letters}


def coder_for(role: str, vocabulary: Vocabulary, states: dict[str, State]) -> Coder:
    return Coder({key.name: labels for key, labels in vocabulary.dictionaries.items() if key.role == role}, states)


@dataclass(frozen=True)
class Encoding:
    spec: Spec
    vocabulary: Vocabulary
    states: dict[str, dict[str, State]]  # by role, for its Coder
    stratum_values: tuple[tuple[float, ...], ...]  # each stratum's value of each variable in strata()
    time_knots: tuple[float, ...]  # rising: where a term in time has a knot (boundary ones too), a corner or a step
    covariates: tuple[str, ...]  # the columns that the association reads
    tie_tolerance: float
    exclude_last: float | None = None  # applies wherever outcomes are read
    hazard_knots: tuple[float, ...] = ()  # like `time_knots`, for the design t
    shapes: tuple[Shape, ...] = ()  # of smooth baselines
    centres: tuple[tuple[str, float], ...] = ()  # each response with its average reading, rounded
    cuts: tuple[float, ...] = ()  # see `Graph.cuts`

    @cached_property
    def coders(self) -> dict[str, Coder]:
        return {role: coder_for(role, self.vocabulary, self.states[role]) for role in LETTERS}

    @cached_property
    def columns(self) -> dict[str, tuple[ModelColumn, ...]]:
        """Each design's columns, by letter."""
        coder = self.coders["biomarker"]
        columns = {
            letter: tuple(
                ModelColumn(self.prefix(m) + column.name, column.parts, m)
                for m in self.spec.owners(letter)
                for column in model_columns(self.spec.terms(letter, m), coder)
            )
            for letter in LETTERS["biomarker"]
        }
        hazard = {column.name: column for own in self.columns_by_cause for column in own}
        timed = {name: c for name, c in hazard.items() if self.spec.timed and self.spec.time in c.reads}
        timed |= {column.name: column for own in self.curves.values() for column in own}
        return columns | {"u": tuple(c for name, c in hazard.items() if name not in timed), "t": tuple(timed.values())}

    @cached_property
    def columns_by_cause(self) -> tuple[tuple[ModelColumn, ...], ...]:
        """Of each cause's own formula."""
        formulas = (self.spec.of_cause(cause).hazard for cause in self.causes or [""])
        time, coder = self.spec.time if self.spec.timed else None, self.coders["hazard"]
        return tuple(beyond_baseline(formula.fixed, coder, time) for formula in formulas if formula)

    @cached_property
    def curves(self) -> dict[str, tuple[ModelColumn, ...]]:
        """The columns along which associations change, by their text."""
        return {curve.text: beyond_baseline(curve.fixed, self.coders["hazard"], None) for curve in self.spec.curves}

    @cached_property
    def shared_strata(self) -> tuple[Ints, ...]:
        """See `baselines.shared_strata`."""
        return shared_strata(self.spec, self.causes, self.stratum_values)

    def of_cause(self, cause: str) -> "Encoding":
        """As if all causes had this one's terms."""
        return replace(self, spec=self.spec.of_cause(cause)) if self.spec.by_cause else self

    def owners(self, letter: str) -> tuple[int, ...]:
        """Of each column of a design; see `Spec.owners`."""
        return tuple(column.biomarker for column in self.columns[letter])

    def prefix(self, owner: int) -> str:
        """What the names of its columns start with."""
        within_visit, m = divmod(owner, len(self.spec.biomarkers))
        return self.spec.prefixes[m] + WITHIN_VISIT * within_visit

    def of_biomarker(self, m: int) -> "Encoding":
        """As if the model had no other, and no within_visit. Its terms then have no prefix."""
        return replace(self, spec=replace(self.spec, biomarkers=(replace(self.spec.biomarkers[m], within_visit=None),)))

    def effect_name(self, letter: str, name: str, owner: int) -> str:
        """Such as b[Intercept] or sbp.omega[years], from the name of a column of z or v."""
        within_visit, m = divmod(owner, len(self.spec.biomarkers))
        symbol = "b" if letter == "z" else "kappa" if within_visit else "omega"
        return f"{self.spec.prefixes[m]}{symbol}[{name.removeprefix(self.prefix(owner))}]"

    def effects_of(self, m: int) -> tuple[str, ...]:
        """The names of one biomarker's random effects, without its prefix."""
        pairs = zip(self.effect_names, self.owners("z") + self.owners("v"), strict=True)
        count, prefix = len(self.spec.biomarkers), self.spec.prefixes[m]
        return tuple(name.removeprefix(prefix) for name, owner in pairs if owner % count == m)

    def names(self, letter: str) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns[letter])

    @property
    def x_names(self) -> tuple[str, ...]:
        return self.names("x")

    @property
    def z_names(self) -> tuple[str, ...]:
        return self.names("z")

    @property
    def w_names(self) -> tuple[str, ...]:
        return self.names("w")

    @property
    def v_names(self) -> tuple[str, ...]:
        return self.names("v")

    @property
    def u_names(self) -> tuple[str, ...]:
        return self.names("u")

    @property
    def t_names(self) -> tuple[str, ...]:
        """The hazard's covariate terms that change in time. The kernels take them as features."""
        return tuple(column.name for column in self.columns["t"] if column.reads != (self.spec.time,))

    @property
    def effect_names(self) -> tuple[str, ...]:
        return tuple(self.effect_name(letter, c.name, c.biomarker) for letter in "zv" for c in self.columns[letter])

    @property
    def skewed(self) -> tuple[int, ...]:
        """The random effects that are skewed: with level="skewed", each biomarker's intercept."""
        return tuple(j for j, c in enumerate(self.columns["z"]) if self.spec.level == "skewed" and not c.parts)

    @property
    def sites(self) -> tuple[str, ...]:
        """Their labels."""
        return self.vocabulary.dictionaries[Key("site", self.spec.site)] if self.spec.site else ()

    @property
    def shifts(self) -> dict[int, str]:
        """The names of a site's effects, by their places among all means, log variances and log hazards."""
        spec, each = self.spec, list(zip(self.spec.prefixes, self.spec.biomarkers, strict=True))
        parts = [(one.mean, f"{prefix}mean") for prefix, one in each]
        parts += [(one.variance, f"{prefix}log_variance") for prefix, one in each]
        parts += [(own, f"log_hazard {cause}") for cause in self.causes if (own := spec.of_cause(cause).hazard)]
        return {place: f"{formula.site}[{name}]" for place, (formula, name) in enumerate(parts) if formula.site}

    @property
    def causes(self) -> tuple[str, ...]:
        return self.vocabulary.causes

    @property
    def graph(self) -> Graph:
        return replace(self.spec.course.graph(self.causes), cuts=self.cuts)

    @property
    def strata(self) -> tuple[str, ...]:
        """Each stratum's label; none without strata()."""
        return tuple(map(self.stratum_label, self.stratum_values))

    def stratum_label(self, values: tuple[float, ...]) -> str:
        return ", ".join(map(self.coders["hazard"].label, self.spec.strata, values))

    def depends_on_time(self, letter: str) -> tuple[bool, ...]:
        """For each column of a design, whether it is a function of the time column."""
        return tuple(letter != "u" and self.spec.time in column.reads for column in self.columns[letter])

    def time_degrees(self, letter: str) -> tuple[int | None, ...]:
        """Each column's degree as a polynomial in time between `time_knots`, or None if it is no polynomial."""
        if letter == "u":
            return (0,) * len(self.columns[letter])
        degrees = [[degree_in_time(v, self.spec.time) for v, _ in column.parts] for column in self.columns[letter]]
        return tuple(None if None in parts else sum(filter(None, parts)) for parts in degrees)

    def carried(self, letter: str) -> tuple[bool, ...]:
        """For each column of a design, whether it reads a covariate that changed within subjects at the fit."""
        varying = {key.name for key in self.vocabulary.varying if key.role == _ROLES[letter]}
        return tuple(not varying.isdisjoint(column.reads) for column in self.columns[letter])

    def designs_at(
        self, cohort: Cohort, subject: Ints, time: Floats, as_of: Floats, which: str, constants: bool = True
    ) -> dict[str, tuple[float | Floats, ...]]:
        """The designs with the letters in `which`, at (subject, time) points. The intercept is the float 1.

        Terms in time are evaluated at `time`. Other covariates keep the value last recorded strictly before `as_of`,
        or the first if there is none. The arrays may be shared with each other and with `time`. Without `constants`,
        a column of the mean or the variance that is constant within subjects is left as zeros that take no memory.
        """
        history = History(cohort, subject, as_of)
        designs: dict[str, tuple[float | Floats, ...]] = {}
        for role, letters in LETTERS.items():
            asked = [letter for letter in letters if letter in which]
            columns = [column for letter in asked for column in self.columns[letter]]
            flags = [] if constants else [one for letter in asked for one in getattr(cohort, letter).per_subject]
            skipped = {
                column: np.broadcast_to(0.0, len(time))
                for column, one in zip(columns, flags, strict=False)
                if one and column.reads
            }
            columns = [column for column in columns if column not in skipped]
            read = {name for column in columns for name in column.reads}
            data = {key.name: _known(history, key) for key in self._keys(asked) if key.name in read}
            if role == "biomarker" or "t" in asked:
                data[self.spec.time] = time
            covariates = Covariates(data, frozenset(), cohort.ids, np.empty(0, dtype=np.int64), "time", owner=subject)
            values = evaluate(columns, covariates, self.coders[role]) | skipped
            designs |= {letter: tuple(values.get(column, 1.0) for column in self.columns[letter]) for letter in asked}
        return designs

    def covariate_at(self, cohort: Cohort, name: str, subject: Ints, as_of: Floats) -> Floats:
        """One of `covariates`, as last recorded strictly before `as_of`."""
        return _known(History(cohort, subject, as_of), Key("association", name))

    def covariate_changes(self, cohort: Cohort, which: str, covariates: tuple[str, ...] = ()) -> tuple[Ints, Floats]:
        """The sorted (subject, time) pairs after which one of `covariates`, or one behind the designs, has changed."""
        keys = self._keys(list(which)) + [Key("association", name) for name in covariates]
        return changes(cohort, [cohort.covariates[key] for key in keys])

    def _keys(self, letters: list[str]) -> list[Key]:
        """The covariates that some designs read, time aside."""
        reads = ((k, name) for k in letters for column in self.columns[k] for name in column.reads)
        return list(dict.fromkeys(Key(_ROLES[k], name) for k, name in reads if k == "u" or name != self.spec.time))

    def to_json(self) -> dict[str, Any]:
        vocabulary = self.vocabulary
        return {
            "model": self.spec.to_json(),
            "dictionaries": [[*key, list(labels)] for key, labels in vocabulary.dictionaries.items()],
            "causes": list(vocabulary.causes),
            "varying": sorted(map(list, vocabulary.varying)),
            "states": self.states,
            "strata": list(map(list, self.stratum_values)),
            "time_knots": list(self.time_knots),
            "covariates": list(self.covariates),
            "tie_tolerance": self.tie_tolerance,
            "exclude_last": self.exclude_last,
            "hazard_knots": list(self.hazard_knots),
            "shapes": list(map(list, self.shapes)),
            "centres": dict(self.centres),
            "cuts": list(self.cuts),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Encoding":
        """The formulas are parsed again, so nothing in `data` is ever run."""
        vocabulary = Vocabulary(
            {Key(role, name): tuple(labels) for role, name, labels in data["dictionaries"]},
            tuple(data["causes"]),
            frozenset(Key(*key) for key in data["varying"]),
        )
        return cls(
            parse_model(**{"timed": False} | data["model"]),
            vocabulary,
            data["states"],
            tuple(map(tuple, data["strata"])),
            tuple(data["time_knots"]),
            tuple(data["covariates"]),
            data["tie_tolerance"],
            data.get("exclude_last"),
            tuple(map(float, data.get("hazard_knots", ()))),
            tuple(Shape(int(k), int(s), float(t), tuple(map(float, x))) for k, s, t, x in data.get("shapes", ())),
            tuple((response, float(centre)) for response, centre in dict(data.get("centres", {})).items()),
            tuple(map(float, data.get("cuts", ()))),
        )


def _known(history: History, key: Key) -> Floats:
    values = history(history.cohort.covariates[key])
    unknown = np.isnan(values)
    if unknown.any():
        raise offence(
            f"Column {key.name!r} is needed between visits, but has no usable value",
            "subject",
            history.cohort.ids.gather(np.unique(history.subject[unknown])),
            "For a subject without visits it is taken from subjects: add it there, or remove these subjects.",
        )
    return values
