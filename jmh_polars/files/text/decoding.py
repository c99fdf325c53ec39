"""A file's bytes -> blocks of UTF-8 text whose lines end in a line feed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jmh_polars.errors import ModelError
from jmh_polars.files.table_file import TableFile, quote

BLOCK_SIZE = 1 << 23  # characters; only the columns asked for outlive their block
_LONGEST_CELL = 1000  # lines

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSIONS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNDECODED = re.compile("[\udc80-\udcff]+")  # how "surrogateescape" hands over the bytes it cannot decode
# Western European text has no long runs of accents, and cp1252 lacks five bytes.
_OTHER_SCRIPT = re.compile("[\udc80-\udcff][^\x00-\x7f]{3}|[\udc81\udc8d\udc8f\udc90\udc9d]")


def text_blocks(file: Path, source: TableFile) -> Iterator[bytes]:
    """The text in blocks that end with a line, and outside quotes."""
    try:
        with _open(file) as binary:
            encoding = _encoding(binary.read(4096), source)
            binary.seek(0)
            with io.TextIOWrapper(binary, encoding, errors="surrogateescape") as text:
                yield from _as_utf8(_blocks(text), source)
    except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError) as error:
        raise source.unreadable("a compressed file", error) from error
    except UnicodeError as error:
        raise source.unreadable(f"{encoding} text", error) from error


def _open(file: Path) -> Any:
    with open(file, "rb") as stream:
        start = stream.read(8)
    opener = next((opener for signature, opener in _COMPRESSIONS.items() if start.startswith(signature)), open)
    return opener(file, "rb")


def _encoding(start: bytes, source: TableFile) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if source.encoding is not None:
        return _known(source.encoding)
    even, odd = start[0::2].count(0), start[1::2].count(0)  # in UTF-16 every ASCII character has one zero byte
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if re.search(rb"[\x00-\x08]", start.partition(b"\n")[0]):
        raise source.error(
            "it is neither text nor a known format. Unpack it if it is an archive, or save it as CSV or Parquet."
        )
    return "utf-8"


def _known(encoding: str) -> str:
    try:
        "".encode(encoding)
    except LookupError as error:
        raise ModelError(f"{encoding!r} is not an encoding. Examples: 'utf-8', 'cp1251', 'gbk'.") from error
    return encoding


def _blocks(text: io.TextIOWrapper) -> Iterator[str]:
    while block := text.read(BLOCK_SIZE):
        parts = [block, text.readline()]
        quotes = sum(part.count('"') for part in parts if '"' in part)
        while quotes % 2 and parts[-1] and len(parts) < _LONGEST_CELL:
            parts.append(text.readline())
            quotes += parts[-1].count('"')
        block = "".join(parts)
        yield block if block.endswith("\n") else block + "\n"


def _as_utf8(blocks: Iterator[str], source: TableFile) -> Iterator[bytes]:
    """Read stray bytes as cp1252 one by one, which also serves files that were edited in both encodings."""
    noticed = False
    for block in blocks:
        try:
            yield block.encode()
        except UnicodeEncodeError as error:
            if source.encoding is not None or _OTHER_SCRIPT.search(block):
                raise source.error(
                    f"the text is not {source.encoding or 'UTF-8 or Western European (cp1252)'}, near "
                    f"{_excerpt(_UNDECODED.sub('?', block), error.start)}. Set the option `encoding` (such as "
                    "'cp1251', 'gbk' or 'cp932'), or save the file as UTF-8."
                ) from error
            block = _UNDECODED.sub(lambda run: run[0].encode(errors="surrogateescape").decode("cp1252"), block)
            if not noticed:
                source.notice(
                    f"the text is not UTF-8 and was read as cp1252 (Western European), as in "
                    f"{_excerpt(block, error.start)}. If that looks wrong, set the option `encoding`."
                )
            noticed = True
            yield block.encode()


class FieldDecoder:
    """For the fields of a binary file, read as one character to a byte. The rules are those of text files."""

    def __init__(self, source: TableFile, quiet: bool) -> None:
        self._source, self._quiet = source, quiet
        self._encoding = _known(source.encoding or "utf-8")

    def name(self, raw: str) -> str:
        """Never refused, since it may be the name of a column that is not in use."""
        try:
            return raw.encode("latin-1").decode(self._encoding)
        except UnicodeError:
            return raw.encode("latin-1").decode("cp1252", errors="replace")

    def text(self, raw: str, column: str) -> str:
        data, source = raw.encode("latin-1"), self._source
        try:
            return data.decode(self._encoding)
        except UnicodeError as error:
            if source.encoding is not None or _OTHER_SCRIPT.search(data.decode("ascii", errors="surrogateescape")):
                raise source.error(
                    f"the text in the column {column!r} is not {source.encoding or 'UTF-8 or Western European'}. "
                    "Set the option `encoding` (such as 'cp1251', 'gbk' or 'cp932')."
                ) from error
        text = data.decode("cp1252")
        if not self._quiet:
            self._quiet = True
            source.notice(
                f"the text is not UTF-8 and was read as cp1252 (Western European), as in {quote(text)}. "
                "If that looks wrong, set the option `encoding`."
            )
        return text


def _excerpt(block: str, position: int) -> str:
    start = max(block.rfind("\n", 0, position) + 1, position - 20)
    return quote(block[start : position + 20].partition("\n")[0])
