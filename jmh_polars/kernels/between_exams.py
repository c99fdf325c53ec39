"""Illness found only at an exam: the chance of the time in which a subject's state was not seen.

That time is cut into short cells, over which the three hazards are taken to keep their proportions. Let a cell have the
cumulative hazards a (well to ill), m (out of well, so with a) and c (ill to death). It takes the chances of being well
and ill from (w, i) to

    w exp(-m),    i exp(-c) + w a g,    where g = (exp(-c) - exp(-m)) / (m - c).

After the last, the factor is F = w D0 + i D1. A diagnosis makes D0 zero, and a death with no diagnosis makes D0 and D1
the hazards of death of the well and of the ill. Those come from a cell that lasts only an instant.

Hazards do change their proportions. To allow for that, each junction of two cells first moves LATER times the second's
cumulative hazards, less EARLIER times the first's, from the first to the second: see `packing.periods`.

Each rate is then multiplied by -d log F / d (its cumulative hazard), so that the scores keep their form.
"""

from jmh_polars.kernels.machine.compile import routine
from jmh_polars.kernels.machine.lanes import Lanes, every, exp, log, maximum, where
from jmh_polars.kernels.workspace import Work

ONSET, DIRECT, AFTER = range(3)  # the causes: well to ill, well to death, and ill to death
UNSEEN, DIAGNOSED, DYING, INSTANT, EARLIER, LATER = range(6)  # the columns of `Exams.roles`. INSTANT is its length
# `Exams.path` has a column for each cause, and then: w, i, exp(-m), exp(-c), a, g and -dg/dm.
_WELL, _ILL, _STAYS_WELL, _STAYS_ILL, _A, _G, _G1 = range(3, 10)


@routine
def _fill_cumulative(work: Work, cause: int) -> None:
    roles, path, points = work.exams.roles, work.exams.path, work.terms // (3 * work.exams.cells)
    before = every(0.0)
    for cell in range(work.exams.cells):
        total = every(0.0)
        for point in range(points):
            term = (cell * points + point) * 3 + cause
            total += work.exposure[term] * work.rate[term]
        path[cell, cause] = total = abs(total)  # interpolated exposures have both signs
        if cell:
            moved = roles[cell - 1, LATER] * total - roles[cell - 1, EARLIER] * before
            path[cell - 1, cause] -= moved
            path[cell, cause] += moved
        before = total


@routine
def _scale_rates(work: Work, cause: int) -> None:
    """The path's column has the factors for the cumulative hazards as the junctions left them."""
    roles, path, points = work.exams.roles, work.exams.path, work.terms // (3 * work.exams.cells)
    from_before = every(0.0)
    for cell in range(work.exams.cells):
        rise = path[min(cell + 1, work.exams.cells - 1), cause] - path[cell, cause]
        factor = path[cell, cause] + from_before - roles[cell, EARLIER] * rise
        from_before = roles[cell, LATER] * rise
        for point in range(points):
            work.rate[(cell * points + point) * 3 + cause] *= factor


@routine
def _cross_cell(work: Work, cell: int, a: Lanes, m: Lanes, c: Lanes) -> None:
    path, d, stays_well, stays_ill = work.exams.path, m - c, exp(-m), exp(-c)
    near, inverse = abs(d) < 0.01, 1 / d
    series = 1 - d * (1 / 2 - d * (1 / 6 - d * (1 / 24 - d * (1 / 120))))
    g = where(near, stays_ill * series, (stays_ill - stays_well) * inverse)
    series = 1 / 2 - d * (1 / 3 - d * (1 / 8 - d * (1 / 30)))
    path[cell, _G1] = where(near, stays_ill * series, (g - stays_well) * inverse)
    path[cell, _A], path[cell, _STAYS_WELL], path[cell, _STAYS_ILL], path[cell, _G] = a, stays_well, stays_ill, g


@routine
def _go_back(work: Work, by_well: Lanes, by_ill: Lanes, well: Lanes, ill: Lanes) -> None:
    """Fill in the factors, given d log F / d (w, i) at the end, and then d log F / d (D0, D1)."""
    roles, path = work.exams.roles, work.exams.path
    for cell in range(work.exams.cells - 1, -1, -1):
        w, a, g, g1 = path[cell, _WELL], path[cell, _A], path[cell, _G], path[cell, _G1]
        out_of_well = w * (path[cell, _STAYS_WELL] * by_well + a * g1 * by_ill)
        out_of_ill = (path[cell, _ILL] * path[cell, _STAYS_ILL] + w * a * (g - g1)) * by_ill
        unseen, dying = roles[cell, UNSEEN] > 0, roles[cell, DYING] > 0
        path[cell, ONSET] = where(unseen, out_of_well - w * g * by_ill, 1.0)
        path[cell, DIRECT] = where(unseen, out_of_well, where(dying, -well, 1.0))
        path[cell, AFTER] = where(unseen, out_of_ill, where(dying, -ill, 1.0))
        by_well, by_ill = path[cell, _STAYS_WELL] * by_well + a * g * by_ill, path[cell, _STAYS_ILL] * by_ill


@routine
def survive_unseen(work: Work) -> Lanes:
    """The log of the whole survival factor, with the cells in which the state is known."""
    roles, path, zero = work.exams.roles, work.exams.path, every(0.0)
    well, ill, known, of_well, of_ill, died, diagnosed, instant = every(1.0), zero, zero, zero, zero, zero, zero, zero
    for cause in range(3):
        _fill_cumulative(work, cause)
    for cell in range(work.exams.cells):
        a, b, c = path[cell, ONSET], path[cell, DIRECT], path[cell, AFTER]
        unseen, dying = roles[cell, UNSEEN], roles[cell, DYING]
        known += (1 - unseen - dying) * (a + b + c)
        of_well, of_ill, died = of_well + dying * b, of_ill + dying * c, maximum(died, dying)
        diagnosed, instant = maximum(diagnosed, roles[cell, DIAGNOSED]), maximum(instant, roles[cell, INSTANT])
        _cross_cell(work, cell, unseen * a, unseen * (a + b), unseen * c)
        path[cell, _WELL], path[cell, _ILL] = well, ill
        ill = ill * path[cell, _STAYS_ILL] + well * path[cell, _A] * path[cell, _G]
        well *= path[cell, _STAYS_WELL]
    of_well, of_ill = (1 - diagnosed) * where(died > 0, of_well, 1.0), where(died > 0, of_ill, 1.0)
    factor = maximum(well * of_well + ill * of_ill, 1e-250)
    _go_back(work, of_well / factor, of_ill / factor, well / factor, ill / factor)
    for cause in range(3):
        _scale_rates(work, cause)
    path[0, _ILL] = ill * of_ill / factor
    return log(factor / where(instant > 0, instant, 1.0)) - known


@routine
def chance_ill(work: Work) -> Lanes:
    """At the latest node, that the subject was ill when the unseen time ended."""
    return work.exams.path[0, _ILL] if work.exams.cells else every(0.0)
