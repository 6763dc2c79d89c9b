"""Bytes to text, in whichever encoding an editor or a spreadsheet left them."""

import codecs
import re
from collections.abc import Iterator

from featurestore.readers.content import Content, check_loadable
from featurestore.readers.limits import MEBIBYTE

# The longer marks first: UTF-32's begins with UTF-16's.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
SNIFFED_BYTES = 512
BLOCK_BYTES = 2 * MEBIBYTE
# The end-of-file mark of DOS, and the padding of a fixed-width or preallocated file.
PADDING = ("\x1a", "\x00")
# Word processors and regional settings put these where a program expects ASCII, or nothing.
LOOKALIKES = {
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u061c\u2060", ""),
    **dict.fromkeys("\u00a0\u202f\u2009", " "),
    "\u2212": "-",
}
STRAY_BYTE = re.compile("[\udc80-\udcff]")
# What Windows-1252 makes of Western text: accented letters a few at a time, and some signs.
NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿŒœŠšŽžµ°±²³§·«»¿¡ºª€£®©™…–—\xa0\xb4\u2018-\u201e]"
    r"|[^\x00-\x7f]{4}|(?<![^\W\d])[^\x00-\x7f]{2}(?:[^\x00-\x7f]|(?![A-Za-z]))"
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Byte by byte, so that a UTF-8 file with one line pasted from Excel reads rightly too.
ELSE_WINDOWS_1252 = "featurestore-windows-1252"
codecs.register_error(ELSE_WINDOWS_1252, _as_windows_1252)


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return the text with plain line ends. Bytes that aren't Unicode are taken as Windows-1252."""
    return cleaned(data.decode(encoding or _encoding(data), ELSE_WINDOWS_1252))


def decode_blocks(content: Content) -> Iterator[str]:
    """Yield a file's text a few megabytes at a time, each block ending where a line does."""
    check_loadable(content.path, content.size)
    decoder = None
    unfinished: list[str] = []
    for start in range(0, content.size, BLOCK_BYTES):
        data = content.read(start, start + BLOCK_BYTES)
        decoder = decoder or codecs.getincrementaldecoder(_encoding(data))(ELSE_WINDOWS_1252)
        text = decoder.decode(data)
        end = (text.rfind("\n") + 1) or (text.rfind("\r") + 1)
        if end:
            yield cleaned("".join([*unfinished, text[:end]]))
            unfinished = []
        unfinished.append(text[end:])
    yield cleaned("".join(unfinished))


def is_in_unknown_code_page(data: bytes) -> bool:
    """Return whether the bytes are neither Unicode nor plausible as Windows-1252."""
    if data.isascii() or _encoding(data) != "utf-8":
        return False
    words = re.findall(r"[^\s,;]+", data.decode("utf-8", "surrogateescape"))
    strays = (word.encode("utf-8", "surrogateescape") for word in words if STRAY_BYTE.search(word))
    return any(NOT_WESTERN.search(decode(word, "utf-8")) for word in strays)


def _encoding(data: bytes) -> str:
    start = data[:SNIFFED_BYTES]
    if b"\0" in start or not start.isascii():
        for mark, encoding in BYTE_ORDER_MARKS:
            if start.startswith(mark):
                return encoding
        # Without a mark, UTF-16 shows by the zero byte beside most ASCII characters.
        even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
        if abs(even_zeros - odd_zeros) > len(start) // 4:
            return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def cleaned(text: str) -> str:
    """Return the text with plain line ends, spaces and minus signs, and nothing invisible."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for mark in PADDING:
        text = text.replace(mark, "")
    if not text.isascii():
        for lookalike, plain in LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    return text
