"""DICOM waveforms (PS3.3, C.10.9): resting, general and ambulatory ECG, and the leads in others."""

import datetime
import functools
import io
import re
import zlib
from typing import Any

import numpy as np

from featurestore.readers.channels import Channel, Contents, Samples, scaled
from featurestore.readers.errors import library_errors, silenced
from featurestore.readers.formats.machines.strips import (
    LEAD_BY_CODE,
    Strip,
    lead_name,
    longest_strip,
    malformed,
    no_rhythm_strip,
    number_in,
    parse_time_stamp,
    truncated,
)
from featurestore.readers.header import HeaderFacts, age_at, header_facts, stated_age
from featurestore.readers.leads import ChannelKind, is_common_name, kind_of
from featurestore.readers.sources.archives import most_unpacked_bytes
from featurestore.readers.sources.content import Content, RecordFiles

# The class of a file is among its first elements.
META_BYTES = 2048
WAVEFORM_CLASS, ECG_CLASS = b"1.2.840.10008.5.1.4.1.1.9.", b"1.2.840.10008.5.1.4.1.1.9.1."
DEFLATED_SYNTAX = b"1.2.840.10008.1.2.1.99"
# The count of the bytes in the first group, and the end of that count.
META_LENGTH = slice(140, 144)
SAMPLE_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4", "SV": "i8"}
# A lead in SCP-ECG's scheme, or in ISO 11073's.
LEAD_CODE = re.compile(r"(?:5\.6\.3-9-|2:)(\d{1,3})")
MEDIAN_BEAT = re.compile(r"(?i)median|represent|average|template|beat")
SHORTEST_RHYTHM_S = 2.5
AGE = re.compile(r"(\d{1,3})([DWMY])")
MEASUREMENT_BY_MEANING = {
    "heart_rate_bpm": re.compile(r"(?:ventricular|heart|ventricular heart) rate"),
    "pr_ms": re.compile(r"p[rq] interval(?: global)?"),
    "qrs_ms": re.compile(r"qrs duration(?: global)?"),
    "qt_ms": re.compile(r"qt interval(?: global)?"),
    "qtc_ms": re.compile(r"qtc interval(?: global)?"),
    "p_axis_deg": re.compile(r"p axis"),
    "qrs_axis_deg": re.compile(r"qrs axis"),
    "t_axis_deg": re.compile(r"t axis"),
}


def holds_recording(files: RecordFiles) -> bool:
    """Return whether the file is an ECG, or a waveform with a lead: not an image or a report."""
    start = files.main().read(0, META_BYTES)
    if ECG_CLASS in start or WAVEFORM_CLASS not in start:
        return ECG_CLASS in start
    return any(kind_of(each.name, each.unit) <= ChannelKind.ECG for each in read(files).channels)


def read(files: RecordFiles) -> Contents:
    """Return the channels of the longest multiplex group that isn't of median beats."""
    import pydicom

    content = files.main()
    _check_deflated(content)
    with library_errors(content.path, "DICOM"), silenced("pydicom"):
        dataset = pydicom.dcmread(io.BytesIO(content.whole()), force=True)
        is_ecg = ECG_CLASS.decode() in str(dataset.get("SOPClassUID"))
        byte_order = ">" if dataset.original_encoding[1] is False else "<"
        groups = [group for group in dataset.get("WaveformSequence") or () if _is_rhythm(group)]
        strips = [_strip(group, is_ecg, byte_order, content.path) for group in groups]
        start = _start(dataset)
    if not strips:
        raise no_rhythm_strip(content.path)
    with_leads = [s for s in strips if any(kind_of(c.name) <= ChannelKind.ECG for c in s.channels)]
    strip, notes = longest_strip(with_leads or strips)
    return Contents(
        "DICOM",
        strip.channels,
        "the file",
        None,
        start,
        notes,
        header=lambda: _facts(dataset, start, content.path),
    )


def _check_deflated(content: Content) -> None:
    """Refuse a deflated file that unpacks to too much, before the library unpacks all of it."""
    start = content.read(0, META_BYTES)
    if DEFLATED_SYNTAX not in start:
        return
    first_byte = META_LENGTH.stop + int.from_bytes(start[META_LENGTH], "little")
    inflater, most_bytes = zlib.decompressobj(-zlib.MAX_WBITS), most_unpacked_bytes(content.size)
    with library_errors(content.path, "DICOM"):
        inflater.decompress(content.whole()[first_byte:], min(most_bytes, 2**29))
    if not inflater.eof:
        raise malformed(content.path, "is cut short, or unpacks to more than the limit")


def _duration_s(group: Any) -> float:
    fs_hz = number_in(group.get("SamplingFrequency"))
    return int(group.NumberOfWaveformSamples) / fs_hz if fs_hz else 0.0


def _is_rhythm(group: Any) -> bool:
    """Return whether a group is a strip. A filtered strip is as derived as a beat is."""
    is_beat = MEDIAN_BEAT.search(str(group.get("MultiplexGroupLabel") or ""))
    is_derived = group.get("WaveformOriginality") == "DERIVED"
    return _duration_s(group) >= SHORTEST_RHYTHM_S or not (is_beat or is_derived)


