"""The text of a file, in whichever encoding an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

MAX_BYTES = 2**28

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages put in place of a minus sign or a space.
LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""})
LOOKALIKES |= {ord(character) + 0xFEE0: character for character in "0123456789+-."}  # the full-width forms


def read_text(path: Path) -> str:
    """Return the text of a file, with one kind of line ending whichever kind was saved."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path}: a text file may hold {MAX_BYTES >> 20} MB; save larger arrays as .npy or .mat")
    with open(path, "rb") as file:
        return decode(file.read(MAX_BYTES), str(path))


def decode(data: bytes, name: str) -> str:
    """Return the text of these bytes in UTF-8, UTF-16, UTF-32 or a Windows code page. Errors cite `name`."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"{name}: the file starts as {encoding.upper()} but is damaged or cut short") from None
        # A legacy code page. Numbers and keys are ASCII in all of them, so only titles and comments can come out wrong.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{name}: this is a binary file, not text")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of its first, ASCII, character.
    if len(data) >= 2 and data[:2].count(0) == 1:
        return "utf-16-le" if data[1] == 0 else "utf-16-be"
    return None


def shorten(value: object) -> str:
    """Return the `repr` of a value, cut to a length that suits an error message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:50]}...{text[-7:]}"
