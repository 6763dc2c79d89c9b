"""Philips Sierra XML, versions 1.03 and 1.04, with its XLI compression.

XLI is unpacked here, a lead when it is needed. Tests hold it equal to `sierraecg`, which unpacks
all leads sample by sample.
"""

import datetime
import functools
import re
import struct
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from featurestore.readers.channels import Channel, Contents, Samples, scaled
from featurestore.readers.formats.machines import xml
from featurestore.readers.formats.machines.strips import (
    lead_name,
    malformed,
    no_rhythm_strip,
    number_in,
    truncated,
)
from featurestore.readers.formats.machines.xml import Element, attribute_at, every, first, text_at
from featurestore.readers.header import HeaderFacts, age_at, header_facts, stated_age
from featurestore.readers.leads import LIMB_LEADS, TWELVE_LEADS
from featurestore.readers.limits import MOST_CHANNELS
from featurestore.readers.sources.content import RecordFiles
from featurestore.readers.tabular.datetimes import parse_time_day_first

Counts = NDArray[np.int64]

NAMES = re.compile(r"^(?:last|first|middle)name$|clinician$|physician$")
AGE_UNITS = ("years", "months", "weeks", "days", "hours")
# A strip of eleven seconds is ten of ECG, and one with a calibration pulse.
WITH_PULSE_MS, WITHOUT_PULSE_MS = 11_000, 10_000
# Over half an hour at 500 Hz, of a format for ten seconds.
MOST_SAMPLES = 2**20
# Before each lead: the number of its bytes, two spare ones, and its first second difference.
XLI_HEADER = struct.Struct("<I2xh")
XLI_BIAS = 64
LZW_BITS = 10
LZW_END = 2**LZW_BITS - 1


def read(files: RecordFiles) -> Contents:
    """Return the leads of the rhythm strip, without the calibration pulse."""
    root, path = xml.parse_xml(files.main()), files.path
    waveforms = first(root, "waveforms/parsedwaveforms")
    if waveforms is None or not waveforms.text:
        raise no_rhythm_strip(path)
    characteristics = first(root, "dataacquisition/signalcharacteristics")

    def setting(*keys: str) -> float | None:
        texts = [*map(waveforms.get, keys), *(text_at(characteristics, key) for key in keys)]
        return next((number_in(text) for text in texts if text), None)

    fs_hz = setting("samplespersecond", "samplingrate") or 0
    duration_ms = setting("durationperchannel") or 0
    n_samples = round(fs_hz * duration_ms / 1000)
    n_leads = int(setting("numberofleads", "numberchannelsvalid") or len(TWELVE_LEADS))
    if not (0 < n_samples <= MOST_SAMPLES and 0 < n_leads <= MOST_CHANNELS):
        raise malformed(path, "states no rate, length and count of leads, or impossible ones")
    names = _names(waveforms.get("leadlabels", "").split(), n_leads)
    counts_of = _decoder(waveforms, names, n_samples, path)
    n_kept = round(fs_hz * WITHOUT_PULSE_MS / 1000) if duration_ms == WITH_PULSE_MS else n_samples
    gain, zero = setting("resolution", "signalresolution"), setting("signaloffset") or 0

    def open_lead(index: int) -> Samples:
        return scaled(counts_of(index)[:n_kept] - zero, gain or 1.0)

    channels = [
        Channel(name, "uV" if gain else None, fs_hz, functools.partial(open_lead, index))
        for index, name in enumerate(names)
    ]
    date, time = (attribute_at(root, "dataacquisition", key) for key in ("date", "time"))
    start = parse_time_day_first(f"{date} {time}")
    header = functools.partial(_facts, root, start)
    return Contents("Philips Sierra XML", channels, "the file", recorded_at=start, header=header)


def _names(labels: list[str], n_leads: int) -> list[str]:
    """Return the leads' names. Version 1.03 has none, and the standard twelve come first."""
    if not labels:
        labels = (
            [*TWELVE_LEADS, *[""] * n_leads] if n_leads >= len(TWELVE_LEADS) else [""] * n_leads
        )
    return [lead_name(label, number) for number, label in enumerate(labels[:n_leads], 1)]


