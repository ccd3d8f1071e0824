"""The one place where bytes become text."""

from io import IncrementalNewlineDecoder
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.files.checks import read_bytes

MAX_TEXT_BYTES = 2**30


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, in cp1252, or with a byte-order mark. Every kind of line end becomes a newline."""
    from bs4.dammit import UnicodeDammit

    path = Path(path)
    if path.is_file() and (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path}: {size:,} bytes are too many: the limit for text is {MAX_TEXT_BYTES:,}. Save the data as .npy."
        )
    # Older versions of the library turn empty bytes into the text "b''".
    content = read_bytes(path)
    text = (content and UnicodeDammit(content, user_encodings=["utf-8", "cp1252"]).unicode_markup) or ""
    if "\0" in text:
        raise InputError(
            f"{path}: is neither text nor in a known format: it holds zero bytes, as a damaged file or UTF-16 without "
            "a byte-order mark does. Save it as UTF-8 or, if it is an array, as .npy, .mat, NetCDF, PNG, TIFF or FITS."
        )
    # Joined files have byte-order marks in the middle, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return IncrementalNewlineDecoder(None, translate=True).decode(text, final=True) if "\r" in text else text
