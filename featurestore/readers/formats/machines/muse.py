"""GE MUSE XML: a `RestingECG` with median beats and a rhythm strip, each lead in Base64."""

import datetime
import functools
import re
import zlib

import numpy as np

from featurestore.readers.channels import Channel, Contents, Samples, scaled
from featurestore.readers.formats.machines import xml
from featurestore.readers.formats.machines.strips import (
    lead_name,
    malformed,
    no_rhythm_strip,
    number_in,
    truncated,
)
from featurestore.readers.formats.machines.xml import Element, every, first, text_at
from featurestore.readers.header import HeaderFacts, age_at, header_facts, stated_age
from featurestore.readers.sources.content import RecordFiles
from featurestore.readers.tabular.datetimes import DateOrder, parse_time

NAMES = re.compile(r"(?:Last|First)Name$")
SAMPLE_TYPES = {"1": "i1", "2": "<i2", "4": "<i4"}
INVALID = -(2**15)
WRONG_CHECKSUM = "The checksum of a lead is wrong: its samples were changed after the export."


def read(files: RecordFiles) -> Contents:
    """Return the leads of the rhythm strip. MUSE stores I, II and the chest leads."""
    root = xml.parse_xml(files.main())
    strips = every(root, "Waveform")
    strip = next((s for s in strips if text_at(s, "WaveformType").lower() == "rhythm"), None)
    leads = every(strip, "LeadData")
    if not leads:
        raise no_rhythm_strip(files.path)
    base = number_in(text_at(strip, "SampleBase"))
    exponent = number_in(text_at(strip, "SampleExponent")) or 0
    fs_hz = base * 10**exponent if base and abs(exponent) < 10 else None
    channels = [_channel(lead, number, fs_hz, files.path) for number, lead in enumerate(leads, 1)]
    test = first(root, "TestDemographics")
    start = _moment(f"{text_at(test, 'AcquisitionDate')} {text_at(test, 'AcquisitionTime')}")
    header = functools.partial(_facts, root, start)
    return Contents("GE MUSE XML", channels, "the file", recorded_at=start, header=header)


def _channel(lead: Element, number: int, fs_hz: float | None, path: str) -> Channel:
    gain = number_in(text_at(lead, "LeadAmplitudeUnitsPerBit"))
    unit = text_at(lead, "LeadAmplitudeUnits").lower()[:16] if gain else None
    samples = functools.partial(_open, lead, gain or 1.0, path)
    return Channel(lead_name(text_at(lead, "LeadID"), number), unit or None, fs_hz, samples)


def _open(lead: Element, gain: float, path: str) -> Samples:
    data = xml.from_base64(text_at(lead, "WaveFormData"), path)
    sample_type = SAMPLE_TYPES.get(text_at(lead, "LeadSampleSize") or "2")
    if sample_type is None:
        raise malformed(path, "has samples of an unknown size")
    counts = np.frombuffer(data, sample_type, len(data) // np.dtype(sample_type).itemsize)
    claimed = int(number_in(text_at(lead, "LeadSampleCountTotal")) or 0)
    if len(counts) < claimed:
        raise truncated(path, len(counts), claimed)
    checksum = number_in(text_at(lead, "LeadDataCRC32"))
    is_changed = checksum and checksum % 2**32 != zlib.crc32(data)
    samples = scaled(counts, gain, invalid=INVALID)
    return samples._replace(notes=(WRONG_CHECKSUM,)) if is_changed else samples


def _moment(text: str) -> datetime.datetime | None:
    """Return a date, in which MUSE puts the month first."""
    return parse_time(text, DateOrder.MONTH_FIRST) or parse_time(text, DateOrder.DAY_FIRST)


def _facts(root: Element, start: datetime.datetime | None) -> HeaderFacts:
    patient, measured = first(root, "PatientDemographics"), first(root, "RestingECGMeasurements")
    age = stated_age(text_at(patient, "PatientAge"), text_at(patient, "AgeUnits"))
    return header_facts(
        patient_id=text_at(patient, "PatientID"),
        age=age_at(start, _moment(text_at(patient, "DateofBirth"))) if age is None else age,
        sex=text_at(patient, "Gender"),
        statements=_statements(root, "Diagnosis") or _statements(root, "OriginalDiagnosis"),
        names=xml.texts_within(root, NAMES),
        heart_rate_bpm=text_at(measured, "VentricularRate"),
        pr_ms=text_at(measured, "PRInterval"),
        qrs_ms=text_at(measured, "QRSDuration"),
        qt_ms=text_at(measured, "QTInterval"),
        qtc_ms=text_at(measured, "QTCorrected"),
        p_axis_deg=text_at(measured, "PAxis"),
        qrs_axis_deg=text_at(measured, "RAxis"),
        t_axis_deg=text_at(measured, "TAxis"),
    )


def _statements(root: Element, tag: str) -> list[str]:
    """Return the lines of a diagnosis, each of fragments up to one that ends it."""
    fragments = [
        (text_at(part, "StmtText"), any(f.text == "ENDSLINE" for f in every(part, "StmtFlag")))
        for part in every(root, f"{tag}/DiagnosisStatement")
    ]
    if not any(ends_line for _, ends_line in fragments):
        return [text for text, _ in fragments]
    joined = "".join(text + ("\n" if ends_line else " ") for text, ends_line in fragments)
    return joined.splitlines()
