"""Draws the cohort of a recipe: visits, and start-stop rows of which any may end in an event."""

import itertools
import zlib

import numpy as np
import polars as pl
from recipe import T, normal

SUBJECTS, YEARS = 300, 10
GRID = np.arange(10 * YEARS + 1) / 10  # hazards are constant between these times


def cohort(recipe, seed=0):
    """Times are years since the study began. Subjects are seen only from their entry, and if they are well then."""
    people = pl.DataFrame({"id": np.arange(SUBJECTS), "entry": 0.0})
    people = _evaluate(people, recipe.columns, seed)
    rows = _follow_up(recipe, people, seed)
    rows = _evaluate(rows.join(people, on="id").with_columns(t="start"), recipe.changing, seed).drop("t", "entry")
    events = pl.Enum(["none", *dict.fromkeys(cause.event for cause in recipe.causes)])
    tables = _visits(recipe, people, rows, seed), rows.cast({"event": events}).sort("id", "start")
    for record in recipe.recorded:
        tables = record(*tables)
    return tables


def _evaluate(frame, columns, seed):
    """Adds the columns in order. A draw depends on its name and the seed alone, whatever else the recipe has."""
    for name, value in columns.items():
        draws = {root: _draw(frame, root, seed) for root in value.meta.root_names() if " per " in root}
        frame = frame.with_columns(**draws).with_columns(value.alias(name)).drop(draws)
    return frame


def _draw(frame, name, seed):
    rng, per = np.random.default_rng([seed, zlib.crc32(name.encode())]), name.rpartition(" per ")[2]
    if per != "time":
        keys = frame[per].to_numpy()
        return rng.normal(size=keys.max() + 1)[keys]
    visits = frame.unique("visit", maintain_order=True)
    times = visits["t"].to_numpy().reshape(SUBJECTS, -1)
    values, kept = rng.normal(size=times.shape), np.exp(-np.diff(times) / 0.8)
    for j in range(1, times.shape[1]):
        values[:, j] = kept[:, j - 1] * values[:, j - 1] + np.sqrt(1 - kept[:, j - 1] ** 2) * values[:, j]
    return values.ravel()[frame["visit"]]


def _follow_up(recipe, people, seed):
    steps = people.join(pl.DataFrame({"t": GRID[:-1]}), how="cross", maintain_order="left_right")
    rates = {f"rate {k}": (recipe.log_hazard + cause.log_hazard).exp() for k, cause in enumerate(recipe.causes)}
    steps = _evaluate(steps, recipe.changing | rates, seed)
    shape = SUBJECTS, len(GRID) - 1, -1
    cumulative = np.pad(np.cumsum(steps.select(*rates).to_numpy().reshape(shape) / 10, 1), ((0, 0), (1, 0), (0, 0)))
    covariates = steps.select("id", *recipe.changing).to_numpy().reshape(shape)
    rows = []
    for i, entry in enumerate(people["entry"]):
        ends = _history(recipe.causes, cumulative[i], np.random.default_rng([seed, i]))
        if ends[0][0] > entry:
            changes = GRID[1:-1][np.diff(covariates[i], axis=0).any(axis=1)]
            ends += [(time, "none") for time in changes if entry < time < ends[-1][0]]
            rows += [(i, start, *end) for (start, _), end in itertools.pairwise([(entry, None), *sorted(ends)])]
    return pl.DataFrame(rows, ["id", "start", "stop", "event"], orient="row")


def _history(causes, cumulative, rng):
    """One subject's (time, event) pairs, from each cause's cumulative hazard on the grid."""
    ends, state, now, censoring = [], "well", 0.0, rng.uniform(7, YEARS)
    while state:
        times = np.full(len(causes), np.inf)
        for k in (k for k, cause in enumerate(causes) if cause.origin == state):
            times[k] = np.interp(np.interp(now, GRID, cumulative[:, k]) + rng.exponential(), cumulative[:, k], GRID)
        now, cause = times.min(), causes[times.argmin()]
        if now > censoring:
            return [*ends, (censoring, "none")]
        ends.append((now, cause.event))
        state = cause.target
    return ends


def _visits(recipe, people, rows, seed):
    """One at entry, and then about two a year."""
    gaps = np.random.default_rng(seed).uniform(0.1, 0.9, (SUBJECTS, 2 * YEARS))
    since = (np.cumsum(gaps, axis=1) - gaps[:, :1]).ravel()
    visits = people[np.repeat(np.arange(SUBJECTS), 2 * YEARS)].with_columns(t=pl.col("entry") + since)
    visits = visits.with_row_index("visit")[np.repeat(np.arange(len(since)), recipe.readings)].with_row_index("reading")
    readings = {marker.name: _reading(recipe, marker) for marker in recipe.biomarkers}
    visits = _evaluate(visits, recipe.changing | recipe.of_visits | readings, seed)
    exits = rows.group_by("id").agg(pl.max("stop"))
    seen = visits.join(exits, on="id").filter(pl.col("stop") > T).sort("reading")
    return seen.select("id", "t", *recipe.of_visits, *readings)


def _reading(recipe, marker):
    def residual(name):
        own = 1 - sum(share for share, _ in recipe.residual_parts)
        parts = (share**0.5 * part(name) for share, part in recipe.residual_parts)
        return sum(parts, own**0.5 * normal(name, "reading"))

    common = recipe.shared_residual
    standardised = (
        common**0.5 * residual("both") + (1 - common) ** 0.5 * residual(marker.name)
    ) * recipe.residual_factor
    return pl.when(marker.read).then(marker.level + (marker.log_variance / 2).exp() * standardised)
