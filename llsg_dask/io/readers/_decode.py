"""Text files, in whichever encoding an editor or a spreadsheet saved them."""

import codecs
import re
from pathlib import Path

from llsg_dask._errors import InputError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, limit: int) -> str:
    """Return the text of a file of at most ``limit`` bytes, with Unix line ends."""
    try:
        with path.open("rb") as stream:
            data = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path}: is a workbook or an archive, not text; save it as CSV")
    if len(data) > limit:
        raise InputError(
            f"{path}: is larger than the limit of {limit / 2**20:g} MiB for such a file"
        )
    try:
        text = _decode(data).rstrip("\x00\x1a")
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is not valid {error.encoding} text; save it as UTF-8") from None
    if "\x00" in text:
        raise InputError(f"{path}: is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", ""))


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows in the zero byte beside every ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return data.decode("utf-16-le")
    if even.count(0) > len(even) / 2 > odd.count(0):
        return data.decode("utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252")
