"""Open the two tables, telling their readers what the model knows of its columns."""

from dataclasses import replace

import polars as pl

from jmh_polars.cohort.checking.selection import Selection
from jmh_polars.files.frames import InputTable, Roles, TableLike, is_path
from jmh_polars.formula.coder import BOOLEAN
from jmh_polars.formula.named_values import named_values
from jmh_polars.formula.syntax import Name


def open_tables(
    selection: Selection, visits: TableLike | None, subjects: TableLike | None
) -> tuple[InputTable | None, InputTable | None]:
    spec, roles = selection.spec, roles_of(selection)
    names = [spec.id, *(key.name for key in selection.keys), *until_column(selection)]
    given = [] if subjects is None else [(subjects, "subjects", replace(roles, required=(spec.id,)))]
    if visits is not None or not (selection.frozen and given):
        required = (spec.id, spec.time, *spec.measured) if selection.predictors else (spec.id,)
        given.append((visits, "visits" if selection.predictors else "subjects", replace(roles, required=required)))
    tables = [InputTable(table, title, names, own) for table, title, own in given]

    # A file may spell a name in another letter case, but that never displaces a column that has the very name.
    absent = tuple(name for name in names if not any(name in table for table in tables))
    for j, (table, title, own) in enumerate(given):
        if is_path(table) and {name.casefold() for name in absent} & {name.casefold() for name in tables[j].all_names}:
            tables[j] = InputTable(table, title, names, replace(own, any_case=absent))

    subject_table = None if subjects is None else tables.pop(0)
    if not tables:
        return None, subject_table
    nothing = isinstance(tables[0].frame, pl.DataFrame) and not len(tables[0].frame)
    return None if nothing and selection.frozen is not None and subject_table else tables[0], subject_table


def roles_of(selection: Selection) -> Roles:
    """A numbered category is a factor where it is a term of its own, and a number in I(stage > 2) or as the id."""
    spec, keys = selection.spec, selection.keys
    terms = spec.variables("xzwvut")
    covariates = [key for key in keys if key.role in ("biomarker", "hazard") and key.name != spec.time]
    factors = {key.name for key in covariates if Name(key.name) in terms or selection.is_declared_label(key)}
    codes = {spec.id, selection.cluster or spec.id, spec.site or spec.id}
    codes -= {key.name for key in keys if key.role not in ("cluster", "site")}
    dictionaries = selection.frozen.dictionaries if selection.frozen else {}
    labels = {key.name for key, levels in dictionaries.items() if levels != BOOLEAN and key.role != "site"}
    quantities = {spec.id, *(key.name for key in keys), *until_column(selection)} - factors - labels
    named = named_values(spec) | {key.name: levels for key, levels in dictionaries.items() if key.name in labels}
    return Roles((), tuple(sorted(codes)), tuple(sorted(labels)), tuple(sorted(quantities)), named=named)


def shared_roles(selections: list[Selection]) -> Roles:
    """Of tables that are read once for several models."""
    roles = [roles_of(selection) for selection in selections]
    factors = {
        key.name for s, r in zip(selections, roles, strict=True) for key in s.keys if key.name not in r.quantities
    }
    return replace(roles[0], quantities=tuple({name for each in roles for name in each.quantities} - factors))


def until_column(selection: Selection) -> list[str]:
    return [selection.until] if isinstance(selection.until, str) else []
