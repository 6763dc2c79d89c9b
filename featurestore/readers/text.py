"""Bytes to text, in whichever encoding an editor or a spreadsheet left them."""

import codecs

# The longer marks first: UTF-32's begins with UTF-16's.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SNIFFED_BYTES = 512
# Marks of no width, the end-of-file mark of DOS, and the padding of a preallocated file.
INVISIBLE = ("\ufeff", "\u200b", "\u200e", "\u200f", "\u2060", "\x1a", "\x00")
# Word processors and regional settings put these where a program expects ASCII.
LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u2028": "\n"}


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return the text with plain line ends. What isn't Unicode is read as Windows-1252."""
    encoding = encoding or unicode_encoding(data) or "cp1252"
    text = data.decode(encoding, errors="replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for mark in INVISIBLE:
        if mark in text:
            text = text.replace(mark, "")
    if not text.isascii():
        for lookalike, plain in LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    return text


def unicode_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding that the bytes are in, or None for a legacy code page."""
    start = data[:SNIFFED_BYTES]
    if b"\0" in start or not start.isascii():
        for mark, encoding in BYTE_ORDER_MARKS:
            if start.startswith(mark):
                return encoding
        # Without a mark, UTF-16 shows by the zero byte beside most ASCII characters.
        even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
        if abs(even_zeros - odd_zeros) > len(start) // 4:
            return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    if not data.isascii():
        try:
            # Incremental, since the start of a file may end in the middle of a character.
            codecs.getincrementaldecoder("utf-8")().decode(data)
        except UnicodeDecodeError:
            return None
    return "utf-8"