def _decoder(
    waveforms: Element, names: list[str], n_samples: int, path: str
) -> Callable[[int], Counts]:
    """Return what gives a lead's counts, by its position."""
    method = waveforms.get("compression") or waveforms.get("compressmethod") or "Uncompressed"
    if method.upper() == "XLI" and waveforms.get("compressflag", "").lower() != "false":
        return _xli_decoder(xml.from_base64(waveforms.text, path), names, n_samples, path)
    if method.lower() not in ("xli", "uncompressed", "none"):
        raise malformed(path, "is compressed by another method than XLI")
    if waveforms.get("dataencoding", "").lower() == "plain":
        counts = np.nan_to_num(xml.from_digits(waveforms.text, path)).astype(np.int64)
    else:
        data = xml.from_base64(waveforms.text, path)
        counts = np.frombuffer(data, "<i2", len(data) // 2).astype(np.int64)
    if len(counts) < len(names) * n_samples:
        raise truncated(path, len(counts) // len(names), n_samples)
    return lambda index: counts[index * n_samples :][:n_samples]


def _xli_decoder(
    data: bytes, names: list[str], n_samples: int, path: str
) -> Callable[[int], Counts]:
    chunks, position = [], 0
    for _ in names:
        if position + XLI_HEADER.size > len(data):
            raise truncated(path, 0, n_samples)
        n_bytes, first_difference = XLI_HEADER.unpack_from(data, position)
        position += XLI_HEADER.size + n_bytes
        chunks.append((data[position - n_bytes : position], first_difference))
    has_residuals = [name.lower() for name in names[:6]] == [name.lower() for name in LIMB_LEADS]

    @functools.cache
    def lead(index: int) -> Counts:
        stored = _unpack_xli(*chunks[index], n_samples, path)
        # III and the augmented leads are stored as what I and II fail to predict of them.
        match index if has_residuals else None:
            case 2:
                return lead(1) - lead(0) - stored
            case 3:
                return -((lead(0) + lead(1)) // 2) - stored
            case 4:
                return (lead(0) - lead(2)) // 2 - stored
            case 5:
                return (lead(1) + lead(2)) // 2 - stored
        return stored

    return lead


def _unpack_xli(chunk: bytes, first_difference: int, n_samples: int, path: str) -> Counts:
    """Return a lead from two samples and its second differences: high bytes, then low ones."""
    data = _unpack_lzw(chunk, 4 * n_samples, path)
    high, low = np.frombuffer(data + bytes(len(data) % 2), np.uint8).reshape(2, -1)
    if len(high) < max(n_samples, 3):
        raise truncated(path, len(high), n_samples)
    words = (high.astype(np.uint16) << 8 | low).view(np.int16).astype(np.int64)
    bends = np.concatenate([[words[1] - words[0], -first_difference], XLI_BIAS - words[2:-1]])
    samples = np.cumsum(np.concatenate([words[:1], np.cumsum(bends)]))
    return samples[:n_samples].astype(np.int16).astype(np.int64)


def _unpack_lzw(chunk: bytes, most_bytes: int, path: str) -> bytes:
    # No code stands for less than a byte, and none takes two.
    bits = np.unpackbits(np.frombuffer(chunk[: 2 * most_bytes + 2], np.uint8))
    rows = bits[: len(bits) // LZW_BITS * LZW_BITS].reshape(-1, LZW_BITS)
    strings = [bytes([byte]) for byte in range(256)]
    unpacked, previous = bytearray(), b""
    for code in (rows @ 2 ** np.arange(LZW_BITS)[::-1]).tolist():
        if code == LZW_END:
            break
        if code >= len(strings) + bool(previous) or len(unpacked) > most_bytes:
            raise malformed(path, "has a waveform that can't be unpacked")
        string = strings[code] if code < len(strings) else previous + previous[:1]
        if previous and len(strings) < LZW_END:
            strings.append(previous + string[:1])
        unpacked += string
        previous = string
    return bytes(unpacked)


def _facts(root: Element, start: datetime.datetime | None) -> HeaderFacts:
    patient = first(root, "patient/generalpatientdata")
    ages = (stated_age(text_at(patient, f"age/{unit}"), unit) for unit in AGE_UNITS)
    born = parse_time_day_first(text_at(patient, "age/dateofbirth"))
    interpretation = first(root, "interpretations/interpretation")

    def measured(*tags: str) -> str | None:
        groups = ("globalmeasurements", "interpretationmeasurements")
        texts = (text_at(interpretation, f"{group}/{tag}") for group in groups for tag in tags)
        return next(filter(None, texts), None)

    return header_facts(
        patient_id=text_at(patient, "patientid"),
        age=next((age for age in ages if age is not None), age_at(start, born)),
        sex=text_at(patient, "sex"),
        statements=[text_at(each, "leftstatement") for each in every(interpretation, "statement")],
        names=xml.texts_within(root, NAMES),
        heart_rate_bpm=measured("heartrate"),
        pr_ms=measured("print", "meanprint"),
        qrs_ms=measured("qrsdur", "meanqrsdur"),
        qt_ms=measured("qtint", "meanqtint"),
        qtc_ms=measured("qtcb", "meanqtc"),
        p_axis_deg=measured("pfrontaxis"),
        qrs_axis_deg=measured("qrsfrontaxis"),
        t_axis_deg=measured("tfrontaxis"),
    )
