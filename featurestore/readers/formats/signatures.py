"""Telling formats apart by their first bytes, and naming those that aren't read."""

import re
from typing import NamedTuple

from featurestore.readers.tabular.text import decode

SNIFFED_BYTES = 16 * 1024
XML_PROLOG = re.compile(r"\s*(?:<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*(?:\[.*?\]\s*)?>)", re.DOTALL)
XML_ROOT = re.compile(r"\s*<(?:[\w.-]+:)?([A-Za-z_][\w.-]*)")
FORMAT_BY_XML_ROOT = {
    "RestingECG": "muse",
    "CardiologyXML": "cardiosoft",
    "restingecgdata": "philips",
    "AnnotatedECG": "aecg",
}
DICOM_PREAMBLE_BYTES = 128
# AcqKnowledge's files have no signature, but begin with their revision: 30 is version 2.0.
BIOPAC_REVISIONS = range(30, 256)


class Unread(NamedTuple):
    """A format that is known, and isn't read."""

    name: str
    remedy: str = "export the recording as EDF, WFDB, DICOM, aECG or CSV"

    @property
    def cause(self) -> str:
        """Why such a file is passed over."""
        return f"{self.name}, which isn't read"


PDF = Unread("PDF", "export the samples, and not the printout")
MFER, XDF, SCHILLER = Unread("MFER"), Unread("XDF"), Unread("Schiller's format")
OTHER_XML = Unread("XML of no known ECG dialect")
OTHER_ARCHIVE = Unread("an archive other than zip or gzip", "unpack it")
INNER_ARCHIVE = Unread("an archive within an archive", "unpack the outer one")
UNREAD_BY_SUFFIX = {
    ".pdf": PDF,
    ".mwf": MFER,
    ".mfer": MFER,
    ".xdf": XDF,
    ".xdfz": XDF,
    ".sema": SCHILLER,
    ".adicht": Unread("LabChart's own format", "export it from LabChart as text"),
    **dict.fromkeys((".tar", ".tgz", ".7z", ".rar", ".bz2", ".xz", ".zst"), OTHER_ARCHIVE),
}
UNREAD_BY_SIGNATURE = {b"%PDF-": PDF, b"@ MFR": MFER, b"XDF:": XDF}
UNREAD_BY_XML_ROOT = {
    "SchillerEDI": SCHILLER,
    "ECG": Unread("Mortara's or a like XML"),
    "sapphire": Unread("GE Sapphire XML"),
}


def identify(start: bytes, suffix: str) -> str | Unread | None:
    """Return the format of a machine's file that begins so, or None where it is of no such."""
    if start[DICOM_PREAMBLE_BYTES:].startswith(b"DICM"):
        return "dicom"
    if start.startswith(b"ISHNE1.0"):
        return "ishne"
    if start.startswith(b"ALIVE\0"):
        return "alivecor"
    if _is_scp(start):
        return "scp"
    for signature, unread in UNREAD_BY_SIGNATURE.items():
        if start.startswith(signature):
            return unread
    if root := _xml_root(start):
        return FORMAT_BY_XML_ROOT.get(root) or UNREAD_BY_XML_ROOT.get(root, OTHER_XML)
    # Old DICOM files have no preamble, and begin with an element of the group 2 or 8.
    if suffix == ".dcm" and start[:2] in (b"\x02\0", b"\x08\0"):
        return "dicom"
    revisions = int.from_bytes(start[2:6], "little"), int.from_bytes(start[2:6], "big")
    if suffix == ".acq" and any(revision in BIOPAC_REVISIONS for revision in revisions):
        return "biopac"
    return UNREAD_BY_SUFFIX.get(suffix)


def _is_scp(start: bytes) -> bool:
    """Return whether section 0 stands at byte 7, and its first pointer says so."""
    is_first_section = start[8:10] == b"\0\0"
    points_to_itself = start[22:24] == b"\0\0" and start[28:32] == b"\x07\0\0\0"
    return is_first_section and (start[16:22] == b"SCPECG" or points_to_itself)


def _xml_root(start: bytes) -> str | None:
    # The root is nearly always within the first lines, and decoding is what costs.
    for n_bytes in (512, len(start)):
        text, position = decode(start[:n_bytes]), 0
        while prolog := XML_PROLOG.match(text, position):
            position = prolog.end()
        if (root := XML_ROOT.match(text, position)) and root.end() < len(text):
            return root[1]
    return None
