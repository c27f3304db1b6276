"""Small text files, in whatever encoding an editor or spreadsheet saved them."""

import codecs
from pathlib import Path

from ..core.errors import InputError
from .damage import reading

MAX_TEXT_BYTES = 5_000_000
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read_text(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TEXT_BYTES / 1e6:g} MB for text.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or archive, not text. Save it as CSV.")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # Only digits and ASCII words are interpreted, and all legacy code pages agree on those.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file.")
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _encoding(raw: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return encoding
    for encoding, high_bytes in (("utf-16-le", raw[1::2]), ("utf-16-be", raw[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"
