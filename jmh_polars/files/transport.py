"""SAS transport files (.xpt), which may hold several data sets one after another."""

import io
import mmap
import re
from pathlib import Path

from jmh_polars.files.table_file import TableFile

_RECORD = 80  # bytes
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")


def data_sets(file: Path, source: TableFile) -> dict[str, Path | io.BytesIO]:
    """Each as a file of its own. The reader would take the headings of the second for rows of the first."""
    with open(file, "rb") as stream:
        if stream.read(14) == b"**COMPRESSED**":
            raise source.error("it was made by PROC CPORT, which only SAS can read. Write it with the XPORT engine.")
        if not (size := file.stat().st_size) or size % _RECORD:
            raise source.error("this SAS file is cut short. Copy or save it again.")
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
            starts = [(match.start(), match[1]) for match in _MEMBER.finditer(data) if match.start() % _RECORD == 0]
            sets: dict[str, Path | io.BytesIO] = {}
            for j, (start, version) in enumerate(starts):
                at, end = start + 2 * _RECORD + 8, starts[j + 1][0] if j + 1 < len(starts) else size
                name = data[at : at + (32 if version == b"V8" else 8)].decode("latin-1").strip()
                name = f"{name} ({j + 1})" if name in sets else name
                if (library := data.find(b"HEADER RECORD*******LIB", max(start, end - 3 * _RECORD), end)) > 0:
                    end = library  # whole files that were joined
                sets[name] = file if len(starts) == 1 else io.BytesIO(data[: starts[0][0]] + data[start:end])
    return sets or {"": file}
