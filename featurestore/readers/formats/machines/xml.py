"""Parsing XML that came from anywhere: no entity is expanded, and no file or address is loaded."""

import binascii
import codecs
import contextlib
import io
import re
import threading
import warnings

import numpy as np
from lxml import etree

from featurestore.readers.channels import Signal
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.machines.strips import LARGEST_NUMBER, malformed
from featurestore.readers.limits import MEBIBYTE
from featurestore.readers.sources.content import Content
from featurestore.readers.tabular.text import decode

Element = etree._Element

# An hour of 12 leads at 500 Hz is 90 MB of digits.
MOST_XML_BYTES = 128 * MEBIBYTE
# Tags and attributes. Each takes some hundred bytes of memory, however short it is.
MOST_NODES = 2_000_000
# libxml2 refuses a longer text unless asked. Asking also raises its depth from 256 to 2,048.
LONGEST_USUAL_TEXT = 10_000_000
DECLARATION = re.compile(rb"\s*<\?xml[^>]{0,200}>")
DECLARED_ENCODING = re.compile(rb"encoding\s*=\s*[\"']([\w-]+)")
# Carts let an operator type characters that XML forbids.
CONTROLS_AS_SPACES = bytes(byte if byte >= 32 or byte in b"\t\n\r" else 32 for byte in range(256))

_parsers = threading.local()


def parse_xml(content: Content) -> Element:
    """Return a file's root element, whatever encoding an editor has left it in."""
    return parse_document(xml_bytes(content), content.path)


def xml_bytes(content: Content) -> bytes:
    """Return a file as UTF-8 without its declaration, which may be wrong by now."""
    if content.size > MOST_XML_BYTES:
        raise _over_limit(content.path, f"{MOST_XML_BYTES // MEBIBYTE} MiB")
    data = content.whole()
    if not data.isascii() or b"\0" in data[:64]:
        data = _text(data).encode(errors="replace")
    declaration = DECLARATION.match(data)
    return data[declaration.end() :] if declaration else data


def parse_document(data: bytes, path: str) -> Element:
    """Return the root element of UTF-8."""
    if len(data) > MOST_NODES and data.count(b"<") + data.count(b"=") > MOST_NODES:
        raise _over_limit(path, f"{MOST_NODES:,} tags and attributes")
    if b"<!ENTITY" in data:
        raise RecordingError(
            f"{path} declares XML entities, which are never loaded; export it again without them."
        )
    parser = _parser(is_huge=len(data) > LONGEST_USUAL_TEXT)
    with contextlib.suppress(etree.XMLSyntaxError):
        return etree.fromstring(data, parser)
    try:
        return etree.fromstring(data.translate(CONTROLS_AS_SPACES), parser)
    except etree.XMLSyntaxError as error:
        # The library's own message quotes the file.
        if "depth" in error.msg:
            raise _over_limit(path, "256 levels of elements") from None
        raise malformed(path, f"is cut short, or isn't XML, at line {error.lineno}") from None


def first(element: Element | None, path: str) -> Element | None:
    """Return the first element on a path like "a/b" or ".//b", in whichever namespace."""
    return None if element is None else element.find(_in_any_namespace(path))


def every(element: Element | None, path: str) -> list[Element]:
    """Return all the elements on a path."""
    return [] if element is None else element.findall(_in_any_namespace(path))


def text_at(element: Element | None, path: str) -> str:
    """Return the text of the first element on a path, or nothing."""
    found = first(element, path)
    return "" if found is None else (found.text or "").strip()


def attribute_at(element: Element | None, path: str, name: str) -> str:
    """Return an attribute of the first element on a path, or nothing."""
    found = first(element, path)
    return "" if found is None else found.get(name, "").strip()


def texts_within(element: Element, tags: re.Pattern[str]) -> list[str]:
    """Return all the text within the elements whose names match."""
    found = (each for each in element.iter("*") if tags.search(each.tag.rpartition("}")[2]))
    return [str(text) for each in found for text in each.itertext()]


def from_base64(text: str | None, path: str) -> bytes:
    """Return the bytes of a waveform."""
    try:
        return binascii.a2b_base64(text or "")
    except ValueError:
        raise malformed(path, "has a waveform that isn't Base64") from None


def from_digits(text: str | None, path: str) -> Signal:
    """Return the numbers of a waveform, between commas or spaces."""
    lines = io.StringIO((text or "").translate({9: 10, 13: 10, 32: 10, 44: 10}))
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        values = np.loadtxt(lines, np.float64, comments=None, ndmin=1)
        if values.ndim == 1 and not np.any(np.abs(values) > LARGEST_NUMBER):
            return values
    raise malformed(path, "has a waveform that isn't a list of numbers")


def _in_any_namespace(path: str) -> str:
    return re.sub(r"(?<![^/])(?=\w)", "{*}", path)


def _text(data: bytes) -> str:
    declaration = DECLARATION.match(data)
    declared = DECLARED_ENCODING.search(declaration[0]) if declaration else None
    # Bytes that pass for UTF-8 are that, whatever is declared: an editor has saved them again.
    for encoding in ("utf-8", declared[1].decode()) if declared else ():
        with contextlib.suppress(ValueError, LookupError):
            if not codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")):
                return data.decode(encoding)
    return decode(data)


def _parser(is_huge: bool) -> etree.XMLParser:
    parsers: dict[bool, etree.XMLParser] = vars(_parsers).setdefault("by_size", {})
    if is_huge not in parsers:
        parsers[is_huge] = etree.XMLParser(
            encoding="utf-8",
            resolve_entities=False,
            no_network=True,
            load_dtd=False,
            huge_tree=is_huge,
            remove_comments=True,
            remove_pis=True,
            remove_blank_text=True,
        )
    return parsers[is_huge]


def _over_limit(path: str, limit: str) -> RecordingError:
    return RecordingError(
        f"{path} is over XML's limit of {limit}; export it as EDF, WFDB or ISHNE.",
        FailureCause.OVER_LIMIT,
    )
