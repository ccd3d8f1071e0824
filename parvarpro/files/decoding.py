"""The one place where bytes become text."""

import codecs
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.files.checks import HEAD_BYTES, read_bytes

MAX_TEXT_BYTES = 2**30
#: In UTF-16, a Latin letter's high byte is zero. A table or a study has more than this share of those.
_LATIN_SHARE = 0.8

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or cp1252, with every kind of line end turned into a newline."""
    path = Path(path)
    encoding = _wide_encoding(read_bytes(path, HEAD_BYTES))
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path}: {size:,} bytes are too many: the limit for text is {MAX_TEXT_BYTES:,}. Save the data as .npy."
        )
    content = read_bytes(path)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: byte {error.start} is not valid {encoding}. Save the file as UTF-8.") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(
            f"{path}: is neither text nor in a known format, or it is damaged. "
            "Save it as UTF-8 text or, if it is an array, as .npy, .mat, NetCDF, PNG, TIFF or FITS."
        )
    # Joined files have byte-order marks in the middle, and DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_unicode(path: Path) -> bool:
    """Whether the file is in a Unicode encoding. If not, `read_text` has to guess the code page."""
    content = read_bytes(path)
    return _wide_encoding(content[:HEAD_BYTES]) is not None or content.decode(errors="ignore").encode() == content


def _wide_encoding(head: bytes) -> str | None:
    """The kind of UTF-16 or UTF-32 that a file's first bytes show, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte.
    for encoding, low, high in (("utf-16-le", head[::2], head[1::2]), ("utf-16-be", head[1::2], head[::2])):
        if high.count(0) > _LATIN_SHARE * len(high) and 0 not in low:
            return encoding
    return None