def _strip(group: Any, is_ecg: bool, byte_order: str, path: str) -> Strip:
    definitions = list(group.ChannelDefinitionSequence)
    n_channels, n_samples = int(group.NumberOfWaveformChannels), int(group.NumberOfWaveformSamples)
    sample_type = SAMPLE_TYPES.get(group.get("WaveformSampleInterpretation") or "SS")
    if sample_type is None or n_channels != len(definitions):
        raise malformed(path, "has samples of an unknown kind, or channels that it doesn't define")
    data, dtype = group.WaveformData, np.dtype(byte_order + sample_type)
    held = len(data) // dtype.itemsize // n_channels
    if held < n_samples:
        raise truncated(path, held, n_samples)
    frames = np.frombuffer(data, dtype, n_samples * n_channels).reshape(n_samples, n_channels)
    padding = group.get("WaveformPaddingValue")
    invalid = int(np.frombuffer(padding, dtype, 1)[0]) if padding else None
    # Some writers give a padding value that their samples pass through.
    if invalid is not None and frames.size and frames.min() < invalid < frames.max():
        invalid = None
    fs_hz = number_in(group.get("SamplingFrequency"))

    channels = []
    for index, definition in enumerate(definitions):
        sensitivity = number_in(definition.get("ChannelSensitivity"))
        correction = number_in(definition.get("ChannelSensitivityCorrectionFactor")) or 1.0
        baseline = number_in(definition.get("ChannelBaseline")) or 0.0
        unit = _coded(definition, "ChannelSensitivityUnitsSequence", "CodeValue")[:16]
        gain = (sensitivity or 1.0) * correction
        samples: functools.partial[Samples] = functools.partial(
            scaled, frames[:, index], gain, baseline, invalid
        )
        name = _name(definition, index + 1, is_ecg)
        channels.append(Channel(name, unit if sensitivity and unit else None, fs_hz, samples))
    offset_ms = number_in(group.get("MultiplexGroupTimeOffset")) or 0.0
    return Strip(channels, _duration_s(group), offset_ms / 1000)


def _coded(item: Any, sequence: str, field: str) -> str:
    codes = item.get(sequence)
    return str(codes[0].get(field) or "") if codes else ""


def _name(definition: Any, number: int, is_ecg: bool) -> str:
    code = LEAD_CODE.fullmatch(_coded(definition, "ChannelSourceSequence", "CodeValue"))
    if code and int(code[1]) in LEAD_BY_CODE:
        return LEAD_BY_CODE[int(code[1])]
    meaning = _coded(definition, "ChannelSourceSequence", "CodeMeaning")[:64]
    for text in (meaning.partition("(")[0].strip(), str(definition.get("ChannelLabel") or "")):
        if text and is_common_name(text):
            return text
    is_lead = code or (is_ecg and kind_of(meaning) is not ChannelKind.OTHER_SIGNAL)
    return lead_name(None, number) if is_lead else meaning or f"channel {number}"


def _start(dataset: Any) -> datetime.datetime | None:
    stamps = [str(dataset.get("AcquisitionDateTime") or "")]
    stamps += [
        f"{dataset.get(f'{event}Date') or ''}{dataset.get(f'{event}Time') or ''}"
        for event in ("Content", "Study")
    ]
    zone = str(dataset.get("TimezoneOffsetFromUTC") or "")
    moments = (parse_time_stamp(stamp + zone) or parse_time_stamp(stamp) for stamp in stamps)
    return next(filter(None, moments), None)


def _facts(dataset: Any, start: datetime.datetime | None, path: str) -> HeaderFacts:
    with library_errors(path, "DICOM"), silenced("pydicom"):
        statements: list[str] = []
        measurements: dict[str, float | None] = {}
        for annotation in dataset.get("WaveformAnnotationSequence") or ():
            statements += str(annotation.get("UnformattedTextValue") or "").splitlines()
            meaning = _coded(annotation, "ConceptNameCodeSequence", "CodeMeaning").lower()
            for name, pattern in MEASUREMENT_BY_MEANING.items():
                if pattern.fullmatch(meaning):
                    measurements.setdefault(name, _measurement(annotation))
        age = AGE.fullmatch(str(dataset.get("PatientAge") or ""))
        born = parse_time_stamp(str(dataset.get("PatientBirthDate") or ""))
        return header_facts(
            patient_id=str(dataset.get("PatientID") or ""),
            age=stated_age(age[1], age[2]) if age else age_at(start, born),
            sex=str(dataset.get("PatientSex") or ""),
            statements=statements,
            names=[str(element.value) for element in dataset if element.VR == "PN"],
            **measurements,
        )


def _measurement(annotation: Any) -> float | None:
    value = number_in(annotation.get("NumericValue"))
    is_in_seconds = _coded(annotation, "MeasurementUnitsCodeSequence", "CodeValue") == "s"
    return round(value * 1000, 3) if value and is_in_seconds else value
