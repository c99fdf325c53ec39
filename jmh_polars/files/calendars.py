"""The dates of SAS, Stata and SPSS, which are numbers that only their display format tells from any others."""

import datetime
import re

import numpy as np
import polars as pl

from jmh_polars.files.table_file import TableFile

_DAY = 86_400
_ISO = "(E|B|IS|ND)8601"
_FORMATS = {
    "Stata": {
        "day": r"%-?t?d.*",
        "clock": r"%-?tc[HhMSsAaPpm.:_ ]*(HH|Hh|hH|hh)[HhMSsAaPpm.:_ ]*",
        "moment": r"%-?t[cC].*",
        **{period: f"%-?t{period[0]}.*" for period in ("week", "month", "quarter", "half", "year", "business day")},
    },
    "SAS": {
        "day": "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|YEAR|YYMON|WEEK(DAY|[UVW])"
        "|(WEEK|WORD)DAT[EX]|YYWEEK[UVW]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|NLDATE[A-Z]*"
        f"|[A-Z]{{3}}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|{_ISO}DA",
        "moment": "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
        f"|{_ISO}(D[NTXZ]|LX)",
        "clock": f"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|{_ISO}(T[MXZ]|LZ)",
    },
    "SPSS": {"day": "[AEJS]?DATE|MOYR|QYR|WKYR", "moment": "DATETIME|YMDHMS", "clock": "[DM]?TIME"},
}
_ORIGINS = {"Stata": datetime.date(1960, 1, 1), "SAS": datetime.date(1960, 1, 1), "SPSS": datetime.date(1582, 10, 14)}
_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4, "half": 2, "year": 1}
# The days that began after a leap second, which Stata's %tC counts.
_LEAPS = sorted(
    [datetime.date(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [datetime.date(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
)


def unit_of(program: str, display: str | None) -> str | None:
    """What a number with this display format counts, if it is a date or a time."""
    name = (display or "") if program == "Stata" else re.sub(r"\d*\.?\d*$", "", (display or "").upper())
    return next((unit for unit, pattern in _FORMATS[program].items() if re.fullmatch(pattern, name)), None)


def as_dates(column: pl.Series, program: str, display: str, source: TableFile) -> pl.Series:
    """A week, month, quarter, half or year is its first day."""
    unit, origin, name = unit_of(program, display), _ORIGINS[program], column.name
    count = column.cast(pl.Float64)
    if unit == "business day":
        raise source.error(
            f"the column {name!r} counts the days of a business calendar ({display}), which is not in the file. "
            "Convert it with Stata's dofb(), or name it under the option `numbers`."
        )
    if unit in _IN_A_YEAR:
        periods = _IN_A_YEAR[unit]
        year = count.floor() // periods + (0 if unit == "year" else origin.year)
        _check(column, year.is_between(1, 9999), display, source)
        years, step = pl.lit(year.cast(pl.Int64)), pl.lit(count.floor().cast(pl.Int64) % periods)
        if unit == "week":  # the last week of a year takes the days that are left
            return pl.select(pl.date(years, 1, 1) + pl.duration(weeks=step)).to_series().alias(name)
        return pl.select(pl.date(years, step * (12 // periods) + 1, 1)).to_series().alias(name)
    tick = _DAY * 10**6 if unit == "day" and program != "SPSS" else 10**3 if program == "Stata" else 10**6
    first, last = ((day - origin).days * _DAY * 10**6 / tick for day in (datetime.date.min, datetime.date.max))
    _check(column, count.is_between(first, last + _DAY * 10**6 / tick, closed="left"), display, source)
    whole = count.floor()  # apart from the fraction, since a float cannot hold so many microseconds
    micros = whole.cast(pl.Int64) * tick + ((count - whole) * tick).round().cast(pl.Int64)
    if "%tC" in display.replace("-", ""):
        leaps = [((day - origin).days * _DAY + j) * 10**6 for j, day in enumerate(_LEAPS)]
        micros -= pl.Series(np.searchsorted(leaps, micros.fill_null(0).to_numpy(), side="right") * 10**6)
    if program == "SAS" and unit != "clock":
        micros = _with_sas_leap_days(micros)
    if unit == "clock" and micros.is_between(0, _DAY * 10**6, closed="left").all():
        return (micros * 1000).cast(pl.Time)
    if unit == "clock" and program != "Stata":
        return micros.cast(pl.Duration("us"))
    moments = (micros + (origin - datetime.date(1970, 1, 1)).days * _DAY * 10**6).cast(pl.Datetime("us"))
    if unit == "day":
        return moments.dt.date()
    return moments if program == "SAS" else moments.dt.round("1ms").dt.cast_time_unit("ms")


def _with_sas_leap_days(micros: pl.Series) -> pl.Series:
    """SAS has no 29 February in 4000 or 8000, so its 31DEC9999 is two days short. That of other writers stays."""
    origin, day = _ORIGINS["SAS"], _DAY * 10**6
    days = original = micros // day
    for year in (4000, 8000):
        days = days + (days >= (datetime.date(year, 2, 29) - origin).days).cast(pl.Int64)
    return micros + (days.clip(upper_bound=(datetime.date.max - origin).days) - original) * day


def _check(column: pl.Series, possible: pl.Series, display: str, source: TableFile) -> None:
    if not possible.all():
        raise source.error(
            f"the column {column.name!r} has the date format {display}, but {column.filter(~possible)[0]} is no such "
            "date. List it under the option `missing`, or name the column under `numbers`."
        )
