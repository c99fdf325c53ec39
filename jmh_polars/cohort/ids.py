"""Subjects' ids, whatever their dtype: which there are, in what order, and which row belongs to which."""

import numpy as np
import polars as pl

from jmh_polars.arrays import Ints
from jmh_polars.errors import DataError

ABSENT = -1
_SHOWN = 5
_DENSE = 16  # integer ids that span at most this many times their number are looked up in an array, not joined


def distinct_ids(ids: pl.Series) -> pl.Series:
    """Each id once, in its own dtype and in an order that is the same for 2, "2", "02" and "P2"."""
    ids = _runs(ids)[0]
    keys = _comparable(ids)
    if keys.dtype == pl.Int64 and not keys.has_nulls() and (np.diff(keys.to_numpy()) > 0).all():
        return ids
    frame = pl.DataFrame({"id": ids, "key": keys}).drop_nulls("key").unique("key")
    order = [pl.col("key")]
    if keys.dtype == pl.String:
        numbers = frame["key"].cast(pl.Int64, strict=False)
        order.insert(0, pl.col("key").str.len_bytes() if numbers.has_nulls() else pl.lit(numbers))
    return frame.sort(order)["id"].alias("")


def locate(ids: pl.Series, among: pl.Series) -> Ints:
    """Each id's position in `among`, whose ids are distinct, or ABSENT. Integers meet their spellings as text."""
    values, lengths = _runs(ids)
    keys, known = _comparable(values), _comparable(among)
    if keys.dtype != known.dtype:
        keys, known = _as_integers(keys), _as_integers(known)
    found = _positions(keys, known)
    return found if len(values) == len(ids) else np.repeat(found, lengths)


def _positions(keys: pl.Series, known: pl.Series) -> Ints:
    complete = not keys.has_nulls() and not known.has_nulls()
    if complete and keys.equals(known):
        return np.arange(len(keys))
    if complete and keys.dtype == pl.Int64 and len(keys) and len(known):
        wanted, listed = keys.to_numpy(), known.to_numpy()
        low, high = int(min(wanted.min(), listed.min())), int(max(wanted.max(), listed.max()))
        if high - low < _DENSE * len(known):
            table = np.full(high - low + 1, ABSENT)
            table[listed - low] = np.arange(len(known))
            return table[wanted - low]
    positions = known.to_frame("key").with_row_index("position")
    joined = keys.to_frame("key").join(positions, on="key", how="left", maintain_order="left")
    return joined["position"].cast(pl.Int64).fill_null(ABSENT).to_numpy(writable=True)


def is_missing(ids: pl.Series) -> pl.Series:
    return _comparable(ids).is_null()


def first_ids(ids: pl.Series) -> pl.Series:
    """As many of the distinct ids as `some_ids` reads."""
    return distinct_ids(ids.alias("")).head(_SHOWN + 1)


def some_ids(ids: pl.Series) -> str:
    """A few of the ids, for a message."""
    distinct = first_ids(ids)
    shown = ", ".join(repr(value) for value in _comparable(distinct.head(_SHOWN)))
    return f"id {shown}" if len(distinct) == 1 else f"ids {shown}{', ...' if len(distinct) > _SHOWN else ''}"


def _runs(ids: pl.Series) -> tuple[pl.Series, Ints]:
    """The value and the length of each run of equal ids. Visits mostly come grouped, and then these are few."""
    ids = ids.alias("")
    if ids.dtype.is_nested() or ids.dtype == pl.Object:
        raise DataError(
            f"Ids must be integers or text, not {ids.dtype}. Make one such column that identifies subjects."
        )
    if len(ids) < 2:
        return ids, np.ones(len(ids), dtype=np.int64)
    if ids.dtype.is_integer() and ids.dtype != pl.Int128 and ids.n_chunks() == 1 and not ids.has_nulls():
        changes = ids.to_numpy()[1:] != ids.to_numpy()[:-1]
    else:
        changes = ids[1:].ne_missing(ids[:-1]).to_numpy()
    if changes.all():
        return ids, np.ones(len(ids), dtype=np.int64)
    starts = np.concatenate([[0], np.flatnonzero(changes) + 1])
    return ids.gather(starts), np.diff(starts, append=len(ids))


def _comparable(ids: pl.Series) -> pl.Series:
    """Int64 for whole numbers and String for all else. NaN and empty text are missing."""
    ids = ids.alias("")
    if ids.dtype.is_float():
        ids = ids.fill_nan(None)
        if ((ids.abs() > (2**24 if ids.dtype == pl.Float32 else 2**53)) & ids.is_finite()).any():
            raise DataError(f"The ids are too large for {ids.dtype} to tell apart. Read them as integers or as text.")
    if ids.dtype.is_numeric():
        whole = ids.cast(pl.Int64, strict=False)
        if whole.null_count() == ids.null_count() and (ids.dtype.is_integer() or (whole == ids).all()):
            return whole
    text = (ids.bin.encode("hex") if ids.dtype == pl.Binary else ids).cast(pl.String)
    if ids.dtype.is_float():
        return text.str.strip_suffix(".0")
    return text.replace("", None) if (text == "").any() else text


def _as_integers(keys: pl.Series) -> pl.Series:
    if keys.dtype == pl.Int64:
        return keys
    spellings = pl.DataFrame({"text": keys, "number": keys.str.strip_chars().cast(pl.Int64, strict=False)})
    clashes = spellings.drop_nulls().unique().filter(pl.col("number").is_duplicated()).sort("number", "text")
    if clashes.height:
        raise DataError(
            f"The ids are numbers in one table and text in the other, where {clashes['text'][0]!r} and "
            f"{clashes['text'][1]!r} are the same number. Give the id column the same dtype in both tables."
        )
    return spellings["number"]
