"""HL7 annotated ECG (aECG), the XML of drug trials: series of sequences, with annotations."""

import datetime
import functools
import re

from featurestore.readers.channels import Channel, Contents, Samples, scaled
from featurestore.readers.formats.machines import xml
from featurestore.readers.formats.machines.strips import (
    Strip,
    lead_name,
    longest_strip,
    no_rhythm_strip,
    number_in,
    parse_time_stamp,
)
from featurestore.readers.formats.machines.xml import Element, attribute_at, every, first, text_at
from featurestore.readers.header import HeaderFacts, age_at, header_facts, stated_age
from featurestore.readers.sources.content import RecordFiles
from featurestore.readers.units import millivolts_per, seconds_per

NAMES = re.compile(r"Person$")
LEAD_PREFIX = re.compile(r"MDC_ECG_LEAD_")
# LOINC's code for the reported age.
AGE = "21612-7"
STATEMENTS = ("MDC_ECG_INTERPRETATION_STATEMENT", "MDC_ECG_INTERPRETATION_SUMMARY", "MDC_ECG_RHY")
MEASUREMENT_BY_CODE = {
    "MDC_ECG_HEART_RATE": "heart_rate_bpm",
    "MDC_ECG_TIME_PD_PR": "pr_ms",
    "MDC_ECG_TIME_PD_QRS": "qrs_ms",
    "MDC_ECG_TIME_PD_QT": "qt_ms",
    "MDC_ECG_TIME_PD_QTC": "qtc_ms",
    "MDC_ECG_ANGLE_P_FRONT": "p_axis_deg",
    "MDC_ECG_ANGLE_QRS_FRONT": "qrs_axis_deg",
    "MDC_ECG_ANGLE_T_FRONT": "t_axis_deg",
}


def read(files: RecordFiles) -> Contents:
    """Return the leads of the longest rhythm series. Derived series are median beats."""
    root = xml.parse_xml(files.main())
    strips = [
        strip
        for series in every(root, "component/series")
        if _code(series) != "REPRESENTATIVE_BEAT"
        for sequences in every(series, "component/sequenceSet")
        if (strip := _strip(series, sequences, files.path)).channels
    ]
    if not strips:
        raise no_rhythm_strip(files.path)
    strip, notes = longest_strip(strips)
    start = _start(root)
    if strip.start_s > 1e6:
        start = datetime.datetime.fromtimestamp(strip.start_s, datetime.UTC)
    header = functools.partial(_facts, root, start)
    return Contents("HL7 aECG", strip.channels, "the file", None, start, notes, header=header)


def _code(element: Element) -> str:
    return attribute_at(element, "code", "code").upper()


def _start(element: Element) -> datetime.datetime | None:
    paths = ("effectiveTime/low", "effectiveTime/center", "effectiveTime")
    moments = (parse_time_stamp(attribute_at(element, path, "value")) for path in paths)
    return next(filter(None, moments), None)


def _seconds(element: Element | None, path: str) -> float | None:
    value = number_in(attribute_at(element, path, "value"))
    unit_s = seconds_per(attribute_at(element, path, "unit") or "s")
    return value * unit_s if value and unit_s else None


def _strip(series: Element, sequence_set: Element, path: str) -> Strip:
    """Return a set's leads. It starts at Unix time, where the file has a date for it."""
    sequences = every(sequence_set, "component/sequence")
    time = next((each for each in sequences if _code(each).startswith("TIME_")), None)
    period_s = _seconds(time, "value/increment")
    fs_hz = round(1 / period_s, 6) if period_s else None
    leads = [each for each in sequences if text_at(each, "value/digits") and each is not time]
    channels = [_channel(lead, number, fs_hz, path) for number, lead in enumerate(leads, 1)]

    start, late_s = parse_time_stamp(attribute_at(time, "value/head", "value")), 0.0
    if start is None:
        start, late_s = _start(series), min(_seconds(time, "value/head") or 0.0, 1e6)
    start_s = late_s + (start.timestamp() if start and start.year < 9000 else 0.0)
    duration_s = channels[0].open().length * (period_s or 0) if channels else 0
    return Strip(channels, duration_s, start_s)


def _channel(sequence: Element, number: int, fs_hz: float | None, path: str) -> Channel:
    value = first(sequence, "value")
    gain, unit = (attribute_at(value, "scale", key) for key in ("value", "unit"))
    origin, origin_unit = (attribute_at(value, "origin", key) for key in ("value", "unit"))
    unit_mv = millivolts_per(unit)
    offset = (number_in(origin) or 0.0) * (millivolts_per(origin_unit) or 0.0) / (unit_mv or 1.0)

    @functools.cache
    def open_lead() -> Samples:
        counts = xml.from_digits(text_at(value, "digits"), path)
        return scaled(counts, number_in(gain) or 1.0, offset)

    name = lead_name(LEAD_PREFIX.sub("", _code(sequence)).replace("AV", "aV"), number)
    return Channel(name, unit[:16] if number_in(gain) and unit else None, fs_hz, open_lead)


def _facts(root: Element, start: datetime.datetime | None) -> HeaderFacts:
    subject = first(root, ".//trialSubject")
    person = first(subject, "subjectDemographicPerson")
    age = age_at(start, parse_time_stamp(attribute_at(person, "birthTime", "value")))
    for observation in every(root, "controlVariable/relatedObservation"):
        if _code(observation) == AGE:
            age = stated_age(*(attribute_at(observation, "value", k) for k in ("value", "unit")))

    statements, measurements = [], {}
    for annotation in every(root, ".//annotationSet/component/annotation"):
        # Those within a beat's annotation are that beat's alone.
        name = MEASUREMENT_BY_CODE.get(_code(annotation))
        if name and name not in measurements:
            measurements[name] = _measurement(annotation, name)
    for annotation in every(root, ".//annotation"):
        if _code(annotation) in STATEMENTS:
            code = attribute_at(annotation, "value", "code")
            statements.append(text_at(annotation, "value") or code)
    return header_facts(
        patient_id=attribute_at(subject, "id", "extension"),
        age=age,
        sex=attribute_at(person, "administrativeGenderCode", "code"),
        statements=statements,
        names=xml.texts_within(root, NAMES),
        **measurements,
    )


def _measurement(annotation: Element, name: str) -> float | None:
    value = number_in(attribute_at(annotation, "value", "value"))
    is_in_seconds = name.endswith("_ms") and attribute_at(annotation, "value", "unit") == "s"
    return round(value * 1000, 3) if value and is_in_seconds else value
